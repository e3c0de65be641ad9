"""A series whose regimes are independent, given the parameters that they share."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcp.bayes import partitions
from jaxcp.bayes.regimes import (
    Regimes,
    markov_regimes,
    normal_regimes,
    poisson_regimes,
    rounding_variance,
)
from jaxcp.bayes.rows import Residuals, Rows, make_rows, residuals_of
from jaxcp.bayes.task import Task
from jaxcp.kernels.design import Design
from jaxcp.kernels.pytree import pytree, static


@pytree
class ProductModel:
    """The packed data.

    Every method takes `shared`: φ and a scale, which is the variance of the errors or the centre
    of the prior on Poisson rates. A family ignores what it lacks.
    """

    rows: Rows
    y: Float[Array, "n 1"]
    residuals: Residuals
    rounding: Array
    effect_size: Array
    min_size: Array
    family: str = static()
    variance: bool = static()
    states: int = static()
    max_changes: int = static()

    @property
    def end(self) -> Array:
        """The packed split after the last observation."""
        return self.rows.present.sum()

    def regimes(self, shared: Float[Array, " 2"]) -> Regimes:
        """The running sums."""
        if self.family == "poisson":
            return poisson_regimes(self.rows, self.y, self.effect_size, shared[1])
        if self.family == "markov":
            return markov_regimes(self.rows, self.y, self.states, self.effect_size)
        variance = None if self.variance else shared[1]
        return normal_regimes(
            self.rows, self.residuals.values, self.rounding, shared[0], self.effect_size, variance
        )

    @jax.jit
    def sweep(self, shared: Array, backward: bool, maximise: bool) -> tuple[Array, Array]:
        """`partitions.sweep`; run `backward`, entry (c, r) covers the rows from r on."""
        regimes, end = self.regimes(shared), self.end
        split = jnp.arange(len(self.y))
        mirror = jnp.where(backward & (split > 0) & (split < end), end - split, split)

        def stretch(start: Array, stop: Array) -> Array:
            return regimes.log_evidence(
                jnp.where(backward, end - stop, start), jnp.where(backward, end - start, stop)
            )

        table, totals = partitions.sweep(
            stretch,
            self.rows.log_prior[mirror],
            end,
            self.min_size,
            self.max_changes,
            jnp.asarray(maximise),
        )
        return table[:, mirror], totals

    @jax.jit
    def trace_back(
        self, shared: Array, table: Array, changes: Array, key: Array | None = None
    ) -> Int[Array, " max_changes"]:
        """`partitions.trace_back` through the table of a forward sweep."""
        stretch = self.regimes(shared).log_evidence
        return partitions.trace_back(stretch, table, self.end, self.min_size, changes, key)

    @jax.jit
    def log_joint(self, shared: Array, splits: Int[Array, " max_changes"]) -> Array:
        """ln(prior weight × evidence) of one partition, whose unused splits are `end`."""
        start, stop = self.bounds(splits)
        evidence = self.regimes(shared).log_evidence(start, stop)
        prior = jnp.where(splits < self.end, self.rows.log_prior[splits], 0)
        return jnp.where(start < stop, evidence, 0).sum() + prior.sum()

    def bounds(self, splits: Int[Array, " max_changes"]) -> tuple[Array, Array]:
        """Where each regime starts and stops."""
        return jnp.pad(splits, (1, 0)), jnp.append(splits, self.end)


def make_product_model(task: Task) -> ProductModel:
    """Pack the task's data."""
    kind = task.family, task.variance, len(task.states), task.max_changes
    problem = task.problem
    return _build(
        problem.design, task.weights, task.y, task.prior.effect_size, problem.min_size, kind
    )


@partial(jax.jit, static_argnums=5)
def _build(
    design: Design,
    weights: Array,
    y: Array,
    effect_size: Array,
    min_size: Array,
    kind: tuple[str, bool, int, int],
) -> ProductModel:
    rows = make_rows(design, weights)
    y = rows.pack(y)
    residuals = residuals_of(rows, y)
    rounding = rounding_variance(rows, y, residuals) if kind[1] else jnp.zeros((), y.dtype)
    size = jnp.asarray(effect_size, y.dtype)
    return ProductModel(rows, y, residuals, rounding, size, min_size, *kind)
