"""Estimates, adjusted series, diagnostics and confidence sets."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from detectors.cases import SPLIT, N, call, series
from kernels.oracles import arma, multivariate_deviance, noise, with_gaps
from scipy import stats

import jaxcp
from jaxcp import Model

pytestmark = pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")
ROW = np.arange(N)
AFTER = 1.0 * (ROW >= SPLIT)


def fmax(y, x=None, **model):
    return jaxcp.fmax_test(y, Model(errors="iid", **model), x=x, null="naive")


def test_the_fit_is_least_squares_in_the_callers_units():
    x, flow = 1.6e9 + 1e6 * (ROW + 0.3 * noise(N).clip(-1, 1)), 50 + 5 * noise(N, seed=1)
    y = with_gaps(2e-7 * (x - x[0]) + 0.3 * flow + 20 * AFTER + noise(N, seed=2), [3, 50])
    result = fmax(y, x, trend=1, covariates=pd.Series(with_gaps(flow, [10]), name="flow"))
    assert result.split == SPLIT
    lines, usable = [], with_gaps(y, [10])
    for regime, rows in enumerate(np.split(ROW, [SPLIT])):
        columns = np.column_stack([ROW**0, (x - x[rows[0]]) / 1e6, flow])
        ols = sm.OLS(usable[rows], columns[rows], missing="drop").fit()
        expected = [*ols.params / [1, 1e6, 1], np.sqrt(ols.ssr / ols.nobs), ols.nobs]
        found = result.fit.loc[regime, ["level", "slope", "flow", "sigma", "n"]]
        np.testing.assert_allclose(found.astype(float), expected, rtol=1e-8)
        lines.append(with_gaps(columns @ ols.params, [10]))
    fitted = np.where(AFTER, lines[1], lines[0])
    np.testing.assert_allclose(result.fitted, fitted)
    np.testing.assert_allclose(result.residuals, y - fitted, atol=1e-8)
    np.testing.assert_allclose(result.adjusted(), y - fitted + lines[1])


def test_levels_include_the_known_changes_before_them():
    y = 0.5 * ROW + (ROW >= 15) * (7 + 0.25 * (ROW - 15)) - 20 * AFTER + 1e-4 * noise(N)
    result = fmax(y, trend=1, known_changes=[14])
    np.testing.assert_allclose(result.fit.level, y[[0, SPLIT]], atol=1e-3)
    np.testing.assert_allclose(result.fit.slope, [0.5, 0.75], atol=1e-3)
    np.testing.assert_allclose(result.adjusted(), y - 20 * (1 - AFTER), atol=1e-2)


def test_a_hinge_joins_at_a_threshold_in_the_stressors_units():
    stressor = np.random.default_rng(0).permutation(np.repeat(np.geomspace(1, 90, N // 2), 2))
    threshold = np.sort(stressor)[41]
    y = 4 - 0.1 * np.maximum(stressor - threshold, 0) + 1e-4 * noise(N)
    result = fmax(y, stressor, trend=1, continuous=True)
    assert (result.location, result.split) == (threshold, 42)
    np.testing.assert_allclose(result.fit.slope, [0, -0.1], atol=1e-4)
    np.testing.assert_allclose(result.fitted, y[np.argsort(stressor)], atol=1e-3)


def test_seasons_are_named_by_the_calendar_and_slopes_are_per_year():
    months = pd.date_range("2000-04-01", periods=N, freq="MS")
    y = 12.0 * (months.month == 7) + ROW / 6 + 30 * AFTER + 1e-4 * noise(N)
    fit = fmax(pd.Series(y, months), trend=1, period=12, changes="level").fit
    expected = {"season 7": 11, "season 1": -1, "slope": 2}
    np.testing.assert_allclose(fit.loc[0, list(expected)].tolist(), [*expected.values()], atol=1e-3)
    assert fit.start.tolist() == [months[0], months[SPLIT]]


def test_a_trend_in_epoch_seconds_changes_nothing():
    y = series("fmax", size=1)
    plain, epoch = (fmax(y, x, trend=2) for x in (None, 1.7e9 + ROW))
    np.testing.assert_allclose(epoch.scan, plain.scan, rtol=1e-9)


def test_sic_sees_a_change_in_variance_about_a_steep_trend():
    y = ROW + 0.01 * noise(N) * (1 + 9 * AFTER)
    for changes in (None, "variance"):
        result = jaxcp.sic_test(y, Model(trend=1, changes=changes), null="asymptotic")
        assert abs(result.split - SPLIT) <= 2
        assert result.pvalue < 0.001
        assert result.fit.sigma[1] > 5 * result.fit.sigma[0]


def test_diagnostics_equal_statsmodels_and_scipy():
    result = fmax(arma(N, [0.5]) + 5 * AFTER)
    e, found = result.residuals, result.diagnostics(lags=8)
    np.testing.assert_allclose(found.acf, sm.tsa.acf(e, nlags=8))
    np.testing.assert_allclose(found.pacf, sm.tsa.pacf(e, nlags=8, method="ldb"))
    np.testing.assert_allclose(found.ljung_box, sm.stats.acorr_ljungbox(e, [8]).iloc[0])
    np.testing.assert_allclose(found.shapiro_wilk, stats.shapiro(e))
    with pytest.raises(ValueError, match="fitted AR or ARMA"):
        result.diagnostics(whitened=True)
    with pytest.raises(ValueError, match="lags must be"):
        result.diagnostics(lags=N)
    with pytest.raises(ValueError, match="perfect fit"):
        fmax(AFTER).diagnostics()


@pytest.mark.slow
def test_the_plugin_statistic_is_f_over_the_long_run_ratio_about_the_change():
    y = arma(N, [0.6]) + 6 * AFTER
    result, plain = call("fmax", y, dependence="plugin"), fmax(y)
    (phi,), e = result.details["ar"], plain.residuals.to_numpy()
    assert phi == pytest.approx(2 * e[1:] @ e[:-1] / (e[1:] @ e[1:] + e[:-1] @ e[:-1]))
    np.testing.assert_allclose(result.scan, plain.scan * (1 - phi) / (1 + phi))
    box = sm.stats.acorr_ljungbox(e[1:] - phi * e[:-1], [8], model_df=1).iloc[0]
    np.testing.assert_allclose(result.diagnostics(8, whitened=True).ljung_box, box)


@pytest.mark.slow
def test_moving_average_errors_reach_the_test():
    y = arma(400, [0.5], [0.5]) + 5 * (np.arange(400) >= 250)
    result = call("robbins", y, Model(errors=(1, 1)))
    reference = sm.tsa.ARIMA(result.residuals, order=(1, 0, 1), trend="n").fit()
    found = [*result.details["ar"], *result.details["ma"]]
    assert np.all(np.abs(found - reference.params[:2]) < 0.25 * reference.bse[:2])
    assert result.split == 250
    assert result.pvalue <= 0.05


@pytest.mark.slow
def test_the_components_and_which_of_them_changed():
    y = pd.DataFrame(
        noise(N, 3) @ noise(3, 3, seed=1) + np.outer(AFTER, [3, 3, 0]), columns=[*"abc"]
    )
    details = (result := call("multivariate", y, Model(errors="iid"))).details
    variances, axes = np.linalg.eigh(y.corr())
    np.testing.assert_allclose(details["explained_variance"], variances[::-1] / 3)
    np.testing.assert_allclose(details["loadings"].abs(), np.abs(axes[:, ::-1]))
    np.testing.assert_allclose(details["scores"], (y - y.mean()) / y.std() @ details["loadings"])
    assert result.statistic == pytest.approx(multivariate_deviance(y.to_numpy(), result.split))
    table = details["subsets"]
    for label, statistic in table.statistic.items():
        scores = details["scores"][label.split(" + ")].to_numpy()
        assert statistic == pytest.approx(multivariate_deviance(scores, result.split))
    holm = sm.stats.multipletests(table.pvalue, method="holm")[1]
    np.testing.assert_allclose(table.adjusted_pvalue, holm)


@pytest.mark.slow
def test_a_state_never_visited_has_an_empty_row_and_adds_nothing():
    codes = np.nan_to_num(series("transition"), nan=-1).astype(int)
    y = pd.Categorical.from_codes(codes, ["wet", "dry", "parched", "flooded"])
    result = call("transition", y)
    assert result.statistic == pytest.approx(call("transition", series("transition")).statistic)
    assert result.details["after"].loc["parched", "parched"] == 1
    assert not result.details["counts_before"].loc["flooded"].any()
    with pytest.raises(ValueError, match="no mean to adjust"):
        result.adjusted()


@pytest.mark.slow
def test_a_selector_may_find_no_candidate():
    options = {"candidates": "cart", "candidate_options": {"prune": 0.9}, "max_changes": 1}
    result = call("mcusum", noise(N), Model(errors="iid"), **options)
    assert (result.split, result.splits, result.pvalue, len(result.fit)) == (None, (), 1, 1)
    with pytest.raises(ValueError, match="no candidate"):
        result.confidence_set()


@pytest.mark.slow
@pytest.mark.parametrize("propose", [jaxcp.phase_analysis, jaxcp.cart, jaxcp.ace])
def test_candidates_skip_gaps_and_keep_tied_x_together(propose):
    y = series("fmax")
    found = propose(y, x=ROW // 3)
    assert (found.split, found.location) == (SPLIT, SPLIT // 3 - 1)
    assert all(split % 3 == 0 for split in found.splits)
    np.testing.assert_allclose(found.residuals, y - np.nanmean(y))
    assert found.smooth.isna().equals(found.residuals.isna())


@pytest.mark.slow
def test_confidence_sets_cover_the_change():
    runs = [fmax(noise(N, seed=seed) + 1.5 * AFTER) for seed in range(150)]
    sets = [result.confidence_set(0.9) for result in runs]
    covered = np.mean([SPLIT - 1 in labels for labels in sets])
    assert covered == pytest.approx(0.9, abs=3 * (0.9 * 0.1 / 150) ** 0.5)
    assert np.median([len(labels) for labels in sets]) < N / 6
    assert set(runs[0].confidence_set(0.5)) <= set(sets[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sic", "mcusum", "multivariate", "transition"])
def test_the_interval_holds_a_plain_change_and_rules_out_most_splits(name):
    result = call(name, series(name), Model(errors="iid"))
    first, last = result.confidence_interval()
    assert first <= SPLIT - 1 <= last
    assert len(result.scan.loc[first:last]) < len(result.scan) / 2


@pytest.mark.slow
def test_a_custom_scans_confidence_set_is_in_the_units_of_y():
    def clipped(e):
        return abs(e.clip(-30, 30).cumsum())

    y, model = 100 * (noise(N) + AFTER), Model(errors="iid")
    result = call("custom", y, model, scan=clipped)
    e = y - y.mean()
    np.testing.assert_allclose(result.scan, clipped(e)[2:-3])
    np.testing.assert_allclose(result._shortfalls[0], result.statistic - result.scan, atol=1e-8)


@pytest.mark.slow
def test_estimates_that_the_data_cannot_settle_warn():
    random = np.random.default_rng(0)
    covariate = np.r_[np.ones(60), random.normal(size=40)]
    y = 2 * covariate + 9 * (np.arange(100) >= 50) + random.normal(size=100)
    result = jaxcp.fmax_test(y, jaxcp.Model(covariates=covariate), n_resamples=19)
    with pytest.warns(jaxcp.CalibrationWarning, match="not unique"):
        assert len(result.fit) == 2
