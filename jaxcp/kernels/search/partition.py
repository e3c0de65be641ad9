"""Least-squares partitions by dynamic programming, in O(n^2) time and memory linear in n."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcp.kernels.numerics import lagged, loops

# A numerical guard: a regressor this small, net of the earlier ones, is a combination of them.
_DEPENDENT = 1e-9
# A sum of squares carries its segment's first row in its last bits, so one reduction finds both.
MOST_ROWS = 2**16
_NEVER, _LEAST = 1e300, 1e-100  # infinity and zero, as numbers whose last bits may be set


class Fits(NamedTuple):
    """A running QR factorisation for each of many segments.

    `pivots` are the squared diagonal of R. `triangle[i]` holds the rest of row i of R, then its
    entry of Q'y, all divided by the diagonal.
    """

    pivots: list[Array]
    triangle: list[list[Array]]
    sse: Array


def no_fits(shape: tuple[int, ...], q: int) -> Fits:
    """Fits of q regressors that have seen no row."""
    zeros: Any = np.zeros(shape)
    return Fits([zeros] * q, [[zeros] * (q - i) for i in range(q)], zeros)


def add_row(fits: Fits, row: list[Array], weight: Array) -> Fits:
    """Rotate one row (regressors, then y) into every fit, by Givens without square roots."""
    pivots, triangle, sizes = [], [], [jnp.abs(value) for value in row]
    for pivot, rest, size in zip(fits.pivots, fits.triangle, sizes, strict=False):
        lead, *row = row
        lead = jnp.where(jnp.abs(lead) > _DEPENDENT * size, lead, 0)
        pivots.append(pivot + weight * lead**2)
        inverse = 1 / jnp.where(pivots[-1] > 0, pivots[-1], 1)
        row = [value - lead * entry for value, entry in zip(row, rest, strict=True)]
        gain = weight * lead * inverse
        triangle.append([entry + gain * value for value, entry in zip(row, rest, strict=True)])
        weight = jnp.where(pivots[-1] > 0, weight * pivot * inverse, weight)
    return Fits(pivots, triangle, fits.sse + weight * row[0] ** 2)


class Search(NamedTuple):
    """How far the search has come, for 0 to `max_changes` changes.

    `before[m, i]` is the least sum of squares of the rows before i in m segments, and `start[t, m]`
    is where the last of m + 1 segments begins in the best cover of rows 0..t.
    """

    fits: Fits
    before: Array
    start: Array


def new_search(n: int, q: int, max_changes: int) -> Search:
    """A search of n rows with q regressors that has seen no row."""
    before = np.full((max_changes + 2, n + 1), _NEVER)
    before[0, 0] = _LEAST
    return Search(no_fits((n,), q), before, np.zeros((n, max_changes + 1), np.int32))  # type: ignore[arg-type]


def best_splits(search: Search, rows: int) -> tuple[list[list[int]], np.ndarray]:
    """The best splits of the first `rows` for 0, 1, ... changes, and their sums of squares."""
    squares = np.asarray(search.before[1:, rows])
    squares = squares[squares < _NEVER / 2]
    splits = np.zeros((len(squares), len(squares)), int)
    stop = np.full(len(squares), rows)
    for changes in range(len(squares) - 1, 0, -1):  # every count at once, from its last split back
        stop[changes:] = splits[changes:, changes] = search.start[stop[changes:] - 1, changes]
    return [row[1 : count + 1].tolist() for count, row in enumerate(splits)], squares


def extend_search(
    search: Search,
    y: Float[Array, " n"],
    columns: Float[Array, "n q"],
    weights: Float[Array, " n"],
    can_start: Bool[Array, " n"],
    size: Int[Array, " n"],
    min_size: Array,
    rows: Int[Array, " 2"],
    *,
    degree: int,
) -> Search:
    """The search after it has also seen rows ``rows[0]`` to ``rows[1] - 1``.

    Every coefficient changes at each split. Columns 0..`degree` are the powers of column 1, and
    `degree` is -1 if the level is not among them. `size` counts the observations in rows 0..t,
    since a few rows may stand for many.
    """
    n, q = columns.shape
    starts = jnp.arange(n, dtype=jnp.int32)

    marks, earlier = starts.astype(jnp.int64), lagged(size)

    def regressors(t: Array) -> list[Array]:
        here = loops.row_of(columns, t)
        # Each segment measures x from its own start, which keeps the powers apart.
        powers = [(here[1] - columns[:, 1]) ** j for j in range(1, degree + 1)]
        plain = [jnp.broadcast_to(here[j], (n,)) for j in range(q)]
        return [plain[0], *powers, *plain[1 + len(powers) :]]

    def step(t: Array, search: Search) -> Search:
        begun = jnp.where(starts <= t, weights[t], 0)
        fits = add_row(search.fits, [*regressors(t), jnp.broadcast_to(y[t], (n,))], begun)
        usable = can_start & (size[t] - earlier >= min_size) & (starts <= t)
        totals = search.before[:-1, :-1] + jnp.where(usable, fits.sse, _NEVER)[None]
        marked = lax.bitcast_convert_type(totals, jnp.int64) & -MOST_ROWS | marks[None]
        best = jnp.minimum(lax.bitcast_convert_type(marked, y.dtype).min(axis=1), _NEVER)
        start = (lax.bitcast_convert_type(best, jnp.int64) & MOST_ROWS - 1).astype(jnp.int32)
        before = lax.dynamic_update_slice(search.before, best[:, None], (jnp.int32(1), t + 1))
        return Search(fits, before, loops.with_row(search.start, t, start))

    return lax.fori_loop(rows[0], rows[1], step, search)
