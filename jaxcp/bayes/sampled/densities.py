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
from numpyro import distributions as dist

from jaxcp.bayes.grid_posterior import Parameters
from jaxcp.bayes.likelihood import Likelihood
from jaxcp.bayes.packed import PackedSeries
from jaxcp.bayes.persistence import ArPrior
from jaxcp.bayes.prior import (
    COUNT_COEFFICIENT_SD,
    LOG_SHARES,
    effect_variances,
    gamma_shape,
    ratio_variances,
)
from jaxcp.bayes.request import COUNTS
from jaxcp.kernels.numerics.design import AnyArray
from jaxcp.kernels.numerics.linalg import invert_triangle, product
from jaxcp.kernels.numerics.pytree import pytree, static

# With a noise-free series the likelihood grows without bound as φ nears 1.
_MOST_PACF = 1 - 1e-6
_LEAST_DISPERSION = 1e-8

# Parameters, the log prior of what both hypotheses have, and that of what a change adds.
_Parts = tuple[Parameters, Array, Array]


@pytree
class Density:
    """Prior and likelihood. `level_changes` says whether the first effect is the level."""

    likelihood: Likelihood
    effect_size: AnyArray
    ar_prior: ArPrior | None
    variance: bool = static()
    states: int = static()
    level_changes: bool = static()

    @property
    def data(self) -> PackedSeries:
        """The series."""
        return self.likelihood.data

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The blocks of the coordinate vector, in order."""
        model, (p, q) = self.likelihood, self.data.rows.to_effects.shape
        d = self.data.y.shape[1]
        shapes: dict[str, tuple[int, ...]] = {"pacf": (model.order,)}
        if model.family == "markov":
            return shapes | dict.fromkeys(("first", "change"), (self.states, self.states - 1))
        if self.variance:
            p, shapes["ratio"] = self.data.rows.to_shared.shape[1], ()
        if model.family in ("student_t", "negative_binomial"):
            shapes["tail"] = ()
        if model.family not in COUNTS:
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
        return log_prior + self.likelihood.log_likelihoods(parameters)

    def unpack(self, coordinates: Array, split: Array) -> tuple[Parameters, Array]:
        """The parameters of two regimes, which are equal if `split` is 0, and the log prior."""
        shapes = self.shapes
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        pieces = zip(shapes.items(), jnp.split(coordinates, ends[:-1]), strict=True)
        blocks = {name: piece.reshape(shape) for (name, shape), piece in pieces}
        pacf = _MOST_PACF * jnp.tanh(blocks["pacf"])
        # Each pacf is uniform on (-1, 1), so its inverse tanh is logistic.
        of_pacf = dist.Logistic(0, 0.5).log_prob(blocks["pacf"])
        if self.ar_prior is not None:  # the first coordinate is then a normal score
            pacf = pacf.at[0].set(_MOST_PACF * self.ar_prior.quantile(blocks["pacf"][0]))
            of_pacf = of_pacf.at[0].set(_normal(blocks["pacf"][0], 1.0))
        # Scales are sampled as those of the innovations, which hardly depend on the pacf.
        inflation = -jnp.log1p(-(pacf**2)).sum() / 2

        family = self.likelihood.family
        if family == "markov":
            regimes, common, added = self._chain(blocks)
        elif family in COUNTS:
            regimes, common, added = self._counts(blocks, split)
        else:
            regimes, common, added = self._means(blocks, split, inflation)
        parameters = {name: jnp.where(split > 0, pair, pair[:1]) for name, pair in regimes.items()}
        parameters["pacf"] = pacf
        common += of_pacf.sum()
        if family == "student_t":
            log_excess = math.log(10) + blocks["tail"]
            parameters["nu"] = 1 + jnp.exp(log_excess)
            common += _of_logarithm(dist.Gamma(2, 0.1), log_excess)
        if family == "negative_binomial":  # √dispersion ~ Exponential(1), as a normal's quantile
            parameters["dispersion"] = _LEAST_DISPERSION + jnp.log(ndtr(-blocks["tail"])) ** 2
            common += _normal(blocks["tail"], 1.0)
        unused = sum(_normal(blocks[name], 1.0) for name in ("change", "ratio") if name in blocks)
        return parameters, common + jnp.where(split > 0, added, unused)

    def _means(self, blocks: Parameters, split: Array, inflation: Array) -> _Parts:
        rows, fit = self.data.rows, self.data
        q, d = blocks["change"].shape
        places = np.eye(d * d)[np.ravel_multi_index(np.tril_indices(d), (d, d))]
        lower = product(blocks["scale"][None], places).reshape(d, d)
        log_diagonal = jnp.sum(lower * np.eye(d), axis=1)
        root = jnp.where(np.eye(d, dtype=bool), jnp.exp(log_diagonal), lower) * jnp.exp(inflation)
        inverse, log_det = invert_triangle(root)
        variances = effect_variances(self.effect_size, max(q * d, 1))
        each = _normal(product(blocks["change"], inverse.T), variances)
        ratio, to_shared = jnp.zeros_like(log_det), rows.to_basis
        if self.variance:
            each += _normal(blocks["ratio"], ratio_variances(self.effect_size))
            ratio, to_shared = jnp.where(split > 0, blocks["ratio"], 0), rows.to_shared
        added = logsumexp(each + LOG_SHARES) - q * log_det / 2

        first = fit.coefficients + product(product(to_shared, blocks["first"]), fit.root.T)
        second = first + product(product(rows.shift_at(split), blocks["change"]), fit.root.T)
        regimes = {
            "coefficients": jnp.stack([first, second]),
            "root": jnp.stack([product(fit.root, root) * jnp.exp(s * ratio / 4) for s in (-1, 1)]),
        }
        # |Σ|^(-(d + 1)/2) times the Jacobian of the logarithmic Cholesky factor.
        return regimes, -jnp.sum(np.arange(d) * log_diagonal), added

    def _counts(self, blocks: Parameters, split: Array) -> _Parts:
        rows, shape = self.data.rows, gamma_shape(self.effect_size)
        base, change = blocks["first"], blocks["change"]
        common = _normal(base[1:], COUNT_COEFFICIENT_SD**2)
        added = _normal(change[int(self.level_changes) :], self.effect_size**2 / len(change))
        if self.level_changes:  # the log ratio of two gamma rates with a common, unknown centre
            added += _of_logits(shape, jnp.pad(change[0], (0, 1)))
        first = (rows.to_basis @ base).at[0].add(jnp.log(self.data.rate))
        second = first + rows.shift_at(split) @ change
        return {"coefficients": jnp.stack([first, second])}, common, added

    def _chain(self, blocks: Parameters) -> _Parts:
        logits = jnp.pad(jnp.stack([blocks["first"], blocks["change"]]), ((0, 0), (0, 0), (0, 1)))
        log_priors = _of_logits(1 / self.effect_size**2, logits).sum(axis=1)
        return {"log_transitions": jax.nn.log_softmax(logits)}, log_priors[0], log_priors[1]


def _normal(values: Array, variance: Any) -> Array:
    """The joint log density of independent centred normals, for each `variance`."""
    prior = dist.Normal(0, jnp.sqrt(variance)[..., None], validate_args=False)
    return prior.log_prob(values.ravel()).sum(axis=-1)


def _of_logarithm(prior: dist.Distribution, log_value: Array) -> Array:
    """The log density of the logarithm of a variable with this `prior`."""
    return prior.log_prob(jnp.exp(log_value)) + log_value


def _of_logits(concentration: Array, logits: Array) -> Array:
    """The log density of the logits of a symmetric Dirichlet variable, on the last axis.

    numpyro's takes the probabilities, which under a vague prior underflow to 0.
    """
    size = logits.shape[-1]
    constant = gammaln(size * concentration) - size * gammaln(concentration)
    return concentration * jax.nn.log_softmax(logits).sum(axis=-1) + constant
