"""NetCDF by the CF conventions: missing values, packing, times, stations and longitudes."""

from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxcp
from jaxcp import DataNote

pytestmark = pytest.mark.filterwarnings("ignore::jaxcp.DataNote")
YEARS = pd.date_range("1950", periods=60, freq="YS")
NOISE = np.random.default_rng(0).normal(size=60)
PACKING = {"scale_factor": 0.001, "add_offset": 15.0}


def read(variables, coordinates=None, **options):
    dataset = xr.Dataset(variables, {"time": YEARS} if coordinates is None else coordinates)
    plain = {
        name: {"_FillValue": None} for name in dataset if "_FillValue" not in dataset[name].attrs
    }
    with TemporaryDirectory() as folder:
        dataset.to_netcdf(path := f"{folder}/a.nc", engine="h5netcdf", encoding=plain)
        return jaxcp.read(path, **options)


@pytest.mark.parametrize(
    ("kind", "stored", "attributes", "options"),
    [
        ("i2", -32767, PACKING, {}),
        ("i2", -32767, PACKING | {"missing_value": np.int16(32766)}, {}),
        ("i2", 9000, PACKING | {"_FillValue": np.int16(9000)}, {}),
        ("i2", 9000, PACKING | {"missing_value": np.int16([8000, 9000])}, {}),
        ("i2", 9000, PACKING | {"valid_range": np.int16([-5000, 5000])}, {}),
        ("i2", 9000, PACKING | {"valid_range": np.float32([10, 20])}, {}),
        ("i2", 9000, PACKING, {"na": 9000}),
        ("i2", 9000, PACKING, {"na": 24}),
        ("i4", -2147483647, PACKING, {}),
        ("f4", 9.96921e36, {}, {}),
        ("f4", 1e20, {"missing_value": 1e20}, {}),
        ("f4", 6000, {"valid_max": 5000.1}, {}),
        ("f8", -6000, {"valid_min": -5000}, {}),
    ],
)
def test_each_way_to_mark_a_gap(kind, stored, attributes, options):
    values = (1000 * NOISE).round().astype(kind)
    expected = values[:45] * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    values[45:] = stored
    found = read({"tas": ("time", values, attributes)}, **options)
    np.testing.assert_allclose(found, [*expected, *[np.nan] * 15])


def test_a_valid_range_is_noted_and_can_be_overruled():
    variables = {"tas": ("time", NOISE, {"valid_min": 0.0})}
    with pytest.warns(DataNote, match=f"{np.sum(NOISE < 0)} values of 'tas' lie outside"):
        read(variables)
    np.testing.assert_array_equal(read(variables, na="none"), NOISE)


def test_unsigned_bytes():
    values = np.arange(140, 200, dtype="u1")
    said = {"_Unsigned": "true", "scale_factor": 0.5, "valid_range": np.uint8([0, 189]).view("i1")}
    found = read({"y": ("time", values.view("i1"), said)})
    np.testing.assert_array_equal(found, np.where(values < 190, values / 2, np.nan))


@pytest.mark.parametrize(("share", "month"), [(1, 1), (0, 1), (0.5, 7)])
def test_a_mean_belongs_to_its_interval(share, month):
    starts = 365.0 * np.arange(60)
    said = {"units": "days since 1950-01-01", "calendar": "noleap", "bounds": "edges"}
    edges = ("time", "side"), np.c_[starts, starts + 365]
    found = read(
        {"y": ("time", NOISE), "edges": edges}, {"time": ("time", starts + 365 * share, said)}
    )
    assert found.index.year.tolist() == list(range(1950, 2010))
    assert found.index[0].month == month


MONTHS, DAYS = (pd.date_range("1950", periods=60, freq=freq) for freq in ("MS", "D"))


@pytest.mark.parametrize(
    ("units", "stamps", "expected"),
    [
        ("years since 1950-01-01", np.arange(60), YEARS),
        ("years since 1900-1-1", (50 + np.arange(60) / 12).round(3), MONTHS),
        ("years since 1950-01-01", np.arange(60) / 73, 1950 + np.arange(60) / 73),
        ("months since 1949-12-01", np.arange(60) + 1.5, MONTHS),
        ("day as %Y%m%d.%f", DAYS.strftime("%Y%m%d.5").astype(float), DAYS + pd.Timedelta("12h")),
        ("month as %Y%m.%f", MONTHS.strftime("%Y%m").astype(float), MONTHS),
    ],
)
def test_units_of_time(units, stamps, expected):
    found = read({"y": ("time", NOISE)}, {"time": ("time", np.array(stamps), {"units": units})})
    assert found.index.tolist() == (
        expected.tolist() if isinstance(expected, pd.Index) else pytest.approx(expected)
    )


@pytest.mark.parametrize("x", [None, "time"])
def test_time_along_a_dimension_of_observations(x):
    found = read({"y": ("obs", NOISE), "time": ("obs", YEARS)}, {}, x=x)
    assert found.to_dict() == dict(zip(YEARS, NOISE, strict=True))


@pytest.mark.parametrize(
    "owners",
    [
        ("station", [40, 20], {"sample_dimension": "obs"}),
        ("obs", [0] * 40 + [1] * 20, {"instance_dimension": "station"}),
    ],
)
def test_stations_in_a_ragged_array_are_not_pooled(owners):
    variables = {"y": ("obs", NOISE), "time": ("obs", YEARS[:40].append(YEARS[10:30]))}
    names = {"name": ("station", ["Hill", "Vale"])}
    with pytest.raises(ValueError, match="may hold several series"):
        read(variables, names)
    assert read(variables | {"owners": owners}, names).shape == (40, 2)
    vale = read(variables | {"owners": owners}, names, where={"name": "Vale"})
    assert vale.dropna().to_dict() == dict(zip(YEARS[10:30], NOISE[40:], strict=True))


@pytest.mark.parametrize(
    ("longitudes", "asked", "cell"),
    [
        (np.arange(0, 360, 2.5), -2.4, 357.5),
        (np.arange(0, 360, 2.5), -72, 287.5),
        (np.arange(0, 360, 2.5), 359.5, 0),
        (np.arange(-180, 180, 5), 288, -70),
        (np.array([350, 355, 0, 5]), -4, 355),
    ],
)
def test_longitudes_go_round(longitudes, asked, cell):
    values = NOISE[:, None, None] + longitudes + np.array([[0], [0.25]])
    grid = (
        {"y": (("time", "lat", "lon"), values)},
        {"time": YEARS, "lat": [50, 52], "lon": longitudes},
    )
    np.testing.assert_allclose(read(*grid, where={"lat": 52.0, "lon": asked}), NOISE + cell + 0.25)
    if len(longitudes) == 4:
        with pytest.raises(ValueError, match="lon=90 is outside"):
            read(*grid, where={"lon": 90})


def test_a_numbered_station_has_no_nearest():
    grid = {"y": (("time", "station"), np.c_[NOISE, -NOISE])}, {"time": YEARS, "station": [10, 20]}
    np.testing.assert_array_equal(read(*grid, where={"station": 20.0}), -NOISE)
    with pytest.raises(ValueError, match="station=12 is not"):
        read(*grid, where={"station": 12})
