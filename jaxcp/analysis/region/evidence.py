"""The posterior of a regional change: its date, and which series took part."""

from itertools import product

import numpy as np
from scipy.special import expit, logsumexp, softmax

_POINTS = 41  # of the grids for the regional weather and for the typical size


def log_bayes_factors(by_part: np.ndarray, innovations: np.ndarray) -> np.ndarray:
    """By split, from each part's own. The mean steps, or some departures do, or both.

    Departures that are correlated repeat each other's evidence, which is tempered to match.
    """
    mean, departures = by_part[0], by_part[1:]
    sums = [
        np.logaddexp(np.log1p(-share), np.log(share) + departures).sum(axis=0)
        for share in _shares(len(departures))
    ]
    own = logsumexp(np.array(sums) / _redundancy(innovations[1:]), axis=0) - np.log(len(sums))
    return logsumexp([mean, own, mean + own], axis=0) - np.log(3)


def participation(steps: np.ndarray, replicates: np.ndarray, effect_size: float) -> np.ndarray:
    """The probability that each series stepped, given a change at the date of these `steps`.

    A step, in its series' standard deviations, is zero or else normal about a size typical of the
    region. Its error is a multiple of the mean's, plus one of its own, as in the `replicates`,
    whose first column is the mean's.
    """
    errors, weather = replicates[:, 1:], replicates[:, 0] / (replicates[:, 0].std() or 1)
    loading = weather @ errors / len(errors)
    variance = ((errors - np.outer(weather, loading)) ** 2).mean(axis=0).clip(1e-12)
    largest, grid = max(np.abs(steps).max(), effect_size), np.linspace(-1, 1, _POINTS)
    weather, sizes = 4 * grid, largest * np.sinh(2 * grid) / np.sinh(2)
    # The typical size is Cauchy, and the weather standard normal.
    log_sizes = np.log(np.gradient(sizes) / (1 + (sizes / effect_size) ** 2))
    log_prior = log_sizes[None] - weather[:, None] ** 2 / 2
    left = (steps - np.outer(weather, loading))[:, None]
    still = -(left**2 / variance + np.log(variance)) / 2
    logs, probabilities = [], []
    for spread, share in product([effect_size / 4, effect_size, largest], _shares(len(steps))):
        wider = variance + spread**2
        moved = np.log(share) - ((left - sizes[:, None]) ** 2 / wider + np.log(wider)) / 2
        unmoved = np.log1p(-share) + still
        joint = log_prior + np.logaddexp(moved, unmoved).sum(axis=2)
        logs.append(logsumexp(joint))
        probabilities.append(np.tensordot(softmax(joint), expit(moved - unmoved), 2))
    return softmax(logs) @ np.array(probabilities)


def _shares(count: int) -> np.ndarray:
    """Equally likely shares of the series that take part, from about one of them to nearly all."""
    return expit(np.log(count) * np.linspace(-1, 1, 5))


def _redundancy(innovations: np.ndarray) -> float:
    """The mean over series of the sum of squared correlations with all, less that of chance."""
    z = innovations / np.linalg.norm(innovations, axis=1, keepdims=True).clip(1e-300)
    gram = z @ z.T if len(z) < z.shape[1] else z.T @ z
    chance = ((z**2).sum(axis=0) ** 2).sum() - (z**4).sum()
    return max(((gram**2).sum() - chance) / len(z), 1.0)
