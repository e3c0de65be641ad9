"""The noise of each station less its reference: its size by season, its memory, and outliers.

In time it is a fast AR(1) plus a slow one, alike at all stations. A break is judged on means over
many rows, so the filter takes the fast part as white noise with the same long-run variance.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from jaxcp.analysis.network.reference import Reference, krige
from jaxcp.results.stations.adjustments import by_season

# Conventions: an outlier lies so many standard deviations from its reference. The first look, by
# medians alone, is rougher.
_OUTLYING, _GROSS = 4.5, 7.0
# The slow term's time scale, in years. A slower one could not be told from small breaks.
_SLOW_YEARS = (1.0, 5.0)
_FAST_PHI = (-0.5, 0.6)
_NO_SLOW = 1e-9  # the filter divides by the slow term's variance


class NetworkNoise(NamedTuple):
    """The `reference` has the white noise's precision, which is 0 at an outlier.

    `anomalies` are less what remains of each station's own season, and are 0 at gaps.
    """

    anomalies: np.ndarray
    trusted: np.ndarray
    reference: Reference
    slow_variance: np.ndarray
    slow_phi: float


def first_guess(anomalies: np.ndarray, neighbours: np.ndarray, per_year: int) -> NetworkNoise:
    """Before any break is known, from the changes since a year before, which few breaks touch."""
    trusted = np.isfinite(anomalies) & ~_gross_outliers(anomalies, neighbours, per_year)
    changes = pd.DataFrame(np.where(trusted, anomalies, np.nan).T).diff(per_year).to_numpy().T
    reference = krige(changes / np.sqrt(2), neighbours, trusted, trusted)
    anomalies = np.nan_to_num(anomalies)
    anomalies = anomalies - _own_seasons(anomalies, reference, per_year)
    # A slow term in mid-range, with as much long-run variance as the white noise.
    phi = np.exp(-1 / (np.mean(_SLOW_YEARS) * per_year))
    slow = _usual_variance(reference.precision) * (1 - phi) / (1 + phi)
    return NetworkNoise(anomalies, trusted, reference, slow, phi)


def estimate(
    old: NetworkNoise,
    steps: np.ndarray,
    present: np.ndarray,
    neighbours: np.ndarray,
    per_year: int,
    errors: str,
) -> NetworkNoise:
    """Given a few draws of the stations' `steps`, on the last axis: a step of stochastic EM."""
    left = old.anomalies - steps.mean(axis=2)
    usable = np.where(old.trusted, left, np.nan)
    reference = krige(usable, neighbours, present, old.trusted)
    distance = np.abs(_standardised(reference, left[..., None], per_year, old.trusted)[0][..., 0])
    # An outlier shows, less strongly, at each station that it is a reference for.
    worst = _worst_neighbour(distance * old.trusted, neighbours)
    trusted = present & ~((distance > _OUTLYING) & ((distance >= worst) | ~old.trusted))
    reference = krige(np.where(trusted, left, np.nan), neighbours, trusted, trusted)
    anomalies = old.anomalies - _own_seasons(left, reference, per_year)
    scores, precision = _standardised(reference, anomalies[..., None] - steps, per_year, trusted)
    white, slow, phi = _memory(scores, precision > 0, per_year, errors)
    reference = reference._replace(precision=precision / white)
    return NetworkNoise(anomalies, trusted, reference, _usual_variance(precision) * slow, phi)


def _worst_neighbour(distance: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    return np.array([distance[own[own >= 0]].max(axis=0) for own in neighbours])


def _gross_outliers(anomalies: np.ndarray, neighbours: np.ndarray, per_year: int) -> np.ndarray:
    """Values far from their neighbours' median, beside a running median that follows any step."""
    table = pd.DataFrame(anomalies.T)
    medians = [table[np.r_[s, own[own >= 0]]].median(axis=1) for s, own in enumerate(neighbours)]
    contrasts = table - np.transpose(medians)
    left = (contrasts - contrasts.rolling(max(per_year, 4) + 1, 1, True).median()).abs()
    return (left > _GROSS * left[left > 0].median() / 0.6745).to_numpy().T


def _own_seasons(left: np.ndarray, reference: Reference, per_year: int) -> np.ndarray:
    """Each station's season beside its neighbours', by backfitting. Ragged records leave some."""
    rest = left.copy()
    for s in np.tile(range(len(left)), 3):
        contrast, precision = rest[s] - reference.of(s, rest), reference.precision[s]
        contrast -= by_season(contrast, precision, 1)
        rest[s] -= by_season(contrast, precision, per_year)
    return left - rest


def _standardised(
    reference: Reference, left: np.ndarray, per_year: int, trusted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The contrasts in standard deviations, and their precision, allowing for the time of year."""
    scores = reference.contrasts(left) * np.sqrt(reference.precision)[..., None]
    counted = trusted & (reference.precision > 0)
    squares, counts = ((scores**2).mean(axis=2) * counted).sum(axis=0), counted.sum(axis=0)
    ratio = by_season(squares / counts.clip(1), counts, per_year).clip(1e-6)
    ratio /= np.average(ratio, weights=counts)
    return scores / np.sqrt(ratio)[:, None], reference.precision / ratio


def _usual_variance(precision: np.ndarray) -> np.ndarray:
    return (precision > 0).sum(axis=1).clip(1) / precision.sum(axis=1).clip(1e-6)


def _memory(
    scores: np.ndarray, seen: np.ndarray, per_year: int, errors: str
) -> tuple[float, float, float]:
    """The fast term's long-run variance, and the slow term's variance and φ.

    They maximise the debiased Whittle likelihood, whose expected periodogram allows for gaps.
    """
    n = seen.shape[1]
    lag = np.arange(n)
    periodogram = np.sum([(np.abs(np.fft.rfft(a.T)) ** 2).mean(axis=0) for a in scores], axis=0)[1:]
    pairs = np.fft.irfft((np.abs(np.fft.rfft(seen, 2 * n)) ** 2).sum(axis=0))[:n]

    def expected(parameters: np.ndarray) -> np.ndarray:
        fast, spread, log_years = parameters
        covariance = (fast**lag + spread**2 * np.exp(-lag / per_year / np.exp(log_years))) * pairs
        return (2 * np.fft.rfft(covariance).real - covariance[0])[1:]

    def deviance(parameters: np.ndarray) -> float:
        shape = expected(parameters)
        return np.log(shape).sum() + len(shape) * np.log(np.mean(periodogram / shape) + 1e-300)

    bounds = np.array([_FAST_PHI, (0, 2), np.log(_SLOW_YEARS)])
    bounds[:2] *= [[errors != "iid"], [errors == "auto"]]
    found = optimize.minimize(deviance, bounds @ [0.7, 0.3], bounds=bounds).x
    # The kriging variance allows for fitted weights, which these residuals do not show.
    variance = max(np.mean(periodogram / expected(found)), 1 / (1 + found[1] ** 2))
    white, slow = variance * (1 + found[0]) / (1 - found[0]), variance * found[1] ** 2
    return white, max(slow, _NO_SLOW), np.exp(-1 / per_year / np.exp(found[2]))
