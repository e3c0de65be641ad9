"""Bootstrap intervals for the place and the size of each change that a test or a search found.

Replicates are drawn with the fitted change and the model's errors, and each is searched afresh. Its
error in each size, over its own standard error, stands for the same ratio in the data. With several
changes each is searched for between its neighbours, and the others stay where they are.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcp.core.location import FitSums, summed_columns
from jaxcp.core.recipe import Recipe
from jaxcp.core.sizes import SplitFits, fit_sums
from jaxcp.data import effects
from jaxcp.data.knots import with_knots
from jaxcp.data.model import changes_variance
from jaxcp.data.prepared import PreparedSeries, admissible_splits, nan_at_gaps
from jaxcp.data.regimes import (
    RegimeFit,
    Splits,
    coefficients_at,
    columns_with,
    residuals_about,
    seasonal_or_covariate,
    shift_map,
    with_free_knots,
)
from jaxcp.kernels.numerics import Design, NoChangeFit, lagged
from jaxcp.kernels.numerics.design import BY_ROW
from jaxcp.kernels.numerics.regression import make_regression
from jaxcp.resampling.engine import Engine
from jaxcp.resampling.seeds import make_seed
from jaxcp.results.effects import Curves, Sizes, between_observations
from jaxcp.runtime import hosts, pad_design, pad_rows

_RESAMPLES = 1999  # which leaves 50 in each tail of a 95% interval
# Rows beyond a change's neighbours that still inform the model of its errors. So many give an AR
# coefficient to about 0.05, and more would only cost time.
_MARGIN = 256
_TINY, _SMALL = np.finfo(float).eps ** 2, np.finfo(float).tiny


# A design and its replicates' sums -> some values for each replicate, and their standard errors.
_Measure = Callable[[Design, FitSums], list[np.ndarray]]


class _Stretch(NamedTuple):
    """The grid rows from `start` about one change, and what its replicates gave.

    The `others` are the splits, counted from there, whose columns the design has gained.
    """

    start: int
    design: Design
    others: list[int]
    shortfalls: np.ndarray
    true_shortfalls: np.ndarray
    truth: FitSums
    replicates: FitSums


@dataclass(frozen=True)
class Intervals:
    """Runs each bootstrap when it is first needed. Splits are on the grid, and sorted."""

    recipe: Recipe
    prepared: PreparedSeries
    engine: Engine
    _done: dict[Any, _Stretch] = field(default_factory=dict)

    def start(self) -> None:
        """Run the bootstrap of a single change, which does not depend on where the test puts it."""
        self._stretch(self.prepared, (), 0, self.recipe.statistic.ranks)

    def shortfalls(self, splits: Splits, i: int) -> tuple[pd.Series, np.ndarray]:
        """How far each place of change i falls short of the best; and the true one, by draw."""
        ranks, values = self.recipe.statistic.ranks, np.full(len(self.prepared.y), np.inf)
        stretch = self._stretch(self.prepared if ranks else self._fitted(splits), splits, i, ranks)
        found = stretch.shortfalls[: len(stretch.design.admissible)]
        values[stretch.start :][: len(found)] = found
        return self.prepared.finite_by_split(values, "shortfall"), stretch.true_shortfalls

    def sizes(self, splits: Splits) -> Sizes:
        """Each effect of the least-squares fit, with its bootstrap-t distribution."""
        prepared = self._loose(splits)
        listed = effects.list_effects(prepared, len(splits))
        errors: list[np.ndarray] = []
        known: list[np.ndarray] = []
        for i in range(max(len(splits), 1) if listed else 0):
            stretch, split = self._stretch(prepared, splits, i), splits[i] if splits else 0
            measure = partial(_measure_effects, prepared, stretch.start, bool(split))
            error = _errors(prepared, stretch, split, measure)
            own, others = np.split(error, [sum(one.number == i for one in listed)], axis=1)
            errors, known = [*errors, own], known or [others]
        estimates, centres = (
            effects.least_squares_effects(a, splits) for a in (self._fitted(splits), prepared)
        )
        error = np.hstack([*errors, *known]) if listed else np.zeros((1, 0))
        ratio = np.array([one.term == effects.VARIANCE for one in listed], bool)
        draws = np.where(ratio, centres * np.exp(-error * ratio), centres - error)
        draws = draws.clip(-1, 1) if prepared.sample.states else draws
        knots = between_observations(self.recipe.knots(self.prepared, splits))
        return Sizes(listed, estimates, draws, partial(self._sides, splits), knots)

    def _sides(
        self, splits: Splits, i: int, maps: np.ndarray, slow: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `Sides` of the changes at `splits`."""
        prepared = self._loose(splits)
        stretch = self._stretch(prepared, splits, i)

        def values(own: PreparedSeries) -> np.ndarray:
            sides = coefficients_at(own.design, effects.modelled(own), splits)[
                i : i + 2, : maps.shape[2]
            ]
            return maps @ sides @ effects.responses(own)

        # Both regimes have the earlier changes in the stretch, and the second has this one too.
        design, width = stretch.design, len(prepared.columns)
        picked = pad_rows(maps.reshape(-1, maps.shape[2]), len(design.terms), axis=1)
        earlier = [
            picked @ shift_map(design, k) * (stretch.start + k < splits[i]) for k in stretch.others
        ]
        of_first = pad_rows(np.hstack([picked[:, :width], *earlier]), len(design.terms), axis=1)
        of_change = picked * np.repeat([0, 1], maps.shape[1])[:, None]

        def measure(design: Design, sums: FitSums) -> list[np.ndarray]:
            fits, pair = fit_sums(design, sums), (of_first[None], of_change[None])
            return _studentised(prepared, design, sums, fits, pair, [slow] * len(picked))

        error = _errors(prepared, stretch, splits[i], measure)
        return values(self._fitted(splits)), values(prepared) - error.reshape(
            len(error), *maps.shape[:2], -1
        )

    def curves(self, splits: Splits, fit: RegimeFit) -> Curves:
        """The fit, plus each replicate's error in it by the bootstrap of the nearest change."""
        prepared, pieces = self._fitted(splits), []
        for i in range(max(len(splits), 1)):
            stretch = self._stretch(prepared, splits, i)
            design = stretch.design if splits else _unchanging(stretch.design)
            fits = (fit_sums(design, sums) for sums in (stretch.replicates, stretch.truth))
            pieces.append((stretch.start, design, *fits))
        middles = (np.array(splits[1:], int) + splits[:-1]) / 2
        return Curves(partial(_curves_at, fit, prepared.scale, middles, pieces))

    def _fitted(self, splits: Splits) -> PreparedSeries:
        return self.recipe.as_fitted(self.prepared, splits)

    def _loose(self, splits: Splits) -> PreparedSeries:
        """The model for intervals, in which a knot may lie between observations if that matters."""
        knots = [knot for knot in self.recipe.knots(self.prepared, splits) if knot.sharp]
        return with_knots(self.prepared, knots) if knots else self._fitted(splits)

    def _stretch(
        self, prepared: PreparedSeries, splits: Splits, i: int, ranked: bool = False
    ) -> _Stretch:
        """A rank test finds its place among `ranked` values, and its sizes among the values."""
        steps = tuple(column.start for column in prepared.columns)
        key = ranked, steps, (splits, i) if len(splits) > 1 else prepared.design.changing
        if key not in self._done:
            apart = self.recipe.statistic.own_spread or bool(prepared.sample.states)
            start, design, others = _given_others(prepared, splits, i, apart)
            y = self.recipe.statistic.scores(prepared.design, prepared.y) if ranked else prepared.y
            seed = make_seed(self.engine.seed, purpose=1)
            engine = replace(self.engine, n_resamples=_RESAMPLES, seed=seed)
            axis = prepared.sample.axis
            rows, padded = slice(start, start + len(design.observed)), pad_design(design)
            values = nan_at_gaps(prepared.values[rows], design.observed)
            statistic = self.recipe.statistic_for(design, axis, values, engine.dtype)
            units = pad_rows(values, fill=np.nan), prepared.centre, prepared.scale
            y = pad_rows(np.nan_to_num(y[rows]))
            series = NoChangeFit(padded, make_regression(padded), *units).of(y)
            with hosts.alone():
                found, drawn = engine.run(statistic.location_bootstrap(series), series.y.size)
            truth = found.truth.like(np.concatenate([a.ravel() for a in found.truth])[None])
            sums = [truth, found.truth.like(drawn[:, 1:])]
            if prepared.sample.states:  # whose sums are over moves
                design = replace(design, observed=design.observed & lagged(design.observed))
            self._done[key] = _Stretch(start, design, others, found.shortfalls, drawn[:, 0], *sums)
        return self._done[key]


def _given_others(
    prepared: PreparedSeries, splits: Splits, i: int, apart: bool
) -> tuple[int, Design, list[int]]:
    """The first row and the design for change i, and the other changes, which are known ones there.

    Regimes that differ in more than their mean are set `apart`, by ending at the neighbours.
    """
    design, n = prepared.design, len(prepared.y)
    if len(splits) < 2:
        return 0, design, []
    low, high = [0, *splits, n][i : i + 3 : 2]
    margin = 0 if apart else n if design.coupled else _MARGIN
    start, stop = max(low - margin, 0), min(high + margin, n)
    between = design.observed & (np.arange(n) >= low) & (np.arange(n) < high)
    least = min(design.min_size, *(part.sum() for part in np.split(between, [splits[i]])))
    admissible = admissible_splits(between, prepared.sample.axis.position, least)
    part = replace(
        design,
        **{name: getattr(design, name)[start:stop] for name in ("columns", "observed", "pool")},
        **{name: a[start:stop] for name in BY_ROW if (a := getattr(design, name)) is not None},
        admissible=(admissible & design.admissible)[start : stop - 1],
        length=np.int32(stop - start),
    )
    others = [k - start for k in splits if start < k < stop and k != splits[i]]
    # Blank columns make the count a power of two, so that a few programs serve.
    blanks = 0 if apart else 2 ** max(len(others) - 1, 1).bit_length() - len(others)
    others += [stop - start] * blanks
    fast = seasonal_or_covariate(design)
    kinds = [design.terms[j] if fast[j] else "known" for j in design.changing]
    columns, terms = columns_with(part, others), design.terms + tuple(kinds * len(others))
    part = replace(part, columns=columns, terms=terms)
    return start, with_free_knots(part, others), others


def _unchanging(design: Design) -> Design:
    return replace(design, changing=(), continuous=False)


def _errors(
    prepared: PreparedSeries, stretch: _Stretch, split: int, measure: _Measure
) -> np.ndarray:
    """Draws of the error in what is measured of the change at `split`, or 0 for none."""
    design = stretch.design if split else _unchanging(stretch.design)
    y = effects.modelled(prepared)[stretch.start :][: len(design.observed)]
    at = split - stretch.start if split else int(stretch.truth.split[0])
    e, weighted = residuals_about(design, y, [at]), design.weighted(y)
    observed = FitSums(
        np.array([at]),
        stretch.truth.ratio,
        np.array([[np.nansum(side**2, axis=0) for side in np.split(e, [at])]]),
        (make_regression(design).basis.astype(float).T @ weighted)[None],
        (design.weighted(design.columns)[at:, summed_columns(design)].T @ weighted[at:])[None],
    )
    fits = stretch.replicates, stretch.truth, observed
    (drawn, spread), (true, _), (_, own) = (measure(design, sums) for sums in fits)
    return (drawn - true) / (spread + _SMALL) * (own + _SMALL)


def _measure_effects(
    prepared: PreparedSeries, start: int, changed: bool, design: Design, sums: FitSums
) -> list[np.ndarray]:
    """The change's effects and then the known ones. A variance ratio is on a log scale."""
    fits, slow = fit_sums(design, sums), set(effects.slow_terms(prepared))

    def measure(at: np.ndarray, terms: list[str], own: np.ndarray | None) -> list[np.ndarray]:
        maps = effects.contrasts(prepared, at)
        picked = np.zeros((len(at), len(terms), len(design.terms)))
        for j, term in enumerate(terms):
            picked[:, j, : len(prepared.columns)] = maps[term] * (1 if own is None else own)
        pair = (0 * picked, picked) if own is None else (picked, 0 * picked)
        return _studentised(prepared, design, sums, fits, pair, [term in slow for term in terms])

    parts = [measure(start + sums.split, effects.changing_terms(prepared) * changed, None)]
    if changed and changes_variance(prepared.model):
        before = np.cumsum(design.observed)[sums.split - 1]
        sizes = np.stack([before, design.observed.sum() - before], axis=1)
        logs = np.log(sums.squares.sum(axis=-1) / sizes + _TINY)
        parts.append([np.diff(logs), np.sqrt((2 / sizes).sum(axis=1, keepdims=True))])
    parts += [measure(np.array([at]), a, own) for at, a, own in effects.known_terms(prepared)]
    return [np.hstack(column) for column in zip(*parts, strict=True)]


def _studentised(
    prepared: PreparedSeries,
    design: Design,
    sums: FitSums,
    fits: SplitFits,
    pair: Any,
    slow: list[bool],
) -> list[np.ndarray]:
    """What a `pair` of maps picks out of `fits`, and its standard error, larger if `slow`."""
    mixing = effects.responses(prepared)
    unit = np.abs(mixing).max(axis=0) + _SMALL
    # A state that one side never visits is not known to be absent.
    variance = (sums.squares.sum(axis=1) + (0.5 if prepared.sample.states else _TINY))[:, None]
    ratio = np.where(np.array(slow, bool)[:, None], sums.ratio, 1)
    variances = fits.spread(*pair)[..., None] * variance / design.observed.sum() * ratio
    error = np.sqrt(variances @ (mixing / unit) ** 2) * unit
    return [a.reshape(len(sums.split), -1) for a in (fits.value(*pair) @ mixing, error)]


def _curves_at(
    fit: RegimeFit, scale: Any, middles: np.ndarray, pieces: list[Any], rows: np.ndarray, bare: bool
) -> np.ndarray:
    def curve(fits: SplitFits, columns: np.ndarray, own: np.ndarray) -> np.ndarray:
        later = (own[None] >= fits.split[:, None])[..., None]
        return columns @ fits.first + later * (columns @ fits.change)

    centre = (fit.fitted - bare * fit.cycle)[rows].reshape(len(rows), -1)
    curves, nearest = np.tile(centre, (_RESAMPLES, 1, 1)), np.searchsorted(middles, rows)
    for i in np.unique(nearest):
        start, design, drawn, true = pieces[i]
        own = rows[nearest == i] - start
        columns = design.columns[own] * ~(bare & seasonal_or_covariate(design))
        curves[:, nearest == i] += scale * (curve(drawn, columns, own) - curve(true, columns, own))
    return curves
