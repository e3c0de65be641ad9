"""A variable of a NetCDF file, through xarray."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.axis import from_model_calendar
from jaxcp.data.checks import some_of
from jaxcp.files.codes import find_code
from jaxcp.files.long import as_list
from jaxcp.files.sheet.content import check_size


def is_netcdf(data: bytes) -> bool:
    """Whether the bytes are of the classic format or of version 4."""
    return data.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"))


def read_netcdf(
    data: bytes, y: Any, x: Any, where: Mapping[Any, Any], na: frozenset[str], notes: list[str]
) -> Any:
    """A DataArray with time first, or a Series if it has no other dimension."""
    import xarray as xr  # slow to import

    try:
        engine = "h5netcdf" if data.startswith(b"\x89HDF") else "scipy"
        opened = xr.open_dataset(io.BytesIO(data), engine=engine, decode_times=False)
    except (OSError, ValueError, TypeError, KeyError, IndexError) as error:
        raise ValueError(f"the file is not readable NetCDF: {error}") from None
    with opened as dataset:
        time = _time_dimension(dataset, x)
        values = _selected(_variable(dataset, time, y), where, notes)
        check_size(8 * values.size, f"the variable {values.name!r}")
        values = values.transpose(time, ...).astype(float, keep_attrs=True).load()
    if time in values.coords:
        values = values.assign_coords({time: _times(values[time], notes)})
    values = values.squeeze([dim for dim in values.dims[1:] if values.sizes[dim] == 1])
    codes = pd.to_numeric(pd.Series(list(na), dtype=object), errors="coerce").to_numpy(float)
    values.values[np.isin(values.values, [*codes, *codes.astype(np.float32)])] = np.nan
    if "none" not in na and (code := find_code(values.values.ravel())) is not None:
        raise ValueError(
            f"{code:g} in {values.name!r} looks like a missing-value code that the file does not "
            f"declare; pass --na={code:g} if it is, or --na=none if it is data"
        )
    return values.to_series() if values.ndim == 1 else values


def _time_dimension(dataset: Any, x: Any) -> str:
    def is_time(dim: str) -> bool:
        attributes = dataset[dim].attrs
        named = dim.lower() in ("time", "t", "year", "date")
        return named or attributes.get("axis") == "T" or " since " in str(attributes.get("units"))

    found = [dim for dim in dataset.dims if (is_time(dim) if x is None else dim == x)]
    if len(found) != 1:
        listed = some_of(list(dataset.dims))
        raise ValueError(f"pass --x with the dimension of time, one of {listed}")
    return found[0]


def _variable(dataset: Any, time: str, y: Any) -> Any:
    bounds = {one.attrs.get("bounds") for one in dataset.variables.values()}
    timed = (a for a in dataset.data_vars.values() if time in a.dims and a.dtype.kind in "fiu")
    names = [a.name for a in timed if a.name not in bounds and not a.name.endswith("_bnds")]
    chosen = names if y is None else as_list(y)
    if len(chosen) != 1 or chosen[0] not in names:
        listed = some_of(names) or "none has"
        raise ValueError(f"pass --y with one variable that has time: {listed}")
    return dataset[chosen[0]]


def _selected(values: Any, where: Mapping[Any, Any], notes: list[str]) -> Any:
    for dim, wanted in where.items():
        if dim not in values.dims:
            listed = some_of(values.dims)
            raise ValueError(f"--where {dim!r} is not a dimension; choose from {listed}")
        labels, places = values[dim].values, []
        for value in as_list(wanted):
            if labels.dtype.kind == "f":
                places.append(int(np.abs(labels - float(value)).argmin()))
                apart = abs(labels[places[-1]] - float(value))
                if apart > np.abs(np.diff(labels)).max(initial=1e-4):
                    span = f"{min(labels):g} to {max(labels):g}"
                    raise ValueError(f"--where {dim}={value} is outside {span}")
                if apart > 1e-4:
                    notes.append(f"the nearest {dim} to {value} is {labels[places[-1]]:g}")
            elif str(value) in (names := labels.astype(str).tolist()):
                places.append(names.index(str(value)))
            else:
                raise ValueError(f"--where {dim}={value} is not among {some_of(names, 10)}")
        values = values.isel({dim: places})
    return values


def _times(coordinate: Any, notes: list[str]) -> Any:
    import xarray as xr

    unit, since, start = str(coordinate.attrs.get("units", "")).partition(" since ")
    if unit in ("months", "years") and since:  # which the conventions leave undefined
        months = np.floor(coordinate.values * (12 if unit == "years" else 1) + 1e-6).astype(int)
        year, month = map(int, [*start.split()[0].split("-"), "1"][:2])
        return (months + 12 * (year - 1970) + month - 1).astype("M8[M]").astype("M8[s]")
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        alone = xr.Dataset({"t": ("row", coordinate.values, coordinate.attrs)})
        times = xr.decode_cf(alone, decode_timedelta=False)["t"].values
    if times.dtype != object:
        return times
    labels = from_model_calendar(times)
    kind = "ordinary dates" if isinstance(labels, pd.DatetimeIndex) else "decimal years"
    notes.append(f"the dates of the {times[0].calendar} calendar were read as {kind}")
    return labels.to_numpy()
