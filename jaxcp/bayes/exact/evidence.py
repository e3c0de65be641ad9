"""The exact evidence for one change in a normal model, as a pytree that maps over many series."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcp.bayes.exact.conjugate import normal_regimes
from jaxcp.bayes.exact.grid import grid_node, grid_size, peak_window
from jaxcp.bayes.exact.mean_change import MeanChange, make_mean_change
from jaxcp.bayes.grid_posterior import GridPosterior, one_change
from jaxcp.bayes.packed import PackedRows, PackedSeries, pack_rows, pack_series
from jaxcp.bayes.prior import Prior, split_weights
from jaxcp.bayes.request import Request, check_variance_change
from jaxcp.data.model import Model, changes_variance
from jaxcp.data.prepared import PreparedSeries
from jaxcp.kernels.numerics.design import AnyArray
from jaxcp.kernels.numerics.pytree import pytree, static
from jaxcp.runtime.programs import program

EXACT_ERRORS = ("iid", "ar", (1, 0))
# Past this many nodes, finding the peak of φ's posterior is cheaper than visiting them all.
_MOST_NODES = 100
# The size of design-only work that is kept for all nodes at once.
_MOST_CELLS = 2_000_000

# φ -> the log marginal likelihood of no change, and of each width of the prior and packed split.
Marginals = Callable[[Array], tuple[Array, Float[Array, "widths n"]]]


@pytree
class Evidence:
    """One design under one prior.

    `shared` holds the design-only work for every node of the grid of φ. Until `sharing` fills
    it, or where it would be too large, the nodes are visited one at a time.
    """

    rows: PackedRows
    effect_size: AnyArray
    nodes: int = static()
    variance: bool = static()
    shared: MeanChange | None = None

    def sharing(self, responses: int) -> "Evidence":
        """This evidence with `shared` filled, for series of so many `responses`."""
        (p, q), n = self.rows.to_effects.shape, len(self.rows.gap)
        cells = self.nodes * n * q * max(p, responses)
        if self.variance or self.nodes > _MOST_NODES or cells > _MOST_CELLS:
            return self
        at = partial(make_mean_change, self.rows, effect_size=self.effect_size, responses=responses)
        return replace(self, shared=jax.vmap(at)(self._grid()[0]))

    def log_weights(self, y: Array) -> Float[Array, " n-1"]:
        """ln(prior probability × Bayes factor against no change) at each grid split.

        The result is -inf where a split is not admissible, and its logsumexp is the log Bayes
        factor. `y` has shape (n,), or (n, d) for evidence made for d responses.
        """
        data = pack_series(self.rows, y, self.variance)
        if self.shared is None:
            null, change = self._one_node_at_a_time(self.marginals(data))
        else:
            nulls, changes = jax.vmap(lambda node: node.log_marginals(data.residuals))(self.shared)
            log_weight = self._grid()[1]
            null = logsumexp(nulls + log_weight)
            change = logsumexp(changes + log_weight[:, None, None], axis=(0, 1))
        return self.rows.unpack_splits(self._with_prior(change - null))

    def marginals(self, data: PackedSeries) -> Marginals:
        """The marginal likelihoods of a series as a function of φ."""
        rows, effect_size, e = self.rows, self.effect_size, data.residuals
        if not self.variance:
            return lambda phi: make_mean_change(rows, phi, effect_size, e.shape[1]).log_marginals(e)
        split, count = jnp.arange(len(e)), rows.present.sum()

        def at(phi: Array) -> tuple[Array, Array]:
            regimes = normal_regimes(data, phi, effect_size, None)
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


def count_nodes(model: Model, values: int) -> int:
    """The size of the grid of φ for so many values; refuses a model with no exact form."""
    if model.errors not in EXACT_ERRORS:
        raise ValueError(
            f"errors={model.errors} has no exact posterior; 'iid', 'ar' and (1, 0) have one"
        )
    check_variance_change(model, 1)
    return 1 if model.errors == "iid" else grid_size(values)


def make_evidence(prepared: PreparedSeries, prior: Prior) -> Evidence:
    """The evidence for a series, and for any other with its design."""
    rows, model = pack_rows(prepared.design, split_weights(prepared, prior)), prepared.model
    nodes = count_nodes(model, prepared.y.size)
    return Evidence(rows, np.float64(prior.effect_size), nodes, changes_variance(model))


def solve_one_change(request: Request) -> GridPosterior:
    """The posterior of one change in the normal family."""
    return one_change(log_weights(make_evidence(request.prepared, request.prior), request.y))


@program
def log_weights(evidence: Evidence, y: Array) -> Array:
    """`Evidence.log_weights` for one series."""
    return evidence.sharing(y.size // len(y)).log_weights(y)
