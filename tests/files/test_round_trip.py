"""A monthly series, written in each layout, is read back as it was; short, and long for pandas."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxcp
from jaxcp.files.sheet import bulk

MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def cells(y, gap="", form="{:.2f}"):
    return [gap if np.isnan(value) else form.format(value) for value in y]


def lines(*parts):
    return "\n".join(line for part in parts for line in ([part] if isinstance(part, str) else part))


def rows(separator, *columns):
    return [separator.join(row) for row in zip(*columns, strict=True)]


def across(y, gap, separator, form="{:.2f}"):
    table = np.reshape(cells(y, gap, form), (-1, 12))
    return rows(separator, map(str, y.index.year[::12]), *table.T)


def with_flags(y):
    return [cell + "*" * (i % 7 == 3 and cell != "---") for i, cell in enumerate(cells(y, "---"))]


def long_table(y):
    dates = y.index.strftime("%Y-%m-%d")
    both = (rows(",", [site] * len(y), dates, cells(a)) for site, a in (("07", y), ("B", y + 1)))
    return lines("site,date,y", *both)


def workbook(y):
    y.rename_axis("date").to_excel(file := io.BytesIO())
    return file.getvalue()


def netcdf(y):
    return bytes(y.rename_axis("time").to_xarray().to_netcdf(engine="scipy"))


LAYOUTS = {
    "plain": lambda y: lines("date,y", rows(",", y.index.strftime("%Y-%m-%d"), cells(y))),
    "titled": lambda y: lines(
        "A title\n\ndate,y", rows(",", y.index.strftime("%Y%m%d"), cells(y, "NA")), "Source: a b c"
    ),
    "european": lambda y: lines(
        "Datum;y", rows(";", y.index.strftime("%d.%m.%Y"), (a.replace(".", ",") for a in cells(y)))
    ),
    "units": lambda y: lines(
        "Year, Month, y\nYYYY, MM, 10^6 sq km", rows(", ", y.index.strftime("%Y, %m"), cells(y))
    ),
    "flagged": lambda y: lines(
        "Missing data is marked by ---.\nyyyy  mm  y",
        rows("  ", y.index.strftime("%Y  %m"), (f"{cell:>9}" for cell in with_flags(y))),
    ),
    "prefixed": lambda y: lines(
        "HDR A record\nHDR\nHDR Missing value: -9999",
        rows("  ", y.index.strftime("%Y  %m"), cells(y, "-9999", "{:9.2f}")),
    ),
    "months across": lambda y: lines("Year," + ",".join(MONTHS), across(y, "***", ",")),
    "months across, bare": lambda y: lines(
        f" {y.index.year[0]} {y.index.year[-1]}",
        across(y, " -9999.00", " ", "{:9.2f}"),
        " -9999.\nAn index\nfrom 2 sources",
    ),
    "long": long_table,
    "workbook": workbook,
    "netcdf": netcdf,
}
OPTIONS = {"long": {"where": {"site": "07"}}, "european": {"dayfirst": True}}


def read(content, **options):
    with warnings.catch_warnings(action="ignore", category=jaxcp.DataNote):
        content = content.encode() if isinstance(content, str) else content
        return jaxcp.read(io.BytesIO(content), **options)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 999),
    start=st.integers(1700, 2000),
    years=st.integers(3, 12),
    level=st.sampled_from([0, 15, 1200]),
    gaps=st.sampled_from([0, 0.1]),
)
@example(seed=0, start=1660, years=600, level=15, gaps=0.1)
def test_it_is_read_back(layout, seed, start, years, level, gaps):
    rng, dates = (
        np.random.default_rng(seed),
        pd.period_range(f"{start}-01", periods=12 * years, freq="M"),
    )
    index = pd.DatetimeIndex(np.array(dates.astype(str), "M8[s]"))
    y = pd.Series(rng.normal(level, 1, len(index)).round(2), index, name="y")
    y = y.mask(rng.random(len(y)) < gaps)
    found = read(LAYOUTS[layout](y), **OPTIONS.get(layout, {}))
    assert found.index.tolist() == y.index.tolist()
    np.testing.assert_allclose(found, y, rtol=1e-15)


HOURS = pd.date_range("2001-01-01", periods=6000, freq="h").strftime("%Y-%m-%d %H:%M")
BODY = rows(",", HOURS, cells(np.random.default_rng(0).normal(size=6000)), ["ok"] * 6000)


def outcome(text, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = jaxcp.read(io.StringIO(text), **options)
        except ValueError as error:
            return str(error)
    return found.to_csv(), [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    "line",
    [
        BODY[3000],
        *("", ",,", "# moved", "date,y,state", '"a quote', f"{HOURS[3000]},1"),
        *(
            f"{HOURS[3000]},{cell},ok"
            for cell in ("1,5", "<0.5", "2*", "-9999", "oops", "NA", " 7 ")
        ),
        "2001-02-30 00:00,1,ok",
    ],
)
def test_an_odd_line_deep_in_a_long_file_is_met_as_in_a_short_one(line, monkeypatch):
    text = lines("A title\ndate,y,state", BODY[:3000], line, BODY[3001:], "Source: a b c")
    assert bulk.ends_of(text.encode(), text, None)
    quick = outcome(text)
    monkeypatch.setattr(bulk, "ends_of", lambda *_: None)
    assert quick == outcome(text)
