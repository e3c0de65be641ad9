"""A float64 logarithm that vectorises.

Some XLA versions call the scalar C library for each float64 logarithm on CPU, which then takes
most of the time of the likelihood-ratio scans.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_ONE = np.float64(1).view(np.int64)
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
_TWO_TO_52 = np.float64(2.0**52).view(np.int64)


@jax.custom_jvp
def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """ln x to a few units in the last place, for positive, finite, normal x only."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = m 2^e with m in [sqrt(1/2), sqrt(2)), and ln m = 2 artanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64) + (_ONE - _ROOT_HALF)
    m = lax.bitcast_convert_type((bits & (2**52 - 1)) + _ROOT_HALF, jnp.float64)
    biased = lax.shift_right_logical(bits, np.int64(52)) | _TWO_TO_52
    e = lax.bitcast_convert_type(biased, jnp.float64) - (2.0**52 + 1023)
    s = (m - 1) * lax.integer_pow(m + 1, -1)
    square, series = s * s, jnp.full_like(s, 2 / 19)
    for power in range(17, 0, -2):
        series = series * square + 2 / power
    return e * math.log(2) + s * series


log.defjvps(lambda tangent, _, x: tangent / x)
