"""Running sums and maxima over time, which is the first axis."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxcp.kernels.numerics import loops
from jaxcp.kernels.numerics.design import AnyArray
from jaxcp.kernels.numerics.loops import Timeline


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


def sums_from(a: AnyArray) -> AnyArray:
    """Entry t is the sum of rows t, t + 1, ..."""
    return running_sum(a[::-1])[::-1]


def sums_before(terms: Array) -> Array:
    """Entry t, for t = 0..n, sums the rows before t, so a stretch's sum is a difference."""
    return jnp.concatenate([jnp.zeros_like(terms[:1]), running_sum(terms)])
