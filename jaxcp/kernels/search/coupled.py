"""Least-squares splits for regimes that are not independent: joined knots, or shared terms.

No recursion gives the best partition then. Neighbouring splits are moved two at a time, since a
knot's best place depends much on the next one's: one takes each of a few trial places, and the
other goes to its best place given that.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcp.kernels.numerics import loops
from jaxcp.kernels.search.insertion import UNUSED, Insertion

_NUDGES = np.array([0, -1, 1, -2, 2, -4, 4])  # rows; the other trials are spread evenly


def add_split(series: Insertion, splits: Int[Array, " room"]) -> tuple[Array, Float[Array, ""]]:
    """The sorted splits with the best one more in their last slot, and the sum of squares."""
    profile = series.profile(splits)
    return jnp.sort(splits.at[-1].set(profile.argmin().astype(splits.dtype))), profile.min()


def move_splits(
    series: Insertion, splits: Int[Array, " room"], pairs: Int[Array, " 2"], *, trials: int
) -> tuple[Array, Float[Array, ""]]:
    """One pass over a range of `pairs` of sorted splits, and the sum of squares after it.

    With one trial, that is a split's own place, and the splits move singly.
    """
    nudges = _NUDGES[:trials]
    shares = (np.arange(trials - len(nudges)) + 0.5) / max(trials - len(nudges), 1)

    def move(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        splits, pair = state[0], pairs[0] + i // 2
        held, freed = pair + i % 2, pair + 1 - i % 2
        edges = jnp.minimum(jnp.pad(splits, 1, constant_values=(0, UNUSED)), series.count)
        spread = edges[pair] + shares * (edges[pair + 3] - edges[pair])
        places = jnp.concatenate([splits[held] + nudges, spread]).astype(splits.dtype)
        places = places.clip(0, len(series.y) - 1)
        others = splits.at[freed].set(UNUSED)
        profiles = jax.vmap(lambda place: series.profile(others.at[held].set(place)))(places)
        usable = series.allowed(others.at[held].set(UNUSED))[places]
        profiles = jnp.where(usable[:, None], profiles, jnp.inf)
        trial, split = jnp.divmod(profiles.argmin(), len(series.y))
        moved = others.at[held].set(places[trial]).at[freed].set(split.astype(splits.dtype))
        return jnp.sort(moved), profiles.min()

    return loops.repeat(2 * (pairs[1] - pairs[0]), move, (splits, jnp.zeros((), series.y.dtype)))
