"""Least-squares partitions by dynamic programming, in O(n^2) time and memory linear in n."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcp.kernels.numerics import loops

# A regressor this small, once the earlier ones are removed, is a combination of them.
_DEPENDENT = 1e-9


class _Fits(NamedTuple):
    """A running QR factorisation for the segment that begins at each row.

    `pivots` are the squared diagonal of R. `triangle[i]` holds the rest of row i of R, then its
    entry of Q'y, all divided by the diagonal.
    """

    pivots: list[Array]
    triangle: list[list[Array]]
    sse: Array


def _add_row(fits: _Fits, row: list[Array], weight: Array) -> _Fits:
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
    return _Fits(pivots, triangle, fits.sse + weight * row[0] ** 2)


class Search(NamedTuple):
    """How far the search has come, for 0 to `max_changes` changes.

    `before[m, i]` is the least sum of squares of the rows before i in m segments, and `start[t, m]`
    is where the last of m + 1 segments begins in the best cover of rows 0..t.
    """

    fits: _Fits
    before: Array
    start: Array


def new_search(n: int, q: int, max_changes: int) -> Search:
    """A search of n rows with q regressors that has seen no row."""
    zeros, before = np.zeros(n), np.full((max_changes + 2, n + 1), np.inf)
    before[0, 0] = 0
    fits: Any = [zeros] * q, [[zeros] * (q - i) for i in range(q)], zeros
    return Search(_Fits(*fits), before, np.zeros((n, max_changes + 1), np.int32))  # type: ignore[arg-type]


def best_splits(search: Search, rows: int) -> list[list[int]]:
    """The best splits of the first `rows` for 0, 1, ... changes, for as many as fit."""
    found = []
    for count in range(np.isfinite(search.before[1:, rows]).sum()):
        splits = [rows]
        for changes in range(count, 0, -1):
            splits.insert(0, int(search.start[splits[0] - 1, changes]))
        found.append(splits[:-1])
    return found


def extend_search(
    search: Search,
    y: Float[Array, " n"],
    columns: Float[Array, "n q"],
    weights: Float[Array, " n"],
    can_start: Bool[Array, " n"],
    min_size: Array,
    rows: Int[Array, " 2"],
    *,
    degree: int,
) -> Search:
    """The search after it has also seen rows ``rows[0]`` to ``rows[1] - 1``.

    Every coefficient changes at each split. Columns 0..`degree` are the powers of column 1, and
    `degree` is -1 if the level is not among them.
    """
    n, q = columns.shape
    starts = jnp.arange(n, dtype=jnp.int32)

    def regressors(t: Array) -> list[Array]:
        here = loops.row_of(columns, t)
        # Each segment measures x from its own start, which keeps the powers apart.
        powers = [(here[1] - columns[:, 1]) ** j for j in range(1, degree + 1)]
        plain = [jnp.broadcast_to(here[j], (n,)) for j in range(q)]
        return [plain[0], *powers, *plain[1 + len(powers) :]]

    def step(t: Array, search: Search) -> Search:
        begun = jnp.where(starts <= t, weights[t], 0)
        fits = _add_row(search.fits, [*regressors(t), jnp.broadcast_to(y[t], (n,))], begun)
        usable = can_start & (starts <= t + 1 - min_size)
        totals = search.before[:-1, :-1] + jnp.where(usable, fits.sse, jnp.inf)[None]
        best = totals.min(axis=1)
        # Two plain reductions are several times faster than one that also finds the position.
        start = jnp.where(totals == best[:, None], starts[None], n).min(axis=1)
        before = lax.dynamic_update_slice(search.before, best[:, None], (jnp.int32(1), t + 1))
        return Search(fits, before, loops.with_row(search.start, t, start))

    return lax.fori_loop(rows[0], rows[1], step, search)
