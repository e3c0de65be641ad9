"""Make a series fit for least squares: normal scores for skew, weights, and none for outliers.

Each is judged from differences between neighbours, which steps and trends hardly touch, and so
needs no partition. A series with normal noise is nearly always left as it is.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxcp.data.knots import with_knots_between
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import Splits, residuals_about
from jaxcp.kernels.errors.drift import local_scale
from jaxcp.kernels.numerics import Design
from jaxcp.kernels.numerics.rounding import LEAST_PILE, piled_share, rounding_variance
from jaxcp.kernels.numerics.scores import normal_scores, skewness
from jaxcp.results.influence import deviations, outlier_distances

# benchmarks/tuning.py has `segment`'s miscounts at other values of each. In 200 runs, false alarms
# rise from 2% to 12% or more in lognormal noise if _SKEWED is 9 or _WINSORISED 0.8, and from 6% to
# 22% after a noisy start if _QUIET is 0.75. The other values tried move no rate by over 5 points.
# These are the rows of the running medians, for the slope and for the level.
_WINDOW, _SKEW_WINDOW = 15, 9
# The skewness, in standard errors, that calls for normal scores; `local_scale`'s penalty before
# rows are weighted; and an outlier's distance from a running median, in standard deviations.
_SKEWED, _UNEVEN, _OUTLYING = 3.0, 14.0, 4.0
# The quantile at which noise is winsorised for its skewness; the multiple of the usual difference
# past which one is taken for a step; and the quantile of the local scale that has full weight.
_WINSORISED, _STEP, _QUIET = 0.96, 5.0, 0.25
_SCORES_NOTE = "The values are {}, so the changes are those of their normal scores."


class Transformed(NamedTuple):
    """The series to search. `design` gives its `outliers`, which are grid rows, no weight.

    Attributes
    ----------
    scale : array or float
        A drift of the noise that is too slight to weight the search by, but can tip the choice.
    hidden : float
        The variance that normal scores lose to ties.
    least_scale : float
        A floor on the squared scale of Student's t errors, which would otherwise collapse on ties.
    """

    design: Design
    y: np.ndarray
    outliers: np.ndarray
    scale: Any = 1.0
    hidden: float = 0.0
    least_scale: float = 0.0
    notes: tuple[str, ...] = ()


def untransformed(prepared: PreparedSeries) -> Transformed:
    """For plain least squares."""
    return Transformed(prepared.design, prepared.y, np.zeros(0, int))


def transform(prepared: PreparedSeries, may_be_skewed: bool = True) -> Transformed:
    """The series on which `segment` chooses its changes."""
    design, y, seen = prepared.design, prepared.y, prepared.design.observed
    is_ranked, hidden, notes = False, 0.0, []
    e = residuals_about(design, y, ())
    if max(np.abs(deviations(y[seen], 3)).max(), np.median(np.abs(np.diff(y[seen], 2)))) < 1e-9:
        return untransformed(prepared)  # there is no noise
    least, tied = float(rounding_variance(y, e, seen, added=False)), float(piled_share(y, seen))
    # Runs of equal values would pass for low noise, and their neighbours for outliers. So the noise
    # is judged with uniform rounding error added; the search sees none of this.
    e = e + np.random.default_rng(0).uniform(-1, 1, len(y)) * np.sqrt(3 * least)
    skew = _skew(e[seen]) * may_be_skewed
    if tied >= LEAST_PILE or skew > _SKEWED:
        scores = np.where(seen, normal_scores(np.sort(y[seen]), y, seen.sum()), 0)
        ranked = residuals_about(design, scores, ())
        if tied >= LEAST_PILE or _skew(ranked[seen]) < skew / 2:  # else the scores are no cure
            y, e, is_ranked, hidden = scores, ranked, True, tied * (1 - np.mean(scores[seen] ** 2))
            least, how = 1.0, "piled at a limit" if tied >= LEAST_PILE else "skewed"
            notes.append(_SCORES_NOTE.format(how))
    noise, scale, slight = np.zeros(len(y)), np.ones(len(y)), np.ones(len(y))
    noise[seen] = _without_steps(e[seen])
    if tied < LEAST_PILE:  # among values tied at a limit, the noise falls to nothing
        scale, slight = (_floored(local_scale(noise, design, a), seen) for a in (_UNEVEN, 0.0))
    if np.ptp(scale) > 0:
        fold = f"{scale[seen].max() / scale[seen].min():.1f}-fold"
        notes.append(f"The noise varies {fold} along the record, and is weighted for that.")
    outliers = np.zeros(0, int)
    if not is_ranked:
        outliers = np.flatnonzero(seen)[outlier_distances(e[seen], _OUTLYING, slight[seen]) > 0]
    if np.ptp(scale) > 0 or len(outliers):
        precision = leaving_out(design, outliers).root / scale
        design = replace(design, precision=precision / np.sqrt(np.mean(precision[seen] ** 2)))
    return Transformed(design, y, outliers, slight / scale, hidden, least, tuple(notes))


def is_skewed_by_bends(prepared: PreparedSeries, series: Transformed, splits: Splits) -> bool:
    """Whether what was taken for skew was sharp bends, so that none is left about their fit."""
    if not (
        _SCORES_NOTE.format("skewed") in series.notes
        and splits
        and prepared.design.changing_of("trend")
    ):
        return False
    e = residuals_about(with_knots_between(prepared, splits).design, prepared.y, splits)
    e = e[prepared.design.observed]
    return bool(abs(float(skewness(e, len(e)))) * np.sqrt(len(e) / 6) < _SKEWED)


def _floored(scale: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The scale over its lower quartile, and at least 1: a calm spell gets no extra weight."""
    return np.maximum(scale / np.quantile(scale[seen], _QUIET), 1)


def leaving_out(design: Design, rows: np.ndarray) -> Design:
    """The design with no weight on these rows."""
    precision = design.root.copy()
    precision[rows] = 0
    return replace(design, precision=precision)


def _without_steps(e: np.ndarray) -> np.ndarray:
    """e less its local slope, with no jump far larger than those about it."""
    moves = deviations(np.diff(e), _WINDOW)
    usual = np.abs(moves) - deviations(np.abs(moves), _WINDOW)
    most = _STEP * np.maximum(usual, np.median(np.abs(moves)))
    return np.cumsum(np.r_[0, np.clip(moves, -most, most)])


def _skew(e: np.ndarray) -> float:
    """The noise's skewness in standard errors, winsorised so that a few outliers do not count."""
    # On a steep slope each value is its own running median, so the slope goes first.
    moves = np.diff(e - deviations(e, _SKEW_WINDOW))
    level = e - np.cumsum(np.r_[0, moves - deviations(moves, _WINDOW)])
    noise = deviations(level, _SKEW_WINDOW)
    noise = np.clip(noise, *np.quantile(np.abs(noise), _WINSORISED) * np.array([-1, 1]))
    return abs(float(skewness(noise - noise.mean(), len(e)))) * np.sqrt(len(e) / 6)
