"""The distribution of each observation given the parameters and the observations before it.

Parameters are a dict of arrays. Those in `BY_REGIME` have a first axis over the regimes:

coefficients (p, d)      of the design's columns; of the log mean for counts
root (d, d)              the Cholesky factor of the errors' covariance
log_transitions (s, s)   from the row's state to the column's
pacf (order,)            the errors' partial autocorrelations
nu, dispersion           of Student's t and of the negative binomial
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int
from numpyro import distributions as dist

from jaxcp.bayes.grid_posterior import Parameters
from jaxcp.bayes.packed import PackedSeries
from jaxcp.bayes.request import COUNTS
from jaxcp.kernels.errors.prediction import one_step
from jaxcp.kernels.numerics.linalg import invert_triangle, product
from jaxcp.kernels.numerics.pytree import pytree, static
from jaxcp.kernels.numerics.running import lagged

BY_REGIME = ("coefficients", "root", "log_transitions")

# Added to a count and its mean before their logarithms are compared, since counts can be 0.
_PSEUDOCOUNT = 0.5
# A regime's trend is also evaluated far outside the regime, where it must not overflow.
_MOST_LOG_MEAN = 50.0


@pytree
class Likelihood:
    """A series in a family. With `restart`, a regime's errors are independent of those before."""

    data: PackedSeries
    family: str = static()
    order: int = static()
    restart: bool = static()

    def log_likelihoods(self, parameters: Parameters) -> Float[Array, " n"]:
        """For two regimes, the log-likelihood of each packed split; entry 0 is of no change."""
        means = jax.vmap(lambda own: self._mean(parameters | own))(_by_regime(parameters))
        old, new = jax.vmap(self._history)(means)

        def terms(later: Any, age: Any) -> Array:
            """Each row's term in one regime, if the second regime has the `age` rows before it."""
            pick = partial(jax.tree.map, lambda pair: jnp.where(later, pair[1], pair[0]))
            history = jnp.where(later & (jnp.arange(self.order)[:, None, None] < age), new, old)
            own = parameters | pick(_by_regime(parameters))
            return self._terms(own, pick(means), history, age if self.restart else self.order)

        # One pass serves both regimes, and the first rows of the second, whose past precedes it.
        ages = np.r_[self.order, self.order, : self.order]
        before, after, *opening = jax.vmap(terms)(np.arange(len(ages)) > 0, ages)
        # Not `running_sum`, whose loop is slow to differentiate in a user's own sampler.
        forward, backward = jnp.cumsum(jnp.stack([before, after[::-1]]), axis=1)
        total = lagged(forward) + backward[::-1]
        total += sum(lagged(own - after, -age) for age, own in enumerate(opening))
        return jnp.where(jnp.arange(len(total)) == 0, forward[-1], total)

    def pointwise(self, parameters: Parameters, splits: Int[Array, " m"]) -> Float[Array, " n"]:
        """The log density of each observation given those before it."""
        regime, mean, age = self._by_row(parameters, splits)
        history = self._history(mean)
        each = jax.vmap(lambda index: self._terms(_regime(parameters, index), mean, history, age))
        return each(jnp.arange(len(splits) + 1))[regime, jnp.arange(len(regime))]

    def simulate(self, key: Array, parameters: Parameters, splits: Array) -> Float[Array, "n d"]:
        """A new series with the same gaps. A chain keeps its observed state after each gap."""
        regime, mean, age = self._by_row(parameters, splits)
        weights, shrink = one_step(parameters["pacf"], self.data.rows.gap, age)

        def step(past: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
            residuals, last = past
            own, row_key = _regime(parameters, regime[row]), jax.random.fold_in(key, row)
            if self.family == "markov":
                logits = own["log_transitions"][last[0].astype(int)]
                moved = jax.random.categorical(row_key, logits).astype(last.dtype)
                value = jnp.where(self.data.rows.gap[row] == 1, moved, self.data.y[row])
            else:
                centre = mean[row] + weights[row] @ residuals
                value = self._draw(row_key, own, centre, shrink[row])
            latest = self._residual(value, mean[row])[None]
            return (jnp.concatenate([latest, residuals])[: self.order], value), value

        start = jnp.zeros((self.order, self.data.y.shape[1]), self.data.y.dtype), self.data.y[0]
        return lax.scan(step, start, jnp.arange(len(regime)))[1]

    def _by_row(self, parameters: Parameters, splits: Array) -> tuple[Array, Array, Any]:
        """Each row's regime, its mean, and how many earlier rows may predict it."""
        row = jnp.arange(len(self.data.y))
        regime = jnp.sum(row[:, None] >= splits[None], axis=1)
        means = jax.vmap(lambda index: self._mean(_regime(parameters, index)))
        age = row - jnp.pad(splits, (1, 0))[regime] if self.restart else self.order
        return regime, means(jnp.arange(len(splits) + 1))[regime, row], age

    def _mean(self, own: Parameters) -> Float[Array, "n d"]:
        if self.family == "markov":
            return jnp.zeros_like(self.data.y)
        mean = product(self.data.rows.columns, own["coefficients"])
        return mean + jnp.log(self.data.exposure)[:, None] if self.family in COUNTS else mean

    def _residual(self, y: Array, mean: Array) -> Array:
        if self.family in COUNTS:
            return count_residual(y, mean)
        return y - mean

    def _history(self, mean: Array) -> Float[Array, "order n d"]:
        residuals = self._residual(self.data.y, mean)
        lags = [lagged(residuals, lag) for lag in range(1, self.order + 1)]
        return jnp.stack(lags) if lags else jnp.zeros((0, *mean.shape), mean.dtype)

    def _terms(self, own: Parameters, mean: Array, history: Array, age: Any) -> Array:
        if self.family == "markov":
            state = self.data.y[:, 0].astype(int)
            return jnp.where(
                self.data.rows.gap == 1, own["log_transitions"][lagged(state), state], 0
            )
        weights, shrink = one_step(own["pacf"], self.data.rows.gap, age)
        centre = mean + jnp.sum(weights.T[:, :, None] * history, axis=0)
        if self.family in COUNTS:
            terms = _count_terms(self.data.y[:, 0], centre[:, 0], own.get("dispersion"))
            return jnp.where(self.data.rows.present, terms, 0)
        inverse, log_det = invert_triangle(own["root"])
        z = product(self.data.y - centre, inverse.T) / shrink[:, None]
        noise = dist.Normal(validate_args=False)
        if self.family == "student_t":
            noise = dist.StudentT(own["nu"], validate_args=False)
        rounding = self.data.rounding * (self.data.root[0, 0] * inverse[0, 0] / shrink) ** 2
        terms = noise.log_prob(z).sum(axis=1) - (log_det + rounding) / 2
        return jnp.where(self.data.rows.present, terms - z.shape[1] * jnp.log(shrink), 0)

    def _draw(self, key: Array, own: Parameters, centre: Array, shrink: Array) -> Array:
        if self.family == "normal":
            return centre + shrink * own["root"] @ jax.random.normal(key, centre.shape)
        if self.family == "student_t":
            return centre + shrink * own["root"] @ jax.random.t(key, own["nu"], centre.shape)
        key, mixing_key = jax.random.split(key)
        rate = jnp.exp(jnp.minimum(centre, _MOST_LOG_MEAN))
        if "dispersion" in own:
            rate *= own["dispersion"] * jax.random.gamma(mixing_key, 1 / own["dispersion"])
        return jax.random.poisson(key, rate).astype(centre.dtype)


def count_residual(y: Array, log_mean: Array) -> Array:
    """What a count passes on to the log mean of the next."""
    return jnp.log(y + _PSEUDOCOUNT) - jnp.logaddexp(log_mean, math.log(_PSEUDOCOUNT))


def _by_regime(parameters: Parameters) -> Parameters:
    return {name: value for name, value in parameters.items() if name in BY_REGIME}


def _regime(parameters: Parameters, index: Any) -> Parameters:
    return parameters | {name: value[index] for name, value in _by_regime(parameters).items()}


def _count_terms(y: Array, log_mean: Array, dispersion: Array | None) -> Array:
    """Written out: with gradients, numpyro's take 1.4 (Poisson) and 2.4 times as long."""
    log_mean = jnp.minimum(log_mean, _MOST_LOG_MEAN)
    terms = y * log_mean - gammaln(y + 1)
    if dispersion is None:
        return terms - jnp.exp(log_mean)
    size = 1 / dispersion
    terms += gammaln(y + size) - gammaln(size) + y * jnp.log(dispersion)
    return terms - (y + size) * jnp.log1p(dispersion * jnp.exp(log_mean))
