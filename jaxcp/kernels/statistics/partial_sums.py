"""Statistics of the partial sums S_k of the residuals, over their standard deviation s.

Buishand's Q is max |S_k| / (s √n), his range is (max S_k - min S_k) / (s √n), and his U is the sum
of S_k² / (s² n (n + 1)). Pettitt's K is 2 max |S_k| of ranks, and so a multiple of their Q.

References: Buishand (1982), J. Hydrol. 58, 11-27; Pettitt (1979), Appl. Stat. 28, 126-135.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import loops
from jaxcp.kernels.numerics.design import AnyArray
from jaxcp.kernels.numerics.pytree import pytree, static
from jaxcp.kernels.numerics.sweep import Peak, Sweep
from jaxcp.kernels.statistics.fmax import FScan
from jaxcp.kernels.statistics.scan import Scan


@pytree
class PartialSumScan(Scan):
    """The `form` "q", "range" or "u", times `unit`. The best split is where |S_k| is largest.

    The curve has the shape of |S_k|, and the statistic for its height.
    """

    level: FScan
    unit: AnyArray
    form: str = static()

    def curve(self, e: Array) -> Array:
        sizes = self._sweep(e).curve()
        top = sizes.max(axis=0)
        height = self.largest(e) / jnp.where(top > 0, top, 1)
        return jnp.where(sizes < 0, -jnp.inf, sizes * height[None])

    def locate(self, e: Array, curve: Array) -> Array:
        # Ranks often tie for the peak, and rounding should not choose among them.
        least = curve.max(axis=0, keepdims=True) * (1 - 1e3 * jnp.finfo(e.dtype).eps)
        return (curve >= least).argmax(axis=0).astype(jnp.int32) + 1

    def peak(self, e: Array) -> Peak:
        (largest, split), sides = self._sweep(e).peak(), self.level.sides
        squares = sides.time.sum_of_squares(e) + jnp.finfo(e.dtype).tiny ** 0.5
        if self.form == "u":
            return Peak(self.unit * self._summaries(e)[0] / (squares * (sides.count + 1)), split)
        if self.form == "range":
            largest = jnp.add(*self._summaries(e)[1:])
        return Peak(self.unit * largest / jnp.sqrt(squares), split)

    def inflation(self, ratio: Array, e: Array, around: Array) -> Array:
        before, after = (self.level.sides.time.sum_of_squares(a) for a in (e, around))
        ratio *= jnp.fmax(after / before, jnp.finfo(e.dtype).eps)
        return ratio if self.form == "u" else jnp.sqrt(ratio)

    def remove_change(self, e: Array, split: Array) -> Array:
        return self.level.remove_change(e, split)

    def _sweep(self, e: Array) -> Sweep:
        def term(t: Array) -> Array:
            return loops.row_of(self.level.columns, t)[0] * loops.row_of(e, t)

        return Sweep(self.level.sides, term, lambda sums, _: jnp.abs(sums))

    def _summaries(self, e: Array) -> tuple[Float[Array, "*lanes"], ...]:
        """The sum of S_k², and the largest S_k and -S_k, over the admissible splits."""
        half = self.level.sides.half
        signed = self._sweep(e)._replace(value=lambda sums, t: jnp.where(t < half, sums, -sums))
        curve, time = signed.curve(), self.level.sides.time.plus(-1)

        def sums(t: Array) -> Array:
            value = loops.row_of(curve, t)
            return jnp.where(value > -jnp.inf, value, 0)

        highs = (time.peak(lambda t, sign=sign: sign * sums(t))[0] for sign in (1, -1))  # type: ignore[misc]
        return time.sum(lambda t: sums(t) ** 2), *(jnp.maximum(a, 0) for a in highs)
