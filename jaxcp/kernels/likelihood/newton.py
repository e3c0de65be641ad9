"""Newton's method with a trust region, for many small problems side by side on the last axis."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import loops

T = TypeVar("T")

_MOST_STEPS = 200
# A search that is left with no room, or no steps, has failed if it still expects to gain this much.
_SMALLEST_RADIUS, _UNFINISHED = 1e-9, 1e-2


class Expansion(NamedTuple):
    """A log likelihood, and its first and second derivatives."""

    value: Float[Array, " lanes"]
    gradient: Float[Array, "size lanes"]
    hessian: Float[Array, "size size lanes"]


class Maximum(NamedTuple):
    """Where each search ended, its value there, and whether that is no maximum."""

    point: Float[Array, "size lanes"]
    value: Float[Array, " lanes"]
    failed: Array


class _Climb(NamedTuple):
    point: Array
    value: Array
    step: Array
    gain: Array  # that which the full step is expected to bring
    radius: Array


def maximise(
    expand: Callable[[Array], Expansion], start: Array, reach: Array, tolerance: Any
) -> Maximum:
    """Climb until less than `tolerance` is left to gain. A first step is at most its `reach`."""
    eps = jnp.finfo(start.dtype).eps

    def rounding(value: Array) -> Array:
        return 8 * eps * jnp.abs(value)

    def unfinished(now: _Climb) -> Array:
        return (now.gain > jnp.maximum(tolerance, rounding(now.value))) & (
            now.radius > _SMALLEST_RADIUS
        )

    def advance(state: tuple[_Climb, Array]) -> tuple[_Climb, Array]:
        now, taken = state
        length = jnp.abs(now.step / reach[:, None]).max(axis=0)
        trial = now.point + now.step * jnp.where(length > now.radius, now.radius / length, 1)[None]
        found, length = expand(trial), jnp.minimum(length, now.radius)
        step = uphill(found.gradient, found.hessian)
        gain = jnp.sum(step * found.gradient, axis=0) / 2
        better = (found.value >= now.value - rounding(now.value)) & jnp.isfinite(found.value + gain)
        moved = _Climb(trial, found.value, step, gain, jnp.maximum(now.radius, 2 * length))
        after = by_lane(better, moved, now._replace(radius=length / 4))
        return by_lane(unfinished(now) | (taken == 0), after, now), taken + 1

    def goes_on(state: tuple[_Climb, Array]) -> Array:
        return (state[1] == 0) | (unfinished(state[0]).any() & (state[1] < _MOST_STEPS))

    endless = jnp.full(start.shape[1:], jnp.inf, start.dtype)
    first = _Climb(start, -endless, 0 * start, endless, jnp.ones_like(endless))
    last = lax.while_loop(goes_on, advance, (first, jnp.int32(0)))[0]
    allowed = jnp.maximum(jnp.maximum(tolerance, _UNFINISHED), rounding(last.value))
    return Maximum(last.point, last.value, ~jnp.isfinite(last.value) | (last.gain > allowed))


def by_lane(chosen: Array, first: T, second: T) -> T:
    """Of two like trees, the `first` in the lanes that are `chosen`."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(chosen, a.shape), a, b), first, second
    )


def uphill(gradient: Array, hessian: Array) -> Float[Array, "size lanes"]:
    """Newton's step; where the surface is not concave, that of one which is.

    This is Gauss-Jordan elimination at unit diagonal, with each pivot raised as Gill and Murray
    raise it. A coordinate that the likelihood does not depend on stays put.
    """
    size, eps = len(gradient), jnp.finfo(gradient.dtype).eps
    index = jnp.arange(size, dtype=jnp.int32)[:, None]
    diagonal = jnp.sum(jnp.where(index[:, None] == index[None], jnp.abs(hessian), 0), axis=1)
    unit = lax.rsqrt(diagonal + (eps * gradient) ** 2 + eps**2)
    system = jnp.concatenate([-hessian * unit[None], gradient[:, None]], axis=1) * unit[:, None]

    def eliminate(j: Array, system: Array) -> Array:
        row, column = loops.row_of(system, j), lax.dynamic_index_in_dim(system, j, 1, False)
        largest = jnp.where(index > j, column**2, 0).max(axis=0)
        pivot = jnp.maximum(jnp.maximum(jnp.abs(loops.row_of(row, j)), largest), 100 * eps)
        row = (row / pivot[None])[None]
        return jnp.where(index[:, None] == j, row, system - column[:, None] * row)

    return loops.repeat(size, eliminate, system)[:, -1] * unit
