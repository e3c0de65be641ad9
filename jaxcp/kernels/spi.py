"""The standardized precipitation index (McKee, Doesken and Kleist 1993)."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammainc, ndtri
from jaxtyping import Array, Bool, Float

from jaxcp.kernels.logarithm import log

SPI_LIMIT = 3.09
# An SPI below the first, second or third of these is in drought state 2, 3 or 4.
DROUGHT_THRESHOLDS = (0.0, -1.0, -1.5)


def running_total(rain: Float[Array, "n *lanes"], scale: int) -> Float[Array, "n *lanes"]:
    """The total of the last `scale` rows; NaN where one of them is NaN or before the start."""
    rest = rain.ndim - 1
    window, padding = (scale,) + (1,) * rest, [(scale - 1, 0)] + [(0, 0)] * rest
    total = lax.reduce_window(rain, 0.0, lax.add, window, (1,) * rain.ndim, padding)
    return total.at[: scale - 1].set(jnp.nan)


def fit_gamma(
    totals: Float[Array, "years *rest"], used: Bool[Array, "years *#rest"]
) -> tuple[Float[Array, "*rest"], Float[Array, "*rest"], Float[Array, "*rest"]]:
    """The share of zeros, and Thom's gamma shape and scale for the rest, over the first axis.

    With A = ln(mean) - mean(ln), the shape is (1 + sqrt(1 + 4A/3)) / (4A).
    """
    wet = used & (totals > 0)
    count = jnp.maximum(wet.sum(axis=0, dtype=totals.dtype), 1)
    mean = jnp.where(wet, totals, 0).sum(axis=0) / count
    mean = jnp.where(mean > 0, mean, 1)
    gap = jnp.log(mean) - log(jnp.where(wet, totals, 1)).sum(axis=0) / count
    gap = jnp.maximum(gap, 1e-5)  # equal totals have no spread to fit
    shape = (1 + jnp.sqrt(1 + 4 * gap / 3)) / (4 * gap)
    dry = (used & (totals == 0)).sum(axis=0, dtype=totals.dtype)
    return dry / jnp.maximum(dry + wet.sum(axis=0, dtype=totals.dtype), 1), shape, mean / shape


def standardize(
    totals: Float[Array, "years 12"], used: Bool[Array, "years 12"]
) -> Float[Array, "years 12"]:
    """The normal score of each total under its calendar month's fit to the `used` totals."""
    dry, shape, scale = (value[None] for value in fit_gamma(totals, used))
    known = ~jnp.isnan(totals)
    below = dry + (1 - dry) * gammainc(shape, jnp.where(known, totals, 0) / scale)
    return jnp.where(known, jnp.clip(ndtri(jnp.minimum(below, 1)), -SPI_LIMIT, SPI_LIMIT), jnp.nan)
