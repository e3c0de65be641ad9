import jax
import numpy as np
import pytest
from kernels.oracles import arma, noise, prepare, residuals, run, splits_of, sse
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

from jaxcp import Model, robbins_test
from jaxcp.kernels.statistics.robbins import make_robbins_scan

N, PERIOD = 130, 4
ROW = np.arange(N)
TREND = np.vander(ROW / N, 2, increasing=True)
SEASON = np.column_stack([np.cos(np.pi * ROW / 2), np.sin(np.pi * ROW / 2)])
COVARIATES = noise(N, 2, seed=1) + 3 * TREND[:, 1:] + 2
COLUMNS = np.hstack([TREND, SEASON, COVARIATES])
Y = arma(N, [0.4]) + COLUMNS.sum(axis=1)
E = residuals(COLUMNS, Y)
DETRENDED = residuals(TREND, COVARIATES)


def bartlett(u, lags):
    """Robbins (2020), equations (4.1) to (4.3)."""
    total = u.T @ u / len(u)
    for j in range(1, lags + 1):
        total += (1 - j / (lags + 1)) * (u[:-j].T @ u[j:] + u[j:].T @ u[:-j]) / (len(u) - j)
    return total


def drop(fixed, changing, k):
    return E @ E - sse(np.hstack([fixed, changing * (k > ROW)[:, None]]), E)


def bridge(columns, covariance, k):
    sums = columns[:k].T @ E[:k]
    return sums @ np.linalg.solve(covariance, sums) / (k * (1 - k / N))


def parts(form, k):
    variance = E @ E / N
    if form == "ols":
        return [drop(COLUMNS, m, k) / variance for m in (TREND, SEASON, DETRENDED)]
    season, covariates = (variance * m.T @ m / N for m in (SEASON, DETRENDED))
    if form == "bartlett":
        cycles = (SEASON * E[:, None])[:128].reshape(32, PERIOD, 2).sum(axis=1)
        season, covariates = bartlett(cycles, 3) / PERIOD, bartlett(DETRENDED * E[:, None], 5)
        variance = bartlett(E[:, None], 5)[0, 0]
    trend = drop(TREND, TREND, k) / variance
    return [trend, bridge(SEASON, season, k), bridge(DETRENDED, covariates, k)]


def scan_for(form, **options):
    design, regression, e = prepare(
        Y, trend=1, period=PERIOD, harmonics=1, covariates=COVARIATES, **options
    )
    return make_robbins_scan(design, regression, form, PERIOD), e, splits_of(design)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["ols", "bartlett", "arma"])
def test_each_statistic_and_its_parts(form):
    scan, e, splits = scan_for(form)
    expected = np.array([parts(form, k) for k in splits]).T
    whole = expected.sum(axis=0)
    if form == "ols":
        whole = np.array([drop(COLUMNS, COLUMNS, k) for k in splits]) / (E @ E / N)
    np.testing.assert_allclose(run(scan, "part_curves", e)[:, splits - 1, 0], expected, rtol=1e-8)
    np.testing.assert_allclose(run(scan, "curve", e)[splits - 1, 0], whole, rtol=1e-8)
    value, split = run(scan, "peak", e)
    assert (value[0], split[0]) == (pytest.approx(whole.max()), splits[whole.argmax()])
    np.testing.assert_allclose(run(scan, "parts", e, split)[:, 0], expected.max(axis=1))


@pytest.mark.parametrize(
    ("form", "changes", "kept"),
    [
        ("arma", "trend", [0]),
        ("ols", "covariates", [2]),
        ("arma", ("season", "covariates"), [1, 2]),
    ],
)
def test_a_subset_sums_its_own_parts(form, changes, kept):
    scan, e, splits = scan_for(form, changes=changes)
    expected = [np.take(parts(form, k), kept).sum() for k in splits]
    np.testing.assert_allclose(run(scan, "curve", e)[splits - 1, 0], expected, rtol=1e-8)


@pytest.mark.slow
def test_the_published_trend_part_is_the_papers_formula():
    n, t = 200, np.arange(200) / 200
    y, trend = arma(n, [0.7]) + t, np.vander(t, 3)
    e = y - trend @ np.linalg.lstsq(trend, y, rcond=None)[0]
    r = np.array([e[lag:] @ e[: n - lag] for lag in range(3)])
    z = lfilter([1, *-solve_toeplitz(r[:2], r[1:])], 1, e)
    basis = np.linalg.qr(trend)[0]
    expected = []
    for k in range(10, 191):
        gram, sums = basis[:k].T @ basis[:k], basis[:k].T @ z[:k]
        expected.append(sums @ np.linalg.solve(gram - gram @ gram, sums) / np.mean(z**2))
    with jax.numpy_dtype_promotion("standard"):
        found = robbins_test(y, Model(trend=2, errors=(2, 0)), null="asymptotic", n_resamples=1)
    np.testing.assert_allclose(found.scan, expected, rtol=1e-5)
