"""The exact evidence for one change in a normal model, as a pytree that maps over many series."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcp.bayes.ar1 import grid_node, grid_size, peak_window
from jaxcp.bayes.mean_change import MeanChange, make_mean_change
from jaxcp.bayes.prior import Prior, as_prior, split_weights
from jaxcp.bayes.regimes import normal_regimes, rounding_variance
from jaxcp.bayes.rows import Rows, make_rows, residuals_of
from jaxcp.data.model import Model, changes_variance
from jaxcp.data.problem import Problem
from jaxcp.kernels.design import Design
from jaxcp.kernels.pytree import pytree, static

# Past this many nodes, finding the peak of φ's posterior is cheaper than visiting them all.
_MOST_NODES = 100
# The size of design-only work that is kept for all nodes at once.
_MOST_CELLS = 2_000_000

# φ -> the log marginal likelihood of no change, and of each width of the prior and packed split.
Marginals = Callable[[Array], tuple[Array, Float[Array, "widths n"]]]


@pytree
class Evidence:
    """One design under one prior.

    `shared` holds the design-only work for every node of the grid of φ. It is None where that
    would be too large, and the nodes are then visited one at a time.
    """

    rows: Rows
    effect_size: Array
    shared: MeanChange | None
    nodes: int = static()
    variance: bool = static()

    @jax.jit
    def log_weights(self, y: Array) -> Float[Array, " n-1"]:
        """ln(prior probability × Bayes factor against no change) at each grid split.

        The result is -inf where a split is not admissible, and its logsumexp is the log Bayes
        factor. `y` has shape (n,), or (n, d) for evidence made for d responses.
        """
        y = self.rows.pack(y)
        if self.shared is None:
            null, change = self._one_node_at_a_time(self.marginals(y))
        else:
            values = residuals_of(self.rows, y).values
            nulls, changes = jax.vmap(lambda node: node.log_marginals(values))(self.shared)
            log_weight = self._grid()[1]
            null = logsumexp(nulls + log_weight)
            change = logsumexp(changes + log_weight[:, None, None], axis=(0, 1))
        return self.rows.unpack_splits(self._with_prior(change - null))

    def marginals(self, y: Float[Array, "n d"]) -> Marginals:
        """The marginal likelihoods of packed `y` as a function of φ."""
        rows, effect_size = self.rows, self.effect_size
        residuals = residuals_of(rows, y)
        values = residuals.values
        if not self.variance:
            d = y.shape[1]
            return lambda phi: make_mean_change(rows, phi, effect_size, d).log_marginals(values)
        rounding = rounding_variance(rows, y, residuals)
        split, count = jnp.arange(len(y)), rows.present.sum()

        def at(phi: Array) -> tuple[Array, Array]:
            regimes = normal_regimes(rows, values, rounding, phi, effect_size, None)
            before = regimes.log_evidence(jnp.zeros_like(split), split)
            after = regimes.log_evidence(split, jnp.full_like(split, count))
            return after[0], (before + after)[None]

        return at

    def quadrature(self, marginals: Marginals, change: bool) -> tuple[Array, Array]:
        """The values of φ and their log weights, for integrating with or without a change."""
        if self.nodes <= _MOST_NODES:
            return self._grid()

        def height(phi: Array) -> Array:
            null, table = marginals(phi)
            return jnp.max(self._with_prior(table.max(axis=0))) if change else null

        return peak_window(height, self.nodes, self.rows)

    def _one_node_at_a_time(self, marginals: Marginals) -> tuple[Array, Array]:
        phi, log_weight = self.quadrature(marginals, change=False)
        null = logsumexp(lax.map(lambda value: marginals(value)[0], phi) + log_weight)

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            table = marginals(node[0])[1] + node[1]
            return logsumexp(jnp.concatenate([total[None], table]), axis=0), None

        empty = jnp.full_like(self.rows.log_prior, -jnp.inf)
        return null, lax.scan(add, empty, self.quadrature(marginals, change=True))[0]

    def _grid(self) -> tuple[Array, Array]:
        return grid_node(jnp.arange(self.nodes, dtype=self.effect_size.dtype), self.nodes)

    def _with_prior(self, values: Array) -> Array:
        log_prior = self.rows.log_prior
        return jnp.where(log_prior > -jnp.inf, values + log_prior, -jnp.inf)


def make_evidence(design: Design, model: Model, prior: Prior | None = None) -> Evidence:
    """The evidence for a design whose arrays may be traced, with a uniform prior on the split."""
    prior = as_prior(prior)
    if prior.location_weights is not None:
        raise ValueError("location_weights needs the labels of one series, which a design lacks")
    weights = jnp.asarray(design.admissible, jnp.asarray(design.columns).dtype)
    options = evidence_options(model, len(design.observed), 1)
    return build_evidence(design, weights / weights.sum(), prior.effect_size, *options)


def problem_evidence(problem: Problem, prior: Prior | None = None) -> Evidence:
    """The evidence for a problem, with any weights on location and any number of responses."""
    prior = as_prior(prior)
    n = len(problem.y)
    options = evidence_options(problem.model, n, problem.y.size // n)
    weights = split_weights(problem, prior)
    return build_evidence(problem.design, weights, prior.effect_size, *options)


def evidence_options(model: Model, n: int, responses: int) -> tuple[int, bool, int]:
    """The static arguments of `build_evidence`; refuses a model with no exact form."""
    if model.errors not in ("iid", "ar", (1, 0)):
        raise ValueError(
            f"errors={model.errors} has no exact posterior; 'iid', 'ar' and (1, 0) have one"
        )
    check_variance_change(model, responses)
    nodes = 1 if model.errors == "iid" else grid_size(n * responses)
    return nodes, changes_variance(model), responses


def check_variance_change(model: Model, responses: int) -> None:
    """Refuse what cannot be combined with a change of variance."""
    if changes_variance(model) and model.continuous:
        raise ValueError("there is no posterior for continuous=True with a change of 'variance'")
    if changes_variance(model) and responses > 1:
        raise ValueError("there is no posterior for a change of 'variance' in a multivariate y")


@partial(jax.jit, static_argnums=(3, 4, 5))
def build_evidence(
    design: Design, weights: Array, effect_size: float, nodes: int, variance: bool, responses: int
) -> Evidence:
    """The evidence for prior probabilities `weights` on the grid splits."""
    rows = make_rows(design, weights)
    (n, p), q, dtype = rows.columns.shape, len(design.changing), rows.columns.dtype
    size = jnp.asarray(effect_size, dtype)
    shared = None
    if not variance and nodes <= _MOST_NODES and nodes * n * q * max(p, responses) <= _MOST_CELLS:
        phi, _ = grid_node(jnp.arange(nodes, dtype=dtype), nodes)
        shared = jax.vmap(lambda value: make_mean_change(rows, value, size, responses))(phi)
    return Evidence(rows, size, shared, nodes, variance)
