"""Alternating conditional expectations of a series on time, and a rule to read changes off it.

With time as the only predictor and the response left as it is, ACE is one smoothing step.

References: Lyubchich, Lebedeva and Testa (2020), Environmetrics 31, e2591, section 2.2.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float


@jax.tree_util.register_static
@dataclass(frozen=True)
class Smooth:
    """A triangular-kernel smooth whose window covers the share `span` of the series.

    The candidates are the `count` places where it is steepest, each at least half a window from
    those picked before it. Its slope is the difference between the means of the half-windows on
    either side, so it peaks at a step.
    """

    span: float
    count: int

    def smooth(self, e: Float[Array, " n"], count: Array) -> Float[Array, " n"]:
        """The smooth of the first `count` rows."""
        row, reach = jnp.arange(len(e), dtype=jnp.int32), self._reach(count)
        weight = (row < count.astype(jnp.int32)).astype(e.dtype)

        def triangle(a: Array) -> Array:
            twice = jnp.pad(jnp.cumsum(jnp.cumsum(jnp.pad(a, (0, len(a))))), (1, 0))
            return twice[row + reach] - 2 * twice[row] + twice[jnp.maximum(row - reach, 0)]

        return triangle(e * weight) / jnp.maximum(triangle(weight), 1)

    def select(self, e: Float[Array, " n"], count: Array) -> Bool[Array, " n"]:
        """Marks the last row before each candidate, in the first `count` rows."""
        row, reach = jnp.arange(len(e), dtype=jnp.int32), self._reach(count)
        slope = jnp.abs(jnp.diff(self.smooth(e, count), append=0.0))

        def pick(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            slope, marks = state
            best = slope.argmax().astype(jnp.int32)
            marks |= (row == best) & (slope[best] > 0)
            return jnp.where(jnp.abs(row - best) < reach, 0, slope), marks

        start = jnp.where(row < count.astype(jnp.int32) - 1, slope, 0), jnp.zeros(len(e), bool)
        return lax.fori_loop(0, self.count, pick, start)[1]

    def _reach(self, count: Array) -> Array:
        return jnp.maximum(jnp.round(self.span * count / 2), 2).astype(jnp.int32)
