"""The likelihoods and priors that NUTS samples, without running it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats
from scipy.special import logsumexp

from jaxcp import Model, posterior
from jaxcp.bayes.request import read_request
from jaxcp.bayes.sampled.model import make_change_model

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(np.repeat([3, 7], 8)).astype(float)
COUNTS[5] = np.nan


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64():
        yield


def density_of(y, model, family):
    request = read_request(y, model, None, family, None, None, None, None)
    return request, make_change_model(request, len(y)).density


@jax.jit
def evaluate(density, coordinates, split):
    """Parameters, the pointwise terms at `split`, and the totals at every split."""
    parameters, _ = density.unpack(coordinates, split)
    terms = density.pointwise(parameters, split[None])
    return parameters, terms, density.log_likelihoods(parameters)


def at_random_point(y, model, family, split=9):
    request, density = density_of(y, model, family)
    coordinates = np.random.default_rng(1).normal(size=density.size) / 2
    parameters, terms, totals = jax.device_get(evaluate(density, coordinates, split))
    assert totals[split] == pytest.approx(terms.sum())
    times = np.flatnonzero(request.prepared.design.observed)
    means = request.prepared.design.columns[times] @ parameters["coefficients"][..., 0].T
    mean = np.where(np.arange(len(times)) < split, means[:, 0], means[:, 1])
    return request.y[times], mean, parameters, terms[: len(times)]


def ar2_correlations(pacf, n):
    second = pacf[1]
    first = pacf[0] * (1 - second)
    rho = [1, pacf[0]]
    while len(rho) < n:
        rho.append(first * rho[-1] + second * rho[-2])
    return linalg.toeplitz(rho[:n])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "runs"), [(None, [5, 10]), (("trend", "variance"), [5, 4, 6])], ids=repr
)
def test_ar2_is_a_stationary_normal_within_each_run(changes, runs):
    y = COUNTS + RNG.normal(size=16)
    request, density = density_of(y, Model(trend=1, errors=(2, 0), changes=changes), "normal")
    y, mean, parameters, terms = at_random_point(y, request.prepared.model, "normal")
    sigma = parameters["root"][(np.arange(15) >= 9).astype(int), 0, 0]
    shape = linalg.block_diag(*(ar2_correlations(parameters["pacf"], n) for n in runs))
    covariance = shape * np.outer(sigma, sigma)
    rounding = (
        float(density.data.rounding * density.data.root[0, 0] ** 2)
        / np.diag(np.linalg.cholesky(covariance)) ** 2
    )
    expected = stats.multivariate_normal(mean, covariance).logpdf(y) - rounding.sum() / 2
    assert terms.sum() == pytest.approx(expected)


def test_student_t_terms():
    y, mean, parameters, terms = at_random_point(COUNTS, Model(errors="iid"), "student_t")
    expected = stats.t(parameters["nu"], mean, parameters["root"][0, 0, 0]).logpdf(y)
    np.testing.assert_allclose(terms, expected)


def test_autocorrelated_negative_binomial_terms():
    y, mean, parameters, terms = at_random_point(COUNTS, Model(trend=1), "negative_binomial")
    surprise = np.log(y + 0.5) - np.log(np.exp(mean) + 0.5)
    carry = parameters["pacf"][0] ** np.diff(np.flatnonzero(~np.isnan(COUNTS)))
    rate, size = np.exp(mean + np.r_[0, carry * surprise[:-1]]), 1 / parameters["dispersion"]
    np.testing.assert_allclose(terms, stats.nbinom(size, size / (size + rate)).logpmf(y))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "family", "changes"),
    [
        (COUNTS, "poisson", None),
        ([*"aaabaaaa", *"babababb"], "markov", None),
        (RNG.normal(size=16) * np.repeat([1, 3], 8), "normal", "variance"),
    ],
    ids=["poisson", "markov", "variance"],
)
def test_integrates_to_the_exact_posterior(y, family, changes):
    model = Model(errors="iid", changes=changes)
    request, density = density_of(y, model, family)
    axis = np.linspace(-9, 9, 25) if family == "markov" else np.linspace(-6, 6, 161)
    grid = np.stack(np.meshgrid(*[axis] * density.size), axis=-1).reshape(-1, density.size)

    @jax.jit
    def integral(grid, split):
        joint = jax.vmap(lambda point: density.log_joint(point, split))(grid)
        return jax.nn.logsumexp(joint, axis=0)

    factors = np.asarray(integral(grid, jnp.array(1)) - integral(grid, jnp.array(0))[0])
    least = request.prepared.min_size
    factors = factors[least : request.prepared.sample.count - least + 1]
    exact = posterior(y, model, family=family)
    assert logsumexp(factors) - np.log(len(factors)) == pytest.approx(
        exact.log_bayes_factor, abs=5e-3
    )
    np.testing.assert_allclose(
        np.exp(factors - logsumexp(factors)), exact.location_probs, atol=1e-3
    )
