"""Least-squares partitions by dynamic programming, in O(n^2) time and memory linear in n."""

from typing import Any, NamedTuple

import jax.numpy as jnp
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


def best_partitions(
    y: Float[Array, " n"],
    columns: Float[Array, "n q"],
    can_start: Bool[Array, " n"],
    min_size: int,
    *,
    degree: int,
    max_changes: int,
) -> tuple[Float[Array, " counts"], Int[Array, "counts max_changes"]]:
    """For 0 to `max_changes` changes, the least sum of squares and the splits that give it.

    Every coefficient changes at each split. Columns 0..`degree` are the powers of column 1, and
    `degree` is -1 if the level is not among them. A count that does not fit has an infinite sum.
    Splits are in descending order, padded with zeros.
    """
    n, q = columns.shape
    starts = jnp.arange(n, dtype=jnp.int32)

    def regressors(t: Array) -> list[Array]:
        here = loops.row_of(columns, t)
        # Each segment measures x from its own start, which keeps the powers apart.
        powers = [(here[1] - columns[:, 1]) ** j for j in range(1, degree + 1)]
        plain = [jnp.broadcast_to(here[j], (n,)) for j in range(q)]
        return [plain[0], *powers, *plain[1 + len(powers) :]]

    def step(state: tuple[_Fits, Array], t: Array) -> tuple[Any, Any]:
        fits, before = state  # before[m, i]: the best cover of the rows before i with m segments
        begun = (starts <= t).astype(y.dtype)
        fits = _add_row(fits, [*regressors(t), jnp.broadcast_to(y[t], (n,))], begun)
        usable = can_start & (starts <= t + 1 - min_size)
        totals = before + jnp.where(usable, fits.sse, jnp.inf)[None]
        best = totals.min(axis=1)
        # Two plain reductions are several times faster than one that also finds the position.
        start = jnp.where(totals == best[:, None], starts[None], n).min(axis=1)
        return (fits, before.at[1:, t + 1].set(best[:-1], mode="drop")), (best, start)

    zeros = jnp.zeros(n, y.dtype)
    empty = _Fits([zeros] * q, [[zeros] * (q - i) for i in range(q)], zeros)
    before = jnp.full((max_changes + 1, n), jnp.inf, y.dtype).at[0, 0].set(0)
    _, (best, start) = lax.scan(step, (empty, before), starts)

    def back(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        stop, changes = state
        split = jnp.where(changes > 0, start[stop - 1, changes], 0)
        return (split, changes - 1), split

    counts = jnp.arange(max_changes + 1, dtype=jnp.int32)
    return best[-1], lax.scan(back, (jnp.full_like(counts, n), counts), length=max_changes)[1].T
