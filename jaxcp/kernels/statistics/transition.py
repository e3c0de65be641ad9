"""Distances between the transition tables on the two sides of every split.

A series comes as cells: row t holds i * s + j for a move from state i at row t - 1 to state j at
row t, or -1 where either is missing. A move belongs to the regime that it arrives in.

References: Duggins (2010), Parametric resampling methods for retrospective changepoint analysis,
section 5.2.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import AnyArray, Design, Sweep, loops, pytree, static
from jaxcp.kernels.numerics.sweep import Sides, make_sides
from jaxcp.kernels.statistics.corrected import CorrectedScan
from jaxcp.kernels.statistics.scan import SweepScan

METRICS = ("d1", "d2", "d3", "d4")
# States that follow a cycle have no long-run variance, which would leave no replicate any distance.
# This floor on its ratio to the variance is a guard: persistent states lie far above it.
_LEAST_RATIO = 0.5


def to_cells(codes: AnyArray, states: int) -> AnyArray:
    """The cells of state codes 0..s-1 that have NaN at gaps."""
    xp = codes.__array_namespace__()
    cells = xp.concatenate([xp.full_like(codes[:1], xp.nan), codes[:-1] * states + codes[1:]])
    return xp.where(xp.isnan(cells), -1, cells)


def indicator(cells: Array, states: int) -> Float[Array, "s s *shape"]:
    """For each cell, a table with a single 1; all 0 for -1."""
    numbers = jnp.arange(states * states, dtype=cells.dtype).reshape(states, states)
    return (loops.widen(numbers, cells.ndim) == cells[None, None]).astype(cells.dtype)


@pytree
class TransitionScan(SweepScan):
    """D1 sums |p1 - p2| over the cells and D3 its square; D2 and D4 divide by the mean of p.

    p is a cell's share of its side's moves, or with `conditional` of those from its own state. A
    cell that is empty, or whose row is empty on either side, adds 0.
    """

    sides: Sides
    states: int = static()
    metric: str = static()
    conditional: bool = static()

    def sweep(self, cells: Array) -> Sweep:
        sides = self.sides

        def terms(t: Array) -> Array:
            return indicator(loops.row_of(cells, t), self.states)

        whole = sides.time.sum(terms)

        def value(counts: Array, t: Array) -> Array:
            sizes, tables = loops.row_of((sides.size, sides.other), t), (counts, whole - counts)
            totals = [a.sum(axis=1, keepdims=True) for a in tables] if self.conditional else sizes
            p1, p2 = (a * (1 / jnp.maximum(b, 1)) for a, b in zip(tables, totals, strict=True))
            distance = jnp.abs(p1 - p2) if self.metric in ("d1", "d2") else (p1 - p2) ** 2
            if self.metric in ("d2", "d4"):
                mean = (sizes[0] * p1 + sizes[1] * p2) * (1 / sides.count)
                distance /= jnp.where(mean > 0, mean, 1)
            if self.conditional:
                distance = jnp.where(jnp.minimum(*totals) > 0, distance, 0)
            return loops.weighted_sum([1] * self.states, distance).sum(axis=0)

        return Sweep(sides, terms, value)

    @property
    def power(self) -> float:
        """The power of the long-run variance that the distance grows with."""
        return 0.5 if self.metric in ("d1", "d2") else 1.0

    def remove_change(self, cells: Array, split: Array) -> Float[Array, "n s lanes"]:
        """For each state, whether a move arrives there, less its share on that side of `split`."""
        time, states = self.sides.time, jnp.arange(self.states, dtype=jnp.int32)[:, None]

        def arrivals(t: Array) -> Array:
            cell = loops.row_of(cells, t).astype(jnp.int32)[None]
            return ((cell % self.states == states) & (cell >= 0)).astype(cells.dtype)

        def by_side(t: Array) -> tuple[Array, Array]:
            early = jnp.where((t < split)[None], arrivals(t), 0)
            return early, arrivals(t) - early

        first, second = (a / jnp.maximum(a.sum(0, keepdims=True), 1) for a in time.sum(by_side))

        def residual(t: Array) -> Array:
            share = jnp.where((t < split)[None], first, second)
            return arrivals(t) - loops.row_of(self.sides.weight, t) * share

        return time.map(residual)


@pytree
class RescaledDistance(CorrectedScan):
    """Each replicate's distance, brought from its own persistence to that of the data.

    This studentises the comparison and leaves the statistic as it is. A null of not quite the right
    memory then does little harm. `memory` fits an AR, and `inflation` is the data's.
    """

    scan: TransitionScan
    memory: Any = None
    inflation: Any = None

    def for_replicates(self, residuals: Array) -> "RescaledDistance":
        return replace(self, inflation=self._peak(residuals[:, None])[1])

    def values(self, y: Array) -> Float[Array, "1 lanes"]:
        distance, inflation = self._peak(y)
        return (distance * self.inflation / inflation)[None]

    def _peak(self, cells: Array) -> tuple[Array, Array]:
        curve, time = self.scan.curve(cells), self.scan.sides.time
        distance = time.plus(-1).peak(lambda t: loops.row_of(curve, t))[0]
        # Distances often tie, and rounding must not choose among them.
        near = distance * (1 - jnp.finfo(curve.dtype).eps ** (2 / 3))
        split = 1 + time.plus(-1).peak(lambda t: jnp.minimum(loops.row_of(curve, t), near))[1]
        e = self.scan.remove_change(cells, split)
        squares = time.sum_of_squares(e) + jnp.finfo(e.dtype).eps
        ratio = jnp.sum(self.memory.fit(e).long_run_ratio() * squares, axis=0) / squares.sum(axis=0)
        return distance, jnp.maximum(ratio, _LEAST_RATIO) ** self.scan.power


def make_transition_scan(
    design: Design, states: int, metric: str, conditional: bool = False
) -> TransitionScan:
    """The scan for a design whose `observed` marks the rows with a known state."""
    xp = design.observed.__array_namespace__()
    moves = xp.concatenate([xp.zeros(1, bool), design.observed[1:] & design.observed[:-1]])
    so_far = xp.cumsum(moves)
    admissible = design.admissible & (so_far[:-1] > 0) & (so_far[:-1] < so_far[-1])
    sides = make_sides(replace(design, observed=moves, admissible=admissible))
    return TransitionScan(sides, states, metric, conditional)
