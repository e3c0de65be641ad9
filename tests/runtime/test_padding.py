"""Padding changes no answer and no replicate, and lets one program serve many series."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from compiles import compiles
from detectors.cases import TESTS, assert_same, call, series
from kernels.oracles import arma, noise, with_gaps

import jaxcp
from jaxcp import Model, Scenario
from jaxcp.analysis.many.simulate import _shuffled
from jaxcp.runtime import padding

pytestmark = pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")
IID, Y = Model(errors="iid"), with_gaps(arma(64, [0.4]) + (np.arange(64) >= 40), [4, 20, 21])


def both_ways(action, monkeypatch):
    """The result with 64 rows padded to 128, and with no padding."""
    padded = action()
    monkeypatch.setattr(padding, "_SHORTEST", 64)
    assert padding.padded_length(64) == 64
    return padded, action()


def test_lengths_are_few_and_never_far_off():
    lengths = np.array([padding.padded_length(n) for n in range(1, 200_000)])
    ratio = lengths / np.arange(1, 200_000)
    assert set(lengths[:1000]) == {128, 256, 512, 1024}
    assert ratio.min() == 1 and ratio[128:].max() < 2 and ratio[2**14 :].max() < 1.25


@pytest.mark.slow
@pytest.mark.parametrize("name", TESTS)
def test_tests(name, monkeypatch):
    y = np.concatenate([series(name), series(name)[-4:]])
    assert_same(*both_ways(partial(call, name, y), monkeypatch))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "y", "model", "options"),
    [
        ("fmax", Y, Model(period=4), {"null": "permutation"}),
        ("robbins", Y, Model(period=3), {"null": "asymptotic", "statistic": "bartlett"}),
        ("robbins", noise(64), Model(trend=1), {"null": "asymptotic"}),
        ("mcusum", Y, None, {"null": "smooth_sieve", "candidates": "phase"}),
        ("transition", np.exp(noise(64)), None, {"scale": 2}),
    ],
    ids=["permutation", "bartlett", "limit", "sieve", "rainfall"],
)
def test_nulls_that_count_rows(name, y, model, options, monkeypatch):
    assert_same(*both_ways(partial(call, name, y, model, **options), monkeypatch))


@pytest.mark.slow
@pytest.mark.parametrize(("most", "errors"), [(1, "auto"), (3, "ar")])
def test_posteriors_and_their_draws(most, errors, monkeypatch):
    def action():
        result = jaxcp.posterior(Y, Model(errors=errors), max_changes=most)
        draws = result.to_arviz(pointwise=False).posterior
        return result.log_bayes_factor, result.location_probs, draws["split"], draws["sigma"]

    for padded, plain in zip(*both_ways(action, monkeypatch), strict=True):
        np.testing.assert_allclose(padded, plain, rtol=1e-9)


@pytest.mark.slow
def test_power(monkeypatch):
    study = Scenario(64, IID, mean=1, gaps=0.1)
    action = partial(
        jaxcp.power, ["fmax", "posterior"], study, n_runs=9, n_resamples=99, per_run=True
    )
    pd.testing.assert_frame_equal(*both_ways(action, monkeypatch), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("n", [50, 1700])
def test_gaps_are_shuffled_as_without_padding(n):
    with jax.enable_x64():
        key = jax.random.key(n)
        np.testing.assert_array_equal(_shuffled(key, n, 2048)[:n], jax.random.permutation(key, n))


def everything(n, seed, min_size, known):
    y = with_gaps(noise(n, seed=seed) + 3 * (np.arange(n) >= n // 2), [seed, n - 1])
    plain, few = Model(errors="iid", min_size=min_size), {"n_resamples": 30 + n}
    rich = Model(covariates=noise(n, seed=9 + seed), known_changes=[known], errors="iid")
    jaxcp.fmax_test(y, rich, **few)
    jaxcp.posterior(y, rich)
    jaxcp.posterior(y, plain, max_changes=2)
    repr(jaxcp.compare(y, plain, **few))
    jaxcp.segment(y, plain, **few)
    jaxcp.screen(np.tile(y[:, None], seed), plain, test="mcusum", **few)
    jaxcp.power("fmax", Scenario(n, plain, gaps=seed / 20), n_runs=seed, **few)


@pytest.mark.slow
def test_no_length_gap_covariate_size_or_known_change_compiles():
    everything(100, 1, None, 20)
    with compiles() as compiled:
        everything(41, 2, 9, 30)
        everything(127, 3, 0.1, 90)
    assert compiled == []
