"""Pettitt's and Buishand's tests."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from detectors.test_awkward_noise import MOST, T, messages, red, rejections
from kernels.oracles import noise, with_gaps
from scipy.stats import rankdata

import jaxcp
from jaxcp import Model

NILE, IID = jaxcp.datasets.nile(), Model(errors="iid")
TIED = (NILE / 100).round()
QUICK = {"n_resamples": 199}
BOTH = pytest.mark.parametrize("name", ["pettitt", "buishand"])


def textbook(y, form):
    """The statistic, and the observations before its peak."""
    y = y[~np.isnan(y)]
    n = len(y)
    if form == "k":  # Pettitt's own definition, by pairs
        sums = np.array([np.sign(y[:k, None] - y[k:]).sum() for k in range(1, n)])
        return np.abs(sums).max(), np.abs(sums).argmax() + 1
    sums = np.cumsum(y - y.mean()) / y.std()
    forms = {
        "q": np.abs(sums).max() / n**0.5,
        "range": np.ptp(sums) / n**0.5,
        "u": np.sum(sums**2) / (n * (n + 1)),
    }
    return forms[form], np.abs(sums).argmax() + 1


def of_form(form):
    return jaxcp.pettitt_test if form == "k" else partial(jaxcp.buishand_test, statistic=form)


@pytest.mark.parametrize(
    ("form", "plain", "tied"),
    [
        ("k", 1617, 1646),
        ("q", 2.9666365549769957, 3.0264884747931644),
        ("range", 2.9666365549769957, 3.026488474793171),
        ("u", 2.501442034575126, 2.7025629244291514),
    ],
)
def test_the_nile_as_pyhomogeneity_has_it(form, plain, tied):
    for y, expected in ((NILE, plain), (TIED, tied)):
        result = of_form(form)(y, IID, **QUICK)
        assert (result.statistic, result.split) == (pytest.approx(expected, rel=1e-10), 28)


def test_pettitts_formula_and_the_snht_as_pyhomogeneity_has_them():
    assert jaxcp.pettitt_test(NILE, null="asymptotic").pvalue == pytest.approx(3.59102217694e-07)
    f = jaxcp.fmax_test(NILE, Model(errors="iid", min_size=1), **QUICK).statistic
    assert 99 * f / (f + 98) == pytest.approx(43.218864706510494)


@pytest.mark.parametrize("form", ["k", "q", "range", "u"])
@pytest.mark.parametrize("seed", range(3))
def test_gaps_ties_and_a_reversed_shift(form, seed):
    y = with_gaps(np.round(2 * noise(77, seed=seed) + 2 * (abs(np.arange(77) - 40) < 12)), [0, 30])
    result, (value, before) = of_form(form)(y, IID, **QUICK), textbook(y, form)
    assert result.statistic == pytest.approx(value)
    assert np.sum(~np.isnan(y[: result.split])) == before


@pytest.mark.slow
def test_pettitt_sees_only_the_ranks():
    results = [jaxcp.pettitt_test(y, **QUICK) for y in (NILE, np.exp(NILE / 50), rankdata(NILE))]
    assert len({(round(r.statistic, 6), r.pvalue, r.split) for r in results}) == 1


@pytest.mark.slow
def test_a_wild_value_moves_neither_pettitts_place_nor_its_size():
    spoilt = NILE.astype(float).mask(NILE.index == 1960, 1e5)
    assert messages(jaxcp.pettitt_test, spoilt, **QUICK) == []
    result = jaxcp.pettitt_test(spoilt, **QUICK)
    assert (result.location, result.details["drawn_in"]) == (1898, [1960])
    (size,) = result.effects().itertuples()
    assert size.lower < -247.8 < size.upper < -100
    assert any("pettitt_test" in line for line in messages(jaxcp.fmax_test, spoilt, **QUICK))


@pytest.mark.slow
@BOTH
def test_a_season_is_removed_first(name):
    months = pd.period_range("1990-01", periods=120, freq="M")
    y = pd.Series(noise(120) + 20 * np.sin(months.month) + 2.0 * (months.year > 1994), months)
    result = getattr(jaxcp, f"{name}_test")(y, Model(period=12), **QUICK)
    assert result.pvalue <= 0.01 and months[59] in result.confidence_set()
    assert result.effects().estimate[0] == pytest.approx(2, abs=0.5)


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("limit", [-np.inf, 0.5])
def test_the_level_holds_for_persistent_and_censored_series(name, limit):
    assert rejections(np.maximum(red(0.5), limit), name) < MOST
    assert rejections(np.maximum(red(0.5) + 2 * (T >= 50)[:, None], limit), name) > 0.6


@pytest.mark.slow
def test_the_textbook_formula_fails_with_persistence_and_says_so():
    formula, panel = partial(jaxcp.pettitt_test, null="asymptotic"), red(0.5)
    assert rejections(panel, formula) > 0.3
    assert any("autocorrelation" in line for y in panel.T[:5] for line in messages(formula, y))


@pytest.mark.slow
def test_ranks_keep_their_power_among_outliers():
    spikes = np.random.default_rng(3).choice([-10, 0, 10], red(0).shape, p=[0.01, 0.98, 0.01])
    panel = red(0) + spikes + 0.9 * (T >= 50)[:, None]
    short = Model(errors="ar")
    assert rejections(panel, "pettitt", short) > 0.75 > 0.55 > rejections(panel, "fmax", short)


@pytest.mark.slow
@BOTH
@pytest.mark.filterwarnings("ignore:errors=.iid. assumes")
def test_they_serve_the_other_analyses(name):
    steps = noise(120) + np.repeat([0, 4, 8], 40)
    assert jaxcp.segment(steps, IID, test=name).splits == pytest.approx((40, 80), abs=2)
    alone = getattr(jaxcp, f"{name}_test")(NILE, **QUICK)
    assert jaxcp.compare(NILE, **QUICK).tests[name].statistic == alone.statistic
    row = jaxcp.screen(NILE.to_frame(), test=name, **QUICK).iloc[0]
    assert (row.statistic, row.location) == (pytest.approx(alone.statistic), 1898)
    study = jaxcp.power(name, jaxcp.Scenario(60).grid(mean=[0, 2]), n_runs=100, n_resamples=99)
    assert study.rejection_rate[0] < 0.12 and study.rejection_rate[1] > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pettitt", "buishand", "fmax"])
def test_a_constant_series_in_a_study_is_no_change(name):
    rare = jaxcp.Scenario(30, generator=lambda key, n: 0.7 + jax.random.bernoulli(key, 0.03, (n,)))
    assert jaxcp.power(name, rare, n_runs=100, n_resamples=99).rejection_rate[0] < 0.12


@pytest.mark.slow
@BOTH
def test_weights_keep_the_level_and_the_power(name):
    weights = np.where(T < 30, 1 / 16, 1)
    test = partial(getattr(jaxcp, f"{name}_test"), model=Model(weights=weights))
    panel = 5 + red(0) / np.sqrt(weights)[:, None]
    assert rejections(panel, test) < MOST
    assert rejections(panel + (T >= 60)[:, None], test) > 0.6


@pytest.mark.slow
def test_pettitt_leads_where_the_posterior_expects_outliers():
    both = jaxcp.compare(NILE, family="student_t", **QUICK)
    assert next(iter(both.tests)) == "pettitt" and both.location == 1898


@BOTH
def test_a_change_of_trend_is_refused(name):
    with pytest.raises(ValueError, match="cannot test a change in 'trend'"):
        getattr(jaxcp, f"{name}_test")(NILE, Model(trend=1))
