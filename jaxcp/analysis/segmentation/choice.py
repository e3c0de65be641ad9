"""Choose among the best partitions: by the criterion, by a share of the variance, or by count."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from jaxcp.analysis.segmentation.contenders import judge_contenders
from jaxcp.analysis.segmentation.criterion import Criterion, penalty
from jaxcp.analysis.segmentation.optimal import Path, Searcher
from jaxcp.analysis.segmentation.transformation import (
    Transformed,
    is_skewed_by_bends,
    transform,
    untransformed,
)
from jaxcp.data.checks import UnfitError
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import Splits, least_squares
from jaxcp.kernels.numerics import orthonormalise
from jaxcp.warnings import warn

# Limits on work. Past so many observations times changing coefficients, the quadratic search is
# pruned. A count that is given takes one search and not several, and so stays exact for longer.
_EXACT_CELLS, _EXACT_CELLS_FOR_A_COUNT = 4096, 50_000
# The first and the last limit on the changes, for independent regimes and for coupled ones.
_LIMITS = {False: (24, 768), True: (6, 48)}
# The limit doubles while the last two changes lower the deviance by this many penalties. A lower
# value costs time. In benchmarks/tuning.py, 17 of 100 long staircases are miscounted, and at 5, 97.
_STILL_GAINING = 1.6
# For the note on a smooth trend, which changes no split: rules of thumb for its degree, and the
# customary margin of 2 by which it must win in BIC.
_MOST_EXTRA_DEGREES, _OBSERVATIONS_PER_DEGREE, _MARGIN = 8, 15, 2.0
# From a path and whether it is the last: its values, or None if more changes may do better.
_Values = Callable[[Path, bool], np.ndarray | None]


class Choice(NamedTuple):
    """`splits` among `partitions`, which are for 0, 1, ... changes and have these `values`."""

    series: Transformed
    splits: Splits
    partitions: list[Splits]
    values: Callable[[], np.ndarray]
    notes: tuple[str, ...] = ()
    curve: np.ndarray | None = None


def by_count(prepared: PreparedSeries, count: int, alpha: float) -> Choice:
    """The least-squares partition with `count` changes."""
    series, found = untransformed(prepared), []
    searcher = Searcher(series.design, series.y, _cells(prepared) > _EXACT_CELLS_FOR_A_COUNT)
    if count < prepared.sample.count // prepared.min_size:
        found = searcher.path(max(count, 1)).splits[: count + 1]
    if len(found) <= count:
        raise UnfitError(
            "too short",
            f"n_changes={count} does not fit: y has {prepared.sample.count} observations, and "
            f"each regime needs min_size={prepared.min_size} and its own values of x",
        )
    found[count] = searcher.refined(found[count])
    values = partial(Criterion(series, prepared.model.errors).values, alpha, found)
    return Choice(series, found[count], found, values)


def by_share(prepared: PreparedSeries, share: float, most: int | None) -> Choice:
    """The partition that minimises RSS / TSS + `share` × changes."""
    series = untransformed(prepared)
    total = np.sum(series.design.weighted(series.y) ** 2)

    def values(path: Path, last: bool) -> np.ndarray | None:
        found = path.squares / total + share * np.arange(len(path.squares))
        return found if last or share * len(found) >= found.min() else None

    note = (
        f"These are the main regimes, in which each change accounts for {100 * share:g}% of the "
        "variance or more. No change is claimed to be significant."
    )
    return _least(prepared, series, values, most, math.floor(1 / share))._replace(notes=(note,))


def by_criterion(prepared: PreparedSeries, alpha: float, most: int | None) -> Choice:
    """The partition of the transformed series with the least criterion."""
    choice = _by_criterion(prepared, transform(prepared), alpha, most)
    if is_skewed_by_bends(prepared, choice.series, choice.splits):
        return _by_criterion(prepared, transform(prepared, may_be_skewed=False), alpha, most)
    return choice


def _by_criterion(
    prepared: PreparedSeries, series: Transformed, alpha: float, most: int | None
) -> Choice:
    errors = prepared.model.errors
    n, q = prepared.sample.count, len(prepared.design.changing)

    criterion = Criterion(series, errors)

    def values(path: Path, last: bool) -> np.ndarray | None:
        plain = n * np.log(np.maximum(path.squares, 1e-9 * n))
        # Changes beyond the limit pass for persistence, so look on while the last two gain much.
        enough = _STILL_GAINING * penalty(series.design, errors, alpha)
        if not last and plain[-3:][0] - plain[-1] > enough:
            return None
        if _cells(prepared) > _EXACT_CELLS:
            found = judge_contenders(
                lambda counts: criterion.of_partitions([path.splits[i] for i in counts]),
                plain,
                criterion.penalties(alpha, len(plain)),
            )
        else:
            found = criterion.values(alpha, path.splits)
        return found if last or found.argmin() < len(found) - 2 else None

    # Each regime must keep some residuals, or enough short ones would fit anything.
    choice = _least(prepared, series, values, most, (n - len(prepared.columns)) // (2 * q + 2))
    degree, curve = _better_curve(prepared, criterion, choice.values().min())
    choice = choice._replace(values=partial(criterion.values, alpha, choice.partitions))
    if curve is None:
        return choice._replace(notes=series.notes)
    rival = "the changes do" if choice.splits else "the model does"
    note = (
        f"A smooth trend of degree {degree} fits better than {rival}, so the series may drift "
        f"and not jump; consider trend={degree}."
    )
    return choice._replace(notes=(*series.notes, note), curve=curve)


def _cells(prepared: PreparedSeries) -> int:
    return prepared.sample.count * len(prepared.design.changing)


def _least(
    prepared: PreparedSeries, series: Transformed, values: _Values, most: int | None, room: int
) -> Choice:
    """The partition with the least of `values`, of as many changes as it asks to see."""
    searcher = Searcher(series.design, series.y, _cells(prepared) > _EXACT_CELLS)
    limit, last = _LIMITS[series.design.coupled]
    cap = most or last
    last = max(1, min(cap, room))
    while True:
        # The search itself ignores `room`, so that a short series needs no program of its own.
        path = searcher.path(min(limit, cap))
        path = Path(path.splits[: last + 1], path.squares[: last + 1])
        found = values(path, limit >= last or len(path.splits) <= limit)
        if found is not None:
            break
        limit *= 2
    best, partitions = int(found.argmin()), path.splits
    if best == last and most is None and last < room:
        warn(f"the search stopped at {last} changes, and there may be more; raise max_changes")
    partitions[best] = searcher.refined(partitions[best])
    return Choice(series, partitions[best], partitions, found.copy)


def _better_curve(prepared: PreparedSeries, criterion: Criterion, least: float) -> tuple[int, Any]:
    """The degree and the values of the best polynomial with no change, if it is below `least`."""
    series = criterion.series
    design, n, own = series.design, prepared.sample.count, prepared.model.trend
    x = prepared.sample.axis.position
    extras = np.arange(np.clip(n // _OBSERVATIONS_PER_DEGREE, 1, _MOST_EXTRA_DEGREES)) + 1
    smooth = legvander(2 * (x - x[0]) / np.ptp(x) - 1, own + extras[-1])[:, own + 1 :]
    columns, p = np.concatenate([design.columns, smooth], axis=1), len(design.terms)
    basis, y = orthonormalise(design.weighted(columns))[0], design.weighted(series.y)
    fits = (y - basis[:, : p + extra] @ (y @ basis[:, : p + extra]) for extra in extras)
    values = criterion.of_fits(fits, extras)[0] + (extras + 0.5) * math.log(n)
    extra = int(extras[values.argmin()])
    if values.min() >= least - _MARGIN:
        return own, None
    columns = columns[:, : p + extra]
    curve = columns @ least_squares(design.weighted(columns), design.weighted(prepared.y))
    return own + extra, np.where(design.observed, curve * prepared.scale + prepared.centre, np.nan)
