"""The caller's many series as columns, with the labels of their rows and of the series."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.data.numbers import as_floats, as_pandas


@dataclass(frozen=True)
class SeriesTable:
    """`values` has a column per row of `series`, which holds any further coordinates."""

    values: np.ndarray
    index: pd.Index | None
    series: pd.DataFrame


def read_panel(panel: Any, dim: str | None) -> SeriesTable:
    """Read a 2-D array, a DataFrame, or a DataArray whose time is `dim`."""
    if hasattr(panel, "dims") and hasattr(panel, "coords"):
        return _read_data_array(panel, dim)
    if dim is not None:
        raise ValueError("dim applies only to an xarray DataArray")
    values = as_floats("panel", panel := as_pandas(panel), allow_infinite=True)
    if values.ndim != 2 or values.size == 0:
        raise ValueError(
            f"panel must be two-dimensional, a column per series, and not empty; got {values.shape}"
        )
    if isinstance(panel, pd.DataFrame):
        return SeriesTable(values, panel.index, pd.DataFrame(index=panel.columns))
    series = pd.RangeIndex(values.shape[1], name="series")
    return SeriesTable(values, None, pd.DataFrame(index=series))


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
