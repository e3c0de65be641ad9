"""AR, ARMA, Hall-Van Keilegom and GARCH."""

from functools import partial

import jax
import numpy as np
import pytest
from kernels.oracles import arma, noise, prepare, run, with_gaps
from scipy import linalg, signal
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.arima_process import arma_acovf, arma_pacf
from statsmodels.tsa.stattools import pacf_burg

import jaxcp
from jaxcp.kernels import fit_arma, hall_van_keilegom
from jaxcp.kernels.errors.arma import Arma, make_errors
from jaxcp.kernels.errors.autoregression import BURN_IN, Autoregression, make_neighbours
from jaxcp.kernels.errors.garch import Garch, fit_garch, without_variance_step
from jaxcp.kernels.errors.hall_van_keilegom import make_hvk_errors
from jaxcp.kernels.numerics.loops import whole


def autoregression(phi):
    return Autoregression(arma_pacf(np.r_[1, -np.array(phi)], [1], len(phi) + 1)[1:, None])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ar", "ma"), [([0.6, -0.3], []), ([], [0.6]), ([0.7], [0.4]), ([0.5, -0.3], [0.4, 0.3])]
)
def test_the_arma_fit_is_well_within_a_standard_error_of_statsmodels(ar, ma):
    y = arma(1000, ar, ma) + 3
    reference = ARIMA(y, order=(len(ar), 0, len(ma))).fit()
    found = np.concatenate(jax.jit(fit_arma, static_argnums=(1, 2))(y, len(ar), len(ma)))
    assert np.all(np.abs(found - reference.params[1:-1]) < 0.25 * reference.bse[1:-1])


def test_the_first_order_fit_is_burgs():
    y = arma(40, [0.5])
    assert jax.jit(fit_arma, static_argnums=(1, 2))(y, 1, 0)[0][0] == pytest.approx(
        pacf_burg(y, 1)[0][1]
    )


def test_bic_finds_each_lanes_order_and_never_zero():
    truths = [[], [0.7], [0.3, 0.4], [0.2, 0.0, 0.5]]
    y = np.column_stack([arma(2000, phi) for phi in truths])
    design, _, e = prepare(with_gaps(y, np.arange(5, 2000, 9)))
    phi = np.asarray(run(make_errors(design, "ar"), "fit", e[..., 0]).coefficients())
    for lane, truth in enumerate(truths):
        assert np.count_nonzero(phi[:, lane]) == max(len(truth), 1)
        np.testing.assert_allclose(phi[: len(truth), lane], truth, atol=3.5 / 1500**0.5)


@pytest.mark.parametrize("trend", [0, 1])
def test_the_bias_correction_removes_most_of_the_bias(trend):
    y = signal.lfilter([1], [1, -0.5], noise(90, 4000), axis=0)[50:]
    design, _, e = prepare(y, trend=trend)
    errors = make_errors(design, (1, 0))
    raw, corrected = (
        np.mean(jax.device_get(jax.jit(errors.fit, static_argnums=1)(e[..., 0], slow).kappa)) - 0.5
        for slow in (0, trend + 1)
    )
    assert raw < -0.05
    assert abs(corrected) < abs(raw) / 4


@pytest.mark.parametrize(("phi", "gaps"), [([0.8], [0, 5, 9, 10, 11]), ([0.5, -0.3, 0.2], [])])
def test_whitening_is_the_cholesky_factor_of_the_covariance(phi, gaps):
    design, _, e = prepare(with_gaps(noise(30), gaps))
    seen, process = design.observed, autoregression(phi)
    covariance = linalg.toeplitz(arma_acovf(np.r_[1, -np.array(phi)], [1], 30))[seen][:, seen]
    z = run(process, "whiten", e, make_neighbours(design, len(phi)))
    np.testing.assert_allclose(z[seen], linalg.solve(np.linalg.cholesky(covariance), e[seen]))
    assert not z[~seen].any()
    np.testing.assert_allclose(run(process, "coefficients")[:, 0], phi)


def test_colouring_follows_the_recursion_from_a_stationary_start():
    z = noise(BURN_IN + 20, 20_000)
    x = run(
        Autoregression(np.repeat(autoregression([0.5, 0.3]).kappa, 20_000, 1)),
        "colour",
        z,
        whole(20),
    )
    np.testing.assert_allclose(x[2:] - 0.5 * x[1:-1] - 0.3 * x[:-2], z[BURN_IN + 2 :], atol=1e-10)
    persistent = run(Autoregression(np.full((1, 20_000), 0.99)), "colour", z, whole(20))
    assert persistent[0].var() == pytest.approx(1 / (1 - 0.99**2), rel=4 * (2 / 20_000) ** 0.5)


def test_arma_filters_and_long_run_ratios():
    process = Arma(autoregression([0.6]), np.array([[-0.4]]))
    design, _, e = prepare(noise(30))
    whitened = run(process, "whiten", e, make_neighbours(design, 1))
    np.testing.assert_allclose(whitened, signal.lfilter([1, -0.6], [1, 0.4], e, axis=0))
    z = np.pad(e, [(1, 0), (0, 0)])
    coloured = signal.lfilter([1, 0.4], [1, -0.6], z, axis=0)[BURN_IN:]
    np.testing.assert_allclose(run(process, "colour", z, whole(len(coloured))), coloured)
    for model, ar, ma in [
        (process, [1, -0.6], [1, 0.4]),
        (autoregression([0.5, 0.3]), [1, -0.5, -0.3], [1]),
    ]:
        gamma = arma_acovf(ar, ma, 500)
        assert run(model, "long_run_ratio")[0] == pytest.approx(2 * gamma.sum() / gamma[0] - 1)


def test_hall_van_keilegom_equals_its_definition():
    y = arma(150, [0.4, 0.2]) + np.linspace(0, 1, 150)
    half = np.array([0, *(np.mean((y[lag:] - y[:-lag]) ** 2) / 2 for lag in range(1, 13))])
    gamma = half[round(150**0.1) : round(150**0.5) + 1].mean() - half
    expected = linalg.solve_toeplitz(gamma[:3], gamma[1:4])
    np.testing.assert_allclose(jax.jit(hall_van_keilegom, static_argnums=1)(y, 3), expected)


@pytest.mark.slow
def test_hall_van_keilegom_on_the_nile():
    """R funtimes: ARest(Nile - mean(Nile), ar.method = "HVK")."""
    y, estimate = (
        jaxcp.datasets.nile().to_numpy(float),
        jax.jit(hall_van_keilegom, static_argnums=1),
    )
    np.testing.assert_allclose(estimate(y, 1), [0.3133056997], atol=1e-10)
    np.testing.assert_allclose(estimate(y, 2), [0.2884161697, 0.0794416763], atol=1e-10)
    design, _, e = prepare(y)
    kappa = run(make_hvk_errors(design), "fit", e).kappa
    np.testing.assert_allclose(np.trim_zeros(kappa[:, 0], "b"), [0.3133056997], atol=1e-10)


def test_hall_van_keilegom_stays_stationary():
    for y in (np.arange(50.0) ** 2, np.sin(np.arange(50.0)), np.arange(50.0) % 2):
        phi = np.asarray(jax.jit(hall_van_keilegom, static_argnums=1)(y, 3))
        assert np.abs(np.roots([1, *-phi])).max() < 1


def garch_series(z, alpha, beta):
    h, u, variances = 1.0, [], []
    for shock in z:
        u.append(shock * h**0.5)
        variances.append(h)
        h = 1 - alpha - beta + alpha * u[-1] ** 2 + beta * h
    return np.array(u), np.array(variances)


def test_garch_recursions():
    z, garch = noise(60), Garch(np.array([0.25]), np.array([0.65]))
    u, h = garch_series(z, 0.25, 0.65)
    clustered = run(garch, "cluster", 3 * z[:, None], np.full((60, 1), 3.0), whole(60))
    np.testing.assert_allclose(clustered[:, 0], 3 * u)
    np.testing.assert_allclose(run(garch, "variances", u[:, None], np.ones(60), whole(60))[:, 0], h)


def test_garch_is_fitted_only_where_there_is_clustering():
    z, weight, fit = noise(5000), np.ones(5000), jax.jit(partial(fit_garch, time=whole(5000)))
    u, h = garch_series(z, 0.25, 0.65)
    garch, fitted = jax.device_get(fit(u, weight))
    assert (garch.alpha[0], garch.beta[0]) == (0.25, 0.65)
    np.testing.assert_allclose(fitted, h)
    assert fit(z, weight)[0].alpha[0] == 0

    stepped = z * np.where(np.arange(5000) < 2000, 0.4, 1.25)
    assert fit(stepped, weight)[0].alpha[0] > 0
    assert fit(jax.jit(without_variance_step)(stepped, weight), weight)[0].alpha[0] == 0
