"""Years and seasons from a record that lacks part of them."""

import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp import DataNote, annual

pytestmark = pytest.mark.filterwarnings("ignore::jaxcp.DataNote")
MONTHS, DAYS = pd.date_range("1971", "1980-12", freq="MS"), pd.date_range("1971", "1980-12-31")
UNEVEN = DAYS[
    np.random.default_rng(0).integers(5, 20, 400).cumsum().clip(max=len(DAYS) - 1)
].unique()


def cycle(dates):
    return pd.Series(11 - 10 * np.cos(np.pi * (dates.month - 1) / 6), dates)


def without_early_winters(y):
    return y.mask((y.index.year <= 1975) & (y.index.month <= 2))


@pytest.mark.parametrize("dates", [MONTHS, DAYS, UNEVEN], ids=["monthly", "daily", "uneven"])
def test_a_missing_season_makes_no_step(dates):
    means = annual(without_early_winters(cycle(dates)), coverage=0.8)
    np.testing.assert_allclose(means, annual(cycle(dates)), atol=0.03)
    assert np.ptp(means) < 0.05


def test_a_total_takes_the_usual_amount_for_what_is_missing():
    rain = cycle(MONTHS) + (MONTHS.year == 1972)
    totals = annual(without_early_winters(rain), "total", coverage=0.8)
    np.testing.assert_allclose(totals, 132 + 10 * (totals.index == 1972))


def test_an_extreme_needs_the_months_in_which_it_usually_falls():
    y = without_early_winters(cycle(MONTHS))
    with pytest.warns(DataNote, match="became gaps: 1971, 1972"):
        assert annual(y, "min", coverage=0.8).isna().tolist() == [True] * 5 + [False] * 5
    assert annual(y, "max", coverage=0.8).tolist() == [21] * 10


@pytest.mark.parametrize("dates", [MONTHS, DAYS], ids=["monthly", "daily"])
@pytest.mark.parametrize("months", [(12, 1, 2), [1, 2, 12]])
def test_a_winter_stays_whole_and_ends_in_its_year(dates, months):
    y = pd.Series(np.arange(len(dates), dtype=float), dates)
    winters = annual(y, "total", months=months)
    assert winters.dropna().index.tolist() == list(range(1972, 1981))
    assert winters[1976] == y["1975-12":"1976-02"].sum()


def test_other_seasons():
    y = pd.Series(np.arange(120.0), 1971 + np.arange(120) / 12)
    assert annual(y, months=(6, 7, 8)).to_dict() == {1971 + i: 6 + 12 * i for i in range(10)}
    assert annual(y, "max", months=11, start=10)[1972] == 10


@pytest.mark.parametrize("months", [(), (0, 1), (1, 1), (13,), ("Jan",)])
def test_months_that_are_not_are_refused(months):
    with pytest.raises((ValueError, TypeError), match="months"):
        annual(cycle(MONTHS), months=months)


def test_quarters_have_no_months():
    with pytest.raises(ValueError, match="a value for each month"):
        annual(cycle(MONTHS[::3]), months=(12, 1, 2))


def test_missing_januaries_are_no_change():
    months = pd.date_range("1971", periods=480, freq="MS")
    y = cycle(months) + np.random.default_rng(1).normal(size=480)
    y[(months.year <= 1990) & (months.month == 1)] = np.nan
    model = jaxcp.Model(errors="ar")
    assert jaxcp.fmax_test(annual(y, coverage=0.9), model).pvalue > 0.1
    assert jaxcp.fmax_test(annual(y, coverage=0.9, fill=False), model).pvalue < 0.05


@pytest.mark.parametrize("start", [1, 10])
def test_one_peak_a_water_year_is_taken_as_it_is(start):
    dates = pd.to_datetime(["2000-03-22", "2000-12-08", "2002-05-01", "2002-10-30", "2005-01-09"])
    with pytest.warns(DataNote, match="already has one value a year from month 10"):
        found = annual(pd.Series([1.0, 2, 3, 4, 5], dates), "max", start=start)
    assert found.index.name == "water year" and found.index.tolist() == list(range(2000, 2006))
    np.testing.assert_array_equal(found, [1, 2, 3, 4, np.nan, 5])
    with pytest.raises(ValueError, match="no year is complete"):
        annual(pd.Series([1.0, 2, 3, 4, 5], dates), "mean")


def test_values_by_year_are_taken_as_they_are():
    with pytest.warns(DataNote, match="already has one value a year"):
        assert annual(nile := jaxcp.datasets.nile(), "max").equals(nile)
