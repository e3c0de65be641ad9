"""The caller's many series as columns, with the labels of their rows and of the series."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.data.model import Model
from jaxcp.data.numbers import as_floats, as_pandas
from jaxcp.data.sample import Sample, read_axis, read_censored, read_covariates, read_weights


@dataclass(frozen=True)
class SeriesTable:
    """`values` has a column per row of `series`, which holds any further coordinates."""

    values: np.ndarray
    index: pd.Index | None
    series: pd.DataFrame


def read_panel(panel: Any, dim: str | None, name: str = "panel") -> SeriesTable:
    """Read a 2-D array, a DataFrame, or a DataArray whose time is `dim`."""
    if hasattr(panel, "dims") and hasattr(panel, "coords"):
        return _read_data_array(panel, dim)
    if dim is not None:
        raise ValueError("dim applies only to an xarray DataArray")
    values = as_floats(name, panel := as_pandas(panel), allow_infinite=True)
    if values.ndim != 2 or values.size == 0:
        raise ValueError(
            f"{name} must be two-dimensional, a column per series, and not empty; "
            f"got {values.shape}"
        )
    if isinstance(panel, pd.DataFrame):
        return SeriesTable(values, panel.index, pd.DataFrame(index=panel.columns))
    series = pd.RangeIndex(values.shape[1], name="series")
    return SeriesTable(values, None, pd.DataFrame(index=series))


def line_up(
    data: SeriesTable, model: Model, x: Any
) -> tuple[Sample, np.ndarray, np.ndarray | None]:
    """A sample that is observed wherever any series is; and each series and its non-detects."""
    axis = read_axis(x, data.index, len(data.values))
    covariates = read_covariates(model, axis, data.index)
    y = np.ascontiguousarray(axis.spread(data.values).T)
    y[:, np.isnan(covariates).any(axis=1)] = np.nan
    covered = ~np.isnan(y).all(axis=0)
    if not covered.any():
        covered = ~np.isnan(covariates).any(axis=1)
    weights = read_weights(model, axis, data.index, covered)
    if isinstance(flags := model.censored, pd.DataFrame) and set(flags) == set(data.series.index):
        model = replace(model, censored=flags[data.series.index])
    censored = read_censored(model, axis, data.index, ~np.isnan(y).T)
    sample = Sample(axis, np.zeros(len(axis)), covered, covariates, ("y",), weights)
    return sample, y, None if censored is None else censored.T


def named(names: Any, noun: str = "station") -> str:
    """A few names, for a message."""
    plural = "s" * (len(names) > 1 and not noun.endswith("s"))
    return f"{noun}{plural} {checks.some_of([repr(name) for name in pd.Index(names).tolist()], 5)}"


def check_names(names: pd.Index) -> None:
    """Results are by name, so no two columns may share one."""
    if names.has_duplicates:
        raise ValueError(f"several columns are named {names[names.duplicated()][0]!r}; rename them")


def check_finite(values: np.ndarray, names: pd.Index, noun: str = "station") -> None:
    """Refuse an infinite value in any of the named columns."""
    if (infinite := np.isinf(values).any(axis=0)).any():
        raise ValueError(f"{named(names[infinite], noun)} has infinite values; use NaN for a gap")


def refuse_orders(model: Model, method: str) -> None:
    """For a method whose noise is the default one, or a part of it."""
    if not isinstance(model.errors, str):
        raise ValueError(f"{method} takes errors='auto', 'ar' or 'iid', and no ARMA orders")


def _read_data_array(panel: Any, dim: str | None) -> SeriesTable:
    if not hasattr(panel, "ndim"):
        raise TypeError("panel is an xarray Dataset; pass one of its variables")
    if panel.ndim < 2 or panel.size == 0:
        raise ValueError(f"panel needs time and another dimension, and values; got {panel.sizes}")
    default = "time" if "time" in panel.dims else panel.dims[0]
    dim = checks.one_of("dim", default if dim is None else dim, panel.dims)
    ordered = panel.transpose(dim, ...)
    series = ordered.isel({dim: 0}, drop=True).rename("_").to_dataframe().drop(columns="_")
    values = as_floats("panel", ordered.values, allow_infinite=True).reshape(len(ordered), -1)
    series = series.drop(columns=series.index.names, errors="ignore")
    return SeriesTable(values, ordered.get_index(dim), series)
