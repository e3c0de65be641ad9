"""Checks of what a method takes for granted, on its weighted residuals with NaN at gaps.

Each returns what it saw, as part of a sentence, or None. They are set to fire on well under 1% of
series that meet the assumption.
"""

from dataclasses import replace

import numpy as np

from jaxcp.data.axis import Axis
from jaxcp.data.prepared import PreparedSeries
from jaxcp.kernels.numerics.rounding import LEAST_PILE, piled_share
from jaxcp.kernels.numerics.scores import normal_between
from jaxcp.kernels.statistics.gehan import kaplan_meier
from jaxcp.noise.weighing import by_kind, weigh_response
from jaxcp.results.base import show_on
from jaxcp.results.diagnostics import notable_autocorrelation

SURE = 3.0  # standard errors past which a departure is not taken for chance, by the usual rule
# The scaled deviance of a step in the noise that is reported. Half of it warns of 6% of steady
# series and 82% of noisy starts, and this of none and 58% (benchmarks/tuning.py, 200 runs).
_UNEVEN_DEVIANCE = 28.0
_IMPLAUSIBLE = 0.1  # the posterior probability of short memory at which it is doubted
# Too little to report, by jaxcp's own convention: rows, a ratio of noise, a gap in correlation.
_LEAST_SIDE, _LEAST_RATIO, _LEAST_GAP = 5, 1.5, 0.2


def of_errors(e: np.ndarray, axis: Axis, errors: object) -> str | None:
    """A whole warning, if the model's `errors` do not describe the dependence."""
    if errors != "iid":
        return None if errors == "auto" else _spacing(e, axis)
    if not (rho := notable_autocorrelation(e, SURE)):
        return None
    return (
        f"errors='iid' assumes independent errors, but their lag-1 autocorrelation is {rho:.2f}, "
        "which overstates the evidence for a change and its precision; use errors='auto'"
    )


def slow_memory(prepared: PreparedSeries) -> str | None:
    """Slow or long memory in the first response, whether or not its level or trend changed."""
    design, y = prepared.design, prepared.y
    if prepared.family is not None:  # whose skew or non-detects would hide or mimic it
        own = (
            design
            if design.censored is not None
            else replace(design, censored=np.zeros(len(y), bool))
        )
        y = np.where(design.observed, normal_between(*kaplan_meier(y, own)), 0)
    short = by_kind(
        weigh_response(replace(design, censored=None, exposure=None), y)[0].probabilities()
    )[0]
    if short > _IMPLAUSIBLE:
        return None
    return f"the residuals show slow or long memory (probability {min(1 - short, 0.99):.2f})"


def _spacing(e: np.ndarray, axis: Axis) -> str | None:
    """On an uneven x, errors that are far more alike in close rows than in distant ones."""
    e = e.reshape(len(e), -1)[:, 0]
    seen = ~np.isnan(e)
    if axis.step is not None or seen.sum() < 4 * _LEAST_SIDE:
        return None
    e, apart = e[seen], np.diff(axis.position[seen])
    deciles = np.quantile(apart, [0.1, 0.9]) + np.finfo(float).eps * apart.max()
    close = apart < np.sqrt(np.prod(deciles))
    if min(close.sum(), (~close).sum()) < _LEAST_SIDE:
        return None
    products, squares = 2 * e[1:] * e[:-1], e[1:] ** 2 + e[:-1] ** 2 + np.finfo(float).tiny
    near, far = (0.999 * products[pairs].sum() / squares[pairs].sum() for pairs in (close, ~close))
    error = np.sqrt(1 / close.sum() + 1 / (~close).sum())  # of Fisher's z, which 0.999 keeps finite
    if np.arctanh(near) - np.arctanh(far) < SURE * error or near - far < _LEAST_GAP:
        return None
    return (
        "the errors' model goes by row order and ignores the uneven spacing of x, but their "
        f"correlation is {near:.2f} between close rows and {far:.2f} between distant ones, so "
        "dense stretches count for too much; average onto even steps of x, with NaN for empty ones"
    )


def uneven_noise(e: np.ndarray, axis: Axis) -> str | None:
    """A step in the distances between successive residuals, by their quasi-likelihood."""
    e = e.reshape(len(e), -1)[:, 0]
    rows = np.flatnonzero(~np.isnan(e))
    distance = np.abs(np.diff(e[rows]))
    distance = np.minimum(distance, np.sort(distance)[-_LEAST_SIDE:][0])  # sets outliers aside
    n, sizes = len(distance), np.arange(_LEAST_SIDE, len(distance) - _LEAST_SIDE + 1)
    if not len(sizes) or not distance.any():
        return None
    running = np.cumsum(distance / distance.mean() + 1e-3)  # which keeps the logarithms finite
    early, late = running[sizes - 1] / sizes, (running[-1] - running[sizes - 1]) / (n - sizes)
    deviance = -2 * (sizes * np.log(early / 1.001) + (n - sizes) * np.log(late / 1.001))
    i = deviance.argmax()
    scaled = np.diff(running, prepend=0) / np.where(np.arange(n) < sizes[i], early[i], late[i])
    dispersion = max(np.var(scaled), 0.5)  # at least about that of normal noise, π/2 - 1
    ratio = max(early[i] / late[i], late[i] / early[i])
    if deviance[i] < _UNEVEN_DEVIANCE * dispersion or ratio < _LEAST_RATIO:
        return None
    label = show_on(axis)(axis.labels_before([rows[sizes[i]] + 1])[0])
    when = f"up to {label} as after" if early[i] > late[i] else f"after {label} as before"
    return f"the noise is {f'{ratio:.1f}' if ratio < 100 else 'over 100'} times as large {when}"


def noise_along(e: np.ndarray, covariate: np.ndarray) -> str | None:
    """More noise at a covariate's extremes, which are the rows that decide its coefficient."""
    e = e.reshape(len(e), -1)[:, 0]
    seen = ~np.isnan(e)
    size, reach = np.abs(e[seen]), np.abs(covariate[seen] - covariate[seen].mean())
    if not (np.ptp(size) and np.ptp(reach)):
        return None
    ratio = np.average(size**2, weights=reach**2) / np.mean(size**2)
    if ratio < _LEAST_RATIO or np.corrcoef(size, reach)[0, 1] * np.sqrt(len(size)) < SURE:
        return None
    return f"its variance is {ratio:.1f} times the usual at the extremes"


def non_normality(y: np.ndarray, e: np.ndarray, jarque_bera: float) -> str | None:
    """Many y tied at a limit, or skew and tails with a larger Jarque-Bera statistic than this."""
    seen = ~np.isnan(e)
    if (share := piled_share(y, seen)) >= LEAST_PILE:
        return f"{share + 1 / seen.sum():.0%} of the values are piled at a limit"
    z = e[seen] / (np.abs(e[seen]).max() or 1.0)
    z = z / (z.std() or 1.0)
    skewness, excess = np.mean(z**3), np.mean(z**4) - 3
    if len(z) * (skewness**2 + max(excess, 0) ** 2 / 4) / 6 <= jarque_bera:
        return None
    return f"their skewness is {skewness:.2f} and excess kurtosis {excess:.2f}"
