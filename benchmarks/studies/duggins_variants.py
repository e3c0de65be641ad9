"""Other readings of Duggins's chapter 4, in plain NumPy, for the figures that jaxcp's miss."""

import numpy as np
from scipy.special import stdtr

from jaxcp.resampling.pvalues import Horvath


def sides(y: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The size, mean and sum of squares of both sides (first axis) of each split (last axis)."""
    n = y.shape[-1]
    k = np.arange(least, n - least + 1)
    sums, squares = (
        np.stack([running[..., k - 1], running[..., -1:] - running[..., k - 1]])
        for running in (np.cumsum(y, axis=-1), np.cumsum(y**2, axis=-1))
    )
    size = np.stack([k, n - k]).reshape(2, *[1] * (y.ndim - 1), -1)
    return size, sums / size, np.maximum(squares - sums**2 / size, 1e-12)


def welch(y: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
    """|t| and its exact Satterthwaite p-value at each split."""
    size, mean, scatter = sides(y, least)
    shares = scatter / (size - 1) / size
    t = np.abs(mean[0] - mean[1]) / np.sqrt(shares.sum(axis=0))
    return t, 2 * stdtr(shares.sum(axis=0) ** 2 / (shares**2 / (size - 1)).sum(axis=0), -t)


def likelihood_unbiased(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The likelihood test with variances divided by k - 1, not k."""
    n, (size, _, scatter) = y.shape[-1], sides(y, 3)
    whole = n * np.log(y.var(axis=-1, ddof=1))
    ratio = whole - (size * np.log(scatter / (size - 1))).sum(axis=0).min(axis=-1)
    return Horvath(n, 2).tail(ratio) <= 0.05


def bootstrap_of_t(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The split is chosen by its p-value, but replicates are compared by their |t| there."""

    def statistic(series: np.ndarray) -> np.ndarray:
        t, p = welch(series, 3)
        return np.take_along_axis(t, p.argmin(axis=-1)[..., None], axis=-1)[..., 0]

    exceeding = [np.sum(statistic(rng.choice(one, (499, len(one)))) >= statistic(one)) for one in y]
    return (1 + np.array(exceeding)) / 500 <= 0.05


def bonferroni_exact(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Groups of two, with exact t tails in place of the scan's normal score."""
    p = welch(y, 2)[1]
    return p.min(axis=-1) * p.shape[-1] <= 0.05


VARIANTS = {
    "likelihood": likelihood_unbiased,
    "bootstrap t": bootstrap_of_t,
    "Bonferroni t, groups of 2": bonferroni_exact,
}
