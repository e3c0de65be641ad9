"""Whether a verdict or a location rests on a few outliers.

They are found without the fitted change, which they may have attracted. The analysis is then
repeated with gaps in their place, which needs no new program.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxcp.data.checks import UnfitError
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import residuals_about
from jaxcp.data.sample import Sample
from jaxcp.results.base import show, show_on
from jaxcp.warnings import MUTED, muted, warn

ALPHA = 0.05
REMEDY = (
    "check the data, or use what is robust to outliers: pettitt_test, and family='student_t' in "
    "the posterior"
)
# An outlier is over 5 robust standard deviations from a running median of 5, which follows a step
# or three values in a row. The distance trades needless warnings on normal noise against missed
# outliers (benchmarks/tuning.py, and docs/calibration.md for the former).
_FAR, _WINDOW = 5.0, 5
# What is worth a warning, by jaxcp's own convention: without the 3 furthest, the verdict flips and
# its odds or p-value move threefold; or the change moves by 5% of the observations, and at least 3.
_MOST_OUTLIERS, _DECISIVE, _SHARE_MOVED, _LEAST_MOVED = 3, 3.0, 0.05, 3


class Verdict(NamedTuple):
    """`support` is on a log scale, and positive for a change; `splits` are on the grid."""

    support: float
    splits: tuple[int, ...]
    words: str


def verdict_of_test(pvalue: float, split: int) -> Verdict:
    """A test's verdict at the 5% level."""
    return Verdict(math.log(ALPHA / pvalue) + 1e-9, (split,), f"p = {pvalue:.2g}")


def verdict_of_posterior(log_odds: float, splits: tuple[int, ...]) -> Verdict:
    """A posterior's verdict at even odds."""
    probability = math.exp(-np.logaddexp(0, -log_odds))
    return Verdict(log_odds, splits, f"a probability of {probability:.3f} for a change")


# What stands for a series that cannot be tested for one of these reasons.
NO_VARIATION = ("constant", "perfect fit")
NOTHING_LEFT = Verdict(-math.inf, (), "no variation at all")


def deviations(e: np.ndarray, window: int = _WINDOW) -> np.ndarray:
    """Each row of e less the median of the `window` of rows about it."""
    window = min(window, len(e) - 1 + len(e) % 2)
    medians = np.sort(sliding_window_view(e, window, axis=0), axis=-1)[..., window // 2]
    return e - medians[np.clip(np.arange(len(e)) - window // 2, 0, len(medians) - 1)]


def outlier_distances(e: np.ndarray, far: float = _FAR, scale: Any = 1.0) -> np.ndarray:
    """How far each residual lies from its neighbours, or 0 if not `far`; by column, with no gaps.

    `scale` is that of the noise at each row, up to a factor.
    """
    if len(e) < 3 * _WINDOW:
        return np.zeros(e.shape)
    # The noise is the root mean square of successive differences, less the largest 2%, and at least
    # five, which outliers or a step make. Over 1 - lost^0.8 it is 0.93 to 0.98 σ if normal.
    squares = np.sort((np.diff(e, axis=0, prepend=0) / scale)[1:] ** 2, axis=0)
    kept = len(squares) - max(_WINDOW, len(e) // 50)
    lost = 1 - kept / len(squares)
    noise = np.sqrt(squares[:kept].mean(axis=0) / 2) / (1 - lost**0.8)
    noise += 1e-9 * np.abs(e).max(axis=0) + np.finfo(float).tiny
    distance = np.abs(deviations(e) / scale) / noise
    # The largest of more values is larger by chance, so the limit rises by ½ per tenfold past 100.
    return np.where(distance > far + np.log10(max(len(e) / 100, 1)) / 2, distance, 0)


def furthest_outliers(distances: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The grid rows of the furthest few, given the `outlier_distances` of the `observed` rows."""
    if not distances.any():
        return np.zeros(0, int)
    furthest = np.argsort(-distances, kind="stable")[:_MOST_OUTLIERS]
    return np.flatnonzero(observed)[furthest[distances[furthest] > 0]]


def what_differs(
    given: Verdict, without: Verdict, observed: np.ndarray, outliers: np.ndarray
) -> str | None:
    """What the answers with and without the `outliers` differ in: "verdict", "location" or None."""
    flipped = (given.support > 0) != (without.support > 0)
    if flipped and abs(given.support - without.support) > math.log(_DECISIVE):
        return "verdict"
    before = np.cumsum(observed)
    first, second = (before[np.array(one.splits, int) - 1] for one in (given, without))
    near = max(_LEAST_MOVED, _SHARE_MOVED * before[-1])
    moved = len(first) != len(second) or np.abs(first - second).max(initial=0) > near
    # With no evidence of a change its location is unsteady anyway, unless it lies at an outlier.
    drawn = len(second) and (np.abs(first[:, None] - before[outliers]) <= _LEAST_MOVED).any()
    return "location" if moved and (min(given.support, without.support) > 0 or drawn) else None


def check_influence(
    prepared: PreparedSeries,
    given: Verdict,
    analyse: Callable[[Sample], Verdict],
    remedy: str = REMEDY,
) -> None:
    """Warn if `analyse` reaches another verdict or location once the outliers are left out."""
    if MUTED.get():
        return
    sample = prepared.sample
    e = residuals_about(prepared.design, prepared.y, ())
    distances = outlier_distances(e[sample.observed].reshape(sample.count, -1)).max(axis=1)
    if not len(rows := furthest_outliers(distances, sample.observed)):
        return
    observed = sample.observed.copy()
    observed[rows] = False
    try:
        with muted():
            without = analyse(replace(sample, observed=observed))
    except UnfitError as fault:
        if fault.reason not in NO_VARIATION:
            return  # the model needs those rows, so there is nothing to set beside it
        without = NOTHING_LEFT
    if (difference := what_differs(given, without, sample.observed, rows)) is None:
        return
    label, before = show_on(sample.axis), sample.axis.labels_before
    values = [f" ({show(sample.values[row])})" if sample.values.ndim == 1 else "" for row in rows]
    named = " and ".join(label(at) + own for at, own in zip(before(rows + 1), values, strict=True))
    both = [given.words, without.words]
    if difference == "location":
        places = (", ".join(map(label, before(one.splits))) for one in (given, without))
        both = [f"a best split after {place or 'no label'}" for place in places]
    them, plural = ("it", "") if len(rows) == 1 else ("them", "s")
    warn(
        f"the {difference} rests on the outlying observation{plural} at {named}: with "
        f"{them} there is {both[0]}, and without {them} {both[1]}; {remedy}"
    )
