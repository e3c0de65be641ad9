"""The standardized precipitation index (McKee, Doesken and Kleist 1993)."""

import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammainc, gammaln, ndtri
from jaxtyping import Array, Bool, Float

from jaxcp.kernels.numerics import log

SPI_LIMIT = 3.09
# An SPI below the first, second or third of these is in drought state 2, 3 or 4.
DROUGHT_THRESHOLDS = (0.0, -1.0, -1.5)


def running_total(rain: Float[Array, "n *lanes"], *, scale: int) -> Float[Array, "n *lanes"]:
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
    totals: Float[Array, "years 12"], used: Bool[Array, "years 12"], *, centre: bool = False
) -> Float[Array, "years 12"]:
    """The normal score of each total under its calendar month's fit to the `used` totals.

    A zero scores the top of the zeros' probability, or with `centre` its middle.
    """
    dry, shape, scale = (value[None] for value in fit_gamma(totals, used))
    known = ~jnp.isnan(totals)
    below = dry + (1 - dry) * gammainc(shape, jnp.where(known, totals, 0) / scale)
    below = jnp.where(totals == 0, dry / 2, below) if centre else below
    return jnp.where(known, jnp.clip(ndtri(jnp.minimum(below, 1)), -SPI_LIMIT, SPI_LIMIT), jnp.nan)


def drought_codes(rain: Float[Array, "months lanes"], scale: int) -> Float[Array, "months lanes"]:
    """Drought states 0..3 of whole years of monthly rainfall, NaN where a total is unknown.

    States need no SPI, only each calendar month's three rainfall thresholds. That takes far fewer
    evaluations of the slow incomplete gamma function.
    """
    totals = running_total(rain, scale=scale).reshape(-1, 12, rain.shape[-1])
    known = ~jnp.isnan(totals)
    dry, shape, size = (value[None] for value in fit_gamma(totals, known))
    shares = [0.5 * math.erfc(-limit / math.sqrt(2)) for limit in DROUGHT_THRESHOLDS]
    wet_share = (jnp.array(shares, rain.dtype)[:, None, None] - dry) / jnp.maximum(1 - dry, 1e-6)
    quantiles = _gamma_quantile(shape, jnp.clip(wet_share, 1e-6, 0.5)) * size
    thresholds = jnp.where(wet_share > 0, quantiles, 0)
    codes = (totals[:, None] < thresholds[None]).sum(axis=1, dtype=rain.dtype)
    return jnp.where(known, codes, jnp.nan).reshape(rain.shape)


def _gamma_quantile(shape: Array, share: Array) -> Array:
    """Newton's method on ln P against ln x, from the better of two closed-form guesses."""
    cube_root = 1 - 1 / (9 * shape) + ndtri(share) / (3 * jnp.sqrt(shape))
    wilson_hilferty = jnp.log(shape) + 3 * jnp.log(jnp.maximum(cube_root, 1e-6))
    small_x = (jnp.log(share) + gammaln(shape + 1)) / shape

    def improve(_: Array, log_x: Array) -> Array:
        below = gammainc(shape, jnp.exp(log_x))
        slope = jnp.exp(shape * log_x - jnp.exp(log_x) - gammaln(shape)) / below
        return log_x - jnp.log(below / share) / slope

    return jnp.exp(lax.fori_loop(0, 3, improve, jnp.maximum(wilson_hilferty, small_x)))
