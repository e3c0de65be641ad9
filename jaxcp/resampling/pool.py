"""The observed values of a series, grouped by season, to draw replicates from."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import loops
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.pytree import pytree
from jaxcp.kernels.numerics.running import sums_before
from jaxcp.resampling.streams import Streams

# A season with fewer observations than this borrows from the whole series.
_LEAST_IN_SEASON = 4


@pytree
class Pool:
    """Where each row draws from.

    Attributes
    ----------
    order : (n,) int array
        The observed rows, season by season, then the gaps.
    start, size : (n,) arrays
        The stretch of `order` that holds the row's season.
    count : float
        The number of observations.
    """

    order: AnyArray
    start: AnyArray
    size: AnyArray
    count: AnyArray

    def resample(
        self, values: Float[Array, "n *d"], streams: Streams, extra: int = 0
    ) -> Float[Array, "rows *d lanes"]:
        """Draw whole rows with replacement, after `extra` rows drawn from every season."""
        start, size = self._stretches(extra)
        index = start[:, None] + streams.below(len(size), size[:, None])
        return take_rows(values[self.order], index)

    def mean_square(self, values: Float[Array, "n *d"], extra: int) -> Float[Array, "rows *d"]:
        """The mean square of what `resample` draws in each row."""
        start, size = self._stretches(extra)
        running = sums_before(values[self.order] ** 2)
        total = running[start + size.astype(start.dtype)] - running[start]
        return total / loops.widen(size, values.ndim - 1)

    def _stretches(self, extra: int) -> tuple[Array, Array]:
        usable = jnp.pad(self.size >= _LEAST_IN_SEASON, (extra, 0))
        start, size = (jnp.pad(a, (extra, 0)) for a in (self.start, self.size))
        return jnp.where(usable, start, 0), jnp.where(usable, size, self.count)

    def permute(self, values: Float[Array, "n *d"], streams: Streams) -> Array:
        """Shuffle the observed rows within each season (inside-out Fisher-Yates)."""
        n, lanes = len(values), jnp.arange(len(streams.first))
        slot = jnp.arange(n, dtype=jnp.int32)
        first = jnp.where(slot.astype(self.count.dtype) < self.count, self.start[self.order], slot)
        choices = (slot - first + 1).astype(self.count.dtype)
        partners = first[:, None] + streams.below(n, choices[:, None])

        def step(i: Array, shuffled: Array) -> Array:
            partner = loops.row_of(partners, i)
            shuffled = lax.dynamic_update_index_in_dim(shuffled, shuffled[partner, lanes], i, 0)
            return shuffled.at[partner, lanes].set(i.astype(jnp.int32), unique_indices=True)

        shuffled = lax.fori_loop(0, n, step, jnp.zeros_like(partners))
        return take_rows(values[self.order], shuffled[jnp.argsort(self.order)])


def take_rows(values: Float[Array, "n *d"], index: Array) -> Float[Array, "rows *d lanes"]:
    """``values[index]`` for an index of shape (rows, lanes), with the lanes last."""

    # A loop keeps the lookup, which does not vectorise, apart from the hashing, which does.
    def row(t: Array) -> Array:
        source = values.at[loops.row_of(index, t)]
        return jnp.moveaxis(
            source.get(mode="promise_in_bounds", wrap_negative_indices=False), 0, -1
        )

    return loops.map_over_time(row, len(index))


def make_pool(design: Design, by_season: bool = True) -> Pool:
    """Group the design's observed rows."""
    xp = design.observed.__array_namespace__()
    season = design.pool * by_season
    keys = xp.where(design.observed, season, season.max() + 1)
    order = xp.argsort(keys, stable=True)
    start, stop = (xp.searchsorted(keys[order], season, side=side) for side in ("left", "right"))
    dtype = design.columns.dtype
    return Pool(
        order.astype(xp.int32),
        start.astype(xp.int32),
        (stop - start).astype(dtype),
        design.observed.sum().astype(dtype),
    )
