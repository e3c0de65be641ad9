"""The F statistic for a change in regression coefficients, at every split in O(n).

With no-change residuals e, changing columns m and N_k the sum of m_t e_t over one side of split k,
the drop in the sum of squares is N_k' C_k^-1 N_k. C_k depends on the design alone, so a matrix
W_k with W_k' W_k = C_k^-1 is computed once, and a replicate costs one running sum.

References: Lund and Reeves (2002), J. Climate 15, 2547-2554.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import AnyArray, Design, Peak, Sweep, loops, pytree
from jaxcp.kernels.numerics.linalg import pseudo_inverse_root
from jaxcp.kernels.numerics.loops import row_of
from jaxcp.kernels.numerics.regression import Regression, precise
from jaxcp.kernels.numerics.sweep import Sides, make_sides, side_sums
from jaxcp.kernels.statistics.scan import Scan

_MOST_UNROLLED = 4
# A cubic's last pivot is not much above this, so float32 cannot have its usual margin.
_LARGEST_NEGLIGIBLE_PIVOT = 2e-5


@pytree
class FScan(Scan):
    """F_k = (drop_k / q) / (SSE_k / (n - p - q)).

    Attributes
    ----------
    columns : (n, r) array
        The columns m.
    whitener : (n, q, r) array
        W_k, by the row that stands for split k.
    cross : (n, r, p) array
        The sums of m_t times the no-change basis, likewise.
    """

    reads_rows = True

    sides: Sides
    regression: Regression
    columns: AnyArray
    whitener: AnyArray
    cross: AnyArray

    @property
    def degrees(self) -> tuple[int, AnyArray]:
        """The numerator and denominator degrees of freedom."""
        q = self.whitener.shape[1]
        return q, self.sides.count - self.cross.shape[2] - q

    def drop(self, e: Float[Array, "n *lanes"]) -> Sweep:
        """The drop in the sum of squares."""
        columns = loops.widen(self.columns, e.ndim - 1)

        def value(sums: Array, t: Array) -> Array:
            return squared_length(row_of(self.whitener, t), sums)

        return Sweep(self.sides, lambda t: row_of(columns, t) * row_of(e, t)[None], value)

    def curve(self, e: Array) -> Array:
        return self._ratio(self.drop(e).curve(), self.sides.time.sum_of_squares(e)[None])

    def peak(self, e: Array) -> Peak:
        drop, split = self.drop(e).peak()
        return Peak(self._ratio(drop, self.sides.time.sum_of_squares(e)), split)

    def _ratio(self, drop: Array, total: Array) -> Array:
        # The floor makes a noise-free change large, not infinite, and keeps splits in order.
        info = jnp.finfo(drop.dtype)
        q, freedom = self.degrees
        finite = jnp.maximum(drop, 0)
        left = jnp.maximum(total - finite, info.eps * total + math.sqrt(info.tiny))
        return jnp.where(drop < 0, -jnp.inf, finite / left * (freedom / q))

    def deviance(self, curve: Array) -> Array:
        q, freedom = self.degrees
        return self.sides.count * jnp.log1p(jnp.maximum(curve, 0) * q / freedom)

    def remove_change(self, e: Array, split: Array) -> Array:
        columns = loops.widen(self.columns, e.ndim - 1)
        split = jnp.broadcast_to(split, e.shape[1:])

        def term(t: Array) -> Array:
            inside = jnp.where(self.sides.is_summed(t, split), row_of(e, t), 0)
            return row_of(columns, t) * inside[None]

        sums = self.sides.time.sum(term)
        row = self.sides.row_of_split(split)
        whitener = jnp.moveaxis(self.whitener[row], (-2, -1), (0, 1))
        cross = jnp.moveaxis(self.cross[row], (-2, -1), (0, 1))
        scores = jnp.sum(whitener * sums[None], axis=1)
        change = jnp.sum(whitener * scores[:, None], axis=0)
        absorbed = jnp.sum(cross * change[:, None], axis=0)

        def residual(t: Array) -> Array:
            shift = loops.weighted_sum(row_of(self.columns, t), change)
            refit = loops.weighted_sum(row_of(self.regression.basis, t), absorbed)
            inside = self.sides.is_summed(t, split)
            return row_of(e, t) - jnp.where(inside, shift, 0) + refit

        return self.sides.time.map(residual)


def squared_length(matrix: Float[Array, "q r"], sums: Float[Array, "r *lanes"]) -> Array:
    """|matrix @ sums|^2 for each lane."""
    if len(sums) <= _MOST_UNROLLED:
        scores = [loops.weighted_sum(row, sums) for row in matrix]
        return loops.weighted_sum(scores, scores)

    def add(i: Array, total: Array) -> Array:
        return total + loops.weighted_sum(row_of(matrix, i), sums) ** 2

    return loops.by_platform(
        lambda: loops.repeat(len(matrix), add, jnp.zeros_like(sums[0])),
        lambda: jnp.sum(jnp.tensordot(matrix, sums, axes=1) ** 2, axis=0),
    )


def make_fscan(design: Design, regression: Regression) -> FScan:
    """Do the work that depends on the design alone. Time is the last axis throughout."""
    xp = design.observed.__array_namespace__()
    sides = make_sides(design)
    columns, mixing = _changing_columns(design, sides)
    # This work grows with the cube of the columns, so NumPy leaves the padding out of it.
    n = int(design.length) if xp is np else design.time.size
    real, basis, mixing = columns[:, :n], regression.basis.T[:, :n], mixing[..., :n]
    gram, cross = (side_sums(real[:, None] * a[None], sides.half) for a in (real, basis))
    covariance = gram - xp.einsum("ipn,jpn->ijn", cross, cross)
    if design.continuous:
        halves = (xp.einsum("asn,srn->arn", mixing, a) for a in (gram, covariance))
        gram, covariance = (xp.einsum("arn,brn->abn", half, mixing) for half in halves)
    tolerance = min(1e4 * xp.finfo(columns.dtype).eps, _LARGEST_NEGLIGIBLE_PIVOT)
    floors = [tolerance * gram[j, j] for j in range(len(gram))]
    whitener = pseudo_inverse_root(covariance, floors, mixing)
    padding = (0, design.time.size - n), (0, 0), (0, 0)
    whitener, cross = (xp.pad(xp.moveaxis(a, -1, 0), padding) for a in (whitener, cross))
    # A split on a known change adds nothing to the model.
    sides = replace(sides, open=sides.open & (whitener != 0).any(axis=(1, 2)))
    return FScan(sides, regression, columns.T, whitener, cross)


def make_level_scan(design: Design, regression: Regression) -> FScan:
    """The scan for a change in the level alone, whatever else the design lets change."""
    return make_fscan(replace(design, changing=(0,), continuous=False), regression)


def _changing_columns(design: Design, sides: Sides) -> tuple[AnyArray, AnyArray]:
    """The columns to sum, (r, n), and the matrices that turn them into the change, (q, r, n).

    Each half measures its columns from its own end of the series. Powers of x would otherwise be
    almost collinear over the first and last few rows.
    """
    xp = design.observed.__array_namespace__()
    n, all_columns = len(design.observed), precise(design.columns.T)
    row = xp.arange(n, dtype=xp.int32)
    early = row < sides.half
    anchor = xp.where(early, design.observed.argmax(), n - 1 - design.observed[::-1].argmax())
    summed = (0, *design.changing) if design.continuous else design.changing

    def anchored(j: int) -> AnyArray:
        if design.terms[j] == "trend":
            return (all_columns[1] - all_columns[1][anchor]) ** j
        if j > 0 and 0 in design.changing:
            return all_columns[j] - all_columns[j][anchor]
        return all_columns[j]

    columns = xp.stack([anchored(j) for j in summed]) * design.root[None]
    ones = xp.ones(n if design.continuous else 1, columns.dtype)
    mixing = [[ones * float(i == j) for i in summed] for j in design.changing]
    if design.continuous:
        offset = all_columns[1][anchor] - all_columns[1][xp.where(early, row, row - 1)]
        for j in design.changing_of("trend"):
            mixing[j - 1][:j] = [math.comb(j, i) * offset ** (j - i) for i in range(j)]
    return columns, xp.stack([xp.stack(entries) for entries in mixing])
