"""Loops over time, in the form that suits the platform.

Arrays have time on the first axis and replicates ("lanes") on the last. A CPU is fastest stepping
through time with one row of lanes in cache; an accelerator wants whole-array operations.
"""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.numerics.trees import pytree, static

T = TypeVar("T")

# The runtime names the platform while it traces. Under a user's own `jit` it is unknown.
PLATFORM: ContextVar[str | None] = ContextVar("platform", default=None)
# It may also give a way to compile a loop's step as one routine; see `Timeline.run`.
AS_ROUTINE: ContextVar[Callable[..., Any] | None] = ContextVar("as_routine", default=None)


def by_platform(sequential: Callable[[], T], parallel: Callable[[], T]) -> T:
    """Compile `sequential` for a CPU and `parallel` for anything else. The two must agree."""
    if PLATFORM.get() is None:
        return lax.platform_dependent(cpu=sequential, default=parallel)
    return sequential() if PLATFORM.get() == "cpu" else parallel()


def either(chosen: Array, first: Callable[[], T], second: Callable[[], T]) -> T:
    """Like `lax.cond`. An accelerator works out both, since to branch it must wait for the host."""
    return by_platform(
        lambda: lax.cond(chosen, first, second), lambda: _select(chosen, first(), second())
    )


def _select(chosen: Array, first: T, second: T) -> T:
    return jax.tree.map(partial(jnp.where, chosen), first, second)


@pytree
class Timeline:
    """The first `length` rows of arrays that have `size`. The rest are padding, and count as gaps.

    Only `size` is compiled in. A CPU's loops stop at `length`. An accelerator's run on, since it
    waits for the host at each step of a loop whose count is data.
    """

    length: Any
    size: int = static()

    def plus(self, rows: int) -> "Timeline":
        """This timeline with more rows."""
        return Timeline(self.length + rows, self.size + rows)

    def first(self, rows: Array) -> "Timeline":
        """Just the first `rows`, unless the length is fixed: then loops can be differentiated."""
        return Timeline(rows, self.size) if isinstance(self.length, jax.core.Tracer) else self

    def scan(self, step: Callable[[Any, Array], tuple[Any, T]], state: Any, fill: float = 0) -> T:
        """The rows of `run`."""
        return self.run(step, state, fill)[1]

    def run(
        self,
        step: Callable[[Any, Array], tuple[Any, T]],
        state: Any,
        fill: float = 0,
        backward: bool = False,
        small_parts: bool = False,
    ) -> tuple[Any, T]:
        """Like `lax.scan` over ``step(state, t)``: the last state, and rows padded with `fill`.

        Say `small_parts` if a step is dozens of tiny operations, which cost less than their calls.
        """
        step = jax.jit(step, inline=True)  # so that it is traced once, for its shape and its loop
        shapes = jax.eval_shape(step, state, jnp.int32(0))[1]

        def store(t: Array, carried: tuple[Any, T]) -> tuple[Any, T]:
            t = (self.length - 1 - t).astype(t.dtype) if backward else t
            state, rows = step(carried[0], t)
            return state, jax.tree.map(lambda a, row: with_row(a, t, row), carried[1], rows)

        def to_length() -> tuple[Any, T]:
            empty = jax.tree.map(lambda a: jnp.full((self.size, *a.shape), fill, a.dtype), shapes)
            as_routine = AS_ROUTINE.get() if small_parts else None
            return repeat(self.length, as_routine(store) if as_routine else store, (state, empty))

        def unless_padding(state: Any, t: Array) -> tuple[Any, T]:
            blank = jax.tree.map(lambda a: jnp.full(a.shape, fill, a.dtype), shapes)
            return _select(t < self.length, step(state, t), (state, blank))

        def to_size() -> tuple[Any, T]:
            rows = jnp.arange(self.size, dtype=jnp.int32)
            return lax.scan(unless_padding, state, rows, reverse=backward)

        is_data = isinstance(self.length, jax.core.Tracer)
        return by_platform(to_length, to_size) if is_data else to_length()

    def padded(self, rows: Array, fill: float = 0) -> Array:
        """`rows` with `fill` in the padding, as `run` leaves them."""
        real = widen(jnp.arange(self.size, dtype=jnp.int32) < self.length, rows.ndim - 1)
        return jnp.where(real, rows, fill)

    def update(self, wanted: Array, row: Callable[[Array, Array], Array], a: Array) -> Array:
        """`a` with each row t replaced by ``row(t, a[t])``, if that is `wanted` at all."""

        def in_place(t: Array, a: Array) -> Array:
            return with_row(a, t, row(t, row_of(a, t)))

        return by_platform(
            lambda: repeat(jnp.where(wanted, self.length, 0), in_place, a),
            lambda: jnp.where(wanted, self.all_rows(lambda t: row(t, row_of(a, t))), a),
        )

    def map(self, row: Callable[[Array], Array], fill: float = 0) -> Array:
        """``row(t)`` for each t, stacked. It should be `fill` at gaps, as it is in padding."""
        sequential = partial(self.scan, lambda _, t: (None, row(t)), None, fill)
        return by_platform(sequential, lambda: self.all_rows(row))

    def sum(self, term: Callable[[Array], T]) -> T:
        """The sum of ``term(t)``, an array or a tuple of them that is zero at gaps."""
        term = jax.jit(term, inline=True)

        def add(t: Array, total: T) -> T:
            return jax.tree.map(jnp.add, total, term(t))

        return by_platform(
            lambda: repeat(self.length, add, zeros_for(term, jnp.int32(0))),
            lambda: jax.tree.map(lambda terms: terms.sum(axis=0), self.all_rows(term)),
        )

    def sum_of_squares(self, e: Float[Array, "n *lanes"]) -> Float[Array, "*lanes"]:
        """The sum over time of e squared."""
        return self.sum(lambda t: row_of(e, t) ** 2)

    def peak(self, value: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The maximum of ``value(t)``, which is -inf at gaps, and the first t that reaches it."""

        def sequential() -> tuple[Array, Array]:
            start = no_peak(zeros_for(value, jnp.int32(0)))
            return repeat(self.length, lambda t, peak: higher_peak(peak, value(t), t), start)

        return by_platform(sequential, lambda: peak_of(self.all_rows(value)))

    def all_rows(self, row: Callable[[Array], T]) -> T:
        """``row(t)`` for every t at once, padding included."""
        return jax.vmap(row)(jnp.arange(self.size, dtype=jnp.int32))


@dataclass(frozen=True)
class Unstored:
    """An array that only `row_of` can read, since each `row` is worked out when it is wanted."""

    row: Callable[[Array], Array]
    shape: tuple[int, ...]
    dtype: Any

    @property
    def ndim(self) -> int:
        """The number of its axes."""
        return len(self.shape)


def whole(size: int) -> Timeline:
    """The timeline of arrays with no padding."""
    return Timeline(np.int32(size), size)


def repeat(count: Any, step: Callable[[Array, T], T], state: T) -> T:
    """`state` after ``step(t, state)`` for t = 0..`count` - 1."""
    stop = count.astype(np.int32) if hasattr(count, "astype") else np.int32(count)
    return lax.fori_loop(np.int32(0), stop, lambda t, now: step(t.astype(np.int32), now), state)


def with_row(a: Array, t: Any, row: Array) -> Array:
    """`a` with its row `t` replaced."""
    return lax.dynamic_update_index_in_dim(a, row, t, 0, allow_negative_indices=False)


def row_of(tree: Any, t: Any) -> Any:
    """Row `t` of every array in `tree`."""
    row = partial(lax.dynamic_index_in_dim, index=t, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda a: a.row(t) if isinstance(a, Unstored) else row(a), tree)


def zeros_for(function: Callable[..., T], *args: Any) -> T:
    """Zeros shaped like the result of ``function(*args)``."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(function, *args))


def widen(a: Any, axes: int) -> Any:
    """`a` with trailing axes of length 1, to broadcast against lanes."""
    return a.reshape(a.shape + (1,) * axes)


def weighted_sum(weights: Any, arrays: Any) -> Any:
    """The sum of ``weights[j] * arrays[j]``, unrolled so that it fuses with its neighbours."""
    return sum((weights[j] * arrays[j] for j in range(1, len(arrays))), weights[0] * arrays[0])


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
