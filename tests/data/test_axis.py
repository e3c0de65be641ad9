import numpy as np
import pandas as pd
import pytest

from jaxcp import Model
from jaxcp.data.axis import make_axis
from jaxcp.data.prepared import admissible_splits, prepare_series
from jaxcp.data.sample import read_sample
from jaxcp.data.seasons import season_of

MONTHS = pd.date_range("1968-04-01", periods=48, freq="MS")


def axis_of(x):
    return make_axis(x, None, len(x))


@pytest.mark.parametrize(
    "x",
    [
        MONTHS,
        MONTHS.to_period(),
        MONTHS + pd.offsets.MonthEnd(),
        MONTHS.tz_localize("Asia/Tokyo"),
        MONTHS.strftime("%Y-%m"),
        MONTHS.date,
        MONTHS.year * 100 + MONTHS.month,
    ],
    ids=["starts", "periods", "ends", "zoned", "text", "dates", "yyyymm"],
)
def test_months_are_equal_steps_with_calendar_seasons_and_absent_ones_are_gaps(x):
    axis = axis_of(np.delete(x, [5, 6, 30]) if isinstance(x, np.ndarray) else x.delete([5, 6, 30]))
    np.testing.assert_allclose(np.diff(axis.position), 1 / 12)
    assert np.setdiff1d(np.arange(48), axis.rows).tolist() == [5, 6, 30]
    assert season_of(axis, 12).phase.tolist() == (MONTHS.month - 1).tolist()


@pytest.mark.parametrize(
    "x", [np.round(1990 + np.arange(48) / 12, 3), MONTHS.as_unit("s").astype("int64")]
)
def test_nearly_regular_numbers_have_gaps_too(x):
    assert len(axis_of(np.delete(np.asarray(x), [5, 6, 30]))) == 48


def test_uneven_x_keeps_its_spacing_and_gains_no_rows():
    x = np.random.default_rng(0).uniform(0, 9, 30)
    assert axis_of(x).position.tolist() == sorted(x)
    assert axis_of(x.astype(np.float16)).position.tolist() == sorted(x.astype(np.float16))


def test_seasons_of_days():
    days = pd.date_range("2019-12-30", periods=500)
    axis = axis_of(days.delete([40, 41]))
    assert season_of(axis, 12).phase.tolist() == (days.month - 1).tolist()
    assert np.unique(season_of(axis, 365).phase[days.strftime("%m%d") == "0301"]).tolist() == [59]
    assert np.unique(season_of(axis, 7).phase[days.day_of_week == 2]).size == 1
    working = axis_of(pd.bdate_range("2020-01-01", periods=40))
    assert season_of(working, 5).phase[working.rows].tolist() == working.labels.day_of_week.tolist()


def test_uneven_dates_take_seasons_from_the_year():
    dates = pd.Timestamp("2000") + pd.to_timedelta(np.cumsum([17, 40, 23, 61] * 9), "D")
    assert season_of(axis_of(dates), 4).phase.tolist() == (dates.quarter - 1).tolist()
    with pytest.raises(ValueError, match="unevenly spaced"):
        season_of(axis_of(dates), 7)


@pytest.mark.parametrize("first", ["site {}", "19{}-{}"])
def test_names_keep_their_order(first):
    names = pd.Index([first.format(year, year + 1) for year in range(60, 40, -1)])
    assert make_axis(None, names, 20).labels.equals(names)


@pytest.mark.parametrize("label", [1970, 1970.0, "1970", "1970-12", pd.Timestamp("1970-12-15")])
@pytest.mark.parametrize("x", [MONTHS, MONTHS.to_period()], ids=["dates", "periods"])
def test_the_split_after_a_date(x, label):
    assert axis_of(x).split_after("known_changes", label) == 33


@pytest.mark.parametrize(("x", "label"), [(MONTHS, 1971.5), (MONTHS, "spring"), (range(9), "3")])
def test_a_label_of_another_kind_is_refused(x, label):
    with pytest.raises(ValueError, match="but the labels are like"):
        axis_of(x).split_after("known_changes", label)


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (["a", "b"], "text"),
        ([0, np.inf], "infinite"),
        ([[0], [1]], "one-dimensional"),
        (pd.MultiIndex.from_product([[0], [1, 2]]), "MultiIndex"),
        ([pd.Timestamp("2000", tz=zone) for zone in ("UTC", "Asia/Tokyo")], "mixes time zones"),
    ],
)
def test_bad_labels(x, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        axis_of(x)


@pytest.mark.parametrize("seed", range(10))
def test_admissible_splits_equal_their_definition(seed):
    random = np.random.default_rng(seed)
    seen, x = random.random(30) < 0.7, np.sort(random.integers(0, 20, 30))
    expected = [
        seen[k - 1] and min(seen[:k].sum(), seen[k:].sum()) >= 3 and x[k:][seen[k:]][0] > x[k - 1]
        for k in range(1, 30)
    ]
    assert admissible_splits(seen, x, 3).tolist() == expected


def test_a_share_for_min_size_counts_observations():
    y = np.r_[np.sin(np.arange(41.0)), np.full(59, np.nan)]
    assert prepare_series(read_sample(y, Model()), Model(min_size=0.1)).min_size == 5


def test_covariates_follow_their_rows_and_a_slip_in_their_order_is_refused():
    y = pd.Series(np.arange(48.0), MONTHS).iloc[::-1]
    sample = read_sample(y, Model(covariates=-y))
    assert sample.values.tolist() == (-sample.covariates[:, 0]).tolist() == list(range(48))
    with pytest.raises(ValueError, match="another order"):
        read_sample(y, Model(covariates=y.sort_index()))
