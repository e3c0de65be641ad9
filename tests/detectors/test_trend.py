"""The Mann-Kendall test and Sen's slope, against pymannkendall, SciPy and a count of every pair."""

import json
from functools import partial

import jax
import numpy as np
import pandas as pd
import pymannkendall
import pytest
from kernels.oracles import arma, with_gaps
from scipy import stats

import jaxcp
from jaxcp import Model, Prior, core
from jaxcp.detectors.trend import sen
from jaxcp.kernels.numerics import loops
from jaxcp.kernels.statistics.kendall import make_strata
from jaxcp.runtime import pad_design, pad_rows
from jaxcp.runtime.threads import having

IID, FEW = Model(errors="iid"), {"n_resamples": 199}
textbook = partial(jaxcp.trend_test, null="asymptotic")
pytestmark = pytest.mark.filterwarnings("ignore:null='asymptotic' assumes independent")


def tied(n, seed=0):
    return with_gaps(np.round(2 * arma(n, seed=seed) + 8 * np.arange(n) / n), [0, 7, 8, n - 2])


def every_pair(x, y, stratum):
    rise, run = y[None] - y[:, None], x[None] - x[:, None]
    counted = (run > 0) & (stratum[None] == stratum[:, None]) & ~np.isnan(rise)
    return np.sign(rise[counted]).sum(), rise[counted] / run[counted]


@pytest.mark.parametrize(("n", "period"), [(100, None), (37, None), (127, 12), (90, 4)])
def test_it_equals_pymannkendall_with_ties_and_gaps(n, period):
    y = tied(n)
    ours = textbook(y, Model(period=period))
    theirs = pymannkendall.seasonal_test(y, period) if period else pymannkendall.original_test(y)
    assert ours.statistic == theirs.s and theirs.slope > 0
    assert ours.pvalue == pytest.approx(theirs.p, rel=1e-9, abs=1e-15)
    assert ours.effects().estimate[0] * (period or 1) == pytest.approx(theirs.slope)
    found = [ours.details[name] for name in ("tau", "variance", "z")]
    assert found == pytest.approx([theirs.Tau, theirs.var_s, theirs.z])


def test_ties_in_x_and_the_interval_are_scipys():
    x = np.sort(np.random.default_rng(0).integers(30, size=60)) ** 1.5
    y = np.round(arma(60), 1) - 0.01 * x
    ours, theirs = textbook(y, x=x), stats.theilslopes(y, x)
    assert ours.statistic == every_pair(x, y, 0 * x)[0] < 0
    z = ours.statistic / ours.details["variance"] ** 0.5
    assert 2 * stats.norm.cdf(z) == pytest.approx(stats.kendalltau(x, y).pvalue)
    slope = ours.slopes().iloc[0]
    assert slope.estimate == pytest.approx(theirs.slope)
    assert [slope.lower, slope.upper] == pytest.approx([theirs.low_slope, theirs.high_slope], 0.01)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_the_sorting_network_counts_every_pair(platform):
    rng, n = np.random.default_rng(1), 45
    stratum, x = rng.integers(3, size=n), np.sort(rng.integers(30, size=n))
    y, seen = rng.integers(9, size=(n, 5)).astype(float), rng.random(n) > 0.2
    design = core.design(n).complete
    design = pad_design(type(design)(**vars(design) | {"observed": seen}), 50)
    strata = make_strata(design, *(pad_rows(a.astype(np.int32), 50) for a in (stratum, x)))
    with jax.enable_x64(), having(loops.PLATFORM, platform):
        score, _ = jax.jit(lambda s, y: s.kendall(y))(strata, pad_rows(y, 50))
    assert score.tolist() == [every_pair(x[seen], a[seen], stratum[seen])[0] for a in y.T]


@pytest.mark.parametrize("rise", [0.0, 0.03])
def test_slopes_too_many_to_list_are_found_by_search(rise, monkeypatch):
    x, stratum = np.arange(200.0) // 2, np.arange(200) % 3
    y = np.round(arma(200) + rise * x)
    listed = sen.PairSlopes(x, y, stratum, x)
    expected = listed.median, *listed.interval(900)
    assert expected[0] == np.median(every_pair(x, y, stratum)[1])
    monkeypatch.setattr(sen, "_MOST_LISTED", 10)
    searched = sen.PairSlopes(x, y, stratum, x)
    assert (searched.median, *searched.interval(900)) == pytest.approx(expected, rel=1e-9, abs=0)


def test_a_known_step_a_season_and_a_covariate_are_no_trend():
    row, z = np.arange(96), arma(96, seed=3) + np.arange(96) / 30
    model, y = Model(period=4, known_changes=[40], covariates=z, errors="iid"), arma(96) + row / 50
    plain = jaxcp.trend_test(y, model, **FEW)
    moved = jaxcp.trend_test(y - 9 * (row > 40) + 5 * (row % 4) + 3 * z, model, **FEW)
    assert (moved.statistic, moved.pvalue) == (plain.statistic, plain.pvalue)
    slope = moved.slopes().iloc[0]
    assert slope.estimate == pytest.approx(plain.slopes().estimate[0])
    assert slope.lower < 0.02 < slope.upper


@pytest.mark.parametrize("y", [[1, 2, 3, 5], [1, 3, 2, 5, 6, 7], [1, 3, 2, 6, 5, 4, 8, 7]])
def test_a_few_independent_values_get_the_exact_pvalue(y):
    result = jaxcp.trend_test(y, IID)
    exact = stats.kendalltau(range(len(y)), y, method="exact").pvalue
    assert result.pvalue == pytest.approx(exact, abs=3 * result.pvalue_se)


def test_the_interval_leaves_out_zero_just_when_the_test_rejects():
    series = (arma(20, seed=i) + (-1) ** i * np.arange(20) / 12 for i in range(60))
    results = [jaxcp.trend_test(y, IID, seed=i, **FEW) for i, y in enumerate(series)]
    rejects, slopes = [a.pvalue <= 0.05 for a in results], pd.concat(a.slopes() for a in results)
    assert 15 < sum(rejects) < 45 and (slopes.lower * slopes.upper > 0).tolist() == rejects


def test_samples_of_one_month_tie_in_time():
    days = pd.date_range("2000", "2005-12-31", freq="10D")
    warming = pd.Series(days.day_of_year, days, float) + 0.01 * arma(len(days))
    result = textbook(warming, Model(period="year"))
    pairs = every_pair(days.year.to_numpy(), warming.to_numpy(), days.month.to_numpy())
    assert result.statistic == pairs[0] and result._title().startswith("Seasonal")


def test_the_bootstrap_is_two_sided_and_near_the_textbook():
    y = arma(80, seed=2) + 0.01 * np.arange(80)
    up, down = (jaxcp.trend_test(sign * y, IID) for sign in (1, -1))
    assert up.statistic == -down.statistic and (up.split, up.locations) == (None, ())
    assert up.pvalue == (1 + np.sum(np.abs(up.null_distribution) >= up.statistic)) / 10_000
    for result in (up, down):
        assert result.pvalue == pytest.approx(textbook(y).pvalue, abs=4 * result.pvalue_se)
    assert up.critical_value() == pytest.approx(textbook(y).critical_value(), rel=0.04)


def test_the_posterior_slope_is_students_for_independent_errors():
    y = arma(40) + 0.1 * np.arange(40)
    found, line = jaxcp.trend_test(y, IID, **FEW).posterior, stats.linregress(np.arange(40), y)
    half = stats.t.ppf(0.975, 38) * line.stderr
    expected = line.slope + np.array([0, -half, half])
    np.testing.assert_allclose(found.slopes().iloc[0, 2:].astype(float), expected, rtol=1e-3)
    shapes = jaxcp.explain(y, IID, shapes=["constant", "trend"], prior=Prior(odds=1))
    assert found.prob_trend == pytest.approx(shapes.probabilities["trend"])
    doubtful = jaxcp.trend_test(y, IID, **FEW, prior=Prior(odds=1e-9)).posterior
    assert doubtful.prob_trend < 0.5 < found.prob_trend


def test_it_prints_draws_and_is_kept():
    y = pd.Series(arma(60) - 0.1 * np.arange(60), range(1950, 2010), name="flow")
    result = jaxcp.trend_test(y, IID, **FEW)
    slope = result.effects().estimate[0]
    assert str(result).startswith(f"flow fell by {-slope:.3f} a year (95% interval")
    assert np.diff(result.fitted) == pytest.approx(
        slope
    ) and result.residuals.median() == pytest.approx(0)
    assert result.adjusted().to_numpy() == pytest.approx(result.residuals + result.fitted.iloc[-1])
    kept = json.loads(json.dumps(result.to_dict()))
    assert kept["effects"][0]["term"] == "slope" and kept["posterior"]["prob_trend"] > 0.99
    assert len(result.plot().axes) == 2


@pytest.mark.filterwarnings("error")
def test_a_perfect_line_and_a_very_short_record():
    line = jaxcp.trend_test(2.0 * np.arange(20), IID, **FEW)
    assert line.pvalue == 0.005 and line.slopes().iloc[0, 2:].tolist() == pytest.approx([2, 2, 2])
    assert textbook([1.0, 3.0, 2.0], IID).slopes().upper[0] == np.inf


def test_screen_power_and_the_core_give_the_single_calls_answer():
    panel = np.c_[tied(60), -arma(60, seed=5)]
    table = jaxcp.screen(panel, IID, test="trend", intervals=True, **FEW)
    for y, row in zip(panel.T, table.itertuples(), strict=True):
        one = jaxcp.trend_test(y, IID, **FEW)
        expected = one.statistic, one.pvalue, one.posterior.prob_trend, *one.slopes().iloc[0, 2:]
        found = row.statistic, row.pvalue, row.prob_change, row.size, row.lower, row.upper
        assert found == pytest.approx(expected)
    assert table["n"].tolist() == [56, 60] and table["split"].isna().all()
    assert jaxcp.plot_screen(table, range(60)).axes[0].get_xlabel() == "Sen's slope"
    with jax.enable_x64():
        pure = core.test(0, panel[:, 1], core.design(60, IID), "trend", **FEW)
    assert (pure.statistic, pure.pvalue) == pytest.approx((one.statistic, one.pvalue))
    study = jaxcp.Scenario(60, IID, at=1).grid(slope=[0, 4])
    found = jaxcp.power("trend", study, n_runs=400, **FEW)
    assert found["rejection_rate"].tolist() == pytest.approx([0.05, 1], abs=0.033)
    assert found["located"].isna().all() and found["slope_per_row"].tolist() == [0, 4 / 60]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (partial(jaxcp.trend_test, model=Model(trend=2)), "cannot honour trend=2"),
        (partial(jaxcp.trend_test, model=Model(weights=np.ones(30))), "cannot honour weights"),
        (partial(jaxcp.trend_test, model=Model(changes="level")), "cannot honour changes"),
        (partial(jaxcp.trend_test, prior=Prior(n_changes=[1])), "no effect on a trend"),
        (partial(jaxcp.compare, tests="trend"), "run trend_test"),
        (partial(jaxcp.segment, test=jaxcp.trend_test), "must locate a change"),
    ],
)
def test_what_has_no_meaning_for_a_trend_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(arma(30))


@pytest.mark.slow
def test_the_default_holds_its_level_and_finds_a_steep_rise():
    skewed = jaxcp.Scenario(100, ar=0.8, errors="exponential", at=1).grid(slope=[0, 8])
    rates = jaxcp.power("trend", skewed, n_runs=600, **FEW)["rejection_rate"]
    assert rates[0] <= 0.075 and rates[1] > 0.8
