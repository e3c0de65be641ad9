"""Running sums and maxima over time, which is the first axis."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxcp.kernels.numerics import loops
from jaxcp.kernels.numerics.design import AnyArray
from jaxcp.kernels.numerics.linalg import product
from jaxcp.kernels.numerics.loops import Timeline

_BLOCK = 16


def lagged(values: AnyArray, lag: Any = 1) -> AnyArray:
    """`values` moved down by `lag` rows (up, if negative), with zeros let in."""
    if isinstance(values, np.ndarray):
        moved, n = np.zeros_like(values), len(values)
        moved[max(lag, 0) : max(n + lag, 0)] = values[max(-lag, 0) : max(n - lag, 0)]
        return moved
    zero, rest = jnp.zeros((), values.dtype), values.ndim - 1
    if isinstance(lag, int):
        return lax.pad(values, zero, [(lag, -lag, 0)] + [(0, 0, 0)] * rest)
    source = loops.widen(jnp.arange(len(values), dtype=jnp.int32) - lag, rest)
    return jnp.where((source >= 0) & (source < len(values)), jnp.roll(values, lag, axis=0), zero)


def running_sum(a: AnyArray, time: Timeline | None = None) -> AnyArray:
    """Entry t is the sum of rows 0..t."""
    if isinstance(a, np.ndarray):
        return np.cumsum(a, axis=0)
    return _accumulate(jnp.add, 0.0, lax.cumsum, a, time)


def running_max(a: Array, time: Timeline | None = None) -> Array:
    """Entry t is the maximum of rows 0..t."""
    return _accumulate(jnp.maximum, -jnp.inf, lax.cummax, a, time)


def _accumulate(
    operation: Any, start: float, at_once: Any, a: Array, time: Timeline | None
) -> Array:
    def step(total: Array, t: Array) -> tuple[Array, Array]:
        return (operation(total, loops.row_of(a, t)),) * 2

    rows = time or loops.whole(len(a))
    return loops.by_platform(
        lambda: rows.scan(step, jnp.full(a.shape[1:], start, a.dtype)), lambda: at_once(a)
    )


def sums_from(values: Array) -> Array:
    """Entry t is the sum of rows t, t + 1, ..., by blocks that a matrix product sums.

    It stays beside `running_sum`. The posteriors differentiate it, which a loop makes slow; and
    on a CPU, XLA fuses `cumsum` into what follows, which then runs four times slower.
    """
    n, blocks = len(values), -(-len(values) // _BLOCK)
    series = jnp.pad(values.reshape(n, -1).T, ((0, 0), (0, blocks * _BLOCK - n)))
    series = series.reshape(len(series), blocks, _BLOCK)
    later = lax.cumsum(lagged(series.sum(axis=-1).T, -1), axis=0, reverse=True).T
    triangle = jnp.tri(_BLOCK + 1, _BLOCK, dtype=values.dtype)
    sums = product(jnp.concatenate([series, later[..., None]], axis=-1), triangle)
    return sums.reshape(len(sums), blocks * _BLOCK)[:, :n].T.reshape(values.shape)


def sums_before(terms: Array) -> Array:
    """Entry t, for t = 0..n, sums the rows before t, so a stretch's sum is a difference."""
    return jnp.concatenate([jnp.zeros_like(terms[:1]), running_sum(terms)])
