"""The no-change least-squares fit, as an orthonormal basis."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import loops
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.linalg import orthonormalise
from jaxcp.kernels.numerics.loops import Timeline
from jaxcp.kernels.numerics.trees import pytree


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
        return self.time.map(self.unstored_residuals(y).row)

    def unstored_residuals(self, y: Float[Array, "n *lanes"]) -> Any:
        """The same, for a reader of rows. With few columns they are sooner found than stored."""
        basis = loops.widen(self.basis, y.ndim - 1)

        def term(t: Array) -> Array:
            return loops.row_of(basis, t) * loops.row_of(y, t)[None]

        coefficients = self.time.sum(term)

        def residual(t: Array) -> Array:
            here, weight, value = loops.row_of((self.basis, self.weight, y), t)
            return weight * value - loops.weighted_sum(here, coefficients)

        return loops.Unstored(residual, y.shape, y.dtype)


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


def standardise(design: Design, basis: AnyArray, values: AnyArray) -> tuple[AnyArray, ...]:
    """y = (values - centre) / scale with 0 at gaps, the centre and the scale, by column.

    The centre is the mean, and the scale the root mean square of the residuals about the
    orthonormal `basis`. Where those are rounding error alone, the scale and y are 0.
    """
    xp, count = values.__array_namespace__(), design.observed.sum(dtype=values.dtype)
    observed, eps = loops.widen(design.observed, values.ndim - 1), xp.finfo(values.dtype).eps
    values = xp.where(observed, values, 0)
    size = xp.maximum(xp.abs(values).max(axis=0), xp.finfo(values.dtype).tiny)  # squares overflow
    centre = design.weighted(design.weighted(values / size[None])).sum(axis=0) / count * size
    centred = xp.where(observed, values - centre[None], 0)
    e = design.weighted(centred / size[None])
    rounding = 2 * eps + min(4500 * eps, 1e-6) * xp.abs(e).max(axis=0)
    spread = xp.sqrt(((e - basis @ (basis.T @ e)) ** 2).sum(axis=0) / count).astype(values.dtype)
    scale = xp.where(spread > rounding, spread * size, 0)[()]
    return centred / xp.where(scale > 0, scale, xp.inf)[None], centre, scale


@pytree
class NoChangeFit:
    """One series and its least-squares fit with no change: what statistics and nulls start from.

    Attributes
    ----------
    values : (n,) or (n, d) array
        The series as it was given, with NaN at gaps.
    y : array
        (values - centre) / scale, or the scores that a statistic takes in their place; 0 at gaps.
    residuals : array
        Those of y, weighted.
    """

    design: Design
    regression: Regression
    values: AnyArray
    centre: AnyArray
    scale: AnyArray
    y: AnyArray = None
    residuals: AnyArray = None

    def of(self, y: AnyArray) -> "NoChangeFit":
        """The fit to `y`."""
        return replace(self, y=y, residuals=residuals_once(self.design, self.regression, y))

    @property
    def mean(self) -> AnyArray:
        """The fitted mean of y, weighted."""
        return self.design.weighted(self.y) - self.residuals

    def in_units(self, y: Float[Array, "n *d lanes"]) -> Array:
        """Weighted, standardised series in the units of `values`, with NaN at gaps.

        An observed value comes back exactly, so that a dry day stays 0 and a count whole.
        """
        root = loops.widen(jnp.where(self.design.observed, self.design.root, jnp.nan), y.ndim - 1)
        values = self.centre[None, ..., None] + self.scale[None, ..., None] * y / root
        slack = 16 * jnp.finfo(y.dtype).eps * jnp.nanmax(jnp.abs(self.values), 0)[None, ..., None]
        ordered = jnp.sort(self.values.ravel())
        nearest = ordered[jnp.searchsorted(ordered, values - slack)]
        return jnp.where(jnp.abs(nearest - values) <= slack, nearest, values)


def fit_no_change(design: Design, values: AnyArray) -> NoChangeFit:
    """The fit to `values`, which have NaN at gaps."""
    regression = make_regression(design)
    y, centre, scale = standardise(design, regression.basis, values)
    return NoChangeFit(design, regression, values, centre, scale).of(y)
