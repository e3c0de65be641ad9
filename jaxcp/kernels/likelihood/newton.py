"""Newton's method with a trust region, for many small problems side by side on the last axis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import loops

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


class _Search(NamedTuple):
    point: Array
    value: Array
    step: Array
    gain: Array  # that which the full step is expected to bring
    radius: Array
    taken: Array


def maximise(
    expand: Callable[[Array], Expansion], start: Array, reach: Array, tolerance: Any
) -> Maximum:
    """Climb until less than `tolerance` is left to gain. A first step is at most its `reach`."""
    eps = jnp.finfo(start.dtype).eps

    def rounding(value: Array) -> Array:
        return 8 * eps * jnp.abs(value)

    def unfinished(now: _Search) -> Array:
        return (now.gain > jnp.maximum(tolerance, rounding(now.value))) & (
            now.radius > _SMALLEST_RADIUS
        )

    def advance(now: _Search) -> _Search:
        length = jnp.abs(now.step / reach[:, None]).max(axis=0)
        trial = now.point + now.step * jnp.where(length > now.radius, now.radius / length, 1)[None]
        found, first = expand(trial), now.taken == 0
        step = uphill(found.gradient, found.hessian)
        gain, length = jnp.sum(step * found.gradient, axis=0) / 2, jnp.minimum(length, now.radius)
        better = (found.value >= now.value - rounding(now.value)) & jnp.isfinite(found.value + gain)
        moved = now._replace(point=trial, value=found.value, step=step, gain=gain)
        moved = moved._replace(radius=jnp.maximum(now.radius, 2 * length))
        chosen = jax.tree.map(lambda a, b: _where(better, a, b), moved[:-1], now[:-1])
        after = _Search(*chosen, now.taken + 1)
        after = after._replace(radius=jnp.where(better, after.radius, length / 4))
        going = unfinished(now) | first
        return _Search(
            *(_where(going, a, b) for a, b in zip(after[:-1], now[:-1], strict=True)), after.taken
        )

    def goes_on(now: _Search) -> Array:
        return (now.taken == 0) | (unfinished(now).any() & (now.taken < _MOST_STEPS))

    endless = jnp.full(start.shape[1:], jnp.inf, start.dtype)
    first = _Search(start, -endless, 0 * start, endless, jnp.ones_like(endless), jnp.int32(0))
    last = lax.while_loop(goes_on, advance, first)
    allowed = jnp.maximum(jnp.maximum(tolerance, _UNFINISHED), rounding(last.value))
    return Maximum(last.point, last.value, ~jnp.isfinite(last.value) | (last.gain > allowed))


def _where(chosen: Array, a: Array, b: Array) -> Array:
    return jnp.where(chosen[(None,) * (a.ndim - 1)], a, b)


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
