"""A series and its covariates on the grid of their axis."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.axis import Axis, make_axis
from jaxcp.data.checks import UnfitError, some_of
from jaxcp.data.labels import by_label, row_labels
from jaxcp.data.model import Model, changes_variance
from jaxcp.data.numbers import as_floats, as_pandas
from jaxcp.warnings import DataNote, warn

# A numerical guard, as a share of the largest weight: running sums could not resolve less.
_LEAST_WEIGHT = 1e-12
# A judgement: the share of the rows, or values, that is too much to lose without a note.
_MUCH = 0.2


@dataclass(frozen=True)
class Sample:
    """The caller's data in x order, in its own units.

    Attributes
    ----------
    axis : Axis
    values : (n,) or (n, d) array
        NaN at a gap.
    observed : (n,) bool array
        True where y and all covariates are present.
    covariates : (n, c) array
    names : tuple of str
        The name of y, or of each of its columns.
    weights : (n,) array or None
        The model's weights, which are positive where `observed`.
    states : tuple
        If `values` are codes 0, 1, ..., the state that each stands for.
    mixing : DataFrame or None
        If `values` are component scores, what a unit of each adds to each original response.
    exposure : (n,) array or None
        If `values` are counts over an exposure, that exposure; 1 at gaps.
    explained : float
        For component scores, their share of the responses' variance.
    left_out : tuple of str
        In words, the values that were given but could not be used.
    censored : (n,) bool array or None
        True where a value is only an upper limit.
    """

    axis: Axis
    values: np.ndarray
    observed: np.ndarray
    covariates: np.ndarray
    names: tuple[str, ...]
    weights: np.ndarray | None = None
    states: tuple[Any, ...] = ()
    mixing: pd.DataFrame | None = None
    exposure: np.ndarray | None = None
    explained: float = 1.0
    left_out: tuple[str, ...] = ()
    censored: np.ndarray | None = None

    @property
    def count(self) -> int:
        """The number of observations."""
        return int(self.observed.sum())

    def labelled(self, values: np.ndarray) -> pd.Series | pd.DataFrame:
        """Grid values as pandas, with a row for each of the caller's rows, in x order."""
        rows = values[self.axis.rows]
        if rows.ndim == 1:
            return pd.Series(rows, index=self.axis.labels, name=self.names[0])
        return pd.DataFrame(rows, index=self.axis.labels, columns=list(self.names))


def read_sample(
    y: Any, model: Model, x: Any = None, *, multivariate: bool = False, choose: bool = False
) -> Sample:
    """Check `y`, `x` and the model's covariates, and line them up in x order.

    If it may `choose` among several responses, it leaves out those that would cost too many rows.
    """
    y = as_pandas(y)
    if isinstance(y, pd.DataFrame) and "censored" in y.select_dtypes(bool):
        raise ValueError(
            "y has a column 'censored', which is no response; pass the values alone, with "
            "Model(censored=table['censored'])"
        )
    values = _shaped(as_floats("y", y), multivariate, model)
    index = y.index if isinstance(y, pd.Series | pd.DataFrame) else None
    axis, names = read_axis(x, index, len(values)), np.array(_names(y, values))
    covariates, values = read_covariates(model, axis, index), axis.spread(values)
    if np.isnan(values).all():
        raise UnfitError("empty", "y is all missing (NaN)")
    left_out = []
    if choose and not (kept := _fullest_columns(~np.isnan(values))).all():
        short, names, values = names[~kept], names[kept], values[:, kept]
        listed = f"column{'s' * (len(short) > 1)} {some_of([*map(repr, short.tolist())], 5)}"
        left_out.append(f"{listed}, for too many gaps")
        warn(
            f"left out {listed}, whose gaps would take those rows from all the others; to keep "
            "every column, drop the incomplete rows first",
            DataNote,
        )
    given = ~np.isnan(values.reshape(len(axis), -1))
    if not (present := given.all(axis=1)).any():
        raise UnfitError("empty", "y has a missing value in every row; drop its emptiest columns")
    observed = present & ~np.isnan(covariates).any(axis=1)
    if not observed.any():
        raise UnfitError("empty", "covariates are missing (NaN) in every row where y is present")
    columns = [*names, *([] if model.covariates is None else model.covariates.columns)]
    left_out += _rows_lost(np.c_[~given, np.isnan(covariates)][given.any(axis=1)], columns)
    weights = read_weights(model, axis, index, observed)
    sample = Sample(axis, values, observed, covariates, tuple(names.tolist()), weights)
    censored = read_censored(model, axis, index, observed)
    return replace(sample, left_out=tuple(left_out), censored=censored)


def read_axis(x: Any, index: pd.Index | None, n: int) -> Axis:
    """`make_axis`, with the rows of a labelled x paired with those of y."""
    return make_axis(by_label("x", x, index, n) if isinstance(x, pd.Series) else x, index, n)


def _fullest_columns(given: np.ndarray) -> np.ndarray:
    """Which columns to keep, at least two, so that their complete rows hold the most values."""
    order = np.argsort(-given.sum(axis=0), kind="stable")
    complete = np.logical_and.accumulate(given[:, order], axis=1).sum(axis=0)
    held = complete * np.arange(1, len(order) + 1)
    held[0] *= len(order) == 1
    count = len(order) - held[::-1].argmax()
    return np.isin(range(len(order)), order[:count]) | (held[-1] >= (1 - _MUCH) * held.max())


def _rows_lost(lacking: np.ndarray, columns: list[Any]) -> list[str]:
    """In words, the rows that have some value but are `lacking` another. Many bring a note."""
    if not (lost := lacking.any(axis=1).sum()):
        return []
    worst = np.argsort(-lacking.sum(axis=0), kind="stable")[: lacking.any(axis=0).sum()]
    names = some_of([repr(str(columns[j])) for j in worst], 3)
    if lost > _MUCH * len(lacking):
        warn(f"{lost} of {len(lacking)} rows are left out, as they have gaps in {names}", DataNote)
    return [f"{lost} row{'s' * int(lost > 1)}, for gaps in {names}"]


def per_exposure(counts: Sample, exposure: Any, y: Any) -> Sample:
    """The rates of the `counts` that were read from `y`. One exposure may serve for all."""
    exposure, axis = as_pandas(exposure), counts.axis
    if np.ndim(exposure) == 0:
        exposure = np.full(len(axis.rows), exposure)
    if (values := as_floats("exposure", exposure)).ndim != 1:
        shape = values.shape
        raise ValueError(f"exposure must have one value for each row of y, got shape {shape}")
    labelled = (pd.Series, pd.DataFrame)
    own, index = (a.index if isinstance(a, labelled) else None for a in (exposure, as_pandas(y)))
    grid = np.where(counts.observed, _on_grid("exposure", pd.Series(values, own), axis, index), 1)
    if (lacking := ~(grid > 0)).any():
        raise ValueError(
            f"exposure is not positive at {axis.labels_before([lacking.argmax() + 1])[0]}, where "
            "y has a count; make that count NaN to leave it out"
        )
    name = f"{counts.names[0]} per unit of {getattr(exposure, 'name', None) or 'exposure'}"
    return replace(counts, values=counts.values / grid, names=(name,), exposure=grid)


def read_covariates(model: Model, axis: Axis, index: pd.Index | None) -> np.ndarray:
    """The model's covariates on the grid, for a y with the given pandas index."""
    if model.covariates is None:
        return np.empty((len(axis), 0))
    return _on_grid("covariates", model.covariates, axis, index)


def read_weights(
    model: Model, axis: Axis, index: pd.Index | None, observed: np.ndarray
) -> np.ndarray | None:
    """The model's weights on the grid. Each `observed` row must have one."""
    if model.weights is None:
        return None
    weights = _on_grid("weights", model.weights, axis, index)
    if (lacking := observed & ~(weights > 0)).any():
        label = axis.labels_before([lacking.argmax() + 1])[0]
        raise ValueError(
            f"weights is zero or missing at {label}, where y has a value; give it a weight, or "
            "make that value NaN to leave it out"
        )
    if (spread := weights[observed].min() / weights[observed].max()) < _LEAST_WEIGHT:
        raise ValueError(f"the smallest of the weights is {spread:.1g} of the largest; cap them")
    return weights


def read_censored(
    model: Model, axis: Axis, index: pd.Index | None, observed: np.ndarray
) -> np.ndarray | None:
    """The model's non-detects on the grid, in the shape of `observed`."""
    if model.censored is None:
        return None
    flags = _on_grid("censored", model.censored, axis, index)
    if flags.ndim > 1 and flags.shape != observed.shape:
        raise ValueError(f"censored has {flags.shape[1]} columns; give it one for each series")
    flags = flags.reshape(flags.shape + (1,) * (observed.ndim - flags.ndim))
    for row in np.argwhere(observed & np.isnan(flags))[:1, 0]:
        raise ValueError(
            f"censored is missing at {axis.labels_before([row + 1])[0]}, where y has a value"
        )
    return observed & (flags == 1)


def _on_grid(name: str, table: Any, axis: Axis, index: pd.Index | None) -> np.ndarray:
    return axis.spread(by_label(name, table, row_labels(index, axis), len(axis.rows)).to_numpy())


def _shaped(values: np.ndarray, multivariate: bool, model: Model) -> np.ndarray:
    if values.size == 0:
        raise ValueError("y is empty")
    if multivariate and values.ndim <= 2:
        return values.reshape(len(values), -1)
    if values.ndim == 1 or values.shape[1:] == (1,):
        return values.ravel()
    others = 'screen, with test="sic"' if changes_variance(model) else "multivariate_test or screen"
    remedy = "" if multivariate else f"; for many columns use {others}"
    wanted = "two" if multivariate else "one"
    raise ValueError(f"y must be {wanted}-dimensional, got shape {values.shape}{remedy}")


def _names(y: Any, values: np.ndarray) -> tuple[str, ...]:
    if isinstance(y, pd.DataFrame):
        return tuple(str(name) for name in y.columns)
    if values.ndim == 2:
        return tuple(f"y{j}" for j in range(values.shape[1]))
    name = getattr(y, "name", None)
    return ("y" if name is None else str(name),)
