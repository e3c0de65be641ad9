"""A variable of a NetCDF file, through xarray and by the CF conventions."""

import io
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.axis import LATITUDE, LONGITUDE, from_model_calendar
from jaxcp.data.checks import some_of
from jaxcp.files.cells import to_number
from jaxcp.files.codes import find_code
from jaxcp.files.long import as_list
from jaxcp.files.sheet.content import check_size

# What the library leaves where nothing was written. Any byte may be data.
_DEFAULT_FILL = {"f4": 15 * 2.0**119, "f8": 15 * 2.0**119, "i2": 1 - 2**15, "i4": 1 - 2**31}
_DEFAULT_FILL |= {"i8": 2 - 2**63, "u2": 2**16 - 1, "u4": 2**32 - 1}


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
        opened = xr.open_dataset(io.BytesIO(data), engine=engine, decode_cf=False)
    except (OSError, ValueError, TypeError, KeyError, IndexError) as error:
        raise ValueError(f"the file is not readable NetCDF: {error}") from None
    with opened, warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        dataset = xr.decode_cf(opened.copy(), decode_times=False, decode_timedelta=False)
        (along,) = dataset[time := _time_variable(dataset, x)].dims
        name = _variable(dataset, time, y)
        stored = dataset.assign({name: opened.variables[name]})[name]
        if time in dataset.variables:
            stored = stored.assign_coords({time: (along, _times(dataset, time, notes))})
        stored = _selected(stored, {k: v for k, v in where.items() if along == time}, notes)
        check_size(8 * stored.size, f"the variable {name!r}")
        values = _unpacked(stored.load(), na, notes)
        if along != time:
            values = _selected(_by_time(values, dataset, time), where, notes)
    values = values.transpose(time, ...)
    values = values.squeeze([dim for dim in values.dims[1:] if values.sizes[dim] == 1])
    if "none" not in na and (code := find_code(values.values.ravel())) is not None:
        raise ValueError(
            f"{code:g} in {values.name!r} looks like a missing-value code that the file does not "
            f"declare; pass --na={code:g} if it is, or --na=none if it is data"
        )
    return values.to_series() if values.ndim == 1 else values


def _time_variable(dataset: Any, x: Any) -> str:
    """A dimension, or else a variable along one, as in a station's file."""

    def is_time(name: str) -> bool:
        attributes, named = dataset[name].attrs, name.lower() in ("time", "t", "year", "date")
        dated = re.search(" since | as %Y", str(attributes.get("units")))
        return name == x if x is not None else bool(named or dated or attributes.get("axis") == "T")

    vectors = [name for name, a in dataset.variables.items() if a.ndim == 1]
    found = list(filter(is_time, dataset.dims)) or list(filter(is_time, vectors))
    if len(found := [name for name in found if name == "time" or "time" not in found]) != 1:
        raise ValueError(f"pass --x with the dimension of time, one of {some_of([*dataset.dims])}")
    return found[0]


def _variable(dataset: Any, time: str, y: Any) -> str:
    each, (along,) = dataset.variables.values(), dataset[time].dims
    aids = {time, *(a.attrs.get(key) for a in each for key in ("bounds", "climatology"))}
    timed = (a for a in dataset.data_vars.values() if along in a.dims and a.dtype.kind in "fiu")
    names = [a.name for a in timed if a.name not in aids and "instance_dimension" not in a.attrs]
    chosen = [name for name in names if not name.endswith("_bnds")] if y is None else as_list(y)
    if len(chosen) != 1 or chosen[0] not in names:
        raise ValueError(f"pass --y with one variable that has time: {some_of(names) or 'none'}")
    return chosen[0]


def _unpacked(stored: Any, na: frozenset[str], notes: list[str]) -> Any:
    """The values, with NaN at gaps. The conventions mark those in the numbers as stored."""
    import xarray as xr

    raw, said, kind = stored.values, stored.attrs, stored.dtype.str[1:]
    decoded = xr.decode_cf(xr.Dataset({"y": stored.variable.copy()}), decode_times=False)["y"]
    values, codes = decoded.values.astype(float), _numbers(list(na))
    declared = np.append(_numbers(said.get("missing_value")), codes)
    for held, gaps in (raw, declared), (values, codes):
        values[np.isin(held, [*gaps, *gaps.astype("f4")])] = np.nan
    given = [said[key] for key in ("valid_range", "valid_min", "valid_max") if key in said]
    ends = said.get("valid_range", [said.get("valid_min", -np.inf), said.get("valid_max", np.inf)])
    compared, ends = raw, _numbers(ends).astype(kind if kind == "f4" else float)
    if kind[0] != "f" and any(np.asarray(end).dtype.kind == "f" for end in given):
        compared = values  # against the conventions, some give the range in unpacked units
    elif said.get("_Unsigned") == "true":
        span = 256**raw.itemsize
        compared, ends = raw.astype(float) % span, ends + span * (ends < 0)
    unwritten = raw == (np.nan if "_FillValue" in said else _DEFAULT_FILL.get(kind, np.nan))
    outside = (compared < ends[0]) | (compared > ends[-1]) if len(ends) == 2 else False
    for marked, why in (unwritten, "were never written"), (outside, "lie outside the valid range"):
        if "none" not in na and (count := np.count_nonzero(marked & ~np.isnan(values))):
            values[marked] = np.nan
            notes.append(f"{count} values of {stored.name!r} {why}, and were read as gaps")
    return xr.DataArray(values, stored.coords, stored.dims, stored.name, decoded.attrs)


def _numbers(said: Any) -> np.ndarray:
    """The numbers of an attribute, which some files write as text."""
    items = re.split(r"[][,;\s]+", said) if isinstance(said, str) else np.ravel(said)
    return pd.to_numeric(pd.Series(items, dtype=object), errors="coerce").dropna().to_numpy(float)


def _by_time(values: Any, dataset: Any, time: str) -> Any:
    """Observations along a dimension of their own; in a ragged array, those of several stations."""
    (along,) = dataset[time].dims
    for one in dataset.variables.values():
        counted = one.attrs.get("sample_dimension") == along
        if dim := one.dims[0] if counted else one.attrs.get("instance_dimension"):
            owners = one.values.astype(int)
            owners = np.repeat(np.arange(len(owners)), owners) if counted else owners
            paired = values.assign_coords({dim: (along, owners)}).set_index({along: [time, dim]})
            values = paired.reset_coords(drop=True).unstack(along)
            return values.assign_coords(dataset[dim].isel({dim: values[dim].values}).coords)
    if len(set(values[time].values)) < values[time].size:
        raise ValueError(f"{time!r} repeats, so the file may hold several series; part them first")
    return values.swap_dims({along: time})


def _selected(values: Any, where: Mapping[Any, Any], notes: list[str]) -> Any:
    for name, wanted in where.items():
        vectors = [*values.dims, *(a for a in values.coords if values[a].ndim == 1)]
        if name not in vectors:
            listed = some_of(list(dict.fromkeys(vectors)))
            raise ValueError(f"--where {name!r} is not a dimension; choose from {listed}")
        places = [_place(values[name], value, notes) for value in as_list(wanted)]
        values = values.isel({values[name].dims[0]: places})
    return values


def _place(coordinate: Any, value: Any, notes: list[str]) -> int:
    """Where a value stands among labels; along a measured coordinate, the nearest cell."""
    name, labels, units = coordinate.name, coordinate.values, str(coordinate.attrs.get("units", ""))
    east = name.lower() in LONGITUDE or re.fullmatch(r"degrees?_?(east|E)", units)
    number, kind = to_number(str(value), "."), labels.dtype.kind
    measured = kind == "f" or (kind in "iu" and (east or units or name.lower() in LATITUDE))
    if number is None or not measured:
        text = str(value) if number is None or kind not in "iu" else f"{number:.15g}"
        if text not in (names := labels.astype(str).tolist()):
            raise ValueError(f"--where {name}={value} is not among {some_of(names, 10)}")
        return names.index(text)

    def distance(difference: np.ndarray) -> np.ndarray:
        return abs((difference + 180) % 360 - 180 if east else difference)

    apart = distance(labels.astype(float) - number)
    if apart.min() > distance(np.diff(labels.astype(float))).max(initial=1e-4):
        raise ValueError(f"--where {name}={value} is outside {min(labels):g} to {max(labels):g}")
    if apart.min() > 1e-4:
        notes.append(f"the nearest {name} to {value} is {labels[apart.argmin()]:g}")
    return int(apart.argmin())


def _times(dataset: Any, time: str, notes: list[str]) -> np.ndarray:
    import cftime
    import xarray as xr

    stamps, said = dataset[time].values, dataset[time].attrs
    if (bounds := dataset.variables.get(said.get("bounds"))) is not None:
        starts, ends = np.sort(bounds.transpose(*dataset[time].dims, ...).values).T
        if np.any((stamps >= ends) & (ends > starts)):
            notes.append("times stood at the end of each interval, and were moved to its start")
            stamps = starts
    units, calendar = str(said.get("units", "")).lower(), said.get("calendar", "standard")
    if counted := re.match(r"(month|(?:common_)?year)s? since (-?\d+)-?(\d*)", units):
        months = stamps * (1 if counted[1] == "month" else 12) + 12 * int(counted[2])
        return _from_months(months + int(counted[3] or 1) - 1)
    if packed := re.match(r"(year|month|day) as %y", units):  # as CDO writes them
        whole = stamps.astype(int) * 100 ** ["day", "month", "year"].index(packed[1])
        days = zip(whole // 10_000, *np.maximum([whole // 100 % 100, whole % 100], 1), strict=True)
        said = {"units": "days since 1970-01-01", "calendar": calendar}
        since = cftime.date2num(
            [cftime.datetime(a, b, c, calendar=calendar) for a, b, c in days], **said
        )
        stamps = since + np.round(stamps % 1 * 1440) / 1440 * (packed[1] == "day")
    alone = xr.Dataset({"t": ("row", stamps, said)})
    if (times := xr.decode_cf(alone, decode_timedelta=False)["t"].values).dtype != object:
        return times
    labels = from_model_calendar(times)
    kind = "decimal years" if labels.dtype.kind == "f" else "ordinary dates"
    notes.append(f"the dates of the {times[0].calendar} calendar were read as {kind}")
    return labels.to_numpy()


def _from_months(months: np.ndarray) -> np.ndarray:
    """Months since the year 0: dates if they are whole months apart, and else decimal years."""
    steps = np.round(months - months[0])
    if np.abs(months - months[0] - steps).max() > 0.1 or not np.diff(steps).all():
        return months / 12
    return (steps + (months[0] + 0.1) // 1 - 12 * 1970).astype(int).astype("M8[M]").astype("M8[s]")
