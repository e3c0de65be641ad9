"""The exact evidence for one change in a normal model, as a pytree that maps over many series."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcp.bayes.exact.grid import MOST_NODES, WINDOW, Grid, whole_grid
from jaxcp.bayes.exact.mean_change import make_mean_change
from jaxcp.bayes.exact.noises import NoisesEvidence
from jaxcp.bayes.exact.variance_change import make_variance_change
from jaxcp.bayes.grid_posterior import GridPosterior, one_change
from jaxcp.bayes.prior import Prior, has_default_noise, split_weights
from jaxcp.bayes.request import Request, check_variance_change
from jaxcp.data.model import Model, changes_variance, refuse_censored
from jaxcp.data.prepared import PreparedSeries
from jaxcp.kernels.numerics import AnyArray, loops, pytree, static
from jaxcp.kernels.packed import PackedRows, PackedSeries, pack_rows, pack_series
from jaxcp.noise.weighing import by_kind, weigh_noises
from jaxcp.runtime import pad_design, pad_rows, program

EXACT_ERRORS = ("auto", "iid", "ar", (1, 0))

# φ -> the log marginal likelihood of no change, and of each width of the prior and packed split.
Marginals = Callable[[Array], tuple[Array, Float[Array, "widths n"]]]


@pytree
class Evidence:
    """One design of `length` rows under one prior. Of a `long` grid only a window is visited.

    The number of `nodes` that are summed is usually data, so that one program serves any length.
    """

    rows: PackedRows
    effect_size: AnyArray
    length: AnyArray
    grid: Grid
    long: bool = static()
    variance: bool = static()
    nodes: int | None = static(default=None)

    def with_fixed_nodes(self) -> "Evidence":
        """With that number compiled in, so that JAX can differentiate the sum."""
        return replace(self, nodes=WINDOW if self.long else int(self.grid.count))

    @program
    def log_weights(self, y: Array) -> Float[Array, " n-1"]:
        """ln(prior probability × Bayes factor against no change) at each grid split.

        The result is -inf where a split is not admissible, and its logsumexp is the log Bayes
        factor. `y` has shape (n,), or (n, d) for d responses.
        """
        marginals = self.marginals(pack_series(self.rows, y, self.variance))
        null, change = self._integrate(marginals, self.quadrature(marginals, change=True))
        if self.long:
            null, _ = self._integrate(marginals, self.quadrature(marginals, change=False))
        return self.rows.unpack_splits(self._with_prior(change - null))

    def marginals(self, data: PackedSeries) -> Marginals:
        """The marginal likelihoods of a series as a function of φ."""
        rows, effect_size, e = self.rows, self.effect_size, data.residuals

        def of_the_mean(phi: Array) -> tuple[Array, Array]:
            change = _stored(lambda: make_mean_change(rows, phi, effect_size, e.shape[1]), phi)
            return _stored(lambda: change.log_marginals(e), phi)

        def of_the_variance(phi: Array) -> tuple[Array, Array]:
            change = _stored(lambda: make_variance_change(data, phi, effect_size), phi)
            return change.log_marginals()

        return of_the_variance if self.variance else of_the_mean

    def quadrature(self, marginals: Marginals, change: bool) -> Grid:
        """The values of φ to integrate over, with or without a change."""
        if not self.long:
            return self.grid

        def height(phi: Array) -> Array:
            null, table = marginals(phi)
            return jnp.max(self._with_prior(table.max(axis=0))) if change else null

        neighbours = jnp.maximum((self.rows.gap == 1).sum(dtype=self.length.dtype), 1)
        sparsity = self.length / neighbours
        return self.grid.around_peak(lambda phi: lax.stop_gradient(height(phi)), sparsity)

    def _integrate(self, marginals: Marginals, grid: Grid) -> tuple[Array, Array]:
        """The log marginal likelihood of no change and of each split, summed a node at a time."""

        def add(i: Array, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (null, top, total), (phi, log_weight) = carried, grid.node(i)
            unchanged, table = (a + log_weight for a in marginals(phi))
            higher = reduce(jnp.maximum, table, top)
            total = sum((jnp.exp(width - higher) for width in table), total * jnp.exp(top - higher))
            return jnp.logaddexp(null, unchanged), higher, total

        lowest = jnp.full_like(self.rows.log_prior, jnp.finfo(grid.size.dtype).min)
        start = lowest[0], lowest, jnp.zeros_like(lowest)
        null, top, total = loops.repeat(self.nodes or grid.count, add, start)
        return null, top + jnp.log(total)

    def _with_prior(self, values: Array) -> Array:
        log_prior = self.rows.log_prior
        return jnp.where(log_prior > -jnp.inf, values + log_prior, -jnp.inf)


AnyEvidence = Evidence | NoisesEvidence


def _stored(compute: Callable[[], Any], phi: Array) -> Any:
    """``compute()`` in a branch that is always taken, or XLA would repeat it at each use."""
    compute = jax.jit(compute, inline=True)
    stored = partial(lax.cond, phi < 2, compute, partial(loops.zeros_for, compute))
    return loops.by_platform(stored, compute)


def check_exact(model: Model) -> None:
    """Refuse a model with no exact form."""
    refuse_censored(model, "an exact posterior")
    if model.errors not in EXACT_ERRORS:
        raise ValueError(
            f"errors={model.errors} has no exact posterior; 'auto', 'iid', 'ar' and (1, 0) have one"
        )
    check_variance_change(model, 1)


def make_evidence(rows: Any, model: Model, prior: Prior, shape: tuple[int, ...]) -> AnyEvidence:
    """The evidence for series of this `shape` before padding. `rows` may be filled in later."""
    check_exact(model)
    if has_default_noise(model, prior):
        return NoisesEvidence(rows, np.float64(1) * prior.effect_size, changes_variance(model))
    grid = whole_grid(math.prod(shape), model, prior)
    numbers = np.float64(1) * prior.effect_size, np.float64(shape[0]), grid
    return Evidence(rows, *numbers, bool(grid.size > MOST_NODES), changes_variance(model))


def series_evidence(prepared: PreparedSeries, prior: Prior, **packing: int) -> AnyEvidence:
    """The evidence for a series, padded, and for any other with its design; see `pack_rows`."""
    design = pad_design(prepared.design)
    weights = split_weights(prepared.design, prepared.sample.axis, prior)
    rows = pack_rows(design, pad_rows(weights, len(design.admissible)), **packing)
    return make_evidence(rows, prepared.model, prior, prepared.y.shape)


def solve_one_change(request: Request) -> GridPosterior:
    """The posterior of one change in the normal family."""
    evidence, y = series_evidence(request.prepared, request.prior), pad_rows(request.y)
    if isinstance(evidence, Evidence):
        return one_change(evidence.log_weights(y)[: len(request.y) - 1])
    found = weigh_noises(evidence.change(y))
    noise = by_kind(found.probabilities(math.log(request.prior.odds)))
    return one_change(evidence.by_split(found)[: len(request.y) - 1], noise=noise)
