"""Each station's reference: its neighbours, weighted by ordinary kriging among those present.

The weights sum to one, so whatever the whole region does cancels, and is never taken for a break.
"""

from typing import NamedTuple

import numpy as np

# A numerical guard, as a share of the median eigenvalue: twin stations would make it singular.
_LEAST_EIGENVALUE = 0.1


class Reference(NamedTuple):
    """`weights` is (stations, neighbours, n). `precision` is that of each station less them.

    It is 0 where the station has no value, or none of its neighbours has.
    """

    neighbours: np.ndarray
    weights: np.ndarray
    precision: np.ndarray

    def of(self, station: int, series: np.ndarray) -> np.ndarray:
        """One station's reference, from each station's `series` (stations, n, ...)."""
        return np.einsum("kt,kt...->t...", self.weights[station], series[self.neighbours[station]])

    def contrasts(self, series: np.ndarray) -> np.ndarray:
        """Each station's series less its reference."""
        return np.stack([own - self.of(s, series) for s, own in enumerate(series)])


def krige(
    noise: np.ndarray, neighbours: np.ndarray, present: np.ndarray, trusted: np.ndarray
) -> Reference:
    """The reference for each `present` value, from the `trusted` ones of its neighbours.

    `noise` has the stations' series without their breaks, and NaN where it is not to be used.
    """
    weights = np.zeros((*neighbours.shape, noise.shape[1]), np.float32)
    precision = np.zeros(noise.shape)
    for s, own in enumerate(neighbours):
        own = own[own >= 0]
        covariance, inflation = _of_differences(noise[np.r_[s, own]])
        bits = 1 << np.arange(len(own))
        patterns, which = np.unique(bits @ (trusted[own] & present[s]), return_inverse=True)
        there = patterns[:, None] & bits > 0
        system = np.where(there[:, None] & there[:, :, None], covariance, np.eye(len(own)))
        solved = np.linalg.solve(system, there[..., None].astype(float))[..., 0]
        total = solved.sum(axis=1)
        weights[s, : len(own)] = (solved / np.where(total > 0, total, 1)[:, None])[which].T
        precision[s] = total[which] / inflation
    return Reference(neighbours.clip(0).astype(np.int32), weights, precision)


def _of_differences(noise: np.ndarray) -> tuple[np.ndarray, float]:
    """The covariance of the other rows' differences from the first, from their variogram.

    A pair that overlaps little is shrunk towards stations with independent noise. Also returns the
    factor by which weights fitted to this sample understate their error.
    """
    seen, values, k = np.isfinite(noise).astype(float), np.nan_to_num(noise), len(noise)
    apart = 1 - np.eye(k)
    pairs, sums, squares = seen @ seen.T * apart, values @ seen.T, values**2 @ seen.T
    spread = squares + squares.T - 2 * values @ values.T - (sums - sums.T) ** 2 / pairs.clip(1)
    spread, freedom = apart * spread / 2, (pairs - 1).clip(0)
    own = spread.sum(axis=1) / freedom.sum(axis=1).clip(1)
    variogram = (spread + k * apart * (own[:, None] + own) / 2) / (freedom + k)
    centre = np.eye(k) - 1 / k
    values, vectors = np.linalg.eigh(variogram.mean() / k - centre @ variogram @ centre)
    least = max(_LEAST_EIGENVALUE * np.median(values), 1e-6)
    root = (vectors[1:] - vectors[0]) * np.sqrt(np.maximum(values, least))
    count = freedom[0, 1:].mean()
    return root @ root.T, 1 + 2 * (k - 2) * count / (count + k) ** 2
