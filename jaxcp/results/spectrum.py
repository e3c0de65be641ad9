"""The residuals' spectrum, beside that of the noise which was fitted."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.axis import Axis
from jaxcp.data.prepared import PreparedSeries
from jaxcp.noise.weighing import weigh_response

# Radians per step -> the spectral density, whose mean over frequencies is the variance.
Density = Callable[[np.ndarray], np.ndarray]

_BANDS = 32  # at most, and of about equal width in log frequency
_MOST_IN_A_BAND = 16  # for an uneven x, where each frequency costs a pass over the series


def spectrum_table(e: np.ndarray, axis: Axis, fit: Callable[[], Density]) -> pd.DataFrame:
    """The periodogram of e, which has NaN at gaps, and its expectation, as means over bands."""
    seen, time = ~np.isnan(e), np.arange(len(e)) if axis.elapsed is None else axis.elapsed.cumsum()
    centred, span = np.where(seen, e - np.nanmean(e), 0), np.ptp(time) + 1
    edges = np.unique(np.geomspace(1, min(span, len(e)) // 2 + 1, _BANDS + 1).round().astype(int))
    bands = np.split(np.arange(1, edges[-1]), edges[1:-1] - 1)
    if axis.elapsed is None:
        transform = np.fft.rfft(centred)
        waves = [transform[band] for band in bands]
    else:
        bands = [band[:: -(-len(band) // _MOST_IN_A_BAND)] for band in bands]
        waves = [np.exp(np.outer(band, time) * (2j * np.pi / span)) @ centred for band in bands]
    # Scattered gaps move this share of the power evenly over all frequencies.
    spread = 1 - np.sum(seen[1:] & seen[:-1]) / (seen.sum() - 1)
    variance, fitted = np.nanvar(e), fit()
    expected = [
        (1 - spread) * fitted(band * (2 * np.pi / span)).mean() + spread * variance
        for band in bands
    ]
    columns = {
        "residuals": [np.mean(np.abs(wave) ** 2) / seen.sum() for wave in waves],
        "fitted": expected,
        "count": [len(band) for band in bands],
    }
    return pd.DataFrame(columns, pd.Index([band.mean() / span for band in bands], name="frequency"))


def arma_density(phi: Any, theta: Any, variance: float) -> Density:
    """That of an ARMA with this variance; of white noise, if it has no coefficients."""

    def shape(frequency: np.ndarray) -> np.ndarray:
        turn = np.exp(1j * frequency)
        ma, ar = (np.polyval(np.r_[1, a][::-1], turn) for a in (theta, np.negative(phi)))
        return np.abs(ma / ar) ** 2

    scale = variance / shape((np.arange(4096) + 0.5) * np.pi / 4096).mean()
    return lambda frequency: scale * shape(frequency)


def weighed_density(prepared: PreparedSeries, column: int) -> Density:
    """The posterior mean density of the default noise in one response, given a change."""
    found, unit = weigh_response(prepared.design, prepared.y, column)
    unit *= np.atleast_1d(prepared.scale)[column] ** 2
    return partial(
        _mean_density, found.noises, found.probabilities(np.inf) * found.variance[1] * unit
    )


def _mean_density(noises: Any, weights: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    return noises.spectrum(frequency[:: -(-len(frequency) // 256)]) @ weights
