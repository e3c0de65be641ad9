"""Numbers, codes, dates and the choice of columns."""

import numpy as np
import pandas as pd
import pytest
from conftest import VALIDATION_DATA
from files.reading import load

import jaxcp
from jaxcp import datasets


def column(values):
    return "y\n" + "\n".join(map(str, values))


def dated(dates, name="date"):
    return f"{name};y\n" + "".join(f"{date};{i}\n" for i, date in enumerate(dates))


@pytest.mark.parametrize(
    ("text", "as_point", "as_comma"),
    [
        ('year,y\n1990,"1,234"\n1991,987\n', [1234, 987], [1.234, 987]),
        ("year;y\n1990;1.234\n1991;987\n", [1.234, 987], [1234, 987]),
        ("y\n1,234\n987\n5,678\n", [1234, 987, 5678], [1.234, 987, 5.678]),
        ("y\n7,234\n5,678\n", [7234, 5678], [7.234, 5.678]),
    ],
)
def test_an_unclear_decimal_mark_needs_the_flag(text, as_point, as_comma):
    with pytest.raises(ValueError, match="--decimal"):
        load(text).series()
    assert load(text, decimal=".").series().tolist() == as_point
    assert load(text, decimal=",").series().tolist() == as_comma


def test_another_column_can_show_the_decimal_mark():
    assert load("a;b\n1,234;0,5\n2,345;1,5\n").series("a").tolist() == [1.234, 2.345]


def test_mixed_decimal_marks_are_refused():
    with pytest.raises(ValueError, match=r"line 3: '2\.5'.*decimal mark"):
        load("year;y\n1990;1,5\n1991;2.5\n1992;3,5\n").series()


RNG = np.random.default_rng(0)
LEVELS = RNG.normal(320, 5, 100).round(2).tolist()
ANOMALIES = RNG.normal(0, 1, 100).round(2).tolist()
RAIN = (RNG.gamma(0.7, 40, 300) * (RNG.random(300) < 0.6)).round(1).tolist()
WIDE = RNG.normal(0, 200, 100).round(2).tolist()


@pytest.mark.parametrize(
    ("values", "code", "count"),
    [
        (LEVELS, -99.99, 3),
        (LEVELS, 999.9, 2),
        (LEVELS, -9999, 300),
        (LEVELS, -555, 2),
        (ANOMALIES, -9999, 1),
        (ANOMALIES, -9.99, 2),
        (ANOMALIES, 99.9, 2),
        (ANOMALIES, 1e20, 2),
        (RAIN, -1, 4),
        (RAIN, -9, 2),
        (RAIN, 9999, 2),
        (WIDE, -99.99, 4),
    ],
)
def test_a_code_stops_the_reading_until_it_is_named(values, code, count):
    text = column(values + [code] * count)
    with pytest.raises(ValueError, match=f"line {len(values) + 2}: .*--na=") as error:
        load(text).series()
    assert f"--na={code} " in str(error.value)
    np.testing.assert_array_equal(load(text, na=[code]).series(), values + [np.nan] * count)
    assert load(text, na=["none"]).series().iloc[-1] == code


def test_a_second_code_is_found_behind_the_first():
    with pytest.raises(ValueError, match="--na=-999 "):
        load(column([*LEVELS, -9999, -9999, -999, -999]), na="-9999").series()


@pytest.mark.parametrize(
    "values",
    [
        [*datasets.nile(), 999, 999],
        [*RAIN, 99.9, 99.9],
        [0, 0, 0, *LEVELS],
        [-1, 1, 1, -1, 0, 1],
        [-1, -1, *range(12)],
        [-9, -9, *range(-8, 20)],
        [99, 99, 99, *range(60, 98)],
    ],
)
def test_honest_data_are_not_refused(values):
    assert load(column(values)).series().tolist() == values


def test_codes_match_by_value_and_only_used_columns_are_checked():
    text = "a;b\n1,5;-99,990\n2,5;-99,990\n3,5;1,0\n4,5;?!\n"
    assert load(text).series("a").tolist() == [1.5, 2.5, 3.5, 4.5]
    assert load(text, na=["-99.99", "?!"]).series("b").isna().tolist() == [True, True, False, True]


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"),
        *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a, %d %b %Y", "%m/%d/%y", "%Y-%m-%dT%H:%M:%SZ"),
        "%m/%d/%Y %I:%M %p",
    ],
)
def test_spellings_of_days(spelling):
    days = pd.date_range("1999-12-30", periods=5)
    assert load(dated(days.strftime(spelling))).index.tolist() == days.tolist()


@pytest.mark.parametrize(
    "spelling", ["%Y-%m", "%Y%m", "%Y.%m", "%m/%Y", "%b %Y", "%b-%y", "%YM%m", "%Y %B"]
)
def test_spellings_of_months(spelling):
    months = pd.date_range("1999-11", periods=5, freq="MS")
    assert load(dated(months.strftime(spelling), "Month")).index.tolist() == months.tolist()


@pytest.mark.parametrize(
    ("text", "x", "expected"),
    [
        (dated([36526, 36557]), None, ["2000-01-01", "2000-02-01"]),
        (dated(["1999Q4", "2000Q1"]), None, ["1999-10-01", "2000-01-01"]),
        (dated(["01/01/1659", "01/01/1660"]), None, ["1659-01-01", "1660-01-01"]),
        ("MONTH,y,Year\nDec,1,1999\njan,2,2000\n", None, ["1999-12-01", "2000-01-01"]),
        ("yyyy mm dd y\n1999 12 31 1\n2000 1 1 2\n", None, ["1999-12-31", "2000-01-01"]),
        ("a,b,y\n12,1999,1\n1,2000,2\n", "B,1", ["1999-12-01", "2000-01-01"]),
        ("1999 12 3.5\n1999 11 4.5\n", None, ["1999-12-01", "1999-11-01"]),
        ("date,time,y\n2000-01-01,9:30,1\n", None, ["2000-01-01 09:30"]),
        (
            "when y\n2000-01-01 09:30 1\n2000-01-01 10:30 2\n",
            1,
            ["2000-01-01 09:30", "2000-01-01 10:30"],
        ),
        (
            dated(["2020-10-25T02:00+02:00", "2020-10-25T02:00+01:00"]),
            None,
            ["2020-10-25 00:00", "2020-10-25 01:00"],
        ),
    ],
)
def test_dates_in_other_forms(text, x, expected):
    assert load(text, x).index.tolist() == [pd.Timestamp(date) for date in expected]


def test_day_and_month_that_cannot_be_told_apart():
    text = dated(["01/01/2000", "01/02/2000", "01/03/2000"])
    with pytest.raises(ValueError, match=r"line 3: '01/02/2000'.*--dayfirst or --monthfirst"):
        load(text).series()
    assert load(text, dayfirst=True).index.month.tolist() == [1, 2, 3]
    assert load(text, dayfirst=False).index.day.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (dated(["13/01/2000", "01/14/2000"]), "line 3: .*not a real date with the day first"),
        (dated(["2001-02-28", "2001-02-29"]), "line 3: .*not a real date"),
        (dated(["2001-01", "soon", "2001-03"]), "line 3: 'soon'.*not a date"),
        (dated(["2001-01", "", "2001-03"]), "line 3: .*without a label"),
        (dated([f"Jan-{year:02}" for year in range(100)]), "unclear century"),
        ("year,month,y\n2000,12,1\n2000,13,2\n", "line 3: '13'.*not a month"),
        ("year,month,day,y\n2001,2,29,1\n", "line 2: '29'.*not a day of its month"),
        ("from,to,y\n2000-01,2000-02,1\n", "--x with one of from, to"),
    ],
)
def test_bad_labels(text, message):
    with pytest.raises(ValueError, match=message):
        load(text).series()


def test_water_years_are_not_months():
    assert load(dated(["2001/02", "2002/03"], "year")).index.tolist() == [2001, 2002]


def test_numbers_with_units_do_not_leave_another_column_as_the_default():
    with pytest.raises(ValueError, match="--y with one of 1: depth, 2: rain"):
        load("depth,rain\n1,5 mm\n2,6 mm\n3,7 mm\n").series()


def test_millimetres_are_not_months():
    assert load("year,mm\n1990,612\n1991,7\n").series().to_dict() == {1990: 612, 1991: 7}


SURVEY = "Site,TP (ug/L),Mayfly,Midge,Snail\nA,41.5,1,5,\nB,8.25,2,6,\nC,13,3,inf,\n"


@pytest.mark.parametrize("x", ["TP (ug/L)", "tp", " Tp ", "2", 2, [2]])
def test_columns_by_name_or_number(x):
    assert load(SURVEY, x).series("MAYFLY").to_dict() == {41.5: 1, 8.25: 2, 13: 3}


def test_default_and_remaining_columns():
    data = load(SURVEY, "tp")
    assert load(SURVEY, "tp", na="inf").series(covariates="mayfly").name == "Midge"
    assert data.series("3,tp").columns.tolist() == ["Mayfly", "TP (ug/L)"]
    panel = data.panel()
    assert panel.columns.tolist() == ["Mayfly", "Midge", "Snail"]
    np.testing.assert_array_equal(panel.iloc[2], [3, np.inf, np.nan])
    assert load(SURVEY, "site").index.tolist() == ["A", "B", "C"]


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (None, "--y with one of 3: Mayfly, 4: Midge$"),
        ("trout", "--y 'trout' is not a column; choose from 1: Site, 2: TP"),
        (0, "--y '0' is not a column"),
        ("snail", "'Snail' has no values"),
        ("site", "line 2: 'A'.*not a number"),
        ("midge", "line 4: 'inf'.*--na=inf"),
    ],
)
def test_a_bad_choice_of_y(y, message):
    with pytest.raises(ValueError, match=message):
        load(SURVEY, "tp").series(y)


def test_twin_names_need_a_number():
    data = load("year,y,y\n1990,1,2\n1991,3,4\n")
    with pytest.raises(ValueError, match="fits several columns"):
        data.series("y")
    assert data.series(3).tolist() == [2, 4]
    assert data.panel().shape == (2, 2)


def test_a_panel_does_not_drop_a_column_for_one_bad_cell():
    with pytest.raises(ValueError, match=r"line 3: '<0\.5'"):
        load("a,b\n1,2\n3,<0.5\n4,5\n").panel()


@pytest.mark.parametrize("header", ["", "state\n"])
def test_states_in_one_column(header):
    states = load(f"{header}very dry\nnone\n\nVery Dry\nNA\nnone\n").states()
    assert states.tolist() == ["very dry", "none", None, "very dry", None, "none"]


def test_states_beside_other_columns():
    text = "year,rain,class\n1990,1.5,dry\n1991,9.5,wet\n1992,2.5,-9999\n1993,3.5,dry\n"
    with pytest.raises(ValueError, match=r"line 4: .*--na=-9999"):
        load(text).states()
    assert load(text, na="-9999").states().tolist() == ["dry", "wet", None, "dry"]
    assert load("year,class\n1990,1\n1991,2\n").states().tolist() == [1, 2]


@pytest.mark.parametrize(
    "name",
    [
        "barrow_gridded_temperature_monthly.csv",
        "chula_vista_temperature_annual.csv",
        "climate_indices_precipitation_spi.csv",
        "co2_mauna_loa_monthly.csv",
        "everglades_phosphorus_taxa.csv",
        "mei_v1_monthly.csv",
        "neuse_river_dissolved_oxygen_monthly.csv",
        "oxford_precipitation_monthly.csv",
        "soi_noaa_monthly.csv",
        "wichita_precipitation_spi.csv",
    ],
)
def test_real_files_read_as_pandas_reads_them(real_data, name):
    expected = real_data(name, index_col=0)
    expected = expected.drop(columns="decimal_date", errors="ignore")
    data = load((VALIDATION_DATA / name).read_bytes(), 1)
    assert data.index.astype(str).tolist() == expected.index.astype(str).tolist()
    np.testing.assert_allclose(data.panel(), expected, rtol=1e-14)
    assert data.notes == []


def test_noaa_text_file(real_data):
    expected = real_data("co2_mm_mlo.txt", sep=r"\s+", comment="#", header=None, na_values=[-99.99])
    with pytest.warns(jaxcp.DataNote, match="-99.99 was read as a gap, as the file says"):
        found = jaxcp.read(VALIDATION_DATA / "co2_mm_mlo.txt", "average,interpolated")
    assert found.index.tolist() == pd.date_range("1958-03", "2018-01", freq="MS").tolist()
    np.testing.assert_allclose(found, expected[[3, 4]])
