"""The public kernels under the caller's own transformations."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kernels import oracles
from kernels.oracles import noise, quick_jit

from jaxcp import kernels

N = 40
ROW = np.arange(N)
Y = np.stack([oracles.arma(N, [0.4], seed=seed) + (ROW >= 25) for seed in range(3)])
COVARIATE = noise(N, 1, seed=9)


def f_curve(y, trend, covariates=(), min_size=5):
    fixed = np.column_stack([np.vander(ROW / N, trend + 1), *covariates])
    added = [fixed * (k <= ROW)[:, None] for k in range(min_size, N - min_size + 1)]
    return np.array([oracles.f_statistic(y, fixed, columns) for columns in added])


def every_split(oracle):
    return lambda y: [oracle(y, k) for k in range(5, N - 4)]


def inner(scan, **options):
    return lambda y: scan(y, min_size=5, **options)[4:-4]


def ols_curve(y):
    odds = f_curve(y, 1) * 2 / (N - 4)
    return N * odds / (1 + odds)


def paired(y):
    return y.__array_namespace__().stack([y, y[::-1] ** 2], axis=1)


# Each kernel with its slow version, unless another file compares the two.
KERNELS = {
    "fmax": (
        inner(kernels.fmax_scan, trend=1, covariates=COVARIATE),
        lambda y: f_curve(y, 1, [COVARIATE]),
    ),
    "welch": (inner(kernels.welch_scan), every_split(oracles.welch_score)),
    "sic": (inner(kernels.sic_scan), every_split(oracles.sic_ratio)),
    "robbins": (inner(kernels.robbins_scan, trend=1), ols_curve),
    "bartlett": (inner(kernels.robbins_scan, covariates=COVARIATE, statistic="bartlett"), None),
    "multivariate": (
        lambda y: inner(kernels.multivariate_scan)(paired(y)),
        every_split(lambda y, k: oracles.multivariate_deviance(paired(y), k)),
    ),
    "mcusum": (
        lambda y: kernels.mcusum_search(y, max_changes=2)[0],
        lambda y: max(oracles.modified_cusum(y, range(1, N), 2).values()),
    ),
    "hvk": (partial(kernels.hall_van_keilegom, order=2), None),
    "ar": (lambda y: kernels.fit_arma(y, 2, 0)[0], None),
    "ma": (lambda y: kernels.fit_arma(y, 0, 1)[1], None),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_jit_vmap_and_grad_in_both_precisions(name):
    kernel, oracle = KERNELS[name]
    batched = quick_jit(jax.vmap(kernel))
    double = np.asarray(batched(Y))
    assert double.dtype == np.float64
    if oracle is not None:
        np.testing.assert_allclose(double, [oracle(y) for y in Y], rtol=1e-5)

    with jax.enable_x64(False):
        single = np.asarray(batched(Y.astype(np.float32)))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, double, rtol=1e-3, atol=1e-3)

    # An iterated fit is only good to about 1e-8, which would swamp a tiny difference.
    direction, step = noise(N, seed=5), 5e-3 if name == "ma" else 1e-5
    gradient = np.asarray(quick_jit(jax.grad(lambda y: jnp.max(kernel(y))))(Y[0]))
    ends = np.asarray(batched(Y[0] + np.outer([-step, 0, step], direction))).reshape(3, -1).max(1)
    assert gradient @ direction == pytest.approx((ends[2] - ends[0]) / (2 * step), rel=1e-4)


@pytest.mark.slow
def test_a_cubic_in_float32_keeps_every_term():
    with jax.enable_x64(False):
        curve = jax.jit(inner(kernels.fmax_scan, trend=3))(Y[0].astype(np.float32))
    np.testing.assert_allclose(curve, f_curve(Y[0], 3), atol=0.02)


@pytest.mark.slow
def test_float32_stays_float32_when_float64_is_on():
    for kernel, _ in KERNELS.values():
        assert jax.eval_shape(kernel, Y[0].astype(np.float32)).dtype == np.float32


@pytest.mark.parametrize("x64", [True, False])
def test_transitions_of_whole_numbers(x64):
    states = np.digitize(Y, [0, 1]).astype(np.int32)
    with jax.enable_x64(x64):
        found = jax.jit(jax.vmap(inner(kernels.transition_scan, n_states=3, metric="d4")))(states)
    slow = every_split(lambda y, k: oracles.transition_distance(y, 3, k, "d4"))
    np.testing.assert_allclose(found, [slow(y) for y in states], rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kernels.fmax_scan(Y), "vmap over series"),
        (lambda: kernels.fmax_scan(Y[0], trend=2, changing=[1]), "each power of x"),
        (lambda: kernels.fmax_scan(Y[0], changing=[1]), "distinct columns"),
        (lambda: kernels.fmax_scan(Y[0], changing=[]), "distinct columns"),
        (lambda: kernels.robbins_scan(Y[0], statistic="hac"), "statistic must be"),
        (lambda: kernels.transition_scan(ROW % 2, 2, metric="d5"), "metric must be"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
