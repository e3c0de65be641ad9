import copy
import json
import math
import pickle

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxcp
from jaxcp import Model, Prior, compare
from jaxcp.resampling.engine import Engine

FOR_A_LEVEL = ["fmax", "robbins", "mcusum", "welch", "buishand", "pettitt"]
IID = Model(errors="iid")


def noise(seed):
    return np.random.default_rng(seed).normal(size=100)


@pytest.fixture(scope="module")
def nile():
    return compare(jaxcp.datasets.nile())


@pytest.mark.slow
def test_both_sides_find_the_nile_change(nile):
    assert nile.table.index.tolist() == [*FOR_A_LEVEL, "posterior"]
    assert (nile.split, nile.location, nile.posterior.location) == (28, 1898, 1898)
    assert nile.table.loc["fmax", "pvalue"] == jaxcp.fmax_test(jaxcp.datasets.nile()).pvalue < 0.001
    assert nile.table.loc["posterior", "prob_change"] > 0.95
    assert nile.table.loc["posterior", "bayes_factor"] == math.exp(nile.posterior.log_bayes_factor)
    assert nile.bayes_factor_pvalue < 0.01
    p = nile.tests["fmax"].pvalue
    assert nile.pvalue_bound == pytest.approx(-math.e * p * math.log(p))
    confidence, credible = set(nile.confidence_set()), set(nile.credible_set())
    assert nile.overlap() == len(confidence & credible) / len(confidence | credible) > 0.5
    assert "They agree" in nile.summary()


@pytest.mark.slow
def test_forms_of_the_result(nile):
    assert json.loads(json.dumps(nile.to_dict(), allow_nan=False))["location"] == 1898
    assert "1898" in repr(nile)
    assert pickle.loads(pickle.dumps(nile)).summary() == nile.summary()


@pytest.mark.slow
def test_the_bayes_factor_pvalue_is_uniform_without_a_change():
    pvalues = [
        compare(noise(seed), IID, tests="fmax", n_resamples=99, seed=seed).bayes_factor_pvalue
        for seed in range(100)
    ]
    assert np.mean(pvalues) == pytest.approx(0.5, abs=3.5 / np.sqrt(12 * 100))


def test_a_disagreement_is_explained_by_what_was_measured():
    y = lfilter([1], [1, -0.6], noise(0)) + 1.5 * (np.arange(100) >= 50)
    both = compare(y, IID, tests="fmax", prior=Prior(odds=1e-30))
    summary = both.summary()
    assert both.tests["fmax"].pvalue < 0.05 > both.posterior.prob_change
    for phrase in ("disagree", "effect size", "autocorrelation is", "sample size", "at most"):
        assert phrase in summary


def test_no_change_is_not_claimed_from_a_large_pvalue():
    summary = compare(np.tile([0.0, 1, -1, 0.5], 25), IID, tests="fmax").summary()
    assert "no significant change" in summary
    assert "does not show that there is none" in summary


def test_a_second_mode_is_reported():
    half = 0.3 * noise(1)[:50] + 2 * (np.arange(50) >= 25)
    assert "second mode" in compare(np.r_[half, half[::-1]], IID, tests="fmax").summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "options", "names"),
    [
        (noise(0), {"model": Model(trend=1, errors="iid")}, ["fmax", "robbins"]),
        (noise(0), {"model": Model(trend=1, continuous=True, errors="iid")}, ["fmax"]),
        (noise(0), {"model": Model(changes="variance", errors="iid")}, ["sic"]),
        (np.c_[noise(0), noise(1)], {"model": IID}, ["multivariate"]),
        (noise(0) > 0, {"family": "markov"}, ["transition"]),
    ],
)
def test_the_tests_that_fit_the_model_are_picked(y, options, names):
    both = compare(y, n_resamples=99, **options)
    assert list(both.tests) == names
    assert 0 < both.table["pvalue"].iloc[0] <= 1


def test_a_test_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="trend"):
        compare(noise(0), Model(trend=1, errors="iid"), tests="welch")
    with pytest.raises(ValueError, match="kendall"):
        compare(noise(0), tests=["kendall"])


def test_printing_runs_the_lead_test_alone_and_the_rest_wait_to_be_asked(monkeypatch):
    runs, run = [], Engine.run
    monkeypatch.setattr(Engine, "run", lambda *a: runs.append(1) or run(*a))
    y = jaxcp.datasets.nile()
    both = compare(y, IID, n_resamples=99)
    y[:] = noise(0)  # later changes to the data reach no test
    text = repr(both) + both._repr_html_()
    assert "F-max" in text and "Welch" not in text and "Robbins" not in text and "fmax" not in text
    assert list(both.tests) == FOR_A_LEVEL
    assert both.tests["fmax"].location == 1898 and len(runs) == 2  # with its confidence set
    assert both.tests["robbins"].location == 1898 and len(runs) == 3
    assert both.bayes_factor_pvalue == both.bayes_factor_pvalue == 0.01 and len(runs) == 4
    assert len(both.table) == 7 and len(runs) == 8
    contents = both.to_dict()
    assert list(contents["tests"]) == list(both.tests)
    assert "Welch" in contents["summary"]
    assert repr(both) + both._repr_html_() == text


@pytest.mark.slow
@pytest.mark.parametrize(
    "read",
    [dict, dict.copy, copy.copy, lambda d: {**d}, lambda d: d | {}, lambda d: dict(d.items())],
)
def test_the_tests_are_a_dict_of_results_however_they_are_read(read):
    tests = compare(noise(0), Model(trend=1, errors="iid"), n_resamples=99).tests
    assert isinstance(tests, dict)
    assert [result.method for result in dict.values(read(tests))] == ["fmax", "robbins"]


def test_tests_that_are_named_are_printed():
    text = repr(compare(jaxcp.datasets.nile(), IID, tests=["fmax", "welch"], n_resamples=99))
    assert "\nWelch " in text


@pytest.mark.slow
def test_a_rising_line_is_said_to_be_a_trend_and_a_step_is_not(nile):
    rising = [0.04 * np.arange(100) + noise(seed) for seed in range(20)]
    lines = [compare(y, Model(errors="ar"), n_resamples=199) for y in rising]
    assert all(repr(both).startswith("A plain trend explains") for both in lines)
    assert not any("They agree" in repr(both) for both in lines)
    # The default noise may take the line for its own slow wandering, but not for a step.
    for both in (compare(y, n_resamples=199) for y in rising):
        assert repr(both).startswith(("A plain trend explains", "y rose steadily"))
    steps = (compare(2.5 * (np.arange(100) >= 50) + noise(i), n_resamples=199) for i in range(20))
    assert np.mean(["trend" in repr(both) for both in steps]) < 0.035 + 3 * (0.035 / 20) ** 0.5
    assert nile.trend_log_bayes_factor < 0 and "trend" not in repr(nile)
    short = compare(jaxcp.datasets.nile(), Model(errors="ar"), n_resamples=199)
    assert short.trend_log_bayes_factor < -3 and "trend" not in repr(short)


@pytest.mark.slow
def test_the_trend_is_weighed_alike_where_the_posterior_is_of_another_family():
    y = np.random.default_rng(0).poisson(np.linspace(2, 12, 100))
    normal, counts = (compare(y, IID, family=a, n_resamples=39) for a in ("normal", "poisson"))
    assert counts.trend_log_bayes_factor == pytest.approx(normal.trend_log_bayes_factor, abs=1e-6)
    assert compare(y, Model(changes="variance"), n_resamples=39).trend_log_bayes_factor is None
