"""The public call: its result, its prior and what it refuses."""

import json
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp import Model, Prior, posterior

NILE = jaxcp.datasets.nile()
NOISE = np.random.default_rng(0).normal(size=(6000, 2))
Y, PAIR = NOISE[:100, 0], NOISE[:100]
COUNTS = np.round(np.abs(3 * Y))


def test_credible_set_is_the_smallest_and_the_interval_has_equal_tails():
    result = posterior(Y + 0.8 * (np.arange(100) >= 50), x=NILE.index)
    probs, members = result.location_probs, result.credible_set(0.8)
    assert probs.sum() == pytest.approx(1)
    assert members.is_monotonic_increasing
    assert probs[members].sum() >= 0.8 > probs[members].sum() - probs[members].min()
    assert probs[members].min() >= probs.drop(members).max()
    low, high = result.credible_interval(0.8)
    assert probs.loc[: low - 1].sum() <= 0.1 <= probs.loc[:low].sum()
    assert probs.loc[high + 1 :].sum() <= 0.1 <= probs.loc[high:].sum()


def test_odds_move_the_probability_and_not_the_bayes_factor():
    even, keen = posterior(Y), posterior(Y, prior=Prior(odds=9))
    assert keen.log_bayes_factor == even.log_bayes_factor
    assert keen.prob_change / keen.n_changes_probs[0] == pytest.approx(
        9 * np.exp(even.log_bayes_factor)
    )


def test_location_weights_by_label_and_by_row():
    flat = posterior(NILE).location_probs
    expected = flat * np.where(flat.index == 1897, 20, 1)
    by_row = np.where(NILE.index == 1897, 20, 1)
    for y, weights in [
        (NILE, {1897: 20}),
        (NILE, pd.Series(by_row, NILE.index)),
        (NILE[::-1], by_row[::-1]),
    ]:
        result = posterior(y, prior=Prior(location_weights=weights))
        np.testing.assert_allclose(result.location_probs, expected / expected.sum())
        assert result.location == 1897


def test_location_weights_take_dates_as_text():
    y = pd.Series(Y, pd.date_range("2000-01", periods=100, freq="MS"))
    result = posterior(y, prior=Prior(location_weights={"2003-05": 1e6}))
    assert result.location == pd.Timestamp("2003-05-01")


def test_sensitivity_repeats_the_analysis():
    table = posterior(Y).sensitivity()
    assert list(table.columns) == ["effect_size", "log_bayes_factor", "prob_change"]
    assert table["log_bayes_factor"].is_monotonic_decreasing
    vague = posterior(Y, prior=Prior(effect_size=4))
    assert table.iloc[-1].tolist() == [4, vague.log_bayes_factor, vague.prob_change]


@pytest.mark.slow
def test_result_pickles_prints_and_serialises():
    result = pickle.loads(pickle.dumps(posterior(NILE)))
    assert json.loads(json.dumps(result.to_dict()))["location"] == 1898
    assert "1898" in repr(result)
    assert "1898" in result._repr_html_()
    assert len(result.sensitivity([2])) == 1
    np.testing.assert_allclose(result.regimes.table["level"], [1097.75, 849.9722], rtol=1e-6)


def test_new_data_gaps_and_priors_do_not_compile(caplog):
    posterior(Y)
    with jax.log_compiles():
        posterior(np.where(Y > 1.5, np.nan, NILE), prior=Prior(effect_size=2, odds=3))
    assert not [record for record in caplog.records if "Compiling" in record.message]


def test_exact_path_loads_nothing_heavy():
    code = (
        "import sys, jaxcp; print(jaxcp.posterior(jaxcp.datasets.nile()).split); "
        "print([m for m in ('numpyro', 'arviz', 'matplotlib', 'scipy.stats') if m in sys.modules])"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["28", "[]"]


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([], {}, "empty"),
        ([1.0, 2.0], {}, "too short"),
        ([np.nan] * 20, {}, "all missing"),
        ([*Y, np.inf], {}, "infinite"),
        (np.ones(20), {}, "constant"),
        (np.arange(20.0), {"model": Model(trend=1)}, "perfect fit"),
        (Y, {"x": np.arange(5)}, "unequal lengths"),
        (Y, {"model": Model(covariates=np.column_stack([Y, 2 * Y]))}, "collinear"),
        (Y, {"model": Model(min_size=60)}, "no admissible split"),
        (Y, {"family": "gamma"}, "family='gamma'"),
        (Y, {"method": "gibbs"}, "method='gibbs'"),
        (Y, {"max_changes": 0}, "max_changes"),
        (Y, {"n_draws": 1}, "n_draws"),
        (Y, {"model": Model(errors=(1, 1))}, "moving-average"),
        (Y, {"model": Model(errors=(2, 0)), "method": "exact"}, r"errors=\(2, 0\)"),
        (Y, {"family": "student_t", "method": "exact"}, "student_t"),
        (Y, {"family": "student_t", "model": Model(changes="variance")}, "variance"),
        (Y, {"model": Model(1, changes=("trend", "variance"), continuous=True)}, "continuous"),
        (Y, {"family": "poisson"}, "needs counts"),
        (COUNTS, {"family": "poisson", "model": Model(), "method": "exact"}, "errors='iid'"),
        (COUNTS, {"family": "markov", "model": Model(trend=1)}, "trend"),
        (np.arange(40_000) % 30, {"family": "markov"}, "group the states"),
        (Y, {"scale": 12}, "scale"),
        (Y, {"n_components": 2}, "n_components"),
        (PAIR, {"family": "student_t"}, "multivariate"),
        (PAIR, {"model": Model(changes="variance")}, "multivariate"),
        (PAIR, {"max_changes": 2}, "multivariate"),
        (np.column_stack([Y, Y + np.arange(100)]), {"model": Model(trend=1)}, "n_components"),
        (Y, {"max_changes": 2, "method": "nuts"}, "method='nuts'"),
        (Y, {"max_changes": 2, "model": Model(1, changes="level"), "method": "exact"}, "share"),
        (Y, {"max_changes": 2, "model": Model(1, continuous=True), "method": "exact"}, "join"),
        (Y, {"max_changes": 50}, "room for 32"),
        (NOISE[:, 0], {"max_changes": 2}, "at most 2000 observations.*segment"),
        (NOISE[:, 0], {"model": Model(1, continuous=True), "method": "nuts"}, "method='exact'"),
        (Y, {"prior": Prior(location_weights=[1, 2])}, "unequal lengths"),
        (Y, {"prior": Prior(location_weights={500: 2})}, "not a label"),
        (Y, {"prior": Prior(location_weights=np.zeros(100))}, "zero at every"),
    ],
)
def test_refusals_name_their_cause(y, options, message):
    with pytest.raises(ValueError, match=message):
        posterior(y, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect_size": 0}, "effect_size"),
        ({"odds": -1}, "odds"),
        ({"location_weights": [1, -1]}, "negative"),
        ({"location_weights": {3: np.nan}}, "missing"),
    ],
)
def test_bad_priors(options, message):
    with pytest.raises(ValueError, match=message):
        Prior(**options)


def test_wrong_types():
    with pytest.raises(TypeError, match=r"jaxcp\.Prior"):
        posterior(Y, prior=0.5)
    with pytest.raises(TypeError, match="text"):
        posterior(list("abcdefgh"))


def test_a_location_weight_on_a_gap_passes_to_the_observation_before_it():
    gap = jaxcp.datasets.nile().astype(float)
    gap.loc[1920] = np.nan
    assert jaxcp.posterior(gap, prior=jaxcp.Prior(location_weights={1920: 1e9})).location == 1919
    with pytest.warns(jaxcp.CalibrationWarning, match="largest where no change can be"):
        jaxcp.posterior(gap, prior=jaxcp.Prior(location_weights={1871: 10}))
