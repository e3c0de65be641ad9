"""The F statistic for one more column in the regression, which involves no search."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxcp.kernels.numerics import AnyArray, Timeline, pytree
from jaxcp.kernels.numerics.loops import row_of
from jaxcp.kernels.statistics.scan import Scan


@pytree
class AddedColumn(Scan):
    """`column` has length 1 and is orthogonal to the regression. The curve has just one point."""

    column: AnyArray
    time: Timeline

    def curve(self, e: Array) -> Array:
        drop, total = self._coefficient(e) ** 2, self.time.sum_of_squares(e)
        return (drop / jnp.maximum(total - drop, jnp.finfo(e.dtype).eps * total))[None]

    def remove_change(self, e: Array, split: Array) -> Array:
        coefficient = self._coefficient(e)
        return self.time.map(lambda t: row_of(e, t) - row_of(self.column, t) * coefficient)

    def _coefficient(self, e: Array) -> Array:
        return self.time.sum(lambda t: row_of(self.column, t) * row_of(e, t))
