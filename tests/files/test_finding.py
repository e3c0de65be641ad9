"""Finding the table among preambles, footers and other tables; and tables of years across."""

import io
from datetime import datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest
from files.reading import load

import jaxcp
from jaxcp import DataNote

pytestmark = pytest.mark.filterwarnings("ignore::jaxcp.DataNote")
DAYS = range(1, 29)
VALUES = [round(5 + day % 7 / 10, 1) for day in DAYS]


def rows(form, days=DAYS):
    return "".join(form.format(d=d, v=round(5 + d % 7 / 10, 1)) + "\n" for d in days)


def read(content, *args, **options):
    content = content.encode() if isinstance(content, str) else content
    return jaxcp.read(io.BytesIO(content), *args, **options)


def workbook(lines):
    book = openpyxl.Workbook()
    for line in lines:
        book.active.append(line)
    book.save(file := io.BytesIO())
    return file.getvalue()


def padded(text):
    """As a spreadsheet saves it, with every line as wide as the widest."""
    width = max(line.count(",") for line in text.splitlines())
    return "".join(line + "," * (width - line.count(",")) + "\n" for line in text.splitlines())


DETAILS = "".join(f"station,detail{i},{7 * i}\n" for i in range(40))
LEGEND = "".join(f"X{i} = kind {i} (0=none, 1=some, 2=much), at 12 UT\n" for i in range(40))
DATUM = "Nullpunkt:\n seit: ;Hoehe:\n 01.01.1953 ;210,5\n 01.01.1980 ;210,7\n 01.01.1999 ;210,2\n"
AROUND = {
    "details with dates": (
        f"file,made,2015-01-01T10:00:00\n{DETAILS}data,first,2001-07-01\n"
        + rows("2001-07-{d:02},{v}"),
        None,
    ),
    "no header, and a flag on some rows": (
        "station,name,Mill\ndata,last,2001-07-28\n"
        + rows("2001-07-{d:02},{v}").replace("5.3", "5.3,E"),
        None,
    ),
    "a disclaimer": (
        " ID,PARAM,Date,Flow,SYM\n"
        + rows("05XY003,1,2001/07/{d:02},{v},B")
        + '\nDISCLAIMER\n"NOTICE: as is, with no promise."\n',
        "Flow",
    ),
    "lone numbers, and tabs among spaces": (
        " 47.25\n 310.00\n 8100000\nYear Mnth Day Hr prcp(mm/day)\n"
        + rows("2001 07 {d:02} 12\t{v}"),
        "prcp",
    ),
    "a legend, and a header in a comment": (
        f"SOURCE: a service\n\n{LEGEND}\n# STN,YYYYMMDD,   HH,    T\n\n"
        + rows("  380,200107{d:02},    1,  {v}"),
        "T",
    ),
    "small tables above": (
        f"Pegel: ;Dorf\n{DATUM}Reihe: ;Abfluss\nQuelle: ;Amt\nEinheit: ;m3/s\nWerte:\n"
        + rows("{d:02}.07.2001 00:00:00 ; {v}").replace("; 5.", "; 5,"),
        None,
    ),
    "a column of nothing but codes": (
        "#  -999 - missing data\nYYYY-MM-DD;hh:mm; Original; Calculated\n"
        + rows("2001-07-{d:02};--:--; {v}; -999.000"),
        None,
    ),
    "a table of the place": (
        "latitude,longitude,elevation\n52.5,13.4,38\n\ntime,rain (mm)\n"
        + rows("2001-07-{d:02},{v}"),
        None,
    ),
    "a logger's four lines": (
        '"TOA5","Hill","CR1","512"\n"TIMESTAMP","RECORD","Air"\n"TS","RN","Deg C"\n"","","Avg"\n'
        + rows('"2001-07-{d:02} 00:00:00",{d},{v}'),
        "Air",
    ),
    "pages": (
        "".join(
            "Daily flows\n\ndate,flow\n" + rows("2001-07-{d:02},{v}", DAYS[i : i + 10]) + "\n"
            for i in (0, 10, 20)
        ),
        None,
    ),
    "dates under a longer name": (
        "ID;MESS_DATUM; TMK;eor\n" + rows("9;200107{d:02};{v};eor"),
        "TMK",
    ),
    "hours in the dates": ("MESS_DATUM;TT\n" + rows("200107{d:02}00;{v}"), None),
}


@pytest.mark.parametrize("name", AROUND)
def test_the_table_is_found(name):
    text, y = AROUND[name]
    for form in [text, *[padded(text)] * (text.splitlines()[-3].count(",") and ";" not in text)]:
        found = read(form, y)
        assert found.tolist() == VALUES
        assert found.index.tolist() == pd.date_range("2001-07-01", periods=28).tolist()


def test_ages_are_not_taken_for_dates_but_are_pointed_out():
    text = "/* ABOUT:\nCitation:\tB (2011): A core\nSize:\t28 points\n*/\nAge [ka BP]\tSST\n"
    with pytest.warns(DataNote, match=r"no dates; if column 'Age \[ka BP\]' has them"):
        assert read(text + rows("{d}.5\t{v}"), "SST").to_dict() == dict(enumerate(VALUES))


@pytest.mark.parametrize("name", ["age_CE", "Age (yr AD)", "survey_year", "WaterYr"])
def test_years_under_a_longer_name(name):
    found = read(f"depth,{name},y\n" + rows("{d},19{d:02},{v}", DAYS[::-1]), "y")
    assert found.index.tolist() == list(range(1928, 1900, -1))


def test_other_numbers_are_not_years():
    assert read("rain_per_year,y\n" + rows("19{v},{d}").replace(".", "")).shape == (28, 2)
    with pytest.warns(DataNote, match="no dates; if column 'k' has them"):
        assert read("k,y\n" + rows("19{d:02},{v}")).shape == (28, 2)


def test_hours_part_the_rows_of_a_day():
    found = read("YYYYMMDD,HH,T\n" + rows("20010701,{d},{v}", range(1, 25)), "T")
    assert found.index.tolist() == pd.date_range("2001-07-01 01:00", periods=24, freq="h").tolist()


AIR, WATER = (rows(f"19{{d:02}} 1 {level}.{{d}}") for level in (0, 5))
STACKED = {
    "comments": f"% Air\n% Year, Month, y\n{AIR}\n% Water\n% Year, Month, y\n{WATER}",
    "titles": f"Air\nYear Month y\n{AIR}\nWater\nYear Month y\n{WATER}",
    "other names": f"Year Month air\n{AIR}\nYear Month water\n{WATER}",
    "a blank line": f"{AIR}\n{WATER}".replace(" 1 ", " "),
}


@pytest.mark.parametrize("name", STACKED)
def test_two_tables_stop_the_reading_until_one_is_chosen(name):
    with pytest.raises(ValueError, match=r"two tables.*skip_rows=0 .*skip_rows=\d+") as error:
        read(STACKED[name])
    second = int(str(error.value).split("skip_rows=")[-1].split()[0])
    for skip, level in (0, 0), (second, 5):
        found = read(STACKED[name], skip_rows=skip)
        assert found.tolist() == [float(f"{level}.{day}") for day in DAYS]


def test_files_joined_end_to_end_are_one_table():
    text = "".join("date,site,y\n" + rows(f"2001-07-{{d:02}},{a},{{v}}") for a in "AB")
    assert read(text, by="site").shape == (28, 2)


def test_skip_rows_settles_what_the_rule_cannot():
    text = "Missing is -99\nx,1\ny,2\nz,3\nsite,flow\n" + rows("S{d},{v}") + "S29,-99\n"
    with pytest.raises(ValueError, match=r"line 5: 'flow'.*skip_rows"):
        read(text)
    for content in text, workbook(line.split(",") for line in text.splitlines()):
        np.testing.assert_array_equal(read(content, "flow", skip_rows=4), [*VALUES, np.nan])
    with pytest.raises(ValueError, match="line 34: 'oops'"):
        read(text.replace("S29,-99", "S29,oops"), skip_rows=4)
    with pytest.raises(ValueError, match="no data rows"):
        read(text, skip_rows=99)
    with pytest.raises(ValueError, match="skip_rows must be"):
        read(text, skip_rows=-1)


@pytest.mark.parametrize("row", range(6))
@pytest.mark.parametrize("bad", ["gauge moved", "1900;2;3", "1900,a,b", "A,trace,trace"])
def test_a_stray_line_costs_no_row(row, bad):
    lines = [f"{'ABCDEF'[i] if bad[0] == 'A' else 1901 + i},{i}.5,{i}" for i in range(6)]
    text = "\n".join(["when,y,z", *lines[:row], bad, *lines[row:]])
    if (row, bad) == (0, "gauge moved"):
        with pytest.warns(DataNote, match="line 2 is not data"):
            assert len(read(text, "y", x=1)) == 6
    else:
        with pytest.raises(ValueError, match=f"line {row + 2}: "):
            read(text, "y", x=1)


@pytest.mark.parametrize("form", ["{}", "X{}", "{0} [YR{0}]"])
@pytest.mark.parametrize("title", ["", '"Source","Indicators",\n\n"Updated","2024-01-31",\n\n'])
def test_a_column_for_each_year_gives_a_series_for_each_row(title, form):
    names = ",".join(f'"{form.format(year)}"' for year in range(1960, 1970))
    lands = rows('"Land {d}","L{d}",' + '"{v}",' * 9 + '"{d}",')
    text = f'{title}"Country Name","Code",{names},\n"Atoll","AT",{",".join([""] * 11)}\n{lands}'
    found = read(text)
    assert found.index.tolist() == list(range(1960, 1970))
    assert list(found) == [f"Land {day}" for day in DAYS]
    assert found.loc[1960].tolist() == VALUES and found.loc[1969].tolist() == list(DAYS)
    for one in read(text, "Land 3"), read(text, where={"Code": "L3"}), read(text, "L3", by="Code"):
        assert one.tolist() == [5.3] * 9 + [3]
    with pytest.raises(ValueError, match=r"several rows hold numbers; .* of Land 1, Land 2"):
        load(text).series()
    assert read(text, form.format(1969)).tolist()[1:] == list(DAYS)


def test_stations_that_are_numbered_like_years_stay_columns():
    assert list(read("date,2001,2002,2003\n" + rows("2001-07-{d:02},{v},1,2"))) == [
        *("2001", "2002", "2003")
    ]


@pytest.mark.parametrize("station", ["USH0001", "1081"])
def test_a_station_then_a_year_and_twelve_months(station):
    text = rows(station + " 19{d:02}" + " {v}" * 11 + " {d}")
    found = read(text)
    assert (len(found), found["1903-01-01"], found["1903-12-01"]) == (12 * 28, 5.3, 3)
    both = text + text.replace(station, station[:-1] + "2")
    with pytest.raises(ValueError, match="several series"):
        read(both)
    assert read(both, by=1).shape == (12 * 28, 2)


@pytest.mark.parametrize("gap", ["--- #", "---#", "---*"])
def test_a_flag_on_a_gap(gap):
    text = "yyyy  mm   sun  rain\n" + rows("19{d:02}   1   {v}#   2.5")
    found = read(text.replace("1903   1   5.3#", f"1903   1   {gap}"))
    assert found["sun"].isna().tolist() == [day == 3 for day in DAYS]
    assert (found["rain"] == 2.5).all()


def test_dates_at_midnight_beside_times_do_not_pool_sites():
    lines = [
        [datetime(2014, 7, day), time(9, 30 * (site == "B")), site, level + day]
        for day in DAYS
        for site, level in (("A", 0), ("B", 90))
    ]
    lines.insert(0, ["StartDate", "StartTime", "site", "value"])
    for content in workbook(lines), "\n".join(",".join(map(str, line)) for line in lines):
        with pytest.raises(ValueError, match="differ in 'site'"):
            read(content, "value")
        assert read(content, "value", pool=True)["2014-07-02 09:30"] == 92


def test_a_formula_that_was_never_worked_out_is_no_gap():
    book = workbook(
        [["year", "a", "b"], *([1900 + d, d, d if d < 20 else f"=B{d}*2"] for d in DAYS)]
    )
    assert read(book, "a").tolist() == list(DAYS)
    with pytest.raises(ValueError, match=r"line 21: '=B20\*2'.*no stored value"):
        read(book, "b")


@pytest.mark.parametrize(("unit", "trace"), [(1, -1), (0.1, -0.1)])
def test_traces_among_amounts_of_rain(unit, trace):
    rng = np.random.default_rng(0)
    rain = (rng.gamma(0.6, 60, 5000).round() * (rng.random(5000) < 0.5) * unit).round(1)
    rain[::5] = trace
    with pytest.warns(DataNote, match=f"occurs 1000 times.*trace.*na='{trace}"):
        read("rain\n" + "\n".join(f"{amount:g}" for amount in rain))


def test_ghcn_daily_is_named():
    with pytest.raises(ValueError, match=r"GHCN-Daily.*\.dly"):
        read(rows("USC00010008{d:04}01TMAX" + "  122  6" * 30 + "-9999   "))


def test_a_wide_table_is_read_as_pandas_reads_it():
    values = np.random.default_rng(0).normal(size=(40, 600)).round(3)
    values[::7, ::5] = np.nan
    frame = pd.DataFrame(values, pd.RangeIndex(1901, 1941, name="year")).add_prefix("s")
    pd.testing.assert_frame_equal(read(frame.to_csv()), frame, check_index_type=False)
    by_year = read(frame.T.rename_axis("station").to_csv())
    pd.testing.assert_frame_equal(by_year, frame, check_index_type=False)


def test_pandas_own_names_for_columns():
    frame = pd.DataFrame(np.c_[VALUES, DAYS])
    np.testing.assert_array_equal(read(frame.to_csv()), frame)
    by_year = pd.DataFrame([[1.5, 2, 3], [4, 5, 6.5]], ["A", "B"], [2001, 2002, 2003])
    assert read(by_year.to_csv()).to_dict() == by_year.T.to_dict()


def test_a_bad_cell_after_a_blank_line_is_an_error():
    with pytest.raises(ValueError, match="line 3: 'trace' in column 'rain'"):
        read("year,rain\n\n1900,trace\n" + rows("19{d:02},{v}"))


@pytest.mark.parametrize("step", [1, 60, 100, 3600])
def test_seconds_since_1970_are_not_packed_dates(step):
    seconds = (1_600_010_000 + step * np.arange(100)).tolist()
    text = "time,y\n" + "".join(f"{second},{second % 7}.5\n" for second in seconds)
    assert read(text).index.tolist() == seconds
