"""Sums over partitions, when a stretch's evidence is a weighted sum over draws of its parameters.

With C the running sum of each draw's log likelihoods, rows a to b have the evidence
Σ_j w_j exp(C[b, j] - C[a, j]). The sum over a is then itself a running sum for each draw, so one
more change costs rows × draws, and not the square of the rows.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from jaxcp.kernels.numerics import AnyArray, loops, pytree, sums_before

# The least log likelihood of a row. Differences of running sums keep their precision above it.
FLOOR = -1e8
_NOTHING = -1e300  # ln 0, but finite


@pytree
class Stretches:
    """Draws' running `sums` and `log_weights`; and the `log_prior` of each split, from 0 to n."""

    sums: Float[Array, "splits j"]
    log_weights: Float[Array, " j"]
    log_prior: AnyArray
    min_size: AnyArray

    def reversed(self) -> "Stretches":
        """The same with time running backwards."""
        sums = self.sums[-1:] - self.sums[::-1]
        return Stretches(sums, self.log_weights, self.log_prior[::-1], self.min_size)

    def table(self, most: int) -> Float[Array, "most splits"]:
        """Entry (c, s) sums prior × evidence over the rows before s, with c changes among them."""

        def extend(earlier: Array, _: None) -> tuple[Array, Array]:
            top, total = self._sum_over_starts(earlier)
            heights = top + self.sums + self.log_weights[None]
            peak = heights.max(axis=1)
            return (peak + jnp.log(jnp.sum(total * jnp.exp(heights - peak[:, None]), axis=1)),) * 2

        first = logsumexp(self.sums + self.log_weights[None], axis=1)
        if most == 1:
            return first[None]
        return jnp.concatenate([first[None], lax.scan(extend, first, length=most - 1)[1]])

    def between(self, splits: Int[Array, " k"]) -> Float[Array, "k k"]:
        """The log evidence from each of `splits` up to each."""
        sums = self.sums[splits]
        return lax.map(lambda a: logsumexp(sums + (self.log_weights - a)[None], axis=1), sums)

    def draw(self, table: Array, changes: Int[Array, " k"], uniform: Array) -> tuple[Array, Array]:
        """For partitions with so many `changes`: each regime's draw, and its first row.

        `uniform` is (regimes, 2, k). A regime past a partition's last starts at n.
        """
        split = jnp.arange(len(self.sums))

        def back(stop: Array, given: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            level, earlier, levels = given
            top, total = (a[stop] for a in self._sum_over_starts(earlier))
            opened = jnp.where(level > 0, top + jnp.log(total), 0)
            which = _pick(opened + self.sums[stop] + self.log_weights[None], levels[0])
            starts = (earlier + self.log_prior)[None] - self.sums.T[which]
            starts = jnp.where(split[None] <= stop[:, None] - self.min_size, starts, -jnp.inf)
            start = jnp.where(level > 0, _pick(starts, levels[1]), 0)
            start = jnp.where(level <= changes, start, stop)
            return start, (which, start)

        levels = jnp.arange(len(table) + 1), jnp.concatenate([table[:1], table]), uniform
        return lax.scan(back, jnp.full_like(changes, len(split) - 1), levels, reverse=True)[1]

    def _sum_over_starts(self, earlier: Array) -> tuple[Array, Array]:
        """By end, Σ exp(earlier[a] + log_prior[a] - C[a]) over starts a, as total × exp(top)."""
        starts = jnp.maximum(earlier + self.log_prior, _NOTHING)

        def add(state: tuple[Array, Array], t: Array) -> tuple[Any, tuple[Array, Array]]:
            (top, total), at = state, partial(loops.row_of, t=jnp.maximum(t - self.min_size, 0))
            value = at(starts) - at(self.sums)
            ratio = jnp.exp(-jnp.abs(value - top))
            total = jnp.where(value > top, total * ratio + 1, total + ratio)
            state = jnp.maximum(top, value), total
            return state, state

        nothing = jnp.full_like(self.log_weights, _NOTHING), jnp.zeros_like(self.log_weights)
        return loops.whole(len(starts)).scan(add, nothing)


def _pick(logs: Float[Array, "k options"], uniform: Float[Array, " k"]) -> Int[Array, " k"]:
    held = sums_before(jax.nn.softmax(logs).T)
    return jnp.sum(held[1:] < (uniform * held[-1])[None], axis=0)
