"""The observed values of a series, grouped by season, to draw replicates from."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels import loops
from jaxcp.kernels.design import AnyArray, Design
from jaxcp.kernels.pytree import pytree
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
        usable = self.size >= _LEAST_IN_SEASON
        start = jnp.pad(jnp.where(usable, self.start, 0), (extra, 0))
        size = jnp.pad(jnp.where(usable, self.size, 0), (extra, 0))
        size = jnp.where(size > 0, size, self.count)
        return take_rows(
            values[self.order], start[:, None] + streams.below(len(size), size[:, None])
        )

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
