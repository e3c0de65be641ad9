"""The difference-based AR estimate of Hall and Van Keilegom, which a slow mean barely disturbs.

References: as used by Lyubchich, Lebedeva and Testa (2020), Environmetrics 31, e2591.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.errors.autoregression import (
    Autoregression,
    Neighbours,
    make_neighbours,
    partial_correlations,
    predictors,
)
from jaxcp.kernels.numerics import AnyArray, Design, lagged, pytree


def hvk_partial_correlations(
    e: Float[Array, " n"], weight: Float[Array, " n"], order: int
) -> Float[Array, " order"]:
    """Yule-Walker on autocovariances gamma_j = gamma_0 - d_j, kept stationary.

    d_j is half the mean squared difference at lag j, and gamma_0 the mean of d_j over lags
    round(n^0.1) to round(n^0.5).
    """
    lags = jnp.arange(1, max(order, round(math.sqrt(len(e)))) + 1, dtype=jnp.int32)

    def half_mean_square(lag: Array) -> Array:
        pairs = weight * lagged(weight, lag)
        return jnp.sum(pairs * (e - lagged(e, lag)) ** 2) / (2 * jnp.maximum(pairs.sum(), 1))

    spread, count = lax.map(half_mean_square, lags), weight.sum()
    lengths = lags.astype(e.dtype)
    far = (lengths >= jnp.round(count**0.1)) & (lengths <= jnp.round(count**0.5)) & (spread > 0)
    variance = jnp.where(far, spread, 0).sum() / jnp.maximum(far.sum(dtype=e.dtype), 1)
    rho = 1 - spread[:order] / jnp.where(variance > 0, variance, 1)
    return partial_correlations(jnp.where(spread[:order] > 0, rho, 0))


@pytree
class HvkErrors:
    """Chooses the order, from 0 up, by the BIC of the one-step prediction errors."""

    neighbours: Neighbours

    def fit(self, e: Float[Array, "n 1"], slow: Any = 0) -> Autoregression:
        """The fit to one series. Differences are not biased by `slow` regressors."""
        weight, order = self.neighbours.weight, self.neighbours.pairs.shape[1]
        series, count = e[:, 0], weight.sum()
        kappa = hvk_partial_correlations(series, weight, order)
        lags = jnp.arange(1, order + 1, dtype=jnp.int32)
        past = lax.map(lambda lag: lagged(series, lag), lags)
        errors = jnp.concatenate([series[None], series[None] - predictors(kappa) @ past])
        complete = jnp.cumprod(self.neighbours.pairs.T, axis=0)
        usable = jnp.concatenate([weight[None], complete]) > 0
        variance = jnp.var(errors, axis=1, ddof=1, where=usable)
        bic = count * jnp.log(variance) + jnp.arange(order + 1, dtype=e.dtype) * jnp.log(count)
        enough = 2 * usable.sum(axis=1, dtype=e.dtype) >= count
        enough &= jnp.pad(lags, (1, 0)) <= _highest_order(self.neighbours.time.length)
        best = jnp.where(enough, bic, jnp.inf).argmin().astype(jnp.int32)
        return Autoregression(jnp.where(lags <= best, kappa, 0)[:, None])


def make_hvk_errors(design: Design) -> HvkErrors:
    """The fitter for any length that the design's rows can hold."""
    return HvkErrors(make_neighbours(design, int(_highest_order(np.int32(design.time.size)))))


def _highest_order(n: AnyArray) -> AnyArray:
    """10 log10(n), as in R's `ar`."""
    xp = n.__array_namespace__()
    most = (10 * xp.log10(n.astype(float)) + 1e-5).astype(xp.int32)
    return xp.maximum(1, xp.minimum(most, n // 2 - 1))
