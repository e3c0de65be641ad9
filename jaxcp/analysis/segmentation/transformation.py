"""Make a series fit for least squares: unskew it, even out its noise, and set outliers aside.

Each is judged from differences between neighbours, which steps and trends hardly touch, and so
needs no partition. A series with normal noise is nearly always left as it is.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import residuals_about
from jaxcp.kernels.errors.drift import local_scale
from jaxcp.kernels.numerics.design import Design
from jaxcp.kernels.numerics.rounding import LEAST_PILE, piled_share, rounding_variance
from jaxcp.kernels.numerics.scores import normal_scores, skewness
from jaxcp.results.influence import deviations, outlier_distances

_WINDOW, _SKEW_WINDOW = 15, 9
# In standard errors of the skewness; in dispersions of the deviance; in standard deviations.
_SKEWED, _UNEVEN, _OUTLYING = 3.0, 14.0, 4.0


class Transformed(NamedTuple):
    """The series to search. `design` gives its `outliers`, which are grid rows, no weight.

    Attributes
    ----------
    scale : array or float
        A drift of the noise that is too slight to weight the search by, but can tip the choice.
    hidden : float
        The variance that ties hide from normal scores.
    least_scale : float
        The least squared scale of heavy-tailed errors, which would otherwise close in on ties.
    """

    design: Design
    y: np.ndarray
    outliers: np.ndarray
    scale: Any = 1.0
    hidden: float = 0.0
    least_scale: float = 0.0
    notes: tuple[str, ...] = ()


def as_it_is(prepared: PreparedSeries) -> Transformed:
    """For plain least squares."""
    return Transformed(prepared.design, prepared.y, np.zeros(0, int))


def transform(prepared: PreparedSeries) -> Transformed:
    """The series on which `segment` chooses its changes."""
    design, y, seen = prepared.design, prepared.y, prepared.design.observed
    is_ranked, hidden, notes = False, 0.0, []
    e = residuals_about(design, y, ())
    if (
        np.abs(deviations(y[seen], 3)).max() < 1e-9
        and np.median(np.abs(np.diff(y[seen], 2))) < 1e-9
    ):
        return as_it_is(prepared)  # there is no noise
    least, pile = float(rounding_variance(y, e, seen, added=False)), float(piled_share(y, seen))
    # Runs of equal values would pass for a lull, and their neighbours for outliers. So the noise
    # is judged with the error of rounding put back; the search sees none of this.
    e = e + np.random.default_rng(0).uniform(-1, 1, len(y)) * np.sqrt(3 * least)
    skew = _skew(e[seen])
    if pile >= LEAST_PILE or skew > _SKEWED:
        scores = np.where(seen, normal_scores(np.sort(y[seen]), y, seen.sum()), 0)
        ranked = residuals_about(design, scores, ())
        if pile >= LEAST_PILE or _skew(ranked[seen]) < skew / 2:
            y, e, is_ranked, hidden = scores, ranked, True, pile * (1 - np.mean(scores[seen] ** 2))
            least, cause = 1.0, "piled at a limit" if pile >= LEAST_PILE else "skewed"
            notes.append(
                f"The values are {cause}, so the changes are those of their normal scores."
            )
    noise, scale, slight = np.zeros(len(y)), np.ones(len(y)), np.ones(len(y))
    noise[seen] = _without_steps(e[seen])
    if pile < LEAST_PILE:  # in a pile the noise falls with the level, to nothing
        scale, slight = (_raised(local_scale(noise, design, a), seen) for a in (_UNEVEN, 0.0))
    if np.ptp(scale) > 0:
        fold = scale[seen].max() / scale[seen].min()
        notes.append(
            f"The noise varies {fold:.1f}-fold along the record, and is weighted for that."
        )
    outliers = np.zeros(0, int)
    if not is_ranked:
        outliers = np.flatnonzero(seen)[outlier_distances(e[seen], _OUTLYING, slight[seen]) > 0]
    if np.ptp(scale) > 0 or len(outliers):
        precision = leaving_out(design, outliers).root / scale
        design = replace(design, precision=precision / np.sqrt(np.mean(precision[seen] ** 2)))
    return Transformed(design, y, outliers, slight / scale, hidden, least, tuple(notes))


def _raised(scale: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The scale relative to its lower quartile, and no less: a chance lull earns no weight."""
    return np.maximum(scale / np.quantile(scale[seen], 0.25), 1)


def leaving_out(design: Design, rows: np.ndarray) -> Design:
    """The design with no weight on these rows."""
    precision = design.root.copy()
    precision[rows] = 0
    return replace(design, precision=precision)


def _without_steps(e: np.ndarray) -> np.ndarray:
    """e less its local slope, with no jump far larger than those about it."""
    moves = deviations(np.diff(e), _WINDOW)
    usual = np.abs(moves) - deviations(np.abs(moves), _WINDOW)
    most = 5 * np.maximum(usual, np.median(np.abs(moves)))
    return np.cumsum(np.r_[0, np.clip(moves, -most, most)])


def _skew(e: np.ndarray) -> float:
    """The noise's skewness in standard errors, with its farthest values, as outliers, drawn in."""
    # On a steep slope each value is its own running median, so the slope goes first.
    moves = np.diff(e - deviations(e, _SKEW_WINDOW))
    level = e - np.cumsum(np.r_[0, moves - deviations(moves, _WINDOW)])
    noise = deviations(level, _SKEW_WINDOW)
    noise = np.clip(noise, *np.quantile(np.abs(noise), 0.96) * np.array([-1, 1]))
    return abs(float(skewness(noise - noise.mean(), len(e)))) * np.sqrt(len(e) / 6)
