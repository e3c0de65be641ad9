"""Candidate splits for a long series: the best one in each of many stretches, in O(n log n).

The stretches have every length that is a power of two, and overlap by half. So each change that is
not too near another is alone in some stretch, and away from its ends. These are the intervals of
seeded binary segmentation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import Timeline
from jaxcp.kernels.numerics.loops import row_of
from jaxcp.kernels.search.partition import Fits, add_row, no_fits

_SHORTEST = 8


def stretches(size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each way to tile so many rows: the tiles' length, and how far the first one overhangs."""
    lengths = 2 ** np.arange(_SHORTEST.bit_length() - 1, size.bit_length() + 1, dtype=np.int32)
    return lengths.repeat(2), (lengths[:, None] // 2 * np.arange(2, dtype=np.int32)).ravel()


def running_squares(
    y: Float[Array, " n"],
    columns: Float[Array, "n q"],
    weights: Array,
    count: Array,
    *,
    degree: int,
) -> Float[Array, "n 2 tilings"]:
    """Each tile's sum of squares up to row t; and from row `count` - 1 - t to its end.

    The arguments are as for `extend_search`.
    """
    lengths, overhangs = stretches(len(y))
    shape = 2, len(lengths)

    def step(carried: tuple[Fits, Array], t: Array) -> tuple[tuple[Fits, Array], Array]:
        rows = t, count - 1 - t
        here, value, weight = (
            jnp.stack([row_of(a, row) for row in rows], axis=-1)[..., None]
            for a in (columns, y, weights)
        )
        fresh = (jnp.stack([t, count - t])[:, None] + overhangs[None]) & (lengths[None] - 1) == 0
        fits = jax.tree.map(lambda a: jnp.where(fresh, 0, a), carried[0])
        # Each tile measures x from its own end, which keeps the powers apart.
        origin = jnp.where(fresh | (t == 0), here[min(1, len(here) - 1)], carried[1])
        powers = [(here[1] - origin) ** j for j in range(1, degree + 1)]
        row = [jnp.broadcast_to(a, shape) for a in (here[0], *powers, *here[1 + len(powers) :])]
        fits = add_row(fits, [*row, jnp.broadcast_to(value, shape)], weight)
        return (fits, origin), fits.sse

    start = no_fits(shape, columns.shape[1]), np.zeros(shape)
    return Timeline(count, len(y)).run(step, start, small_parts=True)[1]


def best_in_stretches(squares: np.ndarray, can_start: np.ndarray, least: int) -> np.ndarray:
    """From `running_squares`, the splits in order of what each gains in some stretch.

    A regime `can_start` at some of the rows, and has `least` rows or more of a long stretch.
    """
    n, gains, splits = len(can_start), [], []
    for i, (length, overhang) in enumerate(zip(*stretches(len(squares)), strict=True)):
        before, after = squares[:n, 0, i], squares[:n, 1, i][::-1]
        left = np.where(can_start[1:], before[:-1] + after[1:], np.inf)
        ends = overhang + 1, -(n + overhang) % length
        left = np.pad(left, ends, constant_values=np.inf).reshape(-1, length)
        margin = min(least, length // 4)  # so that one of the two tilings admits each split
        left[:, :margin] = left[:, length - margin + 1 :] = np.inf
        first = np.arange(len(left)) * length - overhang
        gains.append(after[first.clip(0)] - left.min(axis=1))
        splits.append(first + left.argmin(axis=1))
    gain, split = np.concatenate(gains), np.concatenate(splits)
    ranked = split[np.argsort(-gain, kind="stable")[: np.isfinite(gain).sum()]]
    return ranked[np.sort(np.unique(ranked, return_index=True)[1])]
