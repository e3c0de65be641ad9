"""The layouts that agencies publish: months across, long tables, flags, limits and grids."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import VALIDATION_DATA

import jaxcp
from jaxcp import DataNote

pytestmark = pytest.mark.filterwarnings("ignore::jaxcp.DataNote")
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def read(text, *args, **options):
    return jaxcp.read(io.StringIO(text), *args, **options)


def by_month(names, years=(1990, 1991), first="Year"):
    rows = [",".join(map(str, [year, *np.arange(12) + 12.5 * i])) for i, year in enumerate(years)]
    return "\n".join([",".join([first, *names]), *rows])


def test_one_month_of_a_table_can_still_be_chosen():
    assert read(by_month(MONTHS), "feb").to_dict() == {1990: 1, 1991: 13.5}
    assert read(by_month(MONTHS), ["Jan", "Dec"]).shape == (2, 2)
    with pytest.warns(DataNote, match="column 3 looks like month 2 of each year"):
        found = read(by_month(MONTHS).split("\n", 1)[1], 3)
    assert found.to_dict() == {1990: 1, 1991: 13.5}


@pytest.mark.parametrize(
    ("first", "years", "start"),
    [
        ("Water year", (1990, 1991), "1989-10"),
        ("Season", ("1990/91", "1991/92"), "1990-10"),
        ("Start", (1990, 1991), "1990-10"),
    ],
)
def test_a_row_may_run_from_october(first, years, start):
    with pytest.warns(DataNote, match=f"starts in {start}"):
        found = read(by_month(MONTHS[9:] + MONTHS[:9], years, first))
    assert found.index.equals(pd.date_range(start, periods=24, freq="MS", unit="us"))


def test_negative_numbers_may_touch():
    rows = [
        f"{year}" + f"{-0.5:6}" * 3 + f"{value:6}" * 9
        for year, value in ((1990, 2.5), (1991, -999.9))
    ]
    found = read("\n".join(["YEAR   " + "   ".join(MONTHS), *rows]), na=-999.9)
    assert found.dropna().tolist() == [-0.5] * 3 + [2.5] * 9 + [-0.5] * 3


def test_two_tables_of_the_same_years_are_not_pooled():
    text = by_month(MONTHS) + "\n\n" + by_month(MONTHS)
    with pytest.raises(ValueError, match=r"line 6: .*two tables"):
        read(text)
    assert len(read(text, pool=True)) == 48


def test_packed_dates_under_a_longer_name():
    found = read("MESS_DATUM_ENDE;TT\n19500131;1.5\n19500228;2\n", x="MESS_DATUM_ENDE")
    assert found.index.astype(str).tolist() == ["1950-01-31", "1950-02-28"]


def test_days_by_months_are_not_one_series():
    days = "\n".join(f"1990 {day} " + " ".join(["3.5", "4"] * 6) for day in (1, 2, 3, 4))
    assert read(days, pool=True).shape[1] >= 12


def test_stations_by_years_by_months():
    rows = [f"{site},{row}" for site in "AB" for row in by_month(MONTHS).split()[1:]]
    text = "\n".join(["station,Year," + ",".join(MONTHS), *rows])
    with pytest.raises(ValueError, match="differ in 'station'"):
        read(text)
    assert read(text, by="station").shape == (24, 2)
    assert read(text, where={"station": "b"})["1991-02-01"] == 13.5


@pytest.mark.parametrize(
    "prose", ["Missing months are -99.9.", "# missing_value = -99.90", "NODATA: -99.9 (2 of 365)"]
)
def test_a_stated_code_is_a_gap(prose):
    text = f"{prose}\nyear,y\n1990,2\n1991,-99.9\n1992,365\n"
    assert read(text).isna().tolist() == [False, True, False]
    assert read(text, na="none")[1991] == -99.9


def test_other_numbers_in_prose_are_no_code():
    text = "99% complete; missing for 99 days in 1999\nyear,y\n1990,99\n1991,98\n1992,1999\n"
    assert read(text).notna().all()


def test_flags_are_dropped_with_a_note_but_multipliers_are_not():
    with pytest.warns(DataNote, match="ignored on 5 numbers.*'1.5\\*' on line 2"):
        found = read("year,y\n1990,1.5*\n1991,2#\n1992,3.5E\n1993,E4\n1994,5 (P)\n1995,6e0\n")
    assert found.tolist() == [1.5, 2, 3.5, 4, 5, 6]
    with pytest.raises(ValueError, match=r"'5k'.*not a number"):
        read("year,y\n1990,700\n1991,5k\n")


LIMITS = [
    "year,tp\n1990,2\n1991,<0.5\n1992,3\n",
    "year;tp\n1990;2,5\n1991;< 0,5\n1992;3\n",
    "year,tp\n1990,2\n1991,0.5 U\n1992,3\n",
    "year,no3,tp_remark,tp\n1990,7,,2\n1991,8,<,0.5\n1992,9,,3\n",
    "year,tp,Bemerkung,mdl\n1990,2,,\n1991,,BDL,0.5\n1992,3,,\n",
    "year,condition,tp,detection limit\n1990,,2,\n1991,Not Detected,,0.5\n1992,,3,\n",
]


@pytest.mark.parametrize("text", LIMITS)
def test_a_non_detect_is_never_a_gap(text):
    for na in (None, ["<0.5", "0.5"]):
        with pytest.raises(ValueError, match=r"line 3: .*non_detects with half"):
            read(text, "tp", na=na)
    found = [read(text, "tp", non_detects=how)[1991] for how in ("half", "zero", "limit")]
    assert found == [0.25, 0, 0.5]


def test_limits_that_are_absent_vary_or_belong_to_another_column():
    assert read(LIMITS[3], "no3").tolist() == [7, 8, 9]
    for last in ("BDL", "0.2"):
        wide = f"year,tp,lead\n1990,2,BDL\n1991,4,<LOD\n1992,3,{last}\n"
        assert read(wide, "tp", non_detects="half").tolist() == [2, 4, 3]
    with pytest.raises(ValueError, match="no limit"):
        read("year,tp\n1990,2\n1991,<LOD\n1992,3\n", non_detects="half")
    with pytest.warns(DataNote, match="varies from 0.1 to 1"):
        read("year,tp\n1990,<1\n1991,<0.1\n1992,3\n", non_detects="half")


LONG = "date,site,replicate,flag,y\n" + "".join(
    f"2001-01-{day:02},{site},{turn},{'E' * (day == turn)},{day + turn / 10 + 10 * (site > '01')}\n"
    for day in range(1, 9)
    for site in ("01", "02")
    for turn in (1, 2)
)


def test_sites_are_never_pooled_in_silence_but_replicates_are_kept():
    with pytest.raises(ValueError, match=r"differ in 'site' \(2 values\);.*where=\{'site': '01'\}"):
        read(LONG, "y")
    with pytest.warns(DataNote, match="kept as replicates"):
        one = read(LONG, "y", where={"site": 2})
    assert one["2001-01-03"].tolist() == [13.1, 13.2]
    wide = read(LONG, "y", by="site")
    assert list(wide) == ["01", "02"] and wide["02"].tolist() == one.tolist()
    assert list(read(LONG, "y", by=["site", "replicate"]))[-1] == "02 / 2"
    assert len(read(LONG, "y", pool=True)) == 32
    with pytest.raises(ValueError, match=r"'3' in column 'site', which has only '01', '02'"):
        read(LONG, "y", where={"site": "3"})


def test_sites_visited_at_other_hours_or_on_other_days():
    rows = (
        f"2001-01-0{day},{9 + i}:00,{site},{day}" for day in (1, 2) for i, site in enumerate("AB")
    )
    with pytest.raises(ValueError, match="differ in 'site'"):
        read("\n".join(["date,time,site,y", *rows]))
    with pytest.warns(DataNote, match="differ in 'site'"):
        read("date,site,y\n2001-01-01,A,1\n2001-01-02,B,2\n2001-01-03,A,3\n")


def test_a_time_of_day_that_is_sometimes_absent_and_a_day_that_is_unknown():
    text = "peak_dt\tpeak_tm\tpeak_va\n10d\t6s\t8s\n1936-03-00\t\t90\n1937-04-02\t06:30\t38\n"
    assert read(text, "peak_va").index.astype(str).tolist() == ["1936-03-01", "1937-04-02"]


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize("calendar", ["standard", "360_day", "noleap"])
def test_a_grid(tmp_path, engine, calendar):
    time = xr.date_range("2280-01", periods=30, freq="MS", calendar=calendar, use_cftime=True)
    values = np.random.default_rng(0).normal(size=(2, 30, 3))
    grid = xr.DataArray(values, {"lat": [50.0, 40], "time": time, "lon": [0.0, 5, 10]}, name="tas")
    grid.to_netcdf(path := tmp_path / "a.nc", engine=engine)
    found = jaxcp.read(path)
    np.testing.assert_array_equal(found, grid.transpose("time", ...))
    assert str(found.indexes["time"][13].date()) == "2281-02-01"
    assert jaxcp.read(path, where={"lat": 41, "lon": 5}).tolist() == values[1, :, 1].tolist()
    assert jaxcp.read(path, "tas", where={"lat": 50}, by="lon").shape == (30, 3)
    with pytest.raises(ValueError, match="outside 40 to 50"):
        jaxcp.read(path, where={"lat": 5})


def test_days_of_a_model_calendar_are_evenly_spaced(tmp_path):
    time = xr.date_range("2000-02-20", periods=400, calendar="360_day", use_cftime=True)
    xr.DataArray(np.arange(400.0), {"time": time}, name="a").to_netcdf(tmp_path / "a.nc")
    np.testing.assert_allclose(jaxcp.read(tmp_path / "a.nc").index, 2000 + np.arange(49, 449) / 360)


def test_a_file_that_is_too_large_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(500_000_001)
    with pytest.raises(ValueError, match="at most 500 MB"):
        jaxcp.read(path)


@pytest.mark.parametrize(
    ("name", "options", "count", "label", "value"),
    [
        ("pdo.data", {}, 791, "1948-02-01", -0.74),
        ("ghcn.csv", {"y": "value", "where": {"attr": "TMIN"}}, 401, "2014-01-01", -43),
        ("oxforddata.txt", {"y": "tmax"}, 2016, "2020-10-01", 14.3),
        ("nsidc_daily.csv", {"y": "Extent"}, 398, "1986-01-01", 14.036),
        ("greenland_mass.txt", {"x": 1, "y": 2}, 188, 2020.62, -4992.94),
        ("usgs_peaks.rdb", {"y": "peak_va"}, 20, "2001-06-08", 3800),
        ("gistemp.csv", {}, 1731, "2024-03-01", 1.39),
        ("cetml1659on.dat", {"na": -99.9}, 4306, "1659-12-01", 2),
    ],
)
def test_agencies_own_files(name, options, count, label, value):
    if not (path := VALIDATION_DATA / "agency" / name).exists():
        pytest.skip(f"{name} is not available")
    found = jaxcp.read(path, **options)
    assert (found.count(), found[label]) == (count, value)
