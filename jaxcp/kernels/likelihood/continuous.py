"""Distributions of measurements: normal, lognormal, gamma, Student's t, and those of maxima."""

import operator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxcp.kernels.likelihood.distribution import (
    LOG,
    Coordinates,
    Distribution,
    Parameter,
    Sampled,
    exp,
)
from jaxcp.kernels.numerics import AnyArray, log, special

_SCALE = Parameter("scale", exp, is_spread=True)
# Below -1 the GEV's likelihood has no maximum, and from 1 up it has no mean. The prior is centred
# where the shapes of floods and rainfall are, and is wide enough for those of temperature.
_SHAPE = Parameter("shape", operator.pos, bounds=(-0.75, 1.0), prior=(0.1, 0.25))
_MOST_EXPONENT = 60.0  # for float32, with room for derivatives
_MOST_NU = 1e4
_NEWTON_STEPS = 6  # which from its start give a gamma's quantile as precisely as its cdf


def _standard(y: Array, at: Coordinates) -> Array:
    return (y - at[0]) * jnp.exp(-at[1])


class NormalDistribution(Distribution):
    """The coordinates are the mean and the log of the standard deviation."""

    further = (_SCALE,)
    shared: ClassVar[Any] = ("scale",)

    def log_density(self, y: Array, at: Coordinates, exposure: Any) -> Array:
        return special.log_normal_density(self.score(y, at)) - at[1]

    def log_cdf(self, y: Array, at: Coordinates) -> Array:
        return special.log_normal_cdf(self.score(y, at))

    def score(self, y: Array, at: Coordinates) -> Array:
        return _standard(y, at)

    def quantile(self, z: Array, at: Coordinates) -> Array:
        return at[0] + jnp.exp(at[1]) * z


class _Positive(Distribution):
    link, support = LOG, "positive values"

    def possible(self, y: AnyArray, exposure: AnyArray) -> AnyArray:
        return y > 0

    def log_constant(self, y: Array, exposure: Any) -> Array:
        return -jnp.log(y)


class Lognormal(_Positive, NormalDistribution):
    """The location and scale are those of ln y."""

    shared, typical = (), "median"

    def score(self, y: Array, at: Coordinates) -> Array:
        return _standard(log(y), at)

    def quantile(self, z: Array, at: Coordinates) -> Array:
        return jnp.exp(super().quantile(z, at))


def _gamma_shape(log_variation: AnyArray) -> AnyArray:
    return exp(-2 * log_variation)


class Gamma(_Positive, Sampled):
    """The coordinates are the logs of the mean and of the coefficient of variation."""

    further = (Parameter("shape", _gamma_shape, is_spread=True),)

    def log_density(self, y: Array, at: Coordinates, exposure: Any) -> Array:
        return special.log_gamma_density(jnp.exp(-2 * at[1]), self._log_ratio(y, at))

    def log_cdf(self, y: Array, at: Coordinates) -> Array:
        return special.log_gamma_cdf(jnp.exp(-2 * at[1]), self._log_ratio(y, at))

    def _log_ratio(self, y: Array, at: Coordinates) -> Array:
        return jnp.minimum(log(y) - at[0], _MOST_EXPONENT)

    def quantile(self, z: Array, at: Coordinates) -> Array:
        shape = jnp.exp(-2 * at[1])

        def improve(_: Array, u: Array) -> Array:
            score = special.normal_score(special.log_gamma_cdf(shape, u))
            slope = special.log_gamma_density(shape, u) - special.log_normal_density(score)
            return u + (z - score) * jnp.exp(-slope)

        # Wilson and Hilferty's cube root, or in the lower tail the first term of the series.
        root = 1 - 1 / (9 * shape) + z / (3 * jnp.sqrt(shape))
        lower = special.log_normal_cdf(z) + special.log_gamma_remainder(shape) - 2 * at[1]
        start = jnp.maximum(3 * jnp.log(jnp.maximum(root, 0)), lower / shape - 1)
        return jnp.exp(at[0] + lax.fori_loop(0, _NEWTON_STEPS, improve, start))

    def sample(self, key: Array, at: Coordinates, exposure: Any, excess: Any) -> Array:
        logs = jax.random.loggamma(key, jnp.exp(-2 * at[1]), dtype=at[0].dtype) + 2 * at[1]
        return jnp.maximum(jnp.exp(at[0] + logs), jnp.finfo(logs.dtype).tiny)


class Gumbel(Distribution):
    """F(y) = exp(-exp(-w)), for the reduced variate w = (y - location) / scale."""

    further: ClassVar[Any] = (_SCALE,)
    typical, of_maxima = "location", True

    def _reduced(self, y: Array, at: Coordinates) -> tuple[Array, Any, Any]:
        """w, the log of its slope in y, and whether y is inside the support."""
        return _standard(y, at), -at[1], True

    def log_density(self, y: Array, at: Coordinates, exposure: Any) -> Array:
        w, log_slope, inside = self._reduced(y, at)
        inside &= w > -_MOST_EXPONENT
        return jnp.where(inside, log_slope - w - jnp.exp(-jnp.where(inside, w, 0)), -jnp.inf)

    def log_cdf(self, y: Array, at: Coordinates) -> Array:
        w, _, inside = self._reduced(y, at)
        w = jnp.where(inside, w, jnp.where(y > at[0], _MOST_EXPONENT, -_MOST_EXPONENT))
        return -jnp.exp(-w.clip(-_MOST_EXPONENT, _MOST_EXPONENT))

    def quantile(self, z: Array, at: Coordinates) -> Array:
        return at[0] + jnp.exp(at[1]) * self._expanded(-jnp.log(-special.log_normal_cdf(z)), at)

    def _expanded(self, w: Array, at: Coordinates) -> Array:
        return w


class ExtremeValue(Gumbel):
    """The GEV: w = ln(1 + ξ z) / ξ for the standardised z. A shape ξ above 0 is a heavy tail."""

    further = (_SCALE, _SHAPE)
    shared = ("shape",)

    def _reduced(self, y: Array, at: Coordinates) -> tuple[Array, Any, Any]:
        z = _standard(y, at)
        inside = at[2] * z > -1
        w = z * special.log1p_ratio(jnp.where(inside, at[2] * z, 0))
        return w, -at[1] - at[2] * w, inside

    def _expanded(self, w: Array, at: Coordinates) -> Array:
        return w * special.expm1_ratio(at[2] * w)


def _nu(root: AnyArray) -> AnyArray:
    return 1 / (root * root + 1 / _MOST_NU)


class StudentDistribution(Sampled):
    """The last coordinate is 1 / √ν, so that normal errors are no edge."""

    further = (_SCALE, Parameter("nu", _nu, least_start=0.2, bounds=(-1.0, 1.0)))
    shared, typical, continuous = ("scale", "nu"), "median", False

    def log_density(self, y: Array, at: Coordinates, exposure: Any) -> Array:
        nu, z = _nu(at[2]), _standard(y, at)
        constant = special.log_rising(nu / 2, jnp.full_like(nu, 0.5)) - special.HALF_LOG_TWO_PI
        return constant - at[1] - (nu + 1) / 2 * special.log1p(z * z / nu)

    def sample(self, key: Array, at: Coordinates, exposure: Any, excess: Any) -> Array:
        return at[0] + jnp.exp(at[1]) * jax.random.t(key, _nu(at[2]), at[0].shape, at[0].dtype)
