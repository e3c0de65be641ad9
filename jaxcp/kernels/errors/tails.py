"""Inner products of the whitened columns that a change adds, for every split at once.

A change at split k adds columns that are `raw` from row k on, and zero before. Whitened by a Kalman
filter, each is the output of a linear system whose state also holds that column's size. Backward
recursions for that system's Gramians give the products of such columns for every k.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.errors.kalman import KalmanFilter
from jaxcp.kernels.numerics.loops import by_platform, row_of, weighted_sum
from jaxcp.kernels.numerics.recursions import state_space


class _System(NamedTuple):
    """One row's. The state x holds the terms, a ring of recent prediction errors, and the sizes.

    The prediction error is v = `error`·x, the innovation is `white`·x, and the next state is
    `keep` x + `feed` v.
    """

    keep: Float[Array, "k lanes"]
    feed: Float[Array, "k lanes"]
    error: Float[Array, "k lanes"]
    white: Float[Array, "k lanes"]


def tail_gram(kalman: KalmanFilter, raw: Float[Array, "n c"]) -> Float[Array, "n c c lanes"]:
    """For each k, the inner products of the whitened columns that are `raw` from row k on."""
    c, system, time = raw.shape[1], _system(kalman, raw), kalman.spacing.time

    def step(gram: Array, t: Array) -> tuple[Array, Array]:
        # The barriers stop XLA from deriving a vector again for each entry of a matrix.
        keep, feed, error, white = lax.optimization_barrier(system(t))
        fed = lax.optimization_barrier(weighted_sum(feed[:-c, None], gram[:-c]))
        half = keep * fed + error * weighted_sum(feed[:-c], fed[:-c])[None] / 2
        half = lax.optimization_barrier(half)
        gram = keep[:, None] * keep[None] * gram + white[:, None] * white[None]
        gram += error[:, None] * half[None] + half[:, None] * error[None]
        return gram, gram[-c:, -c:]

    def at_once() -> Array:
        rows = time.all_rows(system)
        squares = rows.white[:, :, None] * rows.white[:, None]
        return state_space(_transposed(rows), squares, True, covariance=True)[:, -c:, -c:]

    start = _zeros(kalman, c, _size(kalman, c))
    return by_platform(lambda: time.run(step, start, backward=True, small_parts=True)[1], at_once)


def tail_cross(
    kalman: KalmanFilter, raw: Float[Array, "n c"], others: Float[Array, "n r lanes"]
) -> Float[Array, "n c r lanes"]:
    """Likewise their inner products with `others`, which are whitened already."""
    c, system, time = raw.shape[1], _system(kalman, raw), kalman.spacing.time

    def step(cross: Array, t: Array) -> tuple[Array, Array]:
        keep, feed, error, white = (a[:, None] for a in lax.optimization_barrier(system(t)))
        cross = keep * cross + error * weighted_sum(feed[:-c], cross[:-c])[None]
        cross += white * row_of(others, t)[None]
        return cross, cross[-c:]

    def at_once() -> Array:
        rows = time.all_rows(system)
        products = rows.white[:, :, None] * others[:, None]
        return state_space(_transposed(rows), products, backward=True)[:, -c:]

    start = _zeros(kalman, c, others.shape[1])
    return by_platform(lambda: time.run(step, start, backward=True, small_parts=True)[1], at_once)


def _size(kalman: KalmanFilter, columns: int) -> int:
    return len(kalman.noises.phi) + len(kalman.noises.fine) + columns


def _zeros(kalman: KalmanFilter, columns: int, width: int) -> Array:
    shape = _size(kalman, columns), width, kalman.precision.shape[1]
    return jnp.zeros(shape, kalman.precision.dtype)


def _transposed(rows: _System) -> Float[Array, "n k k lanes"]:
    """The transpose of each row's map from one state to the next."""
    unit = jnp.eye(rows.keep.shape[1], dtype=rows.keep.dtype)[None, :, :, None]
    return unit * rows.keep[:, None] + rows.error[:, :, None] * rows.feed[:, None]


def _system(kalman: KalmanFilter, raw: Array) -> Callable[[Array], _System]:
    noises, dtype, scale = kalman.noises, kalman.precision.dtype, kalman.row_scale
    terms, order = len(noises.phi), len(noises.fine)
    slot = jnp.arange(-terms, order + raw.shape[1], dtype=jnp.int32)[:, None]
    in_ring, after = (slot >= 0) & (slot < order), ((0, len(slot) - terms), (0, 0))

    def row(t: Array) -> _System:
        carry, gain, precision = row_of((kalman.carry, kalman.gain, kalman.precision), t)
        weight, run = row_of((kalman.spacing.weight, kalman.spacing.run), t)
        lag = jnp.where(in_ring, (t - 1 - slot) % max(order, 1), -1)
        oldest, carry = in_ring & (lag == order - 1), jnp.pad(carry, after)
        keep = carry + ((slot >= 0) & ~oldest).astype(dtype)
        error = (jnp.pad(row_of(raw, t), (terms + order, 0))[:, None] - carry) * precision[None]
        white = error
        for i, coefficient in enumerate(noises.fine):
            white -= jnp.where((lag == i) & (run > i), weight, 0) * coefficient[None]
        feed = jnp.pad(gain, after) + oldest.astype(dtype)
        return _System(keep, feed, error, white * row_of(scale, t)[None])

    return row
