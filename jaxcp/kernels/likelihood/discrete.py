"""Distributions of counts: Poisson, negative binomial and binomial."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from jaxcp.kernels.likelihood.distribution import LOG, LOGIT, Coordinates, Parameter, Sampled
from jaxcp.kernels.numerics import AnyArray, log, special

# A regime's trend is also evaluated far outside the regime, where it must not overflow.
MOST_LOG_MEAN = 50.0
# Keeps 1/dispersion finite.
LEAST_DISPERSION = 1e-8
# JAX draws Poisson counts in single precision, which past this mean distorts their variance. They
# are as good as normal by then.
_LARGE_MEAN = 1e4


def draw_poisson(key: Array, mean: Array) -> Array:
    """A Poisson count for each mean, however large."""
    small = jax.random.poisson(key, jnp.minimum(mean, _LARGE_MEAN)).astype(mean.dtype)
    large = jnp.round(mean + jnp.sqrt(mean) * jax.random.normal(key, mean.shape, mean.dtype))
    return jnp.where(mean < _LARGE_MEAN, small, large)


class PoissonDistribution(Sampled):
    """The location is the log of the rate. An excess α makes the variance μ + α μ²."""

    link, continuous, discrete = LOG, False, True
    support = "counts (whole numbers, none negative)"

    def possible(self, y: AnyArray, exposure: AnyArray) -> AnyArray:
        return (y >= 0) & (y == y.round())

    def _log_mean(self, at: Coordinates, exposure: Any) -> Array:
        offset = 0.0 if exposure is None else log(exposure)
        return jnp.minimum(at[0] + offset, MOST_LOG_MEAN)

    def log_density(self, y: Array, at: Coordinates, exposure: Any) -> Array:
        log_mean = self._log_mean(at, exposure)
        return y * log_mean - jnp.exp(log_mean)

    def log_constant(self, y: Array, exposure: Any) -> Array:
        return -gammaln(y + 1)

    def sample(self, key: Array, at: Coordinates, exposure: Any, excess: Any) -> Array:
        mean, keys = jnp.exp(self._log_mean(at, exposure)), jax.random.split(key)
        excess = jnp.maximum(excess, LEAST_DISPERSION)
        factor = excess * jax.random.gamma(keys[1], 1 / excess, mean.shape, mean.dtype)
        return draw_poisson(keys[0], mean * factor)

    def moments(self, at: Coordinates, exposure: Any) -> Any:
        mean = jnp.exp(self._log_mean(at, exposure))
        return mean, mean, mean * mean

    def on_link_scale(self, y: AnyArray, exposure: AnyArray) -> AnyArray:
        return LOG.forward((y + 0.5) / exposure)


def _dispersion(root: AnyArray) -> AnyArray:
    return root * root + LEAST_DISPERSION


class NegativeBinomialDistribution(PoissonDistribution):
    """The last coordinate is the root of the dispersion α, so that Poisson counts are no edge."""

    further = (Parameter("dispersion", _dispersion, least_start=0.1, bounds=(-30.0, 30.0)),)
    shared = ("dispersion",)

    def log_density(self, y: Array, at: Coordinates, exposure: Any) -> Array:
        log_mean, dispersion = self._log_mean(at, exposure), _dispersion(at[1])
        rising, size = special.log_rising(1 / dispersion, y), y + 1 / dispersion
        return y * log_mean + rising - size * special.log1p(dispersion * jnp.exp(log_mean))

    def sample(self, key: Array, at: Coordinates, exposure: Any, excess: Any) -> Array:
        return super().sample(key, at, exposure, _dispersion(at[1]))

    def moments(self, at: Coordinates, exposure: Any) -> None:
        return None


class BinomialDistribution(Sampled):
    """The location is the log odds, and the exposure the trials. An excess is their correlation."""

    link, typical, continuous, discrete = LOGIT, "probability", False, True
    support = "whole numbers of successes, from 0 to the number of trials (exposure, by default 1)"

    def possible(self, y: AnyArray, exposure: AnyArray) -> AnyArray:
        return (y >= 0) & (y <= exposure) & (y == y.round()) & (exposure == exposure.round())

    def log_density(self, y: Array, at: Coordinates, exposure: Any) -> Array:
        positive = at[0] > 0  # and not abs or maximum, whose second derivatives fail at 0
        size = jnp.where(positive, at[0], -at[0])
        return -jnp.where(positive, exposure - y, y) * size - exposure * special.log1p(
            jnp.exp(-size)
        )

    def log_constant(self, y: Array, exposure: Any) -> Array:
        return gammaln(exposure + 1) - gammaln(y + 1) - gammaln(exposure - y + 1)

    def sample(self, key: Array, at: Coordinates, exposure: Any, excess: Any) -> Array:
        keys, dtype = jax.random.split(key), at[0].dtype
        size = 1 / jnp.clip(excess, LEAST_DISPERSION, 0.99) - 1
        shapes = size * jax.nn.sigmoid(jnp.stack([at[0], -at[0]])) + jnp.finfo(dtype).eps
        logs = jax.random.loggamma(keys[1], shapes.astype(dtype), dtype=dtype)
        return jax.random.binomial(
            keys[0], exposure, jax.nn.sigmoid(logs[0] - logs[1]), dtype=dtype
        )

    def moments(self, at: Coordinates, exposure: Any) -> tuple[Array, Array, Array]:
        share = 1 / (1 + jnp.exp(-at[0]))
        variance = exposure * share * (1 - share)
        return exposure * share, variance, (exposure - 1) * variance

    def on_link_scale(self, y: AnyArray, exposure: AnyArray) -> AnyArray:
        return LOGIT.forward((y + 0.5) / (exposure + 1))
