"""From a file to the series that is analysed, and from a screen to a file."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxcp
from jaxcp.cli.inputs import read_inputs
from jaxcp.cli.parser import make_parser

CHEAP = "--errors iid --n-resamples 199"
DAYS = pd.date_range("2000-03-01", "2004-12-31", name="date")
FLOW = pd.Series(np.random.default_rng(0).gamma(2, size=len(DAYS)).round(3) + 1, DAYS, name="flow")
NILE = jaxcp.datasets.nile()


def prepared(line):
    return read_inputs(vars(make_parser().parse_args(f"test {line}".split()))).y


@pytest.fixture(autouse=True)
def daily(isolated):
    FLOW.drop(pd.Timestamp("2002-07-04")).to_csv("a.csv")


@pytest.mark.parametrize("summary", ["mean", "total", "max", "min"])
def test_an_incomplete_year_is_a_gap_with_a_note(summary):
    with pytest.warns(jaxcp.DataNote, match="became gaps: 2000, 2002$"):
        found = prepared(f"a.csv --annual {summary}")
    expected = FLOW.groupby(DAYS.year).agg("sum" if summary == "total" else summary)
    np.testing.assert_allclose(found, expected.mask(expected.index.isin([2000, 2002])))


@pytest.mark.filterwarnings("ignore::jaxcp.DataNote")
def test_water_years_spans_coverage_and_logarithms():
    found = prepared("a.csv --annual max --water-year --from 2001 --to 2003 --log")
    assert found.index.tolist() == [2001, 2002, 2003] and found.name == "ln flow"
    assert found[2001] == np.log(FLOW["2000-10":"2001-09"].max()) and np.isnan(found[2002])
    total = prepared("a.csv --annual total --coverage 0.9 --no-fill")[2002]
    assert total == pytest.approx(365 * FLOW["2002"].drop(pd.Timestamp("2002-07-04")).mean())
    winter = prepared("a.csv --annual mean --months 12,1,2")[2002]
    assert winter == pytest.approx(FLOW["2001-12":"2002-02"].mean())
    assert prepared("a.csv --from 2003-02 --to 2003").tolist() == FLOW["2003-02":"2003"].tolist()
    assert prepared("nile --from 1900 --to 1910").index.tolist() == list(range(1900, 1911))


@pytest.mark.filterwarnings("ignore::jaxcp.DataNote")
def test_years_from_months_decimal_years_and_uneven_dates():
    co2 = jaxcp.datasets.co2()
    expected = co2.groupby(co2.index.year).mean().where(co2.groupby(co2.index.year).count() == 12)
    for middle in (0, 0.5):
        decimal = co2.set_axis((co2.index.year + (co2.index.month - 1 + middle) / 12).round(2))
        np.testing.assert_allclose(jaxcp.annual(decimal), expected)
    np.testing.assert_allclose(jaxcp.annual(co2), expected)
    visits = FLOW.iloc[np.random.default_rng(0).integers(9, 20, 120).cumsum()]
    assert jaxcp.annual(visits).notna().tolist()[:4] == [False, True, True, True]


def test_a_neighbour_that_drops_out_leaves_no_step(capsys):
    climate = np.random.default_rng(0).normal(size=40).round(2)
    table = pd.DataFrame({"a": climate + 1, "b": climate - 5, "c": climate + 9}, range(1951, 1991))
    table.loc[1970:, "c"] = np.nan
    table.rename_axis("year").to_csv("wide.csv")
    table.stack().rename_axis(["year", "site"]).rename("t").to_csv("long.csv")
    for line in ("wide.csv --reference b,c", "long.csv --by site --reference b,c"):
        np.testing.assert_allclose(prepared(line), -1, atol=1e-7)
    assert "21 rows lack a neighbour" in capsys.readouterr().err


def test_screen_runs_over_sites_and_writes_names_as_text(run):
    sites = {"=1+1": NILE, "-x": NILE[::-1].set_axis(NILE.index), "@b": NILE}
    pd.concat(sites, names=["site"]).to_csv("long.csv")
    status, out, err = run(f"screen long.csv --by site {CHEAP} --output out.csv")
    assert (status, out) == (0, "") and "3 of 3 tested" in err[-1]
    table = pd.read_csv("out.csv", index_col="series")
    assert table.location.to_dict() == {"'=1+1": 1898, "'-x": 1942, "'@b": 1898}
    assert table["size"].iloc[0] == pytest.approx(-247.8, abs=0.1)
    assert "1898" in run(f"test long.csv --where site==1+1 {CHEAP}")[1]
    assert run(f"test long.csv {CHEAP}")[0] == 1


def test_screen_writes_a_grid_as_netcdf(run):
    time = xr.date_range("1871", periods=100, freq="YS", calendar="360_day", use_cftime=True)
    values = NILE.to_numpy()[:, None, None] * np.array([[1, np.nan, 2], [-1, 3, 4]])
    lat = xr.DataArray([50.0, -40], dims="lat", attrs={"units": "degrees_north"})
    grid = xr.DataArray(values, {"time": time, "lat": lat, "lon": [0.0, 5, 10]}, name="q")
    grid.to_netcdf("grid.nc")
    assert run(f"screen grid.nc {CHEAP} --to 1960 --output out.nc --plot map.png")[0] == 0
    with xr.open_dataset("out.nc") as maps:
        assert maps.lat.values.tolist() == [50, -40] and maps.lat.units == "degrees_north"
        assert maps.status.values[0].tolist() == ["ok", "empty", "ok"]
        assert maps["size"][1, 0] > 0 > maps["size"][0, 0] and maps.location[1, 2].dt.year == 1898
    assert jaxcp.screen(grid, n_resamples=99).location.iloc[0].year == 1898
    assert "use screen" in run("test grid.nc")[2][-1]
    assert "1898" in run(f"test grid.nc --where lat=50 --where lon=0 {CHEAP}")[1]


@pytest.mark.slow
def test_counts_with_their_effort(as_json):
    effort = np.repeat([1.0, 5], 30)
    counts = np.random.default_rng(0).poisson(4 * effort)
    pd.DataFrame({"fish": counts, "nets": effort}).to_csv("b.csv", index=False)
    found = as_json(f"compare b.csv --family poisson --exposure nets --test fmax {CHEAP}")
    expected = jaxcp.posterior(counts, family="poisson", exposure=effort).prob_change
    assert found["posterior"]["prob_change"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("test a.csv --water-year", "needs --annual"),
        ("test a.csv --from 2010", "leave no rows"),
        ("test a.csv --where flow", "must be like site=A"),
        ("test a.csv --to 2000-06 --annual mean", "a lower --coverage"),
        ("test nile --annual mean", "need dates or decimal years"),
        ("test gistemp --log", "is -0.18 at 1880-01-01"),
        ("screen a.csv --output a.csv", "overwrite the data"),
        ("screen a.csv --output a.txt", ".csv, .nc"),
    ],
)
def test_what_cannot_be_done_is_said(run, line, words):
    status, _, (message,) = run(line)
    assert status and words in message
