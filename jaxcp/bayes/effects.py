"""What a built-in family's posterior computes only when asked: sizes, curves, a fit and draws."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxcp.bayes.exact.draws import draw_exactly
from jaxcp.bayes.grid_posterior import GridPosterior, grid_splits
from jaxcp.bayes.methods import solve
from jaxcp.bayes.parameters import ParameterDraws
from jaxcp.bayes.request import CHAINS, DRAWS, Request
from jaxcp.data.effects import effect_values, list_effects, responses
from jaxcp.data.knots import knots_of, with_knots
from jaxcp.data.regimes import RegimeFit
from jaxcp.kernels.likelihood.distribution import exp
from jaxcp.resampling.seeds import make_seed
from jaxcp.results.effects import Curves, Sizes, between_observations
from jaxcp.runtime import attended, padded_length

# An exact draw costs a pass over the series, so a very long one gets fewer. The fewest leave six
# in each tail of a 95% interval.
_FEWEST_DRAWS, _MOST_CELLS = 250, 2**25
# If a smaller share of a sampler's draws have a change, it is run again at odds that give 90%.
# A return level needs more, for its long upper tail.
_ENOUGH, _NEARLY_ALL, _ODDS_AGAIN = 0.25, 0.6, 9.0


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

    @attended
    def sizes(self, best: tuple[int, ...]) -> Sizes:
        """Every effect, given that there are as many changes as `best` has."""
        request, found = self._solved(self._with_knots(best, sharp=True))
        prepared, changes = request.prepared, len(best)
        if not (listed := list_effects(prepared, changes)):
            return Sizes([], np.zeros(0), np.zeros((1, 0)))
        found = _often_changed(request, found)
        parameters, splits = _draws(request, found, changes)
        kept = (splits < len(prepared.y)).sum(axis=1) == changes
        coefficients = request.family.coefficients(parameters)[kept, : changes + 1]
        variances = parameters["root"][kept, :, 0, 0] ** 2 if request.variance else None
        splits, link = splits[kept, :changes], request.family.link
        draws = effect_values(prepared, splits, coefficients, variances, link)
        sides = partial(_sides, coefficients if link else coefficients @ responses(prepared))
        knots = between_observations(knots_of(self.request.prepared, best))
        return Sizes(listed, np.median(draws, axis=0), draws, sides, knots, link)

    @attended
    def curves(self) -> Curves:
        """The mean at each row, over all counts of changes and their places."""
        request, found = self._solved(self._with_knots(self.found.best, sharp=False))
        return Curves(partial(request.family.means, request, *_draws(request, found)))

    def solve_again(self, effect_size: float) -> float:
        """The log Bayes factor under another effect size."""
        return _under(self.request, effect_size=effect_size).log_bayes_factor

    @attended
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


class DistributionDraws(FamilyDraws):
    """The same for a family whose parameters are those of its distribution."""

    def regimes(self, best: tuple[int, ...]) -> RegimeFit:
        """Each parameter's posterior median, given a change."""
        return self._given_a_change.regimes(best)

    @attended
    def sizes(self, best: tuple[int, ...]) -> Sizes:
        return self._given_a_change.sizes()

    @attended
    def curves(self) -> Curves:
        return self._of(self.found).curves()

    @cached_property
    def _given_a_change(self) -> ParameterDraws:
        every = self._of(_often_changed(self.request, self.found, _NEARLY_ALL))
        kept = every.splits[:, 0] < len(self.request.y)
        return replace(every, coordinates=every.coordinates[kept], splits=every.splits[kept])

    def _of(self, found: GridPosterior) -> ParameterDraws:
        parameters, splits = _draws(self.request, found)
        coordinates = np.concatenate([parameters["coefficients"][..., 0], parameters["further"]], 2)
        return ParameterDraws(self.request.prepared, coordinates, splits)


def _often_changed(
    request: Request, found: GridPosterior, enough: float = _ENOUGH
) -> GridPosterior:
    if not found.draws or np.mean(found.draws[1] < request.prepared.sample.count) >= enough:
        return found
    return _under(request, odds=_ODDS_AGAIN * exp(np.float64(-found.log_bayes_factor)))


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
