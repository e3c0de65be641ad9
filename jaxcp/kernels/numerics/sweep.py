"""The one pass that turns running sums into a value for every split.

Sums run from both ends to the middle, so each split is described by its shorter side. That keeps
short regimes free of cancellation at either end. Row t stands for split t + 1 (rows 0..t) in the
first half, and for split t (rows t..n-1) in the second.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcp.kernels.numerics import loops
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.pytree import pytree
from jaxcp.kernels.numerics.running import running_sum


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
    open: AnyArray
    half: AnyArray
    count: AnyArray

    def row_of_split(self, split: Array) -> Array:
        """The row that stands for `split`."""
        return jnp.where(split <= self.half, split - 1, split)

    def split_of_row(self, row: Array) -> Array:
        """The split that `row` stands for."""
        return jnp.where(row < self.half, row + 1, row)

    def bridge_weight(self, row: Array) -> Array:
        """1 / (k (1 - k/n)), which standardises a Brownian bridge at the split of `row`."""
        size, other = loops.row_of((self.size, self.other), row)
        return self.count / (size * other)

    def is_summed(self, row: Array, split: Array) -> Array:
        """Whether `row` is on the summed side of `split`."""
        return (row < split) == (split <= self.half)


def make_sides(design: Design) -> Sides:
    """The sides of a design's splits."""
    xp = design.observed.__array_namespace__()
    weight = design.observed.astype(design.columns.dtype)
    count = weight.sum()
    half = xp.clip((xp.cumsum(weight) <= count / 2).sum(), 1, len(weight) - 1).astype(xp.int32)
    size = side_sums(weight, half)
    row = xp.arange(len(weight), dtype=xp.int32)
    is_open = design.admissible[xp.where(row < half, row, row - 1)]
    return Sides(weight, xp.maximum(size, 1), xp.maximum(count - size, 1), is_open, half, count)


def side_sums(a: AnyArray, half: AnyArray, axis: int = -1) -> AnyArray:
    """Running sums from the start up to row `half`, and from the end back to it."""
    xp = a.__array_namespace__()
    a = xp.moveaxis(a, axis, 0)
    first = loops.widen(xp.arange(len(a), dtype=xp.int32) < half, a.ndim - 1)
    return xp.moveaxis(xp.where(first, running_sum(a), running_sum(a, reverse=True)), 0, axis)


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
        n = len(self.sides.weight)
        splits = jnp.arange(1, n, dtype=jnp.int32)

        def sequential() -> Array:
            def step(sums: Any, i: Array) -> tuple[Any, Array]:
                sums, value, _ = self._advance(sums, i)
                return sums, value

            visited = lax.scan(step, self._no_sums(), self._times())[1]
            # The order of visits is its own inverse.
            return visited[self._visit(self.sides.row_of_split(splits))]

        return loops.by_platform(
            sequential, lambda: self._all_rows()[self.sides.row_of_split(splits)]
        )

    def peak(self) -> Peak:
        """The maximum over admissible splits. On a CPU no curve is stored."""

        def sequential() -> tuple[Array, Array]:
            def step(state: Any, i: Array) -> tuple[Any, None]:
                sums, value, t = self._advance(state[0], i)
                return (sums, loops.higher_peak(state[1], value, t)), None

            sums = self._no_sums()
            start = (sums, loops.no_peak(loops.zeros_for(self.value, sums, jnp.int32(0))))
            return lax.scan(step, start, self._times())[0][1]

        value, row = loops.by_platform(sequential, lambda: loops.peak_of(self._all_rows()))
        return Peak(value, self.sides.split_of_row(row))

    def divided(self, divisor: Array) -> "Sweep":
        """This statistic over a positive number for each lane."""
        factor = 1 / divisor
        return self._replace(value=lambda sums, t: self.value(sums, t) * factor)

    def _times(self) -> Array:
        return jnp.arange(len(self.sides.weight), dtype=jnp.int32)

    def _no_sums(self) -> Any:
        return loops.zeros_for(self.terms, jnp.int32(0))

    def _visit(self, i: Array) -> Array:
        half = self.sides.half
        return jnp.where(i < half, i, len(self.sides.weight) - 1 - i + half)

    def _admissible_value(self, sums: Any, t: Array) -> Array:
        return jnp.where(loops.row_of(self.sides.open, t), self.value(sums, t), -jnp.inf)

    def _advance(self, sums: Any, i: Array) -> tuple[Any, Array, Array]:
        t, restart = self._visit(i), i == self.sides.half
        sums = jax.tree.map(lambda s, term: jnp.where(restart, 0, s) + term, sums, self.terms(t))
        return sums, self._admissible_value(sums, t), t

    def _all_rows(self) -> Array:
        terms = jax.vmap(self.terms)(self._times())
        sums = jax.tree.map(lambda a: side_sums(a, self.sides.half, axis=0), terms)
        return jax.vmap(self._admissible_value)(sums, self._times())


def sum_of_sweeps(sides: Sides, sweeps: Sequence[Sweep]) -> Sweep:
    """The sum of several statistics at each split, in one pass."""

    def value(sums: Sequence[Any], t: Array) -> Array:
        first, *rest = (sweep.value(own, t) for sweep, own in zip(sweeps, sums, strict=True))
        return sum(rest, first)

    return Sweep(sides, lambda t: [sweep.terms(t) for sweep in sweeps], value)
