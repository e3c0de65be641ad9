"""The no-change least-squares fit, as an orthonormal basis."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import loops
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.linalg import orthonormalise
from jaxcp.kernels.numerics.loops import Timeline
from jaxcp.kernels.numerics.pytree import pytree


@pytree
class Regression:
    """`basis` is (n, p), orthonormal and zero at gaps; `weight` is 0 at gaps, else 1.

    It spans the design's weighted columns, so it applies to weighted series.
    """

    basis: AnyArray
    weight: AnyArray
    time: Timeline

    def residuals(self, y: Float[Array, "n *lanes"]) -> Float[Array, "n *lanes"]:
        """y less its least-squares fit; zero at gaps, where y may be anything finite."""
        basis = loops.widen(self.basis, y.ndim - 1)

        def term(t: Array) -> Array:
            return loops.row_of(basis, t) * loops.row_of(y, t)[None]

        coefficients = self.time.sum(term)

        def residual(t: Array) -> Array:
            here, weight, value = loops.row_of((self.basis, self.weight, y), t)
            return weight * value - loops.weighted_sum(here, coefficients)

        return self.time.map(residual)


def precise(a: AnyArray) -> AnyArray:
    """NumPy arrays in extended precision, which design-only work can afford."""
    return a.astype(np.longdouble) if isinstance(a, np.ndarray) else a


def make_regression(design: Design, columns: Sequence[int] | None = None) -> Regression:
    """The regression on the design's `columns`, by default all. A dependent one is left out."""
    weight = design.observed.astype(design.columns.dtype)
    chosen = design.columns if columns is None else design.columns[:, list(columns)]
    basis, _ = orthonormalise(design.weighted(precise(chosen)), float(np.finfo(weight.dtype).eps))
    return Regression(basis, weight, design.time)


def residuals_once(design: Design, regression: Regression, y: AnyArray) -> AnyArray:
    """The weighted residuals of one series, in the array library and precision of the design."""
    y = design.weighted(y)
    return y - regression.basis @ (regression.basis.T @ y)
