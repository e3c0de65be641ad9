"""The no-change least-squares fit, as an orthonormal basis."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcp.kernels import loops
from jaxcp.kernels.design import AnyArray, Design
from jaxcp.kernels.pytree import pytree


@pytree
class Regression:
    """`basis` is (n, p), orthonormal and zero at gaps; `weight` is 0 at gaps, else 1."""

    basis: AnyArray
    weight: AnyArray

    def residuals(self, y: Float[Array, "n *lanes"]) -> Float[Array, "n *lanes"]:
        """y less its least-squares fit; zero at gaps, where y may be anything finite."""
        basis = loops.widen(self.basis, y.ndim - 1)

        def term(t: Array) -> Array:
            return loops.row_of(basis, t) * loops.row_of(y, t)[None]

        coefficients = loops.sum_over_time(term, len(y))
        fitted = loops.weighted_sum(jnp.moveaxis(basis, 1, 0), coefficients[:, None])
        return loops.widen(self.weight, y.ndim - 1) * y - fitted


def precise(a: AnyArray) -> AnyArray:
    """NumPy arrays in extended precision, which design-only work can afford."""
    return a.astype(np.longdouble) if isinstance(a, np.ndarray) else a


def make_regression(design: Design, columns: Sequence[int] | None = None) -> Regression:
    """Orthonormalise the design's `columns` (all by default); a dependent one becomes zero."""
    xp = design.observed.__array_namespace__()
    weight = design.observed.astype(design.columns.dtype)
    chosen = range(len(design.terms)) if columns is None else columns
    vectors = precise(design.columns.T) * weight[None]
    basis = vectors[:0]
    for j in chosen:
        vector = vectors[j]
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal
            vector = vector - (basis @ vector) @ basis
        length = vector @ vector
        independent = length > (100 * xp.finfo(weight.dtype).eps) ** 2 * (vectors[j] @ vectors[j])
        unit = xp.where(independent, vector, 0) / xp.sqrt(xp.where(independent, length, 1))
        basis = xp.concatenate([basis, unit[None]])
    return Regression(basis.T, weight)


def residuals_once(regression: Regression, y: AnyArray) -> AnyArray:
    """`Regression.residuals` for one series, in the array library and precision of the design."""
    y = y * loops.widen(regression.weight, y.ndim - 1)
    return y - regression.basis @ (regression.basis.T @ y)
