"""Sums and maxima over all partitions by dynamic programming: quadratic time, linear memory.

The recursions take the evidence of a stretch of rows, and know no model.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

# (start, stop) -> the log evidence of rows start..stop - 1 as one regime.
Stretch = Callable[[Array, Array], Array]


def fill_table(
    stretch: Stretch,
    log_prior: Float[Array, " n"],
    end: Array,
    min_size: Array,
    max_changes: int,
    maximise: Array,
) -> tuple[Float[Array, "max_changes n"], Float[Array, " max_changes"]]:
    """Sum, or `maximise`, prior weight × evidence over the partitions of rows 0..end - 1.

    Returns a table whose entry (c, r) covers the rows before r, with c changes among them and
    one more at r, and the totals over all rows for 1, 2, ... changes.
    """
    split = jnp.arange(len(log_prior))

    def close(table: Array, stop: Array) -> Array:
        scores = _extended(stretch, table, stop, min_size)
        top = scores.max(axis=1)
        rest = jnp.exp(scores - jnp.where(top > -jnp.inf, top, 0)[:, None]).sum(axis=1)
        return jnp.where(maximise, top, top + jnp.log(rest))

    def fill(stop: Array, table: Array) -> Array:
        return table.at[1:, stop].set(close(table[:-1], stop) + log_prior[stop])

    first = stretch(jnp.zeros_like(split), split) + log_prior
    table = jnp.full((max_changes, len(split)), -jnp.inf, log_prior.dtype)
    table = table.at[0].set(jnp.where(log_prior > -jnp.inf, first, -jnp.inf))
    if max_changes > 1:
        table = lax.fori_loop(jnp.ones_like(end), end, fill, table)
    return table, close(table, end)


def trace_back(
    stretch: Stretch,
    table: Float[Array, "max_changes n"],
    end: Array,
    min_size: Array,
    changes: Array,
    key: Array | None = None,
) -> Int[Array, " max_changes"]:
    """The best splits from a table of maxima, or with a `key` a draw from a table of sums.

    The splits past the first `changes` are `end`.
    """

    def step(stop: Array, level: Array) -> tuple[Array, Array]:
        scores = _extended(stretch, table[level][None], stop, min_size)[0]
        if key is not None:
            scores += jax.random.gumbel(jax.random.fold_in(key, level), scores.shape, scores.dtype)
        start = jnp.where(level < changes, jnp.argmax(scores), stop).astype(stop.dtype)
        return start, start

    return lax.scan(step, end, jnp.arange(len(table)), reverse=True)[1]


def log_partition_weights(log_prior: np.ndarray, min_size: int, max_changes: int) -> np.ndarray:
    """The total prior weight of the partitions with 1, 2, ... changes."""
    totals, ending = [], log_prior
    for _ in range(max_changes):
        running = np.logaddexp.accumulate(ending)
        totals.append(running[-1])
        ending = log_prior + np.concatenate([np.full(min_size, -np.inf), running[:-min_size]])
    return np.array(totals)


def _extended(stretch: Stretch, table: Array, stop: Array, min_size: Array) -> Array:
    """The table's partitions, each with a last regime that runs up to `stop`."""
    start = jnp.arange(table.shape[1])
    last = stretch(start, jnp.asarray(stop)[None])
    return table + jnp.where(stop - start >= min_size, last, -jnp.inf)[None]
