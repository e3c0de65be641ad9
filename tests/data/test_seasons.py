"""What a period means on each kind of x, and which parts of a model may change."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp import CalibrationWarning, Model
from jaxcp.data.prepared import prepare_series
from jaxcp.data.regimes import fit_regimes
from jaxcp.data.sample import read_sample
from jaxcp.results.prose.wording import in_words

RNG = np.random.default_rng(0)
UNEVEN = np.sort(RNG.uniform(2000, 2020, 240))
Y = 3 * np.sin(2 * np.pi * UNEVEN) + (UNEVEN > 2012) + 0.5 * RNG.normal(size=240)
MONTHS = pd.date_range("2000-03", periods=240, freq="MS")
DECIMAL = (MONTHS.year + (MONTHS.month - 1) / 12).to_numpy()
LATE = DECIMAL + 0.03 * (np.arange(240) == 100)
DAYS = pd.date_range("2000", periods=1100)
pytestmark = pytest.mark.filterwarnings("error::jaxcp.CalibrationWarning")


def prepare(x, y=None, **model):
    y, model = np.random.default_rng(1).normal(size=len(x)) if y is None else y, Model(**model)
    return prepare_series(read_sample(y, model, x), model)


@pytest.mark.slow
@pytest.mark.parametrize("period", ["year", 1, 4, 12, 52, 365, 365.25])
def test_uneven_decimal_years_have_the_calendars_season(period):
    model = Model(period=period, harmonics=1, changes="level", errors="iid")
    result = jaxcp.fmax_test(Y, model, x=UNEVEN, n_resamples=99)
    assert result.location == pytest.approx(2012, abs=0.15)
    assert result.fit["sin 1"][0] == pytest.approx(3, abs=0.1)
    assert "a season of 1 year (1 harmonic); the level may change" in repr(result)


@pytest.mark.parametrize("period", ["year", 1, 12])
@pytest.mark.parametrize(
    "x",
    [MONTHS, DECIMAL, DECIMAL.round(2), DECIMAL + 1 / 24, LATE, MONTHS.year * 100 + MONTHS.month],
    ids=["dates", "decimal", "rounded", "mid-month", "one late", "YYYYMM"],
)
def test_season_1_is_january_however_the_months_are_written(x, period):
    y = 12.0 * (MONTHS.month == 1) + 1e-3 * Y
    table = fit_regimes(prepare(x, y, period=period), []).table
    np.testing.assert_allclose(table[["level", "season 1", "season 2"]], [[1, 11, -1]], atol=0.01)


@pytest.mark.parametrize(
    ("x", "model", "words"),
    [
        (DAYS, {"period": "year"}, "1 year (in 12 parts)"),
        (DAYS, {"period": 7}, "7 days"),
        (2000 + np.arange(1100) / 365.25, {"period": 12}, "1 year"),
        (MONTHS[::3], {"period": "year"}, "1 year (in 4 parts)"),
        (pd.date_range("2000", periods=99, freq="6h"), {"period": 4}, "1 day"),
        (UNEVEN - 2000, {"period": 1, "harmonics": 3}, "1 unit of x (3 harmonics)"),
        (np.arange(99), {"period": 12}, "12 steps of x"),
        (UNEVEN * 50, {"period": 365, "harmonics": 1}, "365 units of x"),
    ],
)
def test_the_seasons_length_is_stated(x, model, words):
    assert f"a season of {words}" in in_words(prepare(x, changes="level", **model))


@pytest.mark.parametrize(
    ("x", "period", "cause"),
    [
        (MONTHS, 365, "30.4 years, which is probably not the one meant"),
        (MONTHS[::3], 12, "3 years, .* period='year'"),
        (np.arange(1900, 2000), 12, "12 years"),
        (UNEVEN - 1000, 12, "12 units of x, .* period='year'"),
        (np.arange(0, 7000, 7), 365, "if x is in days, use period=52.14"),
        (np.r_[0.7, 2 * np.arange(1, 99)], 24, "not quite even; .* period=48"),
        (np.arange(99), 150, "longer than the record"),
    ],
)
def test_a_season_that_is_probably_not_the_one_meant_warns(x, period, cause):
    with pytest.warns(CalibrationWarning, match=cause):
        prepare(x, period=period, harmonics=1, changes="level")


@pytest.mark.parametrize("period", ["year", 1])
def test_whole_numbers_have_no_season_within_a_unit(period):
    with pytest.raises(ValueError, match="needs dates, or an x with fractions"):
        prepare(np.arange(1900, 2000), period=period)


def test_a_regime_holds_a_whole_cycle_of_a_season_that_may_change():
    assert prepare(DAYS, period=365, harmonics=2).min_size == 365
    assert prepare(DAYS[DAYS.month > 6], period="year", harmonics=1).min_size == 184
    assert prepare(MONTHS, period=12, harmonics=1).min_size == 12
    assert prepare(DAYS, period=365, harmonics=2, changes="level").min_size == 3
    assert prepare(DAYS, period=365, harmonics=2, min_size=6).min_size == 6
    with pytest.warns(CalibrationWarning, match="fewer than two cycles"):
        assert prepare(DAYS[:600], period=365, harmonics=2).min_size == 200


T = np.arange(60.0)
WAVES = [wave(np.pi * j * T / 3) for j in (1, 2) for wave in (np.cos, np.sin)]


@pytest.mark.parametrize(
    ("model", "fixed", "added"),
    [
        ({"trend": 2, "changes": ("level", "slope")}, [T, T**2], lambda k: [T**0, T]),
        ({"trend": 2, "changes": "slope"}, [T, T**2], lambda k: [T - k + 1]),
        ({"period": 6, "harmonics": 2, "changes": "harmonic 2"}, WAVES, lambda k: WAVES[2:]),
        ({"period": 3, "changes": "season 3"}, [T % 3 == 1, T % 3 == 2], lambda k: [T % 3 == 2]),
    ],
    ids=["a line under a curve", "a bend under a curve", "one harmonic", "one season"],
)
def test_part_of_a_term_may_change(model, fixed, added):
    y = np.random.default_rng(2).normal(size=60)

    def squares(columns):
        return np.linalg.lstsq(np.column_stack([T**0, *columns]), y)[1][0]

    with warnings.catch_warnings(action="ignore"):
        result = jaxcp.fmax_test(y, Model(**model), null="naive")
    for k in (13, 30, 47):
        left, q = squares([*fixed, *(a * (k <= T) for a in added(k))]), len(added(k))
        expected = (squares(fixed) - left) / q / (left / (59 - len(fixed) - q))
        assert result.scan[k - 1] == pytest.approx(expected)
    left = squares([*fixed, *(a * (result.split <= T) for a in added(result.split))])
    assert np.sum(result.residuals**2) == pytest.approx(left)


def test_a_power_cannot_change_without_those_below_it():
    with pytest.raises(ValueError, match="each lower power"):
        Model(trend=2, changes=("level", "x^2"))


def test_the_fit_shows_a_known_change_and_the_level_at_both_ends():
    y = 0.5 * T + 4 * (T > 20) + 0.25 * np.maximum(T - 20, 0) - 10 * (T > 40) + 1e-4 * Y[:60]
    table = fit_regimes(prepare(T, y, trend=1, known_changes=20, changes="level"), [41]).table
    expected = {
        "level": [0, 19.75],
        "level at end": [29, 33.25],
        "slope": [0.5, 0.75],
        "known change at 20": [4, 0],
        "known change at 20, slope": [0.25, 0],
    }
    np.testing.assert_allclose(table[list(expected)], pd.DataFrame(expected), atol=1e-2)


def test_one_impossible_date_does_not_turn_the_rest_into_names():
    with pytest.raises(ValueError, match="'2001-02-30' is not one"):
        prepare(["2001-03-01", "2001-01-01", "2001-02-30", "2001-04-01"])
