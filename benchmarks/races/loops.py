"""The F-max bootstrap as hand-written Numba loops, a replicate at a time on each thread."""

from typing import Any

import numba
import numpy as np

from races import data
from races.peers import LEAST, Call, bootstrap

ORDER, BURN_IN, WORD = 6, 16, np.uint64
fast = numba.njit(fastmath=True)


@fast
def _index(counter: int, n: int) -> int:
    """SplitMix64, scaled to 0..n-1."""
    z = WORD(counter + 1) * WORD(0x9E3779B97F4A7C15)
    z = (z ^ (z >> WORD(30))) * WORD(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> WORD(27))) * WORD(0x94D049BB133111EB)
    return ((z >> WORD(32)) * WORD(n)) >> WORD(32)


def _over_replicates(one: Any, threads: int) -> Any:
    """``one(i, scratch, ...)`` for each replicate i."""
    count, size = data.REPLICATES, data.N + BURN_IN + ORDER
    numba.set_num_threads(threads)

    @numba.njit(fastmath=True, parallel=threads > 1)
    def replicates(*given: np.ndarray) -> np.ndarray:
        out = np.empty(count)
        for thread in numba.prange(threads):
            scratch = np.empty(size)
            for i in range(thread * count // threads, (thread + 1) * count // threads):
                out[i] = one(i, scratch, given)
        return out

    return replicates


@fast
def _trend_replicate(i: int, y: np.ndarray, given: Any) -> float:
    basis, e, inverse = given
    n = len(e)
    first = second = squares = 0.0
    for t in range(n):
        value = y[t] = e[_index(i * n + t, n)]
        first += basis[t, 0] * value
        second += basis[t, 1] * value
        squares += value * value
    a = b = best = 0.0
    for t in range(n - LEAST):
        residual = y[t] - first * basis[t, 0] - second * basis[t, 1]
        a += basis[t, 0] * residual
        b += basis[t, 1] * residual
        k = t + 1 - LEAST
        if k >= 0:
            cross = inverse[k, 0, 0] * a + 2 * inverse[k, 0, 1] * b
            best = max(best, a * cross + inverse[k, 1, 1] * b * b)
    return best / 2 / ((squares - first**2 - second**2 - best) / (n - 4))


def independent(threads: int) -> Call:
    """A change in a linear trend, with independent errors."""
    return bootstrap(_over_replicates(_trend_replicate, threads))


@fast
def _fit_ar(e: np.ndarray) -> np.ndarray:
    """Partial autocorrelations from Burg's ratios, up to the order that the BIC picks."""
    n, squares = len(e), np.dot(e, e)
    forward, kappa, ends = np.empty(ORDER), np.empty(ORDER), 0.0
    for lag in range(1, ORDER + 1):
        ends += e[lag - 1] ** 2 + e[n - lag] ** 2
        forward[lag - 1] = 2 * np.dot(e[lag:], e[:-lag]) / (2 * squares - ends)
    backward, bic, least, chosen = np.ones(ORDER), 0.0, np.inf, 0
    backward[1:] = forward[:-1]
    for j in range(ORDER):
        k = kappa[j] = forward[0] / backward[0]
        backward[0] *= 1 - k * k
        for m in range(1, ORDER - j):
            forward[m - 1], backward[m] = forward[m] - k * backward[m], backward[m] - k * forward[m]
        bic += n * np.log1p(-k * k) + np.log(n)
        if bic < least:
            least, chosen = bic, j
    return kappa[: chosen + 1]


@fast
def _level_statistic(y: np.ndarray, weights: np.ndarray) -> float:
    """F-max over the long-run variance ratio around the best split. It overwrites y."""
    n, mean = len(y), y.sum() / len(y)
    total = squares = best = at_best = 0.0
    split = 0
    for t in range(n):
        y[t] -= mean
        total += y[t]
        squares += y[t] * y[t]
        if total * total * weights[t] > best:
            best, at_best, split = total * total * weights[t], total, t + 1
    y[:split] -= at_best / split
    y[split:] += at_best / (n - split)
    kappa = _fit_ar(y)
    return best / (squares - best) * (n - 2) / np.prod((1 + kappa) / (1 - kappa))


@fast
def _level_replicate(i: int, x: np.ndarray, given: Any) -> float:
    z, phi, weights = given
    x[:ORDER] = 0
    for t in range(ORDER, len(x)):
        value = z[_index(i * len(x) + t, len(z))]
        for lag in range(len(phi)):
            value += phi[lag] * x[t - 1 - lag]
        x[t] = value
    return _level_statistic(x[-len(weights) :], weights)


def autoregressive(threads: int) -> Call:
    """A change in level under the default null, less its GARCH, seasons and gaps."""
    y, k = data.persistent()[:, 0], np.arange(1, data.N + 1)
    replicates = _over_replicates(_level_replicate, threads)

    def call() -> dict[str, Any]:
        e, phi = y - y.mean(), np.zeros(0)
        for kappa in _fit_ar(e):
            kappa += (1 + 3 * kappa) / data.N
            phi = np.append(phi - kappa * phi[::-1], kappa)
        z = np.convolve(e, np.r_[1, -phi], "valid")
        weights = np.where(
            np.minimum(k, data.N - k) >= LEAST, data.N / (k * (data.N - k) + 1e-30), 0
        )
        null = replicates(z - z.mean(), phi, weights)
        return {"statistic": _level_statistic(e, weights), "critical": np.quantile(null, 0.95)}

    return call
