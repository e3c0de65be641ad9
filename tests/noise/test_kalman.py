"""The Kalman filter of a sum of AR(1) terms, against dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import toeplitz

import jaxcp
from jaxcp.kernels.errors.kalman import Noises, make_spacing
from jaxcp.kernels.errors.tails import tail_cross, tail_gram
from jaxcp.kernels.numerics import loops
from jaxcp.kernels.packed import pack_rows
from jaxcp.noise.kinds import kind_of, noise_prior

N = 24
PHI = np.array([[0.5, 0.95], [0.9, 0.0], [0.99, 0.3]])
SHARE = np.array([[0.3, 0.6], [0.2, 0.0], [0.1, 0.4]])
FINE = np.array([[0.4, -0.3], [-0.2, 0.1], [0.1, 0.0]])


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


def rows(n=N, gaps=0.25, uneven=False):
    rng = np.random.default_rng(0)
    seen, elapsed = rng.random(n) >= gaps, rng.exponential(size=n) if uneven else None
    spacing = make_spacing(seen * 1.0, np.arange(n), elapsed, loops.whole(n))
    return seen, np.cumsum(elapsed) if uneven else np.arange(n), jax.tree.map(jnp.asarray, spacing)


def noises(phi=PHI, fine=FINE):
    return Noises(jnp.asarray(phi), jnp.asarray(SHARE), None, None).with_fine(jnp.asarray(fine))


def whitening_matrices(kalman, n=N):
    return np.moveaxis(kalman(jnp.eye(n)[..., None]), -1, 0)


@pytest.mark.parametrize(("uneven", "sign"), [(False, 1), (False, -1), (True, 1)])
def test_whitening_inverts_the_covariance_across_gaps_and_uneven_steps(uneven, sign):
    seen, time, spacing = rows(uneven=uneven)
    kalman, apart = noises(sign * PHI, 0 * FINE).filter(spacing), abs(time[seen] - time[seen, None])
    for lane, whitener in enumerate(whitening_matrices(kalman)[:, seen][..., seen]):
        terms = SHARE[:, lane] * (sign * PHI[:, lane]) ** apart[..., None]
        covariance = np.where(apart == 0, 1, terms.sum(axis=-1))
        np.testing.assert_allclose(
            whitener.T @ whitener @ covariance, np.eye(seen.sum()), atol=1e-9
        )
        log_det = np.linalg.slogdet(covariance)[1]
        assert -2 * kalman.log_scale[:, lane].sum() == pytest.approx(log_det)


def test_the_products_of_every_tail_and_the_inverse_of_whitening():
    (seen, _, spacing), rng = rows(uneven=True), np.random.default_rng(1)
    kalman, raw = noises().filter(spacing), rng.normal(size=(N, 2)) * seen[:, None]
    others = rng.normal(size=(N, 3, 2)) * seen[:, None, None]
    tails = np.einsum("lts,ks,sc->ktcl", whitening_matrices(kalman), np.triu(np.ones((N, N))), raw)
    gram, cross = (
        np.einsum("ktcl,ktdl->kcdl", tails, tails),
        np.einsum("ktcl,tdl->kcdl", tails, others),
    )
    np.testing.assert_allclose(tail_gram(kalman, raw), gram, atol=1e-10)
    np.testing.assert_allclose(tail_cross(kalman, raw, others), cross, atol=1e-10)
    z = rng.normal(size=(N, 2))
    np.testing.assert_allclose(kalman(noises().colour(z, spacing)[:, None])[seen, 0], z[seen])


def test_a_noise_with_a_fine_structure_has_unit_variance_and_its_spectrum():
    own, n = noises(0.9 * PHI), 200
    whiteners = whitening_matrices(own.filter(rows(n, gaps=0)[2]), n)
    covariances = np.linalg.inv(whiteners.mT @ whiteners)[:, -1, ::-1]  # by lag, from the last row
    np.testing.assert_allclose(covariances[:, :2].T, [[1, 1], own.lag_one()], rtol=2e-3)
    frequency = (np.arange(2000) + 0.5) * np.pi / 2000
    implied = np.cos(np.outer(range(10), frequency)) @ own.spectrum(jnp.asarray(frequency)) / 2000
    np.testing.assert_allclose(implied, covariances[:, :10].T, atol=2e-3)


def test_long_memory_is_close_to_fractional_gaussian_noise():
    n, design = 600, jaxcp.core.design(600).complete
    prior = noise_prior(pack_rows(design, design.admissible))
    assert np.exp(prior.log_weights).sum() == pytest.approx(1)
    long = prior.noises.take(kind_of(len(prior.log_weights)) == 2)
    lag = np.arange(n)[:, None, None]
    correlations = np.where(lag[:, 0] == 0, 1, np.sum(long.share * long.phi**lag, axis=1))
    for hurst, own in zip(np.linspace(0.58, 0.94, 7), correlations.T, strict=True):
        # The variance of the mean of m values is m^(2H - 2).
        means = [toeplitz(own[:m]).mean() / m ** (2 * hurst - 2) for m in (5, 30, 200)]
        np.testing.assert_allclose(means, 1, rtol=0.15)
