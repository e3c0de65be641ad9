"""Values for non-detects, for the sizes that a rank test reports. No test sees them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import columns_with, least_squares

# A regime of non-detects alone would sink for ever, so the rounds are few enough to stop it.
_MOST_ROUNDS, _SETTLED = 200, 1e-6


def with_non_detects_filled(prepared: PreparedSeries, splits: Sequence[int]) -> PreparedSeries:
    """Each non-detect at its mean below the limit, by a censored regression with these changes.

    That is lognormal if all values are positive, and else normal. It is fitted by EM.
    """
    from scipy.special import log_ndtr  # slow to import

    sample, seen = prepared.sample, prepared.design.observed
    if sample.censored is None:
        return prepared
    values, below = sample.values[seen], sample.censored[seen]
    logged, matrix = values.min() > 0, columns_with(prepared.design, splits)[seen]
    y = np.log(values) if logged else values.copy()
    limits, hidden = y[below], 0.0
    for _ in range(_MOST_ROUNDS):
        mean = matrix @ least_squares(matrix, y)
        spread = np.sqrt((np.sum((y - mean) ** 2) + hidden) / len(y)) + 1e-12 * np.ptp(y)
        z, before = (limits - mean[below]) / spread, y[below]
        mills = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        y[below], hidden = mean[below] - spread * mills, spread**2 * np.sum(1 - mills * (z + mills))
        if np.abs(y[below] - before).max(initial=0) < _SETTLED * spread:
            break
    filled = prepared.y.copy()
    means = (
        np.exp(mean[below] + spread**2 / 2 + log_ndtr(z - spread) - log_ndtr(z))
        if logged
        else y[below]
    )
    filled[seen & sample.censored] = (means - prepared.centre) / prepared.scale
    return replace(prepared, y=filled)
