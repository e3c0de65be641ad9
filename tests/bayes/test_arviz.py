"""Draws from exact posteriors, and what arviz makes of them."""

import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcp
from jaxcp import posterior

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz as az

NILE = jaxcp.datasets.nile()
SAMPLE = ("chain", "draw")


@pytest.fixture(scope="module")
def nile():
    return posterior(NILE).to_arviz()


def test_splits_are_drawn_from_the_posterior():
    result = posterior(np.random.default_rng(0).normal(size=100) + 0.5 * (np.arange(100) >= 50))
    assert 0.1 < result.prob_change < 0.9
    splits = result.to_arviz(pointwise=False).posterior["split"].to_numpy().ravel()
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
    matplotlib.use("agg")
    assert az.plot_trace(nile) is not None
    matplotlib.pyplot.close("all")
    nile.to_netcdf(str(tmp_path / "nile.nc"))
    again = az.from_netcdf(str(tmp_path / "nile.nc"))
    np.testing.assert_array_equal(again.posterior["split"], nile.posterior["split"])
    np.testing.assert_array_equal(again.log_likelihood["observation"], NILE.index)


def test_partitions_are_drawn_from_the_posterior(tmp_path):
    months = pd.period_range("2001-01", periods=14, freq="M")
    counts = pd.Series([1, 0, 2, 1, np.nan, 7, 9, 6, 8, 2, 1, 0, 3, 1], months)
    result = posterior(counts, family="poisson", max_changes=3)
    data = result.to_arviz()
    draws = data.posterior
    shares = [float((draws["n_changes"] == count).mean()) for count in range(4)]
    np.testing.assert_allclose(shares, result.n_changes_probs, atol=0.04)
    shares = [float((draws["split"] == split).any("change").mean()) for split in (4, 9)]
    np.testing.assert_allclose(shares, result.change_probs[list(result.locations)], atol=0.04)
    predicted = data.posterior_predictive["y"].mean(SAMPLE)
    assert float(predicted.sel(observation="2001-07-01")) > 3 * float(predicted[0])
    data.to_netcdf(str(tmp_path / "counts.nc"))
    assert az.from_netcdf(str(tmp_path / "counts.nc")).observed_data["y"].sum() == 41
