"""What a built-in family's posterior computes only when asked: sizes, curves, a fit and draws."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jaxcp.bayes.exact.draws import draw_exactly
from jaxcp.bayes.families.base import MOST_LOG
from jaxcp.bayes.grid_posterior import GridPosterior, grid_splits
from jaxcp.bayes.methods import solve
from jaxcp.bayes.request import CHAINS, DRAWS, Request
from jaxcp.data.effects import effect_values, list_effects, responses
from jaxcp.data.knots import knots_of, with_knots
from jaxcp.data.regimes import RegimeFit
from jaxcp.resampling.seeds import make_seed
from jaxcp.results.effects import Curves, Sizes, between_observations
from jaxcp.runtime import padded_length

# An exact draw costs a pass over the series, so a very long one gets fewer. The fewest leave six
# in each tail of a 95% interval.
_FEWEST_DRAWS, _MOST_CELLS = 250, 2**25
# If a smaller share of a sampler's draws have a change, it is run again at odds that give 90%.
_ENOUGH, _ODDS_AGAIN = 0.25, 9.0


@dataclass(frozen=True)
class FamilyDraws:
    """The posterior `found` for a request. `best` holds the grid splits that a result reports."""

    request: Request
    found: GridPosterior

    def regimes(self, best: tuple[int, ...]) -> RegimeFit:
        """The family's fit at `best`, with its shape parameter at the posterior median."""
        family, draws = self.request.family, self.found.draws
        shape = np.median(draws[0].get(family.shape, 0)) if draws else 0
        return family.fit(self._with_knots(best, sharp=False), best, float(shape))

    def sizes(self, best: tuple[int, ...]) -> Sizes:
        """Every effect, given that there are as many changes as `best` has."""
        request, found = self._solved(self._with_knots(best, sharp=True))
        prepared, changes = request.prepared, len(best)
        if not (listed := list_effects(prepared, changes)):
            return Sizes([], np.zeros(0), np.zeros((1, 0)))
        if found.draws and np.mean(found.draws[1] < prepared.sample.count) < _ENOUGH:
            odds = _ODDS_AGAIN * np.exp(min(-found.log_bayes_factor, MOST_LOG))
            found = _under(request, odds=odds)
        parameters, splits = _draws(request, found, changes)
        kept = (splits < len(prepared.y)).sum(axis=1) == changes
        coefficients = request.family.coefficients(parameters)[kept, : changes + 1]
        variances = parameters["root"][kept, :, 0, 0] ** 2 if request.variance else None
        splits, counts = splits[kept, :changes], request.family.log_link
        draws = effect_values(prepared, splits, coefficients, variances, counts)
        sides = partial(_sides, coefficients if counts else coefficients @ responses(prepared))
        knots = between_observations(knots_of(self.request.prepared, best))
        return Sizes(listed, np.median(draws, axis=0), draws, sides, knots, counts)

    def curves(self) -> Curves:
        """The mean at each row, over all counts of changes and their places."""
        request, found = self._solved(self._with_knots(self.found.best, sharp=False))
        return Curves(partial(request.family.means, request, *_draws(request, found)))

    def solve_again(self, effect_size: float) -> float:
        """The log Bayes factor under another effect size."""
        return _under(self.request, effect_size=effect_size).log_bayes_factor

    def to_arviz(self, pointwise: bool) -> Any:
        """`Posterior.to_arviz`."""
        from jaxcp.bayes.inference_data import inference_data  # xarray is slow to import

        return inference_data(self.request, self.found, pointwise)

    def _with_knots(self, best: tuple[int, ...], sharp: bool) -> Request:
        """The request with a step for each knot between observations, or for each `sharp` one."""
        prepared = self.request.prepared
        knots = [a for a in knots_of(prepared, best) if (a.sharp if sharp else a.between)]
        return (
            replace(self.request, prepared=with_knots(prepared, knots)) if knots else self.request
        )

    def _solved(self, request: Request) -> tuple[Request, GridPosterior]:
        return request, self.found if request is self.request else solve(request)


def _under(request: Request, **prior: float) -> GridPosterior:
    return solve(replace(request, prior=replace(request.prior, **prior)))


def _draws(
    request: Request, found: GridPosterior, changes: int | None = None
) -> tuple[Any, np.ndarray]:
    """Parameters and grid splits; a change that a draw lacks lies at the end of the series."""
    key = make_seed(request.seed, purpose=1)
    cells = padded_length(len(request.y)) * len(request.prepared.sample.names)
    count = int(np.clip(_MOST_CELLS // cells, _FEWEST_DRAWS, CHAINS * DRAWS))
    exact = partial(draw_exactly, request, found, key, count, changes)
    parameters, splits = found.flat_draws() if found.draws else exact()
    return parameters, grid_splits(splits, request.prepared.design.observed)


def _sides(
    coefficients: np.ndarray, i: int, maps: np.ndarray, _: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The `Sides` of draws of each regime's `coefficients`."""
    draws = maps @ coefficients[:, i : i + 2, : maps.shape[2]]
    return np.median(draws, axis=0), draws
