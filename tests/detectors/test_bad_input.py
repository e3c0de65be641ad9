"""Bad input is refused, with its cause, before anything compiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from detectors.cases import NUMERIC, TESTS, N, call
from kernels.oracles import noise

import jaxcp
from jaxcp import Model

Y, ROW = noise(N), np.arange(N)
STATES = (Y > 0).astype(int)


@pytest.fixture
def no_engine(monkeypatch):
    monkeypatch.setattr(
        "jaxcp.resampling.engine.Engine.run", lambda *_, **__: pytest.fail("it ran")
    )


@pytest.mark.usefixtures("no_engine")
@pytest.mark.parametrize("name", TESTS)
@pytest.mark.parametrize(
    ("y", "options", "cause"),
    [
        ([], {}, "empty"),
        ([0, 1], {}, "too short"),
        ([0, 1, 0, 1], {}, "too short"),
        (np.full(N, np.nan), {}, "all missing"),
        (np.r_[STATES, np.inf], {}, f"infinite value in row {N}"),
        (np.ones(N), {}, "constant"),
        (np.zeros((N, 2, 2)), {}, "dimensional"),
        (STATES, {"x": ROW[1:]}, "unequal lengths"),
        (STATES, {"x": np.r_[ROW[1:], np.nan]}, "x is missing in row 59"),
        (STATES, {"x": np.zeros(N)}, "no admissible split: x has too many ties"),
        (STATES, {"model": Model(min_size=31)}, "no admissible split"),
        (STATES, {"model": ROW}, "pass times or a gradient as x"),
        (STATES, {"null": "jackknife"}, "null='jackknife' is not available"),
        (STATES, {"n_resamples": 0}, "n_resamples must be at least 1"),
        (STATES, {"n_resamples": 1e4}, "n_resamples must be a whole number"),
        (STATES, {"seed": -1}, "seed must not be negative"),
        (STATES, {"seed": None}, "seed must be a whole number or a JAX key"),
        (STATES, {"batch": 0}, "batch must be at least 1"),
        (STATES, {"dtype": "float16"}, "dtype='float16'"),
        (STATES, {"progress": "yes"}, "progress must be True or False"),
    ],
)
def test_every_test_refuses(name, y, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(name, y, **options)


@pytest.mark.usefixtures("no_engine")
@pytest.mark.parametrize("name", NUMERIC)
@pytest.mark.parametrize(
    ("y", "model", "cause"),
    [
        ([*Y[1:], "<0.5"], {}, "text such as '<0.5'"),
        (Y + 1j, {}, "real numbers"),
        (3 + 2 * Y, {"covariates": Y}, "perfect fit"),
        (Y, {"covariates": np.c_[ROW, 2 * ROW + 1]}, "collinear: 'x1'"),
        (Y, {"covariates": np.ones(N)}, "collinear: 'x0'"),
        (Y, {"covariates": ROW[1:]}, "unequal lengths"),
        (Y, {"covariates": np.full(N, np.nan)}, "covariates are missing"),
        (Y, {"known_changes": [N]}, "no data on one side"),
        (Y, {"known_changes": [9, 9]}, "known_changes is collinear"),
        (Y, {"errors": (20, 20)}, "too short"),
    ],
)
def test_every_regression_refuses(name, y, model, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(name, y, Model(**model))


@pytest.mark.usefixtures("no_engine")
@pytest.mark.parametrize(
    ("name", "y", "model", "options", "cause"),
    [
        ("fmax", 1e9 + 0.1 * ROW, {"trend": 1}, {}, "perfect fit"),
        ("fmax", Y, {"trend": 2}, {"x": ROW // 30}, "trend is collinear"),
        ("fmax", Y, {"changes": "variance"}, {}, "use sic_test"),
        ("fmax", Y, {"errors": (1, 1)}, {"null": "wild"}, "cannot honour errors"),
        ("sic", Y, {}, {"null": "wild"}, "not available"),
        ("fmax", noise(N, 2), {}, {}, "multivariate_test or screen"),
        ("welch", Y, {"trend": 1}, {}, "cannot test a change in 'trend'"),
        ("welch", Y, {"min_size": 1}, {}, "at least 2"),
        ("sic", Y, {"changes": "level"}, {}, "always lets the variance change"),
        ("sic", Y, {"trend": 1, "continuous": True}, {}, "continuous"),
        ("mcusum", Y, {}, {"max_changes": 0}, "max_changes"),
        ("mcusum", Y, {}, {"candidates": []}, "candidates is empty"),
        ("mcusum", Y, {}, {"candidates": [N]}, "no data on one side"),
        ("mcusum", Y, {"min_size": 5}, {"candidates": [1]}, "less than min_size"),
        ("mcusum", Y, {}, {"candidate_options": {"depth": 2}}, "needs candidates="),
        ("mcusum", Y, {}, {"candidates": "cart", "candidate_options": 2}, "must be a dict"),
        ("mcusum", Y, {}, {"candidates": "ace", "candidate_options": {"depth": 2}}, "'depth'"),
        ("mcusum", noise(5001), {}, {"candidates": "phase"}, "at most 5,000 rows"),
        ("robbins", Y, {}, {"bandwidth": 3}, "only to statistic='bartlett'"),
        ("robbins", Y, {"period": 12}, {"statistic": "bartlett"}, "5 seasonal cycles"),
        ("multivariate", pd.DataFrame({"a": Y, "b": 1}), {}, {}, "constant column.*'b'"),
        ("multivariate", np.c_[Y, 2 * Y], {}, {"n_components": 2}, "rank 1"),
        ("transition", Y, {}, {}, "pass scale=12"),
        ("transition", STATES, {"trend": 1}, {}, "cannot have trend"),
        ("transition", STATES, {}, {"metric": "d5"}, "metric='d5'"),
        ("transition", np.where(ROW % 2, np.nan, STATES), {}, {}, "pairs of consecutive"),
        ("transition", Y, {}, {"scale": 3}, "negative"),
        ("custom", Y, {}, {"scan": "cusum"}, "must be a function"),
        ("custom", Y, {}, {"scan": jnp.sum}, "one value per split"),
        ("custom", Y, {}, {"scan": np.sort}, "traceable by JAX"),
    ],
)
def test_what_one_test_cannot_honour(name, y, model, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(name, y, Model(**model), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scan", "cause"),
    [
        (jnp.log, "not finite at the split after"),
        (lambda e: e * jnp.log(jnp.diff(jnp.sort(e)).min()) * 0, "NaN on .* replicates"),
        (lambda e: e - jnp.inf, "rules out each one"),
    ],
)
def test_a_custom_scan_that_is_not_finite(scan, cause):
    with pytest.raises(ValueError, match=cause):
        call("custom", Y, Model(errors="iid"), scan=scan)


def test_a_batch_of_keys_is_no_seed():
    with pytest.raises(ValueError, match="one JAX key"):
        jaxcp.fmax_test(Y, seed=jax.random.split(jax.random.key(0)))


@pytest.mark.slow
def test_the_shortest_series_allowed_gives_a_result():
    result = call("fmax", Y[:5], Model(min_size=1))
    assert np.isfinite([result.statistic, *result.null_distribution]).all()
