"""The priors of the one-change models as densities on a vector of unconstrained coordinates.

Nothing is integrated out here, and no running sums are shared with the exact posteriors. Under
no change, the coordinates that only a change uses are standard normal and reach no likelihood.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp, ndtr
from jaxtyping import Array, Float

from jaxcp.bayes.linalg import invert_root, product
from jaxcp.bayes.mean_change import effect_variances
from jaxcp.bayes.observations import Observations, Parameters
from jaxcp.bayes.prior import LOG_SHARES, WIDTHS, gamma_shape
from jaxcp.bayes.rows import Residuals
from jaxcp.bayes.task import COUNTS
from jaxcp.kernels.pytree import pytree, static

# With a noise-free series the likelihood grows without bound as φ nears 1.
_MOST_PACF = 1 - 1e-6
_LEAST_DISPERSION = 1e-8
_COUNT_COEFFICIENT_VARIANCE = 9.0

# Parameters, the log prior of what both hypotheses have, and that of what a change adds.
_Parts = tuple[Parameters, Array, Array]


@pytree
class Density:
    """Prior and likelihood. `level_changes` says whether the first effect is the level."""

    observations: Observations
    residuals: Residuals
    effect_size: Array
    variance: bool = static()
    states: int = static()
    level_changes: bool = static()

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The blocks of the coordinate vector, in order."""
        data = self.observations
        (p, q), d = data.rows.to_effects.shape, data.y.shape[1]
        shapes: dict[str, tuple[int, ...]] = {"pacf": (data.order,)}
        if data.family == "markov":
            return shapes | dict.fromkeys(("first", "change"), (self.states, self.states - 1))
        if self.variance:
            return shapes | dict.fromkeys(("first", "change"), (1 + q,))
        if data.family in ("student_t", "negative_binomial"):
            shapes["tail"] = ()
        if data.family not in COUNTS:
            shapes["scale"] = (d * (d + 1) // 2,)
        return shapes | {"first": (p, d), "change": (q, d)}

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(math.prod(shape) for shape in self.shapes.values())

    def log_joint(self, coordinates: Array, split: Array) -> Float[Array, " n"]:
        """ln p(y, coordinates | split) for each packed split.

        Only entry 0 is valid if `split` is 0, and only entry `split` for a hinge.
        """
        parameters, log_prior = self.unpack(coordinates, split)
        return log_prior + self.observations.log_likelihoods(parameters)

    def unpack(self, coordinates: Array, split: Array) -> tuple[Parameters, Array]:
        """The parameters of two regimes, which are equal if `split` is 0, and the log prior."""
        shapes = self.shapes
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        pieces = zip(shapes.items(), jnp.split(coordinates, ends[:-1]), strict=True)
        blocks = {name: piece.reshape(shape) for (name, shape), piece in pieces}
        pacf = _MOST_PACF * jnp.tanh(blocks["pacf"])
        # Scales are sampled as those of the innovations, which hardly depend on the pacf.
        inflation = -jnp.log1p(-(pacf**2)).sum() / 2

        family = self.observations.family
        if family == "markov":
            regimes, common, added = self._chain(blocks)
        elif family in COUNTS:
            regimes, common, added = self._counts(blocks, split)
        elif self.variance:
            regimes, common, added = self._variances(blocks, inflation)
        else:
            regimes, common, added = self._means(blocks, split, inflation)
        parameters = {name: jnp.where(split > 0, pair, pair[:1]) for name, pair in regimes.items()}
        parameters["pacf"] = pacf
        common -= 2 * jnp.logaddexp(blocks["pacf"], -blocks["pacf"]).sum()
        if family == "student_t":  # ν - 1 ~ Gamma(2, rate 0.1)
            parameters["nu"] = 1 + 10 * jnp.exp(blocks["tail"])
            common += 2 * blocks["tail"] - jnp.exp(blocks["tail"])
        if family == "negative_binomial":  # √dispersion ~ Exponential(1)
            parameters["dispersion"] = _LEAST_DISPERSION + jnp.log(ndtr(-blocks["tail"])) ** 2
            common += _normal(blocks["tail"], 1.0)
        return parameters, common + jnp.where(split > 0, added, _normal(blocks["change"], 1.0))

    def _means(self, blocks: Parameters, split: Array, inflation: Array) -> _Parts:
        rows, fit = self.observations.rows, self.residuals
        q, d = blocks["change"].shape
        lower = jnp.zeros((d, d), inflation.dtype).at[np.tril_indices(d)].set(blocks["scale"])
        log_diagonal = jnp.diag(lower)
        root = (jnp.tril(lower, -1) + jnp.diag(jnp.exp(log_diagonal))) * jnp.exp(inflation)
        inverse, log_det = invert_root(root)
        variances = effect_variances(self.effect_size, q * d)
        each = _normal(product(blocks["change"], inverse.T), variances)
        added = logsumexp(each + LOG_SHARES) - q * log_det / 2

        first = fit.coefficients + rows.to_basis @ blocks["first"] @ fit.root.T
        second = first + rows.shift_at(split) @ blocks["change"] @ fit.root.T
        regimes = {
            "coefficients": jnp.stack([first, second]),
            "root": jnp.stack([fit.root @ root] * 2),
        }
        # |Σ|^(-(d + 1)/2) times the Jacobian of the logarithmic Cholesky factor.
        return regimes, -jnp.arange(d, dtype=log_diagonal.dtype) @ log_diagonal, added

    def _variances(self, blocks: Parameters, inflation: Array) -> _Parts:
        rows, fit = self.observations.rows, self.residuals
        shape = gamma_shape(self.effect_size)
        variances = effect_variances(self.effect_size, 2 * max(len(blocks["first"]) - 1, 1))

        def regime(block: Array) -> tuple[Parameters, Array]:
            log_sigma, effects = block[0] + inflation, block[1:]
            each = _log_gamma(-2 * (log_sigma + np.log(WIDTHS)), shape) + math.log(2)
            each += _normal(effects, variances * jnp.exp(2 * log_sigma))
            coefficients = fit.coefficients + rows.to_effects @ effects[:, None] @ fit.root
            own = {"coefficients": coefficients, "root": fit.root * jnp.exp(log_sigma)}
            return own, logsumexp(each + LOG_SHARES)

        regimes, log_priors = jax.vmap(regime)(jnp.stack([blocks["first"], blocks["change"]]))
        return regimes, log_priors[0], log_priors[1]

    def _counts(self, blocks: Parameters, split: Array) -> _Parts:
        rows, shape = self.observations.rows, gamma_shape(self.effect_size)
        base, change = blocks["first"], blocks["change"]
        common = _normal(base[1:], _COUNT_COEFFICIENT_VARIANCE)
        added = _normal(change[int(self.level_changes) :], self.effect_size**2 / len(change))
        if self.level_changes:  # the log ratio of two gamma rates with a common, unknown centre
            added += shape * (change[0, 0] - 2 * jnp.logaddexp(0, change[0, 0]))
            added += gammaln(2 * shape) - 2 * gammaln(shape)
        first = (rows.to_basis @ base).at[0].add(jnp.log(self.observations.y.sum() / rows.count))
        second = first + rows.shift_at(split) @ change
        return {"coefficients": jnp.stack([first, second])}, common, added

    def _chain(self, blocks: Parameters) -> _Parts:
        logits = jnp.pad(jnp.stack([blocks["first"], blocks["change"]]), ((0, 0), (0, 0), (0, 1)))
        tables = jax.nn.log_softmax(logits)
        alpha, s = 1 / self.effect_size**2, self.states
        log_priors = alpha * tables.sum((1, 2)) + s * (gammaln(s * alpha) - s * gammaln(alpha))
        return {"log_transitions": tables}, log_priors[0], log_priors[1]


def _normal(values: Array, variance: Any) -> Array:
    """The joint log density of independent centred normals, for each `variance`."""
    return -(jnp.sum(values**2) / variance + values.size * jnp.log(2 * math.pi * variance)) / 2


def _log_gamma(value: Array, shape: Array) -> Array:
    """The log density of the logarithm of a gamma variable with mean 1."""
    return shape * (jnp.log(shape) + value - jnp.exp(value)) - gammaln(shape)
