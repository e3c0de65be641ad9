"""A series whose regimes are independent, given the parameters that they share."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcp.bayes.exact import partitions
from jaxcp.bayes.exact.conjugate import (
    ConjugateRegimes,
    markov_regimes,
    normal_regimes,
    poisson_regimes,
)
from jaxcp.bayes.packed import PackedSeries
from jaxcp.bayes.request import Request
from jaxcp.kernels.numerics.design import AnyArray
from jaxcp.kernels.numerics.pytree import pytree, static
from jaxcp.runtime.programs import program


@pytree
class ProductModel:
    """The packed data.

    Every method takes `shared`: φ and a scale, which is the variance of the errors or the centre
    of the prior on Poisson rates. A family ignores what it lacks.
    """

    data: PackedSeries
    effect_size: AnyArray
    min_size: AnyArray
    family: str = static()
    variance: bool = static()
    states: int = static()
    max_changes: int = static()

    @property
    def end(self) -> Array:
        """The packed split after the last observation."""
        return self.data.rows.present.sum()

    def regimes(self, shared: Float[Array, " 2"]) -> ConjugateRegimes:
        """The running sums."""
        if self.family == "poisson":
            return poisson_regimes(self.data, self.effect_size, shared[1])
        if self.family == "markov":
            return markov_regimes(self.data.rows, self.data.y, self.states, self.effect_size)
        variance = None if self.variance else shared[1]
        return normal_regimes(self.data, shared[0], self.effect_size, variance)

    @program
    def fill_table(self, shared: Array, backward: bool, maximise: bool) -> tuple[Array, Array]:
        """`partitions.fill_table`; run `backward`, entry (c, r) covers the rows from r on."""
        regimes, end = self.regimes(shared), self.end
        split = jnp.arange(len(self.data.y))
        mirror = jnp.where(backward & (split > 0) & (split < end), end - split, split)

        def stretch(start: Array, stop: Array) -> Array:
            return regimes.log_evidence(
                jnp.where(backward, end - stop, start), jnp.where(backward, end - start, stop)
            )

        table, totals = partitions.fill_table(
            stretch,
            self.data.rows.log_prior[mirror],
            end,
            self.min_size,
            self.max_changes,
            jnp.asarray(maximise),
        )
        return table[:, mirror], totals

    @program
    def trace_back(
        self, shared: Array, table: Array, changes: Array, key: Array | None = None
    ) -> Int[Array, " max_changes"]:
        """`partitions.trace_back` through the table of a forward pass."""
        stretch = self.regimes(shared).log_evidence
        return partitions.trace_back(stretch, table, self.end, self.min_size, changes, key)

    @program
    def log_joint(self, shared: Array, splits: Int[Array, " max_changes"]) -> Array:
        """ln(prior weight × evidence) of one partition, whose unused splits are `end`."""
        start, stop = self.bounds(splits)
        evidence = self.regimes(shared).log_evidence(start, stop)
        prior = jnp.where(splits < self.end, self.data.rows.log_prior[splits], 0)
        return jnp.where(start < stop, evidence, 0).sum() + prior.sum()

    def bounds(self, splits: Int[Array, " max_changes"]) -> tuple[Array, Array]:
        """Where each regime starts and stops."""
        return jnp.pad(splits, (1, 0)), jnp.append(splits, self.end)


def make_product_model(request: Request) -> ProductModel:
    """The model of a request."""
    size, least = np.float64(request.prior.effect_size), np.int64(request.prepared.min_size)
    kind = request.family, request.variance, len(request.states), request.max_changes
    return ProductModel(request.packed(), size, least, *kind)
