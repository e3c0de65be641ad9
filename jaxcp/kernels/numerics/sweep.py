"""The one pass that turns running sums into a value for every split.

Sums run from both ends to the middle, so each split is described by its shorter side. That keeps
short regimes free of cancellation at either end. Row t stands for split t + 1 (rows 0..t) in the
first half, and for split t (rows t..n-1) in the second.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcp.kernels.numerics import loops
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.loops import Timeline
from jaxcp.kernels.numerics.running import running_sum, sums_from
from jaxcp.kernels.numerics.trees import pytree


class Peak(NamedTuple):
    """The largest value of a scan, and the split (or splits, on a first axis) that gives it."""

    value: Float[Array, "*lanes"]
    split: Int[Array, "..."]


@pytree
class Sides:
    """The two sides of the split that each row stands for.

    Attributes
    ----------
    weight : (n,) array
        1 where observed, else 0.
    size : (n,) array
        The observations on the summed side of the row's split, at least 1.
    other : (n,) array
        Those on the other side, at least 1.
    mass, other_mass : (n,) arrays
        The same with each observation counted by its weight.
    open : (n,) bool array
        Whether the row's split is admissible.
    half : int
        The first row of the second half.
    count : float
        The number of observations.
    """

    weight: AnyArray
    size: AnyArray
    other: AnyArray
    mass: AnyArray
    other_mass: AnyArray
    open: AnyArray
    half: AnyArray
    count: AnyArray
    time: Timeline

    def row_of_split(self, split: Array) -> Array:
        """The row that stands for `split`."""
        return jnp.where(split <= self.half, split - 1, split)

    def split_of_row(self, row: Array) -> Array:
        """The split that `row` stands for."""
        return jnp.where(row < self.half, row + 1, row)

    def bridge_weight(self, row: Array) -> Array:
        """1 / (k (1 - k/n)), which standardises a Brownian bridge at the split of `row`."""
        size, other = loops.row_of((self.mass, self.other_mass), row)
        return self.count / (size * other)

    def is_summed(self, row: Array, split: Array) -> Array:
        """Whether `row` is on the summed side of `split`."""
        return (row < split) == (split <= self.half)


def make_sides(design: Design) -> Sides:
    """The sides of a design's splits."""
    xp = design.observed.__array_namespace__()
    weight = design.observed.astype(design.columns.dtype)
    count = weight.sum()
    half = xp.clip((xp.cumsum(weight) <= count / 2).sum(dtype=xp.int32), 1, design.length - 1)
    size = side_sums(weight, half)
    row = xp.arange(len(weight), dtype=xp.int32)
    is_open = design.admissible[xp.where(row < half, row, row - 1)]
    sizes = masses = xp.maximum(size, 1), xp.maximum(count - size, 1)
    if design.precision is not None:
        mass, tiny = side_sums(design.precision**2, half), xp.finfo(weight.dtype).eps
        masses = xp.maximum(mass, tiny), xp.maximum(count - mass, tiny)
    return Sides(weight, *sizes, *masses, is_open, half, count, design.time)


def side_sums(a: AnyArray, half: AnyArray, axis: int = -1) -> AnyArray:
    """Running sums from the start up to row `half`, and from the end back to it."""
    xp = a.__array_namespace__()
    a = xp.moveaxis(a, axis, 0)
    first = loops.widen(xp.arange(len(a), dtype=xp.int32) < half, a.ndim - 1)
    return xp.moveaxis(xp.where(first, running_sum(a), sums_from(a)), 0, axis)


class Sweep(NamedTuple):
    """A statistic written once, as two functions of a row number.

    `terms(t)` gives the arrays that row t adds to the running sums, and `value(sums, t)` the
    statistic for the split that row t stands for.
    """

    sides: Sides
    terms: Callable[[Array], Any]
    value: Callable[[Any, Array], Array]

    def curve(self) -> Float[Array, "n-1 *lanes"]:
        """The value at splits 1..n-1; -inf where not admissible."""
        sides = self.sides

        def store(curve: Array, value: Array, t: Array) -> Array:
            return loops.with_row(curve, sides.split_of_row(t) - 1, value)

        def empty(lanes: Array) -> Array:
            return jnp.full((sides.time.size - 1, *lanes.shape), -jnp.inf, lanes.dtype)

        rows = sides.row_of_split(jnp.arange(1, sides.time.size, dtype=jnp.int32))
        return loops.by_platform(lambda: self._visit(store, empty), lambda: self._all_rows()[rows])

    def peak(self) -> Peak:
        """The maximum over admissible splits. On a CPU no curve is stored."""
        value, row = loops.by_platform(
            lambda: self._visit(loops.higher_peak, loops.no_peak),
            lambda: loops.peak_of(self._all_rows()),
        )
        return Peak(value, self.sides.split_of_row(row))

    def total(self) -> Float[Array, "*lanes"]:
        """The sum over admissible splits, of a statistic that is never negative."""
        return loops.by_platform(
            lambda: self._visit(lambda so_far, now, _: so_far + jnp.fmax(now, 0), jnp.zeros_like),
            lambda: jnp.maximum(self.curve(), 0).sum(axis=0),
        )

    def divided(self, divisor: Array) -> "Sweep":
        """This statistic over a positive number for each lane."""
        factor = 1 / divisor
        return self._replace(value=lambda sums, t: self.value(sums, t) * factor)

    def _visit(
        self, keep: Callable[[Any, Array, Array], Any], start: Callable[[Array], Any]
    ) -> Any:
        """Fold each split's value into a state, by ``keep(state, value, row)``."""
        half, length = self.sides.half, self.sides.time.length
        terms, value = (jax.jit(f, inline=True) for f in (self.terms, self._admissible_value))

        def step(i: Array, carried: Any) -> Any:
            t = jnp.where(i < half, i, length - 1 - i + half)
            sums = jax.tree.map(lambda a, b: jnp.where(i == half, 0, a) + b, carried[0], terms(t))
            return sums, keep(carried[1], value(sums, t), t)

        sums = loops.zeros_for(terms, jnp.int32(0))
        state = start(loops.zeros_for(value, sums, jnp.int32(0)))
        return loops.repeat(length - 1, step, (sums, state))[1]

    def _admissible_value(self, sums: Any, t: Array) -> Array:
        return jnp.where(loops.row_of(self.sides.open, t), self.value(sums, t), -jnp.inf)

    def _all_rows(self) -> Array:
        terms = self.sides.time.all_rows(self.terms)
        sums = jax.tree.map(lambda a: side_sums(a, self.sides.half, axis=0), terms)
        return self.sides.time.all_rows(lambda t: self._admissible_value(loops.row_of(sums, t), t))


def sum_of_sweeps(sides: Sides, sweeps: Sequence[Sweep]) -> Sweep:
    """The sum of several statistics at each split, in one pass."""

    def value(sums: Sequence[Any], t: Array) -> Array:
        first, *rest = (sweep.value(own, t) for sweep, own in zip(sweeps, sums, strict=True))
        return sum(rest, first)

    return Sweep(sides, lambda t: [sweep.terms(t) for sweep in sweeps], value)
