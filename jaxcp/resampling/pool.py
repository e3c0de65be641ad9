"""The observed values of a series, grouped by season, to draw replicates from."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import AnyArray, Design, Timeline, loops, pytree, sums_before
from jaxcp.kernels.numerics.loops import row_of
from jaxcp.resampling.streams import Streams

# A season with fewer observations than this borrows from the whole series. It is half the
# size of a usual pool, and so a guard for records whose gaps fall in one season.
_LEAST_IN_SEASON = 4


@pytree
class Pool:
    """Where each row draws from.

    Attributes
    ----------
    order : (n,) int array
        The observed rows, season by season, then the gaps.
    first : (n,) int array
        Where the season of each entry of `order` begins in it.
    start, size : (n + 1,) arrays
        The stretch of `order` to draw from: all observations, and then each row's own.
    count : float
        The number of observations.
    """

    order: AnyArray
    first: AnyArray
    start: AnyArray
    size: AnyArray
    count: AnyArray
    time: Timeline

    def resample(
        self, values: Float[Array, "n *d"], streams: Streams, extra: int = 0
    ) -> Float[Array, "rows *d lanes"]:
        """Draw whole rows with replacement, after `extra` rows drawn from every season."""
        ordered, time = values[self.order], self.time.plus(extra)

        def index(t: Array) -> Array:
            start, size = row_of((self.start, self.size), jnp.maximum(t + 1 - extra, 0))
            return start + streams.below(t, size)

        return time.map(lambda t: take(ordered, index(t)))

    def mean_square(self, values: Float[Array, "n *d"], extra: int) -> Float[Array, "rows *d"]:
        """The mean square of what `resample` draws in each row."""
        start, size = (jnp.pad(a, (extra - 1, 0), mode="edge") for a in (self.start, self.size))
        running = sums_before(values[self.order] ** 2)
        total = running[start + size.astype(start.dtype)] - running[start]
        return total / loops.widen(size, values.ndim - 1)

    def permute(self, values: Float[Array, "n *d"], streams: Streams) -> Array:
        """Shuffle the observed rows within each season (inside-out Fisher-Yates)."""
        n, lanes = len(values), jnp.arange(len(streams.first))

        def partner_of(i: Array) -> Array:
            first = row_of(self.first, i)
            return first + streams.below(i, (i - first + 1).astype(self.count.dtype))

        def lane_by_lane(i: Array, shuffled: Array) -> Array:
            partner = partner_of(i)

            def place(lane: Array, rows: Array) -> Array:
                where = row_of(partner, lane), lane
                row = i[None, None]
                return lax.dynamic_update_slice(rows, row, where, allow_negative_indices=False)

            shuffled = loops.with_row(shuffled, i, shuffled[partner, lanes])
            return loops.repeat(len(lanes), place, shuffled)

        def all_lanes(i: Array, shuffled: Array) -> Array:
            partner = jnp.where(i < self.count.astype(i.dtype), partner_of(i), i)
            shuffled = loops.with_row(shuffled, i, shuffled[partner, lanes])
            return shuffled.at[partner, lanes].set(i, unique_indices=True)

        start = jnp.zeros((n, len(lanes)), jnp.int32)
        shuffled = loops.by_platform(
            lambda: loops.repeat(self.count, lane_by_lane, start),
            lambda: loops.repeat(n, all_lanes, start),
        )
        ordered, slots = values[self.order], jnp.argsort(self.order)
        return self.time.map(lambda t: take(ordered, row_of(shuffled, row_of(slots, t))))


def take(values: Float[Array, "n *d"], index: Array) -> Float[Array, "*d lanes"]:
    """The row of `values` at each lane's `index`, with the lanes last."""
    index = lax.optimization_barrier(index)  # which would not be vectorised beside the lookup
    rows = values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.moveaxis(rows, 0, -1)


def make_pool(design: Design, by_season: bool = True) -> Pool:
    """Group the design's observed rows."""
    xp = design.observed.__array_namespace__()
    season = design.pool * by_season
    keys = xp.where(design.observed, season, season.max() + 1)
    order = xp.argsort(keys, stable=True)
    start, stop = (xp.searchsorted(keys[order], season, side=side) for side in ("left", "right"))
    count = design.observed.sum()
    usable = xp.pad(stop - start >= _LEAST_IN_SEASON, (1, 0))
    starts = xp.where(usable, xp.pad(start, (1, 0)), 0)
    sizes = xp.where(usable, xp.pad(stop - start, (1, 0)), count)
    order, first, starts = (a.astype(xp.int32) for a in (order, start[order], starts))
    sizes, count = (a.astype(design.columns.dtype) for a in (sizes, count))
    return Pool(order, first, starts, sizes, count, design.time)
