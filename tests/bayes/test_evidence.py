"""The batched evidence: traced designs, long series, precision and platforms."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import logsumexp

import jaxcp
from jaxcp import Model, Prior, posterior
from jaxcp.bayes.exact.evidence import make_evidence, series_evidence
from jaxcp.data.prepared import prepare_series
from jaxcp.data.sample import read_sample
from jaxcp.kernels.packed import pack_rows
from jaxcp.runtime.padding import pad_rows
from jaxcp.runtime.programs import with_dtype

NILE_SHAPED = np.random.default_rng(0).normal(size=(3, 100)) + (np.arange(100) >= 60)


def traced_weights(design, model, y):
    rows = pack_rows(design, design.admissible / design.admissible.sum())
    evidence = make_evidence(rows, model, Prior(), y.shape)
    return with_dtype(evidence, design.columns.dtype).log_weights(y)


def weights_of(result, evidence, dtype=np.float64):
    evidence, y = with_dtype((evidence, pad_rows(result.problem.y)), dtype)
    return evidence.log_weights(y)[: len(result.problem.y) - 1]


def reported(result):
    weights = np.full(len(result.problem.y) - 1, -np.inf)
    probs = result.location_probs.to_numpy()
    weights[result.problem.design.admissible] = result.log_bayes_factor + np.log(probs)
    return weights


@pytest.mark.slow
@pytest.mark.parametrize("model", [Model(), Model(changes="variance")], ids=repr)
def test_traced_designs_with_their_own_gaps_equal_posterior(model):
    gaps = np.random.default_rng(1).random(NILE_SHAPED.shape) < 0.1
    results = [posterior(y, model) for y in np.where(gaps, np.nan, NILE_SHAPED)]
    designs = jax.tree.map(lambda *a: np.stack(a), *(result.problem.design for result in results))
    with jax.enable_x64():
        each = jax.jit(jax.vmap(lambda design, y: traced_weights(design, model, y)))
        weights = np.asarray(each(designs, np.where(gaps, 0, 3 * NILE_SHAPED + 2)))
    np.testing.assert_allclose(weights, [reported(result) for result in results], atol=1e-9)


def test_location_weights_reach_the_evidence_of_a_series():
    prior = Prior(location_weights={20: 50, 59: 0.1})
    result = posterior(NILE_SHAPED[0], prior=prior)
    weights = weights_of(result, series_evidence(result.problem, prior))
    np.testing.assert_allclose(weights, reported(result), atol=1e-9)
    table = jaxcp.screen(NILE_SHAPED.T, prior=prior, n_resamples=99)
    assert table.prob_change[0] == pytest.approx(result.prob_change)
    with pytest.raises(ValueError, match=r"errors=\(2, 0\)"):
        make_evidence(None, Model(errors=(2, 0)), Prior(), (100,))


@pytest.mark.slow
def test_window_of_a_long_series_equals_the_whole_grid():
    shocks = np.random.default_rng(2).normal(size=(2, 4000))
    series = [
        lfilter([1], [1, -0.3], shocks[0]) + 4 * (np.arange(4000) >= 900),
        lfilter([1], [1, -0.98], shocks[1]),
    ]
    results = [posterior(y, Model(errors="ar")) for y in series]
    with jax.enable_x64():
        windowed = series_evidence(results[0].problem, Prior())
        assert windowed.long
        for result in results:
            weights = weights_of(result, replace(windowed, long=False))
            assert result.log_bayes_factor == pytest.approx(logsumexp(weights), abs=1e-6)
            probs = np.exp(weights - logsumexp(weights))[result.problem.design.admissible]
            np.testing.assert_allclose(result.location_probs, probs, atol=1e-8)


def test_float32_is_close_to_float64():
    result = posterior(NILE_SHAPED[0])
    weights = weights_of(result, series_evidence(result.problem, Prior()), np.float32)
    assert weights.dtype == np.float32
    np.testing.assert_allclose(weights, reported(result), atol=1e-2)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    ("model", "n"), [(Model(period=4), 100), (Model(changes="variance"), 100), (Model(), 4000)]
)
def test_lowers_for_accelerators(model, n, platform):
    problem = prepare_series(read_sample(np.sin(np.arange(n)), model), model)
    design = jax.device_put(problem.design)
    weights = jax.jit(lambda y: traced_weights(design, model, y))
    exported = jax.export.export(weights, platforms=[platform])(problem.y.astype(np.float32))
    assert exported.out_avals[0].shape == (n - 1,)
