"""`jaxcp.core` gives the front end's answers, under `jit`, `vmap` and `grad` too."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from detectors.cases import cusum
from kernels.oracles import arma, noise, with_gaps

import jaxcp
from jaxcp import Model, Prior, core, nulls
from jaxcp.resampling.seeds import make_seed

N, FEW, IID = 60, 99, Model(errors="iid")
ROW = np.arange(N)
GAPS = [[], [0, 1, 2, 3, 20, 21, 36, 59], list(range(5, 60, 3))]
SERIES = np.stack(
    [with_gaps(50 + 7 * (arma(N, [0.4], seed=i) + (ROW >= 35)), a) for i, a in enumerate(GAPS)]
)
FULL = Model(trend=1, period=12, harmonics=1, covariates=noise(N, seed=9), errors="iid")
pytestmark = pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")
slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def assert_equals_single_calls(test, model, null, many=SERIES, x=None):
    design = core.design(many.shape[1], model, x=x)
    mapped = jax.jit(jax.vmap(core.test, (0, 0, *[None] * 4)), static_argnums=(3, 4, 5))
    found = mapped(jnp.arange(len(many)), many, design, test, null, FEW)
    for seed, y in enumerate(many):
        single = test(y, model, x=x, null=null, n_resamples=FEW, seed=seed)
        for one in (
            jax.tree.map(lambda a, i=seed: a[i], found),
            core.test(seed, y, design, test, null, FEW),
        ):
            assert one.split == single.split
            assert one.pvalue == pytest.approx(single.pvalue, rel=1e-9)
            assert one.statistic == pytest.approx(single.statistic, rel=1e-8)
            np.testing.assert_allclose(one.scan[np.isfinite(one.scan)], single.scan, 1e-7, 1e-9)
            np.testing.assert_allclose(one.replicates, single.null_distribution, 1e-7)


@pytest.mark.parametrize(
    "name",
    ["fmax", *map(slow, ["welch", "sic", "mcusum", "robbins", "pettitt", "buishand"])],
)
def test_each_regression_test_maps_over_series_with_gaps(name):
    assert_equals_single_calls(getattr(jaxcp, f"{name}_test"), None, "bootstrap")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("test", "model", "null"),
    [
        (jaxcp.robbins_test, FULL, "bootstrap"),
        (jaxcp.fmax_test, Model(period=5, changes="level", weights=1 + ROW % 3), "bootstrap"),
        (jaxcp.fmax_test, Model(trend=1, continuous=True, min_size=0.1, errors="iid"), "wild"),
        (partial(jaxcp.fmax_test, at=36), IID, "naive"),
        (jaxcp.welch_test, IID, "bonferroni"),
        (jaxcp.sic_test, Model(period=4), "asymptotic"),
        (jaxcp.pettitt_test, IID, "asymptotic"),
        (partial(jaxcp.custom_test, scan=cusum), IID, "permutation"),
        (jaxcp.fmax_test, IID, nulls.Block()),
        (jaxcp.fmax_test, IID, nulls.Phase()),
    ],
)
def test_other_models_and_nulls_do_too(test, model, null):
    many = SERIES[:1] if null == "permutation" else SERIES  # a scan's length cannot be traced
    assert_equals_single_calls(test, model, null, many)


@pytest.mark.slow
@pytest.mark.parametrize("columns", [2, 8])
def test_several_responses_do_too(columns):
    many = SERIES[..., None] * noise(columns) + noise(3, N, columns, seed=1)
    assert_equals_single_calls(jaxcp.multivariate_test, IID, "bootstrap", many)


@pytest.mark.slow
def test_rows_may_be_shuffled_tied_or_absent():
    x = np.random.default_rng(0).permutation(np.r_[1900:1930, 1935:1965])
    assert_equals_single_calls(jaxcp.fmax_test, IID, "gaussian", x=x)
    assert_equals_single_calls(jaxcp.fmax_test, IID, "gaussian", x=x // 2)
    drawn = core.replicate(0, SERIES[1], core.design(N, IID, x=x))
    np.testing.assert_array_equal(np.isnan(drawn), np.isnan(SERIES[1]))


def test_a_traced_seed_is_the_same_seed():
    for seed in (0, 7, 2**40 + 5):
        for given in (seed, jax.random.key(seed), jax.random.PRNGKey(seed)):
            assert jax.jit(make_seed, static_argnums=1)(given, 2).tolist() == [*make_seed(seed, 2)]


@pytest.mark.slow
def test_it_follows_jaxs_precision():
    design, double = core.design(N, IID), jaxcp.fmax_test(SERIES[1], IID, n_resamples=FEW)
    with jax.enable_x64(False):
        test = partial(core.test, 0, design=design, n_resamples=FEW)
        for found in (test(SERIES[1]), jax.jit(test)(SERIES[1])):
            assert found.statistic.dtype == np.float32 and found.split == double.split
            np.testing.assert_allclose(found.replicates, double.null_distribution, 1e-3)


def differences(function, at, direction, step=1e-5):
    above, below = (float(function(at + side * step * direction)) for side in (1, -1))
    return (above - below) / (2 * step)


@pytest.mark.parametrize(
    ("model", "n"),
    [
        (None, N),
        slow(FULL, N),
        slow(Model(trend=1, continuous=True), N),
        slow(Model(changes=("level", "variance")), N),
        slow(None, 3000),
    ],
)
def test_the_bayes_factor_is_the_front_ends_and_has_its_gradient(model, n):
    y, direction = with_gaps(arma(n, [0.4]) + (np.arange(n) >= 0.6 * n), GAPS[1]), noise(n, seed=2)
    design, single = core.design(n, model), jaxcp.posterior(y, model, prior=Prior(0.7, 2))

    def log_factor(y, size):
        found = core.posterior(y, design, Prior(size, 2))
        return found.log_bayes_factor, found

    (by_y, by_size), found = jax.jit(jax.grad(log_factor, (0, 1), has_aux=True))(y, 0.7)
    assert found.log_bayes_factor == pytest.approx(single.log_bayes_factor, rel=1e-8)
    assert found.prob_change == pytest.approx(single.prob_change, rel=1e-8)
    np.testing.assert_allclose(
        np.asarray(found.location_probs)[single.location_probs.index],
        single.location_probs,
        atol=1e-9,
    )
    assert by_y @ direction == pytest.approx(
        differences(lambda a: log_factor(a, 0.7)[0], y, direction), rel=1e-4
    )
    assert by_size == pytest.approx(differences(lambda a: log_factor(y, a)[0], 0.7, 1), rel=1e-4)


@pytest.mark.slow
def test_a_prior_is_a_pytree_of_its_numbers():
    y, design, weights = SERIES[1], core.design(N, IID), 1.0 + ROW % 5

    def log_odds(prior):
        return jax.scipy.special.logit(core.posterior(y, design, prior).prob_change)

    slope = jax.grad(log_odds)(Prior(jnp.array(0.5), 4, weights))
    assert slope.odds == pytest.approx(1 / 4)
    direction = noise(N) * (ROW > 30) * (ROW < 40)
    expected = differences(lambda a: log_odds(Prior(0.5, 4, a)), weights, direction)
    assert slope.location_weights @ direction == pytest.approx(expected, rel=1e-4)
    labelled = Prior(location_weights={34: 10}, n_changes=[1])
    assert jax.jit(log_odds)(labelled) == pytest.approx(float(log_odds(labelled)))
    assert jax.tree.map(jnp.add, labelled, jax.grad(log_odds)(labelled)).odds == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["fmax", "welch", "sic", "mcusum", "robbins", "buishand", "multivariate"]
)
def test_the_statistic_has_a_gradient_with_gaps_at_the_ends_and_inside(name):
    shape = (N, 2) if name == "multivariate" else (N,)
    y, direction = np.random.default_rng(0).normal(size=(2, *shape))
    y[35:] += 1
    y[[0, 7, 8, N - 1]] = np.nan
    design = core.design(N, None if name == "fmax" else IID)

    @jax.jit
    @jax.value_and_grad
    def statistic(y):
        return core.test(0, y, design, name, n_resamples=9).statistic

    expected = differences(lambda a: statistic(a)[0], y, direction)
    assert np.sum(statistic(y)[1] * direction) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "null", ["bootstrap", slow("permutation"), slow("cases"), slow("gaussian")]
)
def test_a_replicate_is_the_first_that_the_test_draws(null):
    y, model = SERIES[1], Model(trend=1, errors="iid")
    drawn = np.asarray(core.replicate(5, y, core.design(N, model), null))
    np.testing.assert_array_equal(np.isnan(drawn), np.isnan(y))
    assert np.nanmean(drawn) == pytest.approx(np.nanmean(y), abs=4)
    assert np.nanstd(drawn) == pytest.approx(np.nanstd(y), rel=0.4)
    first = jaxcp.fmax_test(y, model, null=null, n_resamples=FEW, seed=5).null_distribution[0]
    assert jaxcp.fmax_test(drawn, model, n_resamples=FEW).statistic == pytest.approx(first)


def test_a_permutation_gives_back_the_very_values():
    rain = np.maximum(noise(N), 0).round(1)
    drawn = core.replicate(0, rain, core.design(N, IID), "permutation")
    assert sorted(drawn.tolist()) == sorted(rain) and (drawn != rain).any()


@pytest.mark.slow
def test_under_a_transformation_an_unfit_series_gives_nan():
    unfit = np.stack([np.ones(N), np.where(ROW < 3, ROW, np.nan), np.where(ROW == 9, np.inf, ROW)])
    design, many = core.design(N, IID), np.concatenate([SERIES[:1], unfit])
    pvalues = jax.vmap(lambda y: core.test(0, y, design, n_resamples=9).pvalue)(many)
    chances = jax.vmap(lambda y: core.posterior(y, design).prob_change)(many)
    assert np.isnan([pvalues, chances]).tolist() == [[False, True, True, True]] * 2


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda d: core.test(0, np.ones(N), d), "constant"),
        (lambda d: core.posterior(np.where(ROW < 2, ROW, np.nan), d), "too short"),
        (lambda d: core.test(0, SERIES, d), "design's 60 rows"),
        (lambda d: core.test(0, SERIES.T, d), "one response"),
        (lambda d: core.test(0, SERIES[0], IID), "core.design"),
        (lambda d: core.test(0, SERIES[0], d, "transition"), "transition_test"),
        (lambda d: core.test(0, SERIES[0], d, partial(jaxcp.fmax_test, null="wild")), "a null"),
        (lambda d: core.replicate(0, SERIES[0], d, "naive"), "formula"),
        (lambda d: core.design(N, x=pd.RangeIndex(5)), "lengths"),
    ],
)
def test_bad_input(action, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        action(core.design(N))
