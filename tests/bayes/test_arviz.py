"""Draws from exact posteriors, and what arviz makes of them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from bayes import dense_reference as dense
from scipy import stats
from scipy.special import logsumexp, softmax

import jaxcp
from jaxcp import posterior

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz as az

NILE = jaxcp.datasets.nile()
SAMPLE = ("chain", "draw")


@pytest.fixture(scope="module")
def nile():
    return posterior(NILE, jaxcp.Model(errors="ar")).to_arviz()


def test_splits_are_drawn_from_the_posterior():
    result = posterior(np.random.default_rng(0).normal(size=100) + 0.5 * (np.arange(100) >= 50))
    assert 0.1 < result.prob_change < 0.9
    draws = result.to_arviz(pointwise=False).posterior
    located = draws["split"].to_numpy().ravel()
    given = [np.mean(located <= split) for split in result.location_probs.index + 1]
    assert np.abs(given - result.location_probs.cumsum()).max() < 1.95 / np.sqrt(len(located))
    splits = located * draws["n_changes"].to_numpy().ravel()
    expected = np.cumsum([1 - result.prob_change, *result.change_probs])
    drawn = [np.mean(splits <= split) for split in [0, *(result.change_probs.index + 1)]]
    assert np.abs(drawn - expected).max() < 1.95 / np.sqrt(len(splits))  # Kolmogorov, 0.1%


def test_log_likelihood_is_the_normal_density_in_the_callers_units(nile):
    draw = nile.posterior.isel(chain=1, draw=7)
    levels, sigma = draw["coefficients"].sel(term="level").to_numpy(), float(draw["sigma"][0])
    mean = np.where(np.arange(100) < int(draw["split"]), levels[0], levels[1])
    lags = np.abs(np.subtract.outer(np.arange(100), np.arange(100)))
    expected = stats.multivariate_normal(mean, sigma**2 * float(draw["ar"][0]) ** lags).logpdf(NILE)
    assert float(nile.log_likelihood["y"][1, 7].sum()) == pytest.approx(expected)


def test_predictive_draws_follow_the_regimes(nile):
    predicted = nile.posterior_predictive["y"]
    np.testing.assert_array_equal(nile.observed_data["y"], NILE)
    assert float(predicted.sel(observation=1880).mean()) == pytest.approx(1090, abs=20)
    assert float(predicted.sel(observation=1950).mean()) == pytest.approx(852, abs=20)
    late = predicted.sel(observation=[1950, 1951]).to_numpy().reshape(-1, 2)
    assert late.std() == pytest.approx(float(nile.posterior["sigma"].mean()), rel=0.06)
    assert np.corrcoef(late.T)[0, 1] == pytest.approx(float(nile.posterior["ar"].mean()), abs=0.09)


def test_summary_loo_trace_plot_and_netcdf(nile, tmp_path):
    summary = az.summary(nile, var_names=["coefficients", "ar"])
    assert len(summary) == 3
    assert float(summary["r_hat"].astype(float).max()) < 1.02
    loo = az.loo(nile)
    assert -640 < (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) < -625
    assert az.plot_trace(nile) is not None
    nile.to_netcdf(str(tmp_path / "nile.nc"))
    again = az.from_netcdf(str(tmp_path / "nile.nc"))
    np.testing.assert_array_equal(again.posterior["split"], nile.posterior["split"])
    np.testing.assert_array_equal(again.log_likelihood["observation"], NILE.index)


@pytest.mark.filterwarnings("ignore:Your data appears to have a single value")
@pytest.mark.skipif(az.__version__ < "1", reason="plot_dist takes all variables from arviz 1.0")
def test_plot_dist_draws_variables_that_never_vary(nile):
    step = np.random.default_rng(0).normal(size=100) + 30 * (np.arange(100) >= 50)
    sharp = posterior(step).to_arviz(pointwise=False)
    assert (sharp.posterior["n_changes"] == 1).all() and (sharp.posterior["split"] == 50).all()
    for data in (nile, sharp):
        assert {"n_changes", "split"} <= set(az.plot_dist(data).viz["plot"].data_vars)
    assert nile.posterior["split"].dtype.kind == "i"


@pytest.mark.slow
def test_partitions_are_drawn_from_the_posterior(tmp_path):
    months = pd.period_range("2001-01", periods=14, freq="M")
    counts = pd.Series([1, 0, 2, 1, np.nan, 7, 9, 6, 8, 2, 1, 0, 3, 1], months)
    result = posterior(counts, family="poisson", max_changes=3)
    data = result.to_arviz()
    draws = data.posterior
    shares = [float((draws["n_changes"] == count).mean()) for count in range(4)]
    np.testing.assert_allclose(shares, result.n_changes_probs, atol=0.04)
    splits = draws["split"].where(draws["change"] <= draws["n_changes"])
    shares = [float((splits == split).any("change").mean()) for split in (4, 9)]
    np.testing.assert_allclose(shares, result.change_probs[list(result.locations)], atol=0.04)
    predicted = data.posterior_predictive["y"].mean(SAMPLE)
    assert float(predicted.sel(observation="2001-07-01")) > 3 * float(predicted[0])
    data.to_netcdf(str(tmp_path / "counts.nc"))
    assert az.from_netcdf(str(tmp_path / "counts.nc")).observed_data["y"].sum() == 41


@pytest.mark.slow
def test_exact_draws_of_ar_are_no_comb_and_have_the_posteriors_moments(nile):
    drawn = nile.posterior["ar"].to_numpy().ravel()
    counts = np.histogram(drawn, np.linspace(*np.quantile(drawn, [0.1, 0.9]), 16))[0]
    assert counts.min() > counts.max() / 4
    prepared, phi = posterior(NILE).problem, np.linspace(-0.4, 0.8, 25)
    weights = softmax([logsumexp(dense.mean_change_marginals(prepared, at)[1]) for at in phi])
    mean = weights @ phi
    spread = np.sqrt(weights @ (phi - mean) ** 2)
    assert drawn.mean() == pytest.approx(mean, abs=4 * spread / np.sqrt(len(drawn)))
    assert drawn.std() == pytest.approx(spread, rel=4 / np.sqrt(2 * len(drawn)))


@pytest.mark.slow
def test_a_fixed_trend_does_not_absorb_a_step_beside_a_change_of_variance():
    t = np.arange(100)
    y = 3.0 * (t >= 50) + np.random.default_rng(1).normal(size=100) * np.where(t < 50, 1, 0.5)
    result = posterior(y, jaxcp.Model(trend=1, changes=("level", "variance"), errors="iid"))
    means = result.to_arviz(pointwise=False).posterior.mean(SAMPLE)
    assert result.prob_change > 0.9999
    assert float(means["coefficients"].diff("regime").sel(term="level")[0]) == pytest.approx(
        3, abs=0.4
    )
    np.testing.assert_allclose(means["sigma"], result.regimes.table["sigma"], rtol=0.1)


def test_weights_reach_the_log_likelihood_and_the_predictions():
    weights = np.where(np.arange(100) % 2, 1.0, 9.0)
    data = posterior(NILE, jaxcp.Model(weights=weights, errors="iid")).to_arviz()
    draw = data.posterior.isel(chain=1, draw=7)
    mean = np.where(np.arange(100) < int(draw["split"]), *draw["coefficients"].to_numpy()[:, 0])
    expected = stats.norm(mean, float(draw["sigma"][0]) * np.sqrt(5 / weights)).logpdf(NILE)
    np.testing.assert_allclose(data.log_likelihood["y"][1, 7], expected)
    spread = data.posterior_predictive["y"].std(SAMPLE).to_numpy()
    assert spread[51::2].mean() / spread[50::2].mean() == pytest.approx(3, rel=0.05)


@pytest.mark.slow
def test_predicted_counts_have_poissons_variance_however_large():
    y = np.random.default_rng(0).poisson(1e8, 50)
    predicted = posterior(y, family="poisson").to_arviz().posterior_predictive["y"]
    # 2,000 variances of 50 values have a mean with a standard error of 0.5%.
    assert float(predicted.var("observation", ddof=1).mean()) == pytest.approx(1e8, rel=0.02)
