import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcp
from jaxcp.data.states import read_states

MONTHS = pd.date_range("1990-05-01", periods=245, freq="MS")
RAIN = pd.Series(np.random.default_rng(0).gamma(2.0, 30.0, 245), MONTHS)


def test_a_gap_blanks_each_total_that_includes_it_whether_nan_or_absent():
    gap = MONTHS[100]
    index = jaxcp.spi(RAIN.mask(RAIN.index == gap), 3)
    assert np.flatnonzero(index.isna()).tolist() == [0, 1, 100, 101, 102]
    pd.testing.assert_series_equal(jaxcp.spi(RAIN.drop(gap), 3), index.drop(gap))


def test_only_the_calibration_period_sets_the_distributions():
    drier = RAIN.where(RAIN.index.year <= 2002, RAIN / 2)
    index = jaxcp.spi(drier, 3, calibration=(1990, 2002))
    np.testing.assert_allclose(index[:"2002"], jaxcp.spi(RAIN[:"2002"], 3))
    assert index["2004":].mean() < -1


@pytest.mark.slow
def test_runs_of_zero_rain_give_a_finite_index_and_test():
    rain = RAIN.mask((np.arange(245) // 7) % 3 == 0, 0)
    assert np.isfinite(jaxcp.spi(rain, 3).iloc[2:]).all()
    result = jaxcp.transition_test(rain, scale=3, n_resamples=99)
    assert np.isfinite([result.statistic, *result.null_distribution]).all()
    states = jaxcp.drought_states(jaxcp.spi(rain, 3))
    np.testing.assert_array_equal(result.details["states"].astype(float), states)


@pytest.mark.parametrize(
    ("rain", "options", "cause"),
    [
        (RAIN * 0, {"scale": 1}, "every month are all zero"),
        (RAIN, {"zeros": "center"}, "choose from"),
        (RAIN - 20, {}, "negative"),
        (RAIN.iloc[:40], {}, "too short"),
        (RAIN, {"x": pd.date_range("2000", periods=245)}, "one row per month"),
        (RAIN, {"calibration": 1995}, "must be a pair"),
        (RAIN, {"calibration": (1900, 1950)}, "0 complete"),
        (RAIN, {"scale": 0}, "scale must be at least 1"),
    ],
)
def test_bad_rainfall(rain, options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxcp.spi(rain, **options)


@pytest.mark.parametrize("kind", [list, tuple, pd.Series, pd.Categorical])
@pytest.mark.parametrize("gap", [None, np.nan])
def test_a_gap_among_named_states_is_no_state(kind, gap):
    sample = read_states(kind(["wet", gap, "dry", "wet"]), jaxcp.Model())
    states = sample.states
    assert states == ("dry", "wet")
    np.testing.assert_array_equal(sample.values, [1, np.nan, 0, 1])


def test_spi_in_a_dry_climate():
    months = pd.date_range("1981", periods=480, freq="MS")
    rain = pd.Series(np.random.default_rng(0).gamma(2, 30, 480), months)
    rain[(months.month == 7) & (months.year % 5 != 0)] = 0
    with pytest.warns(jaxcp.CalibrationWarning, match=r"July are zero, .* wet, up to \+0.84"):
        classic = jaxcp.spi(rain, 1)
    centred = jaxcp.spi(rain, 1, zeros="centre")
    np.testing.assert_allclose(classic[rain == 0], stats.norm.ppf(0.8))
    np.testing.assert_allclose(centred[rain == 0], stats.norm.ppf(0.4))
    np.testing.assert_array_equal(centred[rain > 0], classic[rain > 0])

    rain[months.month == 7] = 0
    with pytest.warns(jaxcp.CalibrationWarning, match="July are nearly all zero"):
        always_dry = jaxcp.spi(rain, 1)
    np.testing.assert_array_equal(always_dry, classic.mask(rain == 0))
    assert (jaxcp.spi(rain, 1, zeros="centre")[rain == 0] == 0).all()
