"""The named nulls, and their warnings."""

import warnings

import numpy as np
import pytest
from detectors.cases import N, call, series
from kernels import oracles
from kernels.oracles import arma, noise
from scipy import stats
from scipy.signal import lfilter

import jaxcp
from jaxcp import CalibrationWarning, Model

IID = Model(errors="iid")
WHITE = noise(N)
pytestmark = pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")


def largest_f(y):
    """The F-max for a level, on each row of y."""
    k, e = np.arange(3, N - 2), y - y.mean(axis=1, keepdims=True)
    drop = (e.cumsum(axis=1)[:, k - 1] ** 2 * N / (k * (N - k))).max(axis=1)
    return drop / (np.sum(e**2, axis=1) - drop) * (N - 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "null", ["innovations", "smooth", "gaussian", "permutation", "cases", "wild"]
)
def test_each_null_has_the_distribution_of_its_recipe_in_numpy(null):
    # Skewed, and most variable at one end, so that the recipes differ from one another.
    y = np.exp(WHITE) * np.where(np.arange(N) < 6, 6, 1)
    if null == "smooth":  # which would keep that noise in its place, so deal the values out evenly
        y = np.sort(y)[np.arange(N) * 23 % N]
    random, e, shape = np.random.default_rng(1), y - y.mean(), (20_000, N)
    draws = {
        "innovations": random.choice(e, shape),
        "smooth": random.choice(e, shape) + random.normal(0, 0.9 * N**-0.2 * e.std(), shape),
        "gaussian": random.normal(size=shape),
        "permutation": random.permuted(np.broadcast_to(y, shape), axis=1),
        "cases": random.choice(y, shape),
        "wild": e * random.choice([-1, 1], shape),
    }
    result = call("fmax", y, IID, null=null, n_resamples=20_000)
    assert result.statistic == pytest.approx(largest_f(y[None])[0])
    assert stats.ks_2samp(result.null_distribution, largest_f(draws[null])).pvalue > 1e-3
    other = draws["gaussian" if null == "wild" else "wild"]
    assert stats.ks_2samp(result.null_distribution, largest_f(other)).pvalue < 1e-3


@pytest.mark.parametrize(
    ("null", "tests", "caution"), [("naive", 1, "too small"), ("bonferroni", N - 5, "conservative")]
)
def test_the_fixed_split_nulls(null, tests, caution):
    y = WHITE + 1.5 * (np.arange(N) >= 30)
    with pytest.warns(CalibrationWarning, match=caution) as caught:
        result = jaxcp.fmax_test(y, null=null)
    assert caught[0].filename == __file__
    assert result.pvalue == pytest.approx(
        tests * stats.f.sf(result.statistic, 1, N - 2), rel=1e-9, abs=0
    )
    assert result.critical_value(0.05) == pytest.approx(stats.f.isf(0.05 / tests, 1, N - 2))
    assert (result.n_resamples, result.pvalue_se) == (0, 0)
    welch = jaxcp.welch_test(y, null=null)
    exact = stats.ttest_ind(*np.split(y, [welch.split]), equal_var=False).pvalue
    assert welch.pvalue == pytest.approx(tests * exact, rel=1e-9, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "null"),
    [
        ("fmax", "naive"),
        ("welch", "naive"),
        ("sic", "asymptotic"),
        ("robbins", "asymptotic"),
        ("multivariate", "wild"),
        ("custom", "permutation"),
    ],
)
def test_the_textbook_statistics_reverse_with_time(name, null):
    y = series(name, gaps=[], size=2)
    forward, backward = (call(name, a, IID, null=null) for a in (y, y[::-1]))
    np.testing.assert_allclose(backward.scan, forward.scan[::-1], rtol=1e-7)
    assert backward.split == N - forward.split
    assert forward.pvalue < 0.05


def test_the_limit_process_of_a_season_is_a_squared_brownian_bridge():
    model = Model(period=4, harmonics=1, changes="season", errors="iid", min_size=6)
    result = call("robbins", WHITE, model, null="asymptotic", n_resamples=10_000)
    steps, k = noise(10_000, 2, N, seed=1), np.arange(6, N - 5)
    bridges = (steps - steps.mean(axis=2, keepdims=True)).cumsum(axis=2)[..., k - 1]
    expected = (np.sum(bridges**2, axis=1) / (k * (1 - k / N))).max(axis=1)
    assert stats.ks_2samp(result.null_distribution, expected).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("null", ["markov", "multinomial"])
def test_the_nulls_for_states(null):
    states = (arma(N, [0.8]) > 0).astype(int)
    random, counts = np.random.default_rng(1), np.zeros((2, 2))
    np.add.at(counts, (states[:-1], states[1:]), 1)
    cells = random.choice(2 * states[:-1] + states[1:], (5000, N - 1))
    if null == "markov":
        path = [random.random(5000) < states[1:].mean()]
        for _ in range(N - 1):
            path.append(random.random(5000) < (counts[:, 1] / counts.sum(axis=1))[1 * path[-1]])
        cells = (2 * np.array(path[:-1]) + path[1:]).T
    running, k = np.eye(4)[cells].cumsum(axis=1), np.arange(14, N - 15)[:, None]
    before = running[:, k[:, 0] - 1]
    expected = np.abs(before / k - (running[:, -1:] - before) / (N - 1 - k)).sum(axis=2).max(axis=1)
    found = call("transition", states, null=null, n_resamples=5000).null_distribution
    assert stats.ks_2samp(found.round(9), expected.round(9)).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("null", ["sieve", "smooth_sieve"])
def test_the_sieve_holds_the_datas_candidates_fixed(null):
    options = {"candidates": "cart", "max_changes": 1, "null": null, "n_resamples": 3000}
    with pytest.warns(CalibrationWarning, match="holds fixed the candidates"):
        result = call("mcusum", WHITE, IID, **options)
    random, width = np.random.default_rng(1), 0.9 * N**-0.2 * (null == "smooth_sieve")
    draws = random.choice(WHITE, (3000, N)) + random.normal(0, width * WHITE.std(), (3000, N))
    splits = jaxcp.cart(WHITE).splits
    expected = [max(oracles.modified_cusum(y, splits, 1).values()) for y in draws]
    assert (result.scan.index + 1).tolist() == list(splits)
    assert stats.ks_2samp(result.null_distribution * np.hypot(1, width), expected).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "y", "model", "options", "caution"),
    [
        ("fmax", arma(N, [0.9]), None, {"null": "permutation"}, "assumes independent errors"),
        ("sic", np.exp(WHITE), None, {"null": "asymptotic"}, "takes the errors as normal"),
        ("robbins", WHITE, None, {"null": "asymptotic"}, "mistakes a large shift"),
        (
            "robbins",
            arma(N, [0.9]),
            None,
            {"null": "asymptotic", "statistic": "bartlett"},
            "converges slowly",
        ),
        ("mcusum", arma(N, [0.9]), None, {"null": "sieve", "max_changes": 1}, "this short"),
    ],
)
def test_a_recipe_warns_where_it_is_known_to_be_off(name, y, model, options, caution):
    with pytest.warns(CalibrationWarning, match=caution):
        call(name, y, model, **options)


def test_a_recipe_is_silent_where_it_holds():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call("fmax", WHITE, null="permutation")
        call("sic", WHITE, null="asymptotic")
    assert not caught


def test_states_with_more_memory_than_a_chain_warn():
    slow = lfilter([1], [1, -0.4, -0.5], np.random.default_rng(0).normal(size=600))
    with pytest.warns(jaxcp.CalibrationWarning, match="less memory"):
        jaxcp.transition_test(slow > 0, null="markov", n_resamples=19)
    chain = np.cumsum(np.random.default_rng(0).random(600) < 0.2) % 2
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jaxcp.transition_test(chain, null="markov", n_resamples=19)
