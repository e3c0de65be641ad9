"""Conjugate models whose regimes are independent, so that a partition's evidence is a product.

Each has `log_evidence(start, stop)` for packed rows start..stop - 1, in constant time from
running sums, and `draw(key, start, stop)` for that regime's parameters.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Float

from jaxcp.bayes.packed import PackedRows, PackedSeries
from jaxcp.bayes.prior import LOG_SHARES, WIDTHS, effect_variances, gamma_shape
from jaxcp.kernels.numerics.linalg import inverse_root, outer, product
from jaxcp.kernels.numerics.logarithm import log
from jaxcp.kernels.numerics.pytree import pytree
from jaxcp.kernels.numerics.running import lagged, running_sum


@pytree
class _Sums:
    """Sums over stretches of rows, whose first row may count differently from the others."""

    through: Array
    offset: Array

    def between(self, start: Array, stop: Array) -> Array:
        return self.through[stop - 1] + self.offset[start]


def _sums(terms: Array, opening: Array | None = None) -> _Sums:
    through = running_sum(terms)
    return _Sums(through, (terms if opening is None else opening) - through)


@pytree
class NormalRegimes:
    """Regressions with AR(1) errors that start afresh in each regime.

    `variance` is the one that all regimes share, or None where each has its own.
    """

    gram: _Sums
    log_scale: _Sums
    effect_size: Array
    variance: Array | None

    def _fit(self, start: Array, stop: Array) -> tuple[Array, Array, Array, Array]:
        """For each width of the prior: log evidence, and the posterior's L⁻¹, L⁻¹X'y and SSE."""
        gram = self.gram.between(start, stop)[None]
        q, dtype = gram.shape[-1] - 1, gram.dtype

        def by_width(values: Any) -> Array:
            return jnp.asarray(values, dtype).reshape(-1, *[1] * (gram.ndim - 3))

        variances = by_width(effect_variances(self.effect_size, 2 * max(q, 1)))
        ridge = jnp.eye(q, dtype=dtype).reshape(*[1] * variances.ndim, q, q)
        inverse, log_det = inverse_root(gram[..., :q, :q] + ridge / variances[..., None, None])
        score = product(inverse, gram[..., :q, q:])[..., 0]
        squares = jnp.maximum(gram[..., q, q] - jnp.sum(score**2, axis=-1), 0)
        half = jnp.maximum(stop - start, 0).astype(dtype)[None] / 2
        value = by_width(LOG_SHARES) - (log_det + q * jnp.log(variances)) / 2
        value += self.log_scale.between(start, stop)[None]
        if self.variance is not None:
            value -= half * jnp.log(self.variance) + squares / (2 * self.variance)
        else:
            shape = gamma_shape(self.effect_size)
            rate = shape / by_width(WIDTHS**2)
            value += shape * jnp.log(rate) - gammaln(shape) + gammaln(shape + half)
            value -= (shape + half) * log(rate + squares / 2)
        return value, inverse, score, squares

    def log_evidence(self, start: Array, stop: Array) -> Array:
        return logsumexp(self._fit(start, stop)[0], axis=0)

    def draw(self, key: Array, start: Array, stop: Array) -> dict[str, Array]:
        keys = jax.random.split(key, 3)
        value, inverse, score, squares = self._fit(start, stop)
        width = jax.random.categorical(keys[0], value)
        variance = self.variance
        if variance is None:
            shape = gamma_shape(self.effect_size)
            rate = shape / jnp.asarray(WIDTHS)[width] ** 2 + squares[width] / 2
            variance = rate / jax.random.gamma(keys[1], shape + (stop - start) / 2)
        noise = jnp.sqrt(variance) * jax.random.normal(keys[2], score.shape[1:])
        return {"effects": (score[width] + noise) @ inverse[width], "sigma": jnp.sqrt(variance)}


def normal_regimes(
    data: PackedSeries, phi: Array, effect_size: Array, variance: Array | None
) -> NormalRegimes:
    """Regimes of the residuals of `data`."""
    rows, y = data.rows, data.residuals
    whitener = rows.whitener(phi)
    raw = jnp.concatenate([rows.effects, y], axis=1)
    white = whitener(raw)
    corner = jnp.zeros((1, raw.shape[1], raw.shape[1]), y.dtype).at[0, -1, -1].set(data.rounding)
    gram = _sums(
        outer(white, white) + corner * whitener.scale[:, None, None] ** 2, outer(raw, raw) + corner
    )
    log_scale = _sums(whitener.log_scale, jnp.zeros_like(whitener.scale))
    return NormalRegimes(gram, log_scale, effect_size, variance)


@pytree
class PoissonRegimes:
    """Independent counts, with the same gamma prior on each regime's rate."""

    total: _Sums
    exposure: _Sums
    shape: Array
    rate: Array

    def log_evidence(self, start: Array, stop: Array) -> Array:
        shape = self.shape + jnp.maximum(self.total.between(start, stop), 0)
        rate = self.rate + jnp.maximum(self.exposure.between(start, stop), 0)
        prior = self.shape * jnp.log(self.rate) - gammaln(self.shape)
        return prior + gammaln(shape) - shape * log(rate)

    def draw(self, key: Array, start: Array, stop: Array) -> dict[str, Array]:
        log_gamma = jax.random.loggamma(key, self.shape + self.total.between(start, stop))
        return {"log_rate": log_gamma - jnp.log(self.rate + self.exposure.between(start, stop))}


def poisson_regimes(data: PackedSeries, effect_size: Array, centre: Array) -> PoissonRegimes:
    """Regimes of counts, whose prior mean rate is `centre` times that of the whole series."""
    shape, sums = gamma_shape(effect_size), (_sums(data.y[:, 0]), _sums(data.exposure))
    return PoissonRegimes(*sums, shape, shape / (centre * data.rate))


@pytree
class MarkovRegimes:
    """Transition tables with Dirichlet rows. A move belongs to the regime that it ends in."""

    moves: _Sums
    concentration: Array

    def log_evidence(self, start: Array, stop: Array) -> Array:
        def log_beta(table: Array) -> Array:
            return gammaln(table).sum((-1, -2)) - gammaln(table.sum(-1)).sum(-1)

        counts = jnp.maximum(self.moves.between(start, stop), 0)
        prior = jnp.full(counts.shape[-2:], self.concentration)
        return log_beta(counts + self.concentration) - log_beta(prior)

    def draw(self, key: Array, start: Array, stop: Array) -> dict[str, Array]:
        logits = jax.random.loggamma(key, self.concentration + self.moves.between(start, stop))
        return {"log_transitions": jax.nn.log_softmax(logits)}


def markov_regimes(
    rows: PackedRows, y: Float[Array, "n 1"], states: int, effect_size: Array
) -> MarkovRegimes:
    """Regimes of the packed state codes `y`. No move is counted across a gap."""
    state = jax.nn.one_hot(y[:, 0].astype(int), states, dtype=y.dtype)
    moves = jnp.where((rows.gap == 1)[:, None, None], outer(lagged(state), state), 0)
    return MarkovRegimes(_sums(moves), 1 / effect_size**2)


ConjugateRegimes = NormalRegimes | PoissonRegimes | MarkovRegimes
