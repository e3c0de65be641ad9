"""The mean and the spread on each side of every split."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import loops
from jaxcp.kernels.numerics.pytree import pytree
from jaxcp.kernels.numerics.sweep import Sweep
from jaxcp.kernels.statistics.fmax import FScan
from jaxcp.kernels.statistics.scan import SweepScan


class Moments(NamedTuple):
    """The number of observations, their sum, and their sum of squares."""

    size: Array
    total: Array
    squares: Array

    def mean(self) -> Array:
        """The mean."""
        return self.total * (1 / self.size)

    def scatter(self) -> Array:
        """The sum of squares about the mean."""
        return jnp.maximum(self.squares - self.total * self.mean(), 0)


@pytree
class TwoSampleScan(SweepScan):
    """A scan that compares the two sides' moments. `level` fits the shift in the mean."""

    level: FScan

    def comparison(self, squares: Array) -> Callable[[Moments, Moments], Array]:
        """The statistic of two sides, for residuals with this sum of squares."""
        raise NotImplementedError

    def remove_change(self, e: Array, split: Array) -> Array:
        return self.level.remove_change(e, split)

    def sweep(self, e: Float[Array, "n *lanes"]) -> Sweep:
        sides, squares = self.level.sides, self.level.sides.time.sum_of_squares(e)
        compare = self.comparison(squares)

        def terms(t: Array) -> tuple[Array, Array]:
            return loops.row_of(e, t), loops.row_of(e, t) ** 2

        def value(sums: tuple[Array, Array], t: Array) -> Array:
            size, other = loops.row_of((sides.size, sides.other), t)
            # Residuals sum to zero, which gives the other side's total.
            return compare(Moments(size, *sums), Moments(other, -sums[0], squares - sums[1]))

        return Sweep(sides, terms, value)
