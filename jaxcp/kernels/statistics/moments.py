"""The two sides of every split, about a fit with a step there.

With B the no-change basis, m the level's column on one side and c = B'm, the step adds the
direction z = m - Bc. Its estimate is N / C, with N = m'e and C = z'z. A side's sum of squares about
that fit needs z'e and z'z over the side alone, and both come from running sums.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import AnyArray, Design, Sweep, loops, pytree
from jaxcp.kernels.numerics.regression import Regression, make_regression
from jaxcp.kernels.numerics.sweep import side_sums
from jaxcp.kernels.statistics.fmax import FScan, make_level_scan
from jaxcp.kernels.statistics.scan import SweepScan


@pytree
class Step:
    """A step in the level, fitted together with every term but the season.

    A trend or covariate that kept its no-change fit would absorb much of the step. A season
    hardly does, and the papers remove it first.

    Attributes
    ----------
    columns : (n, r) array
        m, then the rest of B; the first column of B is a multiple of m.
    mixing : (n, r) array
        Turns their sums with e into z'e over the summed side, by the row that stands for a split.
    inverse, inside : (n,) arrays
        1 / C, or 0 where the step repeats another term; and z'z over the summed side.
    """

    columns: AnyArray
    mixing: AnyArray
    inverse: AnyArray
    inside: AnyArray


def make_step(design: Design, level: FScan) -> Step:
    """The step of a design, whose `level` scan has the whole regression."""
    xp = design.observed.__array_namespace__()
    if design.columns_of("season"):
        others = design.columns_of("level", "trend", "covariate", "known")
        level = make_level_scan(design, make_regression(design, others))
    basis, cross, half = level.regression.basis, level.cross[:, 0], level.sides.half
    gram = side_sums(basis[:, :, None] * basis[:, None], half, axis=0)
    inside = side_sums(design.root**2, half) - 2 * (cross**2).sum(axis=1)
    inside += (gram * cross[:, :, None] * cross[:, None]).sum(axis=(1, 2))
    own = 1 - cross[:, :1] / xp.sqrt(level.sides.count)
    columns = xp.concatenate([level.columns, basis[:, 1:]], axis=1)
    mixing = xp.concatenate([own, -cross[:, 1:]], axis=1)
    return Step(columns, mixing, level.whitener[:, 0, 0] ** 2, inside)


class Moments(NamedTuple):
    """One side of a split.

    Its number of observations; their sum of squares about the no-change fit, and about the fit
    with a step; and the variance of the step's estimate for each unit of this side's variance.
    """

    size: Array
    squares: Array
    scatter: Array
    leverage: Array


# The estimated step and the two sides -> the statistic.
Contrast = Callable[[Array, Moments, Moments], Array]


@pytree
class TwoSampleScan(SweepScan):
    """A scan that compares the two sides' moments. `level` removes a step from the residuals.

    No side's variance goes below the share `hidden` of the whole series'.
    """

    reads_rows = True

    level: FScan
    step: Step
    hidden: AnyArray

    def contrast(self, squares: Array) -> Contrast:
        """The statistic, for residuals with this sum of squares."""
        raise NotImplementedError

    def remove_change(self, e: Array, split: Array) -> Array:
        return self.level.remove_change(e, split)

    def sweep(self, e: Float[Array, "n *lanes"]) -> Sweep:
        sides, squares = self.level.sides, self.level.sides.time.sum_of_squares(e)
        compare, columns = self.contrast(squares), loops.widen(self.step.columns, e.ndim - 1)

        def terms(t: Array) -> tuple[Array, Array]:
            return loops.row_of(columns, t) * loops.row_of(e, t)[None], loops.row_of(e, t) ** 2

        def value(sums: tuple[Array, Array], t: Array) -> Array:
            size, other, step = loops.row_of((sides.size, sides.other, self.step), t)
            (totals, near), far = sums, squares - sums[1]
            shift = totals[0] * step.inverse
            explained = shift * (2 * loops.weighted_sum(step.mixing, totals) - shift * step.inside)
            scatters = near - explained, far + explained - shift * totals[0]
            leverage = step.inside * step.inverse**2
            # Where no step can be fitted, a variance of 0 would make the gradient NaN.
            own = jnp.where(step.inverse > 0, leverage, 1)
            summed = Moments(size, near, jnp.maximum(scatters[0], 0), own)
            rest = Moments(other, far, jnp.maximum(scatters[1], 0), step.inverse - leverage)
            return compare(shift, summed, rest)

        return Sweep(sides, terms, value)


def two_samples(design: Design, regression: Regression) -> tuple[FScan, Step]:
    """The first fields of a `TwoSampleScan`."""
    level = make_level_scan(design, regression)
    return level, make_step(design, level)
