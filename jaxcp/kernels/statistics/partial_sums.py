"""Statistics of the partial sums S_k of the residuals, over their standard deviation s.

Buishand's Q is max |S_k| / (s √n), his range is (max S_k - min S_k) / (s √n), and his U is the sum
of S_k² / (s² n (n + 1)). Pettitt's K is 2 max |S_k| of ranks, and so a multiple of their Q.

References: Buishand (1982), J. Hydrol. 58, 11-27; Pettitt (1979), Appl. Stat. 28, 126-135.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from jaxcp.kernels.numerics import AnyArray, Peak, Sweep, loops, pytree, static
from jaxcp.kernels.statistics.fmax import FScan
from jaxcp.kernels.statistics.scan import Scan


@pytree
class PartialSumScan(Scan):
    """The `form` "q", "range" or "u", times `unit`. The best split is where |S_k| is largest.

    The curve has the shape of |S_k|, and the statistic for its height.
    """

    reads_rows = True

    level: FScan
    unit: AnyArray
    form: str = static()

    def curve(self, e: Array) -> Array:
        sizes = self._sweep(e).curve()
        top = sizes.max(axis=0)
        height = self.largest(e) / jnp.where(top > 0, top, 1)
        return jnp.where(sizes < 0, -jnp.inf, jnp.maximum(sizes, 0) * height[None])

    def locate(self, e: Array, curve: Array) -> Array:
        # Ranks often tie for the peak, and rounding should not choose among them.
        least = curve.max(axis=0, keepdims=True) * (1 - 1e3 * jnp.finfo(e.dtype).eps)
        return (curve >= least).argmax(axis=0).astype(jnp.int32) + 1

    def peak(self, e: Array) -> Peak:
        (largest, split), sides = self._sweep(e).peak(), self.level.sides
        squares = sides.time.sum_of_squares(e) + jnp.finfo(e.dtype).tiny ** 0.5
        if self.form == "u":
            total = self._sweep(e, jnp.square).total()
            return Peak(self.unit * total / (squares * (sides.count + 1)), split)
        if self.form == "range":
            highs = (self._sweep(e, f).peak().value for f in (jnp.positive, jnp.negative))
            largest = jnp.add(*(jnp.maximum(high, 0) for high in highs))
        return Peak(self.unit * largest / jnp.sqrt(squares), split)

    def inflation(self, ratio: Array, e: Array, around: Array) -> Array:
        before, after = (self.level.sides.time.sum_of_squares(a) for a in (e, around))
        ratio *= jnp.fmax(after / before, jnp.finfo(e.dtype).eps)
        return ratio if self.form == "u" else jnp.sqrt(ratio)

    def remove_change(self, e: Array, split: Array) -> Array:
        return self.level.remove_change(e, split)

    def _sweep(self, e: Array, function: Callable[[Array], Array] = jnp.abs) -> Sweep:
        """A function of S_k. The second half is summed from the end, which gives -S_k."""
        sides = self.level.sides

        def term(t: Array) -> Array:
            column = loops.row_of(self.level.columns, t)[0]
            return jnp.where(t < sides.half, column, -column) * loops.row_of(e, t)

        return Sweep(sides, term, lambda sums, _: function(sums))
