"""The fit at the changes that were found, and its parametric bootstrap.

Replicates come from the fit with its changes and its dependence. With one change each is searched
afresh, and with several it is fitted at the same splits.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcp.core.recipe import Recipe
from jaxcp.core.testing import NO_MAXIMUM
from jaxcp.data.checks import UnfitError
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import RegimeFit, Splits, shift_map
from jaxcp.kernels.likelihood.ratio import RatioScan, scores_in, tabulate
from jaxcp.kernels.likelihood.search import search
from jaxcp.kernels.numerics import AnyArray, pytree, static
from jaxcp.nulls.family import FittedFamily
from jaxcp.nulls.latent import persistent, without_ties
from jaxcp.resampling.engine import Engine
from jaxcp.resampling.seeds import make_seed
from jaxcp.resampling.streams import Streams
from jaxcp.results.effects import Curves, Sizes
from jaxcp.runtime import hosts, pad_design, pad_rows, program, with_dtype
from jaxcp.warnings import warn

_RESAMPLES = 1999  # which leaves 50 in each tail of a 95% interval


class FitAt(NamedTuple):
    """The maximum-likelihood `point` at some `splits`, and what draws series like it."""

    point: AnyArray
    failed: AnyArray
    splits: AnyArray
    excess: AnyArray
    null: FittedFamily


@program
def fit_with_changes(scan: RatioScan, values: Array, splits: Array) -> FitAt:
    """The fit to one series."""
    model, design, y = scan.model, scan.model.design, scan.model.recorded(values)
    regime, fit = model.fit_one(y, splits)
    excess = model.dispersion(fit.point[:, None], y[:, None], splits[:, None]).excess[0]
    table, process = tabulate(model, fit.point, splits, excess), None
    if scan.errors is not None:
        z = scores_in(table, y[:, None], design.observed)
        # Each change, and the search for it, hides about as much persistence as its columns.
        added = (
            2 * len(design.changing_of("level", "trend")) * jnp.sum(splits < len(y), dtype=z.dtype)
        )
        process = scan.errors.fit(scan.step.regression.residuals(z), design.slow_columns + added)
        seen = jnp.sum(z**2) / design.observed.sum(dtype=z.dtype)
        process = without_ties(persistent(process), jnp.minimum(seen, 1))
    return FitAt(
        fit.point, fit.failed, splits, excess, FittedFamily(model.settled(regime), table, process)
    )


def fit_at(recipe: Recipe, prepared: PreparedSeries, splits: Splits) -> FitAt:
    """The same at the sorted grid `splits`, which may be none."""
    design, values = pad_design(prepared.design), pad_rows(prepared.values, fill=np.nan)
    statistic = recipe.statistic_for(
        prepared.design, prepared.sample.axis, prepared.values, np.float64
    )
    scan = with_dtype(statistic.corrected(statistic.read(design, values)), np.float64)
    found = fit_with_changes(scan, values, np.array(splits or [len(values)], np.int32))
    if found.failed:
        raise UnfitError("fit failed", NO_MAXIMUM)
    return found


def regimes_of(fitted: FitAt, prepared: PreparedSeries, points: np.ndarray) -> np.ndarray:
    """(draws, regimes, d): each regime's coordinates at each of the `points`."""
    model, design = fitted.null.model, prepared.design
    own = np.moveaxis(model.regimes(points.T, len(fitted.splits)), 2, 0)
    if design.continuous:
        steps, p = np.diff(own, axis=1)[..., list(design.changing)], len(design.terms)
        joined = [
            steps[:, i] @ shift_map(design, min(k, len(prepared.y))).T
            for i, k in enumerate(fitted.splits)
        ]
        own[..., :p] = np.cumsum([own[:, 0, :p], *joined], axis=0).swapaxes(0, 1)
    return own


@pytree
class _Refits:
    """An experiment whose replicates give: failure, the true split's shortfall, splits, the fit."""

    null: FittedFamily
    splits: AnyArray
    searches: bool = static()

    def start(self) -> tuple[None, "_Refits"]:
        return None, self

    def replicate(self, streams: Streams) -> Array:
        model = self.null.model
        y = model.modelled(self.null.draw(streams))
        splits = self.splits[:, None].repeat(y.shape[1], axis=1)
        if self.searches:
            found = search(model, y, splits[0])
            fit, shortfall, splits = found.fit, found.ratio - found.at_given, found.split[None]
        else:
            fit = model.fit(model.starts[:, :1].repeat(y.shape[1], axis=1), y, splits)
            shortfall = jnp.zeros_like(fit.value)
        rows = fit.failed[None], shortfall[None], splits, fit.point
        return jnp.concatenate([a.astype(y.dtype) for a in rows])


class _Drawn(NamedTuple):
    shortfalls: np.ndarray
    splits: np.ndarray
    estimate: np.ndarray
    regimes: np.ndarray


@dataclass(frozen=True)
class LikelihoodIntervals:
    """As `Intervals`. `curve` has the data's ratio at each grid split."""

    recipe: Any
    prepared: PreparedSeries
    engine: Engine
    curve: AnyArray
    _done: dict[Splits, _Drawn] = field(default_factory=dict)

    def shortfalls(self, splits: Splits, i: int) -> tuple[pd.Series, np.ndarray]:
        """How far each split's ratio falls short of the best; and the true one's, by replicate."""
        series = self.prepared.by_split(self.curve.max() - self.curve, "shortfall")
        return series[np.isfinite(series.to_numpy())], self._bootstrap(splits).shortfalls

    def sizes(self, splits: Splits) -> Sizes:
        """Each effect, at the splits that were found."""
        drawn = self._bootstrap(splits)
        at = np.tile(np.array(splits, int), (len(drawn.regimes), 1))
        return self.recipe.described(self.prepared, drawn.regimes, at, drawn.estimate).sizes()

    def curves(self, splits: Splits, fit: RegimeFit) -> Curves:
        """The typical value, with the split of each replicate."""
        drawn = self._bootstrap(splits)
        return self.recipe.described(
            self.prepared, drawn.regimes, drawn.splits, drawn.estimate
        ).curves()

    def _bootstrap(self, splits: Splits) -> _Drawn:
        if splits not in self._done:
            fitted = fit_at(self.recipe, self.prepared, splits)
            seed = make_seed(self.engine.seed, 1)
            engine = replace(self.engine, n_resamples=_RESAMPLES, seed=seed)
            experiment = _Refits(fitted.null, fitted.splits, len(splits) == 1)
            with hosts.alone():
                cells, cost = len(fitted.null.table), self.recipe.statistic.cost
                rows = engine.run(experiment, cells, cost)[1]
            failed, end = rows[:, 0] > 0, 2 + len(fitted.splits)
            if failed.all():
                raise UnfitError("fit failed", f"in each replicate for the intervals, {NO_MAXIMUM}")
            if failed.any():
                warn(
                    f"the fit failed in {failed.sum()} of the {len(rows):,} replicates behind the "
                    "intervals; those widen the location's, and the sizes' rest on the others"
                )
            points = np.vstack([fitted.point, rows[~failed, end:]])
            estimate, drawn = np.split(regimes_of(fitted, self.prepared, points), [1])
            shortfalls = np.where(failed, np.inf, rows[:, 1])
            places = rows[~failed, 2:end].astype(int)
            self._done[splits] = _Drawn(
                shortfalls, places, estimate[0], self._pivoted(estimate, drawn)
            )
        return self._done[splits]

    def _pivoted(self, estimate: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """Draws whose quantiles are the ends of an interval.

        For a location and a scale the errors of the fit, in units of its own spread, do not depend
        on the truth. So each replicate's errors are taken off the estimate. A fit to few counts or
        detected values can be infinite, so those keep the replicates as they are.
        """
        law = self.prepared.family and self.prepared.family.distribution
        p = len(self.prepared.columns)
        if not law or law.discrete or self.prepared.sample.censored is not None:
            return drawn
        errors = drawn - estimate
        errors[..., :p] *= np.exp(-errors[..., p : p + 1])
        return estimate - errors
