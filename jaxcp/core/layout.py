"""A model on its rows, made once for any number of series with any gaps."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcp.data import checks
from jaxcp.data.model import Model, as_model
from jaxcp.data.numbers import as_floats
from jaxcp.data.prepared import (
    MinSize,
    PreparedSeries,
    check_season,
    least_observations,
    make_design,
    prepare_series,
    with_gaps,
)
from jaxcp.data.sample import Sample, read_sample, read_weights
from jaxcp.glossary import documented
from jaxcp.kernels.numerics import AnyArray, Design, pytree, static, widen
from jaxcp.kernels.numerics.regression import fit_no_change
from jaxcp.runtime import with_dtype
from jaxcp.warnings import muted


@dataclass(frozen=True, eq=False)
class _LabelsAndModel:
    """The labels and the model, which JAX carries along and does not look into."""

    sample: Sample
    model: Model


@pytree
class SharedDesign:
    """What `design` returns: the `Design` of a series with no gaps but those of its covariates."""

    complete: Design
    rows: _LabelsAndModel = static()

    def prepare(self, y: Any, model: Model, min_size: MinSize) -> PreparedSeries:
        """A `y` whose values are known, checked as any function of jaxcp's checks it."""
        sample = self.rows.sample
        values = sample.axis.spread(self._shaped(as_floats("y", y)))
        observed = ~np.isnan(np.column_stack([values, sample.covariates])).any(axis=1)
        read_weights(model, sample.axis, None, observed)
        names = ("y",) if values.ndim == 1 else tuple(f"y{j}" for j in range(values.shape[1]))
        with muted():  # `design` has given any warning about the season
            sample = replace(sample, values=values, observed=observed, names=names)
            return prepare_series(sample, model, min_size)

    def trace(self, y: Any, model: Model, min_size: MinSize) -> tuple[Design, jax.Array]:
        """The design and the values of a `y` that JAX may be tracing; inf if they are unfit."""
        sample, y = self.rows.sample, self._shaped(jnp.asarray(y) * 1.0)
        axis, rest = sample.axis, y.ndim - 1
        values = jnp.full((len(axis), *y.shape[1:]), jnp.nan, y.dtype)
        values = values.at[axis.rows].set(y[axis.order])
        observed = ~jnp.isnan(jnp.column_stack([values, sample.covariates])).any(axis=1)
        design = with_dtype(jax.tree.map(jnp.asarray, self.complete), y.dtype)
        if model.changes != self.rows.model.changes:  # a test of the level alone, or of the spread
            design = replace(design, changing=() if model.changes == ("variance",) else (0,))
        needed = least_observations(model, len(design.terms), len(design.changing))
        usable = (observed.sum() >= needed) & ~(observed & ~design.observed).any()
        values = jnp.where(widen(observed, rest), jnp.where(usable, values, jnp.inf), jnp.nan)
        return with_gaps(design, observed, axis, model, min_size), values

    def by_split(self, values: AnyArray) -> AnyArray:
        """A value for each split of the grid, as one for each split of the caller's rows."""
        return values[self.rows.sample.axis.rows[:-1]]

    def _shaped(self, y: AnyArray) -> AnyArray:
        n = len(self.rows.sample.axis.rows)
        if y.ndim not in (1, 2) or len(y) != n:
            raise ValueError(
                f"y must have the design's {n} rows, and perhaps columns, but has shape {y.shape}; "
                "for many series use jax.vmap"
            )
        return y


@documented
def design(n: int, model: Model | None = None, *, x: Any = None) -> SharedDesign:
    """A model's regressors on n rows, as a pytree. Make it once; NaN in any y is then a gap.

    Parameters
    ----------
    n : int
        The number of rows in each series.

    Returns
    -------
    pytree
        To close over or to pass to a transformed function, and to give to `test`, `replicate` and
        `posterior`.
    """
    model, blank = as_model(model), np.zeros(checks.whole_number("n", n, 1))
    if model.weights is not None and len(model.weights) == n:  # a gap needs no weight
        blank[~(model.weights.to_numpy() > 0)] = np.nan
    sample = read_sample(blank, model, x)
    check_season(model, sample.axis)
    return SharedDesign(
        make_design(sample, model, lambda n, q: 1)[1], _LabelsAndModel(sample, model)
    )


def as_layout(given: Any) -> SharedDesign:
    """The argument `design`."""
    if not isinstance(given, SharedDesign):
        raise TypeError(f"design must come from jaxcp.core.design, got {type(given).__name__}")
    return given


def with_fixed_length(design: Design) -> Design:
    """A design with no padding, whose loops JAX can then differentiate."""
    return replace(design, length=np.int32(len(design.observed)))


def or_nan(design: Design, values: jax.Array, found: Any) -> Any:
    """`found`, or NaN (0 for a split) if a check would refuse the series; a trace cannot raise."""
    series = fit_no_change(design, values)
    usable = design.admissible.any() & series.regression.basis.any(axis=0).all()
    usable &= jnp.all(series.scale > 0)
    return jax.tree.map(lambda a: jnp.where(usable, a, np.nan if a.dtype.kind == "f" else 0), found)
