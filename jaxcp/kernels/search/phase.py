"""Phase analysis: merge the weakest runs of one sign until a stopping rule is met.

References: Lyubchich, Lebedeva and Testa (2020), Environmetrics 31, e2591, section 2.2.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float


@jax.tree_util.register_static
@dataclass(frozen=True)
class Phases:
    """A phase's power is the absolute sum of its residuals. `rule` says what `limit` means.

    - "retain": stop before less than this share of the total power would remain.
    - "n_phases": stop at this many phases or fewer.
    - "mean_length": stop once the phases are this long on average.
    """

    rule: str
    limit: float

    def select(self, e: Float[Array, " n"], count: Array) -> Bool[Array, " n"]:
        """Marks the last row of each final phase but the last, in the first `count` rows."""
        n, last = len(e), count.astype(jnp.int32) - 1
        row = jnp.arange(n, dtype=jnp.int32)
        # A zero continues the phase before it.
        signed = jnp.where(e != 0, row, (e != 0).argmax().astype(jnp.int32))
        positive = e[lax.cummax(signed)] > 0
        ends = ((positive != jnp.roll(positive, -1)) & (row < last)) | (row == last)
        running = jnp.cumsum(jnp.abs(e))
        earlier = jnp.pad(lax.cummax(jnp.where(ends, running, 0))[:-1], (1, 0))
        total = running[-1]

        State = tuple[Array, Array, Array]

        def unfinished(state: State) -> Array:
            power, phases, remaining = state
            if self.rule == "retain":
                return (phases > 1) & (remaining - 2 * power.min() >= self.limit * total)
            most = self.limit if self.rule == "n_phases" else count / self.limit
            return phases > jnp.maximum(most, 1)

        def merge(state: State) -> State:
            power, phases, remaining = state
            weakest, live = power.argmin().astype(jnp.int32), power < jnp.inf
            left = jnp.where(live & (row < weakest), row, -1).max()
            right = jnp.where(live & (row > weakest), row, n).min()
            sides = jnp.stack([left >= 0, right < n])
            neighbours = jnp.where(sides, power[jnp.stack([left, right]) % n], 0)
            end = jnp.where(sides[1], right, weakest)
            cleared = jnp.where((row == left) | (row == weakest), jnp.inf, power)
            merged = jnp.where(row == end, neighbours.sum() - power[weakest], cleared)
            return merged, phases - sides.sum(dtype=e.dtype), remaining - 2 * power[weakest]

        start = (jnp.where(ends, running - earlier, jnp.inf), ends.sum(dtype=e.dtype), total)
        return (lax.while_loop(unfinished, merge, start)[0] < jnp.inf) & (row < last)
