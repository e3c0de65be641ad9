"""Special functions on many lanes, which Newton's method may differentiate twice.

JAX's own have no second derivative in a gamma's shape, or are called one number at a time on a CPU.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import chebyshev

from jaxcp.kernels.numerics.logarithm import log
from jaxcp.kernels.numerics.loops import widen

HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2
# Stirling's series is good to 1e-11 once its argument has been raised by so much.
_RAISED = 7
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
# The double-exponential rule for a half line (Takahasi and Mori), on a scale of 1.
_STEPS = np.arange(-3, 4.1, 0.2)
_NODES = np.exp(_STEPS - np.exp(-_STEPS))
_NODE_WEIGHTS = 0.2 * _NODES * (1 + np.exp(-_STEPS))
_LEAST_TAIL = 1e-30  # a normal score of 11.5
_FARTHEST, _ROOT, _DEGREE = 8.0, 16, 19  # of `normal_share`, whose precision they set


def normal_share(z: Array) -> Array:
    """Φ(z) to within 1e-11, which is enough to pick one of a series' ordered values."""
    x = jnp.minimum(jnp.abs(z), _FARTHEST) * (2 / _FARTHEST) - 1
    square, even, odd = x * x, 0 * x, 0 * x
    for low, high in _root_of_tail():  # as two chains, which a CPU works on together
        even, odd = even * square + low, odd * square + high
    tail = (even + x * odd) ** _ROOT
    return jnp.where(z < 0, tail, 1 - tail)


@cache
def _root_of_tail() -> list[list[float]]:
    """The polynomial for that root of Φ(-z), which unlike Φ is nearly one: pairs from the top."""
    tail = np.vectorize(lambda x: math.erfc((x + 1) * _FARTHEST / math.sqrt(8)) / 2)
    series = chebyshev.chebinterpolate(lambda x: tail(x) ** (1 / _ROOT), _DEGREE)
    return chebyshev.cheb2poly(series).reshape(-1, 2)[::-1].tolist()


def log1p_ratio(u: Array) -> Array:
    """ln(1 + u) / u for u > -1, which is 1 at 0."""
    small = jnp.abs(u) < 0.02
    near, far, series = jnp.where(small, u, 0), jnp.where(small, 1, u), jnp.zeros_like(u)
    for power in range(8, 0, -1):
        series = 1 / power - near * series
    return jnp.where(small, series, log(1 + far) / far)


def log1p(u: Array) -> Array:
    """ln(1 + u)."""
    return u * log1p_ratio(u)


def expm1_ratio(u: Array) -> Array:
    """(exp(u) - 1) / u, which is 1 at 0."""
    return jnp.where(u == 0, 1, jnp.expm1(u) / jnp.where(u == 0, 1, u))


def _stirling_remainder(x: Array) -> Array:
    total = jnp.zeros_like(x)
    for coefficient in _STIRLING:
        total = total / (x * x) + coefficient
    return total / x


def log_gamma_remainder(x: Array) -> Array:
    """ln Γ(x) - (x ln x - x), which unlike ln Γ(x) stays small as x grows."""
    raised = x + _RAISED
    rising = math.prod(((x + j) / raised for j in range(1, _RAISED)), start=x / raised)
    shift = x * log1p(_RAISED / x) - _RAISED - log(rising)
    return shift - log(raised) / 2 + HALF_LOG_TWO_PI + _stirling_remainder(raised)


def log_rising(size: Array, y: Array) -> Array:
    """ln Γ(size + y) - ln Γ(size) - y ln(size), which goes to 0 as size grows."""
    remainder = log_gamma_remainder(size + y) - log_gamma_remainder(size)
    return (size + y) * log1p(y / size) - y + remainder


def log_gamma_density(shape: Array, u: Array) -> Array:
    """The log density of u, the logarithm of a gamma variable with mean 1."""
    return shape * (1 + u - jnp.exp(u)) - log_gamma_remainder(shape)


def log_gamma_cdf(shape: Array, u: Array) -> Array:
    """Its log distribution function, by quadrature of the tail that lies away from the mode."""
    shape, u = jnp.broadcast_arrays(shape, u)
    nodes, weights = (widen(a.astype(u.dtype), u.ndim) for a in (_NODES, _NODE_WEIGHTS))
    rate = shape * jnp.exp(u)
    width = lax.stop_gradient(1 / (jnp.abs(shape - rate) + jnp.sqrt(rate)))
    away = jnp.minimum(nodes * jnp.where(u > 0, width, -width)[None], 60)
    heights = jnp.exp(shape[None] * away - rate[None] * (jnp.exp(away) - 1))
    tail = log_gamma_density(shape, u) + log(width * jnp.sum(weights * heights, axis=0))
    return jnp.where(u > 0, log1p(-jnp.exp(jnp.where(u > 0, tail, -1))), tail)


def log_normal_density(z: Array) -> Array:
    """That of a standard normal variable."""
    return -z * z / 2 - HALF_LOG_TWO_PI


@jax.custom_jvp
def log_normal_cdf(z: Array) -> Array:
    """ln Φ(z)."""
    far = jnp.minimum(z, -12)
    square = 1 / (far * far)
    series = 1 - square * (1 - 3 * square * (1 - 5 * square * (1 - 7 * square)))
    tail = lax.erfc(jnp.minimum(jnp.abs(z), 12) / math.sqrt(2)) / 2
    near = jnp.where(z > 0, log1p(-tail), log(tail))
    return jnp.where(z < -12, log_normal_density(far) + log(series / -far), near)


log_normal_cdf.defjvps(lambda tangent, value, z: tangent * jnp.exp(log_normal_density(z) - value))


@jax.custom_jvp
def normal_score(log_cdf: Array) -> Array:
    """The z for which ln Φ(z) has this value, with either tail as precise as the other."""
    below, nearly_all = jnp.exp(log_cdf), log_cdf > -1e-4
    above = jnp.where(nearly_all, -log_cdf * (1 + log_cdf / 2 + log_cdf**2 / 6), 1 - below)
    tail = jnp.maximum(jnp.minimum(below, above), _LEAST_TAIL)
    # Hastings's approximation is good to 5e-4, and a step of Halley's method cubes that error.
    t = jnp.sqrt(-2 * log(tail))
    z = 2.515517 + t * (0.802853 + t * 0.010328)
    z = z / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    step = (lax.erfc(-z / math.sqrt(2)) / 2 - tail) * jnp.exp(-log_normal_density(z))
    z -= step / (1 + z * step / 2)
    return jnp.where(below < above, z, -z)


normal_score.defjvps(lambda tangent, z, log_cdf: tangent * jnp.exp(log_cdf - log_normal_density(z)))
