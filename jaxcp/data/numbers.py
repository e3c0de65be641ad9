"""Lists, NumPy, JAX, pandas and xarray input as float64 arrays with NaN at gaps."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd


def as_pandas(data: Any) -> Any:
    """Turn xarray and polars input into its pandas twin, keeping its labels; pass the rest."""
    if type(data).__module__.startswith("polars."):
        return _from_polars(data)
    if hasattr(data, "dims") and hasattr(data, "to_pandas") and 1 <= len(data.dims) <= 2:
        converted = data.to_pandas()
        return converted.rename(data.name) if converted.ndim == 1 else converted
    return data


def _from_polars(data: Any) -> Any:
    """polars has no index, so a table's one column of dates becomes that."""
    if not hasattr(data, "get_columns"):
        is_series = hasattr(data, "to_numpy")
        return pd.Series(data.to_numpy(), name=data.name or None) if is_series else data
    table = pd.DataFrame({column.name: column.to_numpy() for column in data.get_columns()})
    if len(dates := list(table.select_dtypes("datetime"))) > 1:
        raise ValueError(f"the table has several columns of dates, {dates}; keep the one that is x")
    return table.set_index(dates) if dates else table


def as_floats(name: str, data: Any, *, allow_infinite: bool = False) -> np.ndarray:
    """Return a float64 copy of `data`, refusing text and infinite values."""
    if isinstance(data, np.ma.MaskedArray):
        raw = np.where(np.ma.getmaskarray(data), np.nan, _numeric(name, data.data))
    else:
        try:
            raw = np.asarray(data)
        except ValueError as error:
            raise ValueError(f"{name} has rows of unequal length") from error
    if raw.ndim == 0:
        kind = "text" if isinstance(data, str) else type(data).__name__
        raise TypeError(f"{name} must be a sequence of numbers, got {kind}")
    values = _numeric(name, raw)
    if not allow_infinite and np.isinf(values).any():
        row = np.argwhere(np.isinf(values))[0, 0]
        raise ValueError(f"{name} has an infinite value in row {row}; mark a gap with NaN")
    return values


def _numeric(name: str, raw: np.ndarray) -> np.ndarray:
    if raw.dtype.kind in "biuf" or raw.dtype.name == "bfloat16" or raw.size == 0:
        return raw.astype(np.float64)
    if raw.dtype.kind in "cmM":
        raise TypeError(f"{name} must hold real numbers, got dtype {raw.dtype}")
    cells = np.where(pd.isna(raw), np.nan, raw.astype(object))
    odd = [cell for cell in cells.flat if not isinstance(cell, Real | Decimal | np.bool_)]
    if not odd:
        return cells.astype(np.float64)
    # NumPy turns a whole list into text if one entry is; point at one that is no number.
    culprit = next((cell for cell in odd if not _spells_number(cell)), odd[0])
    kind = "text" if isinstance(culprit, str | bytes) else "non-numeric values"
    problem = f"{name} must be numeric, but holds {kind} such as {culprit!r}"
    raise TypeError(f"{problem}; convert it to numbers, with NaN for gaps")


def _spells_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True
