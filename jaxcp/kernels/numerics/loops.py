"""Loops over time, in the form that suits the platform.

Arrays have time on the first axis and replicates ("lanes") on the last. A CPU is fastest stepping
through time with one row of lanes in cache; an accelerator wants whole-array operations.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

T = TypeVar("T")


def by_platform(sequential: Callable[[], T], parallel: Callable[[], T]) -> T:
    """Compile `sequential` for a CPU and `parallel` for anything else. The two must agree."""
    return lax.platform_dependent(cpu=sequential, default=parallel)


def row_of(tree: Any, t: Any) -> Any:
    """Row `t` of every array in `tree`."""
    return jax.tree.map(
        lambda a: lax.dynamic_index_in_dim(a, t, keepdims=False, allow_negative_indices=False), tree
    )


def zeros_for(function: Callable[..., T], *args: Any) -> T:
    """Zeros shaped like the result of ``function(*args)``."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(function, *args))


def widen(a: Any, axes: int) -> Any:
    """`a` with trailing axes of length 1, to broadcast against lanes."""
    return a.reshape(a.shape + (1,) * axes)


def weighted_sum(weights: Any, arrays: Any) -> Any:
    """The sum of ``weights[j] * arrays[j]``, unrolled so that it fuses with its neighbours."""
    return sum((weights[j] * arrays[j] for j in range(1, len(arrays))), weights[0] * arrays[0])


def sum_over_time(term: Callable[[Array], T], n: int) -> T:
    """The sum of ``term(t)``, an array or a tuple of them, for t = 0..n-1."""
    times = jnp.arange(n, dtype=jnp.int32)

    def sequential() -> T:
        def step(total: T, t: Array) -> tuple[T, None]:
            return jax.tree.map(jnp.add, total, term(t)), None

        return lax.scan(step, zeros_for(term, jnp.int32(0)), times)[0]

    def parallel() -> T:
        return jax.tree.map(lambda terms: terms.sum(axis=0), jax.vmap(term)(times))

    return by_platform(sequential, parallel)


def map_over_time(row: Callable[[Array], Array], n: int) -> Array:
    """``row(t)`` for t = 0..n-1, stacked."""
    times = jnp.arange(n, dtype=jnp.int32)
    return by_platform(lambda: lax.map(row, times), lambda: jax.vmap(row)(times))


def peak_over_time(value: Callable[[Array], Array], n: int) -> tuple[Array, Array]:
    """The maximum of ``value(t)`` over t = 0..n-1, and the first t that reaches it."""
    lanes = zeros_for(value, jnp.int32(0))
    times = jnp.arange(n, dtype=jnp.int32)

    def sequential() -> tuple[Array, Array]:
        def step(peak: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], None]:
            return higher_peak(peak, value(t), t), None

        return lax.scan(step, no_peak(lanes), times)[0]

    return by_platform(sequential, lambda: peak_of(jax.vmap(value)(times)))


def no_peak(lanes: Array) -> tuple[Array, Array]:
    """The start of a running maximum and its position, shaped like `lanes`."""
    return jnp.full_like(lanes, -jnp.inf), jnp.zeros(lanes.shape, jnp.int32)


def higher_peak(peak: tuple[Array, Array], value: Array, t: Array) -> tuple[Array, Array]:
    """A running maximum and its position, after seeing `value` at `t`."""
    higher = jnp.maximum(peak[0], value)
    return higher, jnp.where(higher > peak[0], t, peak[1])


def peak_of(values: Array) -> tuple[Array, Array]:
    """The maximum over the first axis, and its position."""
    return values.max(axis=0), values.argmax(axis=0).astype(jnp.int32)


def sum_of_squares(e: Float[Array, "n *lanes"]) -> Float[Array, "*lanes"]:
    """The sum over time of e squared."""
    return sum_over_time(lambda t: row_of(e, t) ** 2, len(e))


def map_first(item: Callable[[Array], Array], count: Any, room: int) -> Array:
    """``item(i)`` for i below `count`, then zeros up to `room`; `count` may be traced."""
    item = jax.jit(item)  # so that it is traced once, for its shape and for the loop

    def step(i: Array, out: Array) -> Array:
        return lax.dynamic_update_index_in_dim(out, item(i.astype(jnp.int32)), i, 0)

    empty = zeros_for(item, jnp.int32(0))
    return lax.fori_loop(0, count, step, jnp.broadcast_to(empty, (room, *empty.shape)))
