"""What the default noise does for a user: its level, its verdicts and what it says of them."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Uniform
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import jaxcp
from jaxcp import CalibrationWarning, Model, Prior, Scenario

SHORT, FEW = Model(errors="ar"), {"n_resamples": 199}


def root_of(kind, n):
    lag = np.arange(n)
    correlations = {
        "short": 0.5**lag,
        "slow": np.where(lag, 0.5 * 0.95**lag, 1),
        "long": np.diff(np.abs(np.arange(-1, n + 1)) ** 1.7, 2) / 2,
    }
    return np.linalg.cholesky(toeplitz(correlations[kind]))


def noise(kind, n, runs, seed=0):
    return (root_of(kind, n) @ np.random.default_rng(seed).normal(size=(n, runs))).T


def correlated(key, root):
    return root @ jax.random.normal(key, root.shape[:1])


def first(candidates, condition):
    return next(y for y in candidates if condition(y))


@pytest.mark.parametrize("kind", ["short", "slow", "long"])
def test_a_long_record_shows_its_kind_of_noise(kind):
    found = pd.DataFrame([jaxcp.posterior(y).noise for y in noise(kind, 1000, 10)])
    np.testing.assert_allclose(found.sum(axis=1), 1)
    assert found.mean().idxmax() == kind


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["slow", "long"])
def test_slow_noise_is_seldom_taken_for_a_change(kind):
    scenario = Scenario(250, generator=correlated, parameters={"root": root_of(kind, 250)})
    tests = {"test": "fmax", "posterior": "posterior", "ar": partial(jaxcp.fmax_test, model=SHORT)}
    found = jaxcp.power(tests, scenario, n_runs=400, **FEW).set_index("test")["rejection_rate"]
    assert found["test"] < 0.10 + 2 * 0.015 and found["posterior"] < 0.04 + 2 * 0.01
    assert found["ar"] > 0.2


@pytest.mark.parametrize("size", [30, 1e4, 1e12])
@pytest.mark.parametrize("phi", [0, 0.8])
def test_a_large_step_is_no_jump_of_a_random_walk(size, phi):
    y = lfilter([1], [1, -phi], np.random.default_rng(0).normal(size=100))
    result = jaxcp.fmax_test(y + size * (np.arange(100) >= 40), **FEW)
    assert (result.split, result.pvalue) == (40, 0.005)


@pytest.mark.slow
@pytest.mark.parametrize("size", [30, 100, 1000])
def test_nor_is_one_beside_a_trend_in_a_short_series(size):
    panel = np.random.default_rng(0).normal(size=(10, 30)) + size * (np.arange(30) >= 15)
    assert max(jaxcp.fmax_test(y, Model(trend=1), **FEW).pvalue for y in panel) <= 0.05


@pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")
@pytest.mark.parametrize("kind", ["noisy start", "outliers"])
def test_a_burst_hides_a_step_hardly_more_than_under_short_memory(kind):
    rng, t = np.random.default_rng(0), np.arange(100)
    panel = rng.normal(size=(40, 100))
    if kind == "outliers":
        panel[:, [1, 70]] += 10
    else:
        panel[:, :20] *= 4
    default, short = (
        np.mean([jaxcp.fmax_test(y + 2 * (t >= 50), model, **FEW).pvalue <= 0.05 for y in panel])
        for model in (None, SHORT)
    )
    assert default > max(short - 0.2, 0.5)


def test_a_verdict_that_depends_on_the_noise_says_so_with_both_figures():
    def differs(y):
        p = [jaxcp.fmax_test(y, model, **FEW).pvalue for model in (SHORT, None)]
        believed = [jaxcp.posterior(y, model).prob_change for model in (SHORT, None)]
        counts = [jaxcp.segment(y, model).n_changes for model in (SHORT, None)]
        return p[0] <= 0.05 < p[1] and believed[1] < 0.75 <= believed[0] < 0.99 and counts == [1, 0]

    y = first(noise("slow", 120, 200), differs)
    alone, weighed = (jaxcp.compare(y, model, **FEW) for model in (SHORT, None))
    p, chance = (
        [f"{pick(both):.2g}" for both in (alone, weighed)]
        for pick in (lambda a: a.tests["fmax"].pvalue, lambda a: a.posterior.prob_change)
    )
    sentence = (
        "The verdict depends on the noise: short memory alone (errors='ar') gives {}, but allowing "
        "for slow and long memory gives {}."
    )
    expected = [
        (weighed.tests["fmax"], [f"p = {a}" for a in p]),
        (weighed.posterior, [f"a probability of {a}" for a in chance]),
        (weighed, [f"p = {a} and a probability of {b}" for a, b in zip(p, chance, strict=True)]),
        (jaxcp.segment(y), ["1 change", "0 changes"]),
    ]
    for result, figures in expected:
        assert sentence.format(*figures) in " ".join(repr(result).split())
    assert "depends on the noise" not in repr(alone) + repr(jaxcp.compare(jaxcp.datasets.nile()))


def test_a_method_without_the_default_noise_says_what_it_used_and_warns():
    y = noise("slow", 1000, 1)[0] + 1.0 * (np.arange(1000) >= 500)
    with pytest.warns(CalibrationWarning, match="short memory alone.*slow or long memory"):
        result = jaxcp.posterior(y, prior=Prior(ar=Uniform(-1, 1)))
    assert result.errors == "AR(1)" and result.noise["short"] == 1
    with pytest.warns(CalibrationWarning, match="short memory alone.*slow or long memory"):
        assert "errors" in repr(jaxcp.robbins_test(y, null="asymptotic", **FEW))


@pytest.mark.filterwarnings("error")
def test_uneven_dates_go_by_the_time_between_them():
    rng = np.random.default_rng(0)
    x = np.sort((np.arange(12)[:, None] * 100 + rng.uniform(0, 3, (12, 10))).ravel())
    root = np.linalg.cholesky(np.exp(-abs(x - x[:, None]) / 5))  # alike within each campaign
    panel = root @ rng.normal(size=(120, 30))
    assert np.mean([jaxcp.posterior(y, x=x).prob_change > 0.9 for y in panel.T]) <= 0.1
    replicates = np.array(
        [jaxcp.core.replicate(i, panel[:, 0], jaxcp.core.design(120, x=x)) for i in range(50)]
    )
    moves = np.mean(np.diff(replicates) ** 2, axis=0)
    assert moves[9::10].mean() > 5 * np.delete(moves, np.s_[9::10]).mean()


@pytest.mark.slow
@pytest.mark.parametrize(("height", "count"), [(0, 0), (2, 1), (3, 1)])
def test_a_shift_that_takes_months_in_smooth_daily_noise_is_one_change(height, count):
    smooth = lfilter([1], [1, -1.3, 0.32], np.random.default_rng(0).normal(size=7305))
    y = smooth / smooth.std() + height * np.clip((np.arange(7305) - 3652) / 180, 0, 1)
    result = jaxcp.segment(y)
    assert result.n_changes == count and all(abs(k - 3742) < 120 for k in result.splits)
    assert not any("fits better" in note for note in result.notes)


def test_the_spectrum_of_the_residuals_follows_the_fitted_noise():
    y = 7 * noise("slow", 1000, 1)[0]
    true = jaxcp.fmax_test(y, **FEW).diagnostics().spectrum
    with pytest.warns(CalibrationWarning, match="assumes independent"):
        short = jaxcp.fmax_test(y, Model(errors="iid"), **FEW).diagnostics().spectrum
    misfits = [
        np.mean(a["count"] * np.log(a["residuals"] / a["fitted"]) ** 2) for a in (true, short)
    ]
    assert misfits[0] < 2 < misfits[1] / 2  # about 1 for the true spectrum


@pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")
def test_the_move_across_a_gap_in_smooth_noise_is_no_change():
    shocks = np.random.default_rng(0).normal(size=(30, 1200))
    smooth = lfilter([1], np.poly([0.95, 0.7]), shocks)[:, 200:]
    smooth[:, np.arange(1000) % 200 > 180] = np.nan
    assert np.mean([jaxcp.posterior(y).prob_change > 0.9 for y in smooth]) <= 0.1
