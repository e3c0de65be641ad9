"""The exact posterior for one change of the mean, against dense linear algebra."""

import numpy as np
import pandas as pd
import pytest
from bayes import dense_reference as dense
from scipy.special import logsumexp

import jaxcp
from jaxcp import Model, Prior, posterior

NOISE = np.random.default_rng(0).normal(size=(30, 4))
STEP = NOISE[:, 0] + 1.5 * (np.arange(30) >= 18)
GAPPY = np.where(np.isin(np.arange(30), [0, 7, 8, 20, 29]), np.nan, STEP)


def log_factors(result):
    """The log Bayes factor of each split, under a uniform prior on the location."""
    probs = result.location_probs.to_numpy()
    return result.log_bayes_factor + np.log(probs * len(probs))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "model"),
    [
        (GAPPY, Model(errors="ar")),
        (GAPPY, Model(trend=1, errors="iid", known_changes=[11])),
        (GAPPY, Model(trend=2, period=4, continuous=True, errors="ar")),
        (GAPPY, Model(trend=1, covariates=NOISE[:, 1:3], changes=("level", "x1"), errors="ar")),
        (np.column_stack([GAPPY, NOISE[:, 1:3]]), Model(trend=1, errors="ar")),
    ],
    ids=["level", "known change", "hinge and season", "some covariates", "multivariate"],
)
def test_equals_dense_marginal_likelihoods(y, model):
    result = posterior(y, model, prior=Prior(effect_size=0.7))
    expected = dense.mean_change_factors(result.problem, effect_size=0.7)
    np.testing.assert_allclose(log_factors(result), expected, atol=1e-8)


def test_equals_numerical_integration_over_level_change_and_scale():
    y = STEP[14:22]
    result = posterior(y, Model(errors="iid"))
    level = np.linspace(-25, 25, 201)[:, None, None]
    shift = np.linspace(-25, 25, 201)[None, :, None]
    sigma = np.exp(np.linspace(-2.5, 3.5, 61))[None, None, :]

    def likelihood(split):
        squares = sum((v - level - shift * (t >= split)) ** 2 for t, v in enumerate(y))
        return np.exp(-squares / (2 * sigma**2)) / sigma ** len(y)

    prior = sum(
        share * np.exp(-((shift / (width * sigma)) ** 2) / 2) / (width * sigma * np.sqrt(2 * np.pi))
        for share, width in zip(dense.SHARES, dense.WIDTHS, strict=True)
    )
    null = likelihood(len(y))[:, 0].sum()
    expected = [np.log((likelihood(k) * prior).sum() * 0.25 / null) for k in (3, 4, 5)]
    np.testing.assert_allclose(log_factors(result), expected, atol=1e-4)


def test_grid_of_phi_matches_a_continuous_uniform_prior():
    result = posterior(GAPPY, Model(errors="ar"))
    nodes, weights = np.polynomial.legendre.leggauss(120)
    nulls, changes = zip(
        *(dense.mean_change_marginals(result.problem, phi) for phi in nodes), strict=True
    )
    expected = logsumexp(changes, b=weights[:, None], axis=0) - logsumexp(nulls, b=weights)
    np.testing.assert_allclose(log_factors(result), expected, atol=5e-3)


def test_nile():
    result = posterior(jaxcp.datasets.nile(), Model(errors="ar"))
    assert (result.split, result.location, result.splits) == (28, 1898, (28,))
    assert result.prob_change > 0.99
    assert (result.method, result.errors, result.prob_change_se) == ("exact", "AR(1)", 0)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [None, ("level", "trend", "variance")])
def test_units_do_not_matter(changes):
    model, x = Model(trend=1, changes=changes), np.arange(30.0)
    expected = log_factors(posterior(GAPPY, model, x=x))
    for y, labels in [(1e9 + GAPPY, x), (-1e-9 * GAPPY, x), (GAPPY, 1.7e9 + 86400 * x)]:
        np.testing.assert_allclose(log_factors(posterior(y, model, x=labels)), expected, atol=1e-5)


def test_reversing_time_reverses_the_posterior():
    forward, backward = (posterior(y, Model(errors="ar")) for y in (GAPPY, GAPPY[::-1]))
    np.testing.assert_allclose(log_factors(forward), log_factors(backward)[::-1], atol=1e-9)


@pytest.mark.parametrize("changes", [None, ("level", "variance")])
def test_noise_free_step_is_found(changes):
    result = posterior(np.repeat([2.0, 3.0], [12, 18]), Model(changes=changes))
    assert result.split == 12
    assert result.prob_change > 0.99


def test_persistence_is_not_taken_for_a_change():
    shocks = np.random.default_rng(1).normal(size=(100, 100))
    series = np.linalg.cholesky(dense.correlations(0.7, np.arange(100))) @ shocks
    alarms = {
        errors: sum(posterior(y, Model(errors=errors)).prob_change > 0.9 for y in series.T)
        for errors in ("ar", "iid")
    }
    assert alarms["ar"] <= 5
    assert alarms["iid"] >= 40


@pytest.mark.slow
def test_more_columns_than_rows():
    rng = np.random.default_rng(2)
    table = rng.normal(size=(30, 80)) + np.outer(np.arange(30) >= 11, rng.normal(size=80))
    result = posterior(pd.DataFrame(table, index=np.arange(1, 31)))
    assert (result.location, result.components.loadings.shape[0]) == (11, 80)
    assert result.prob_change > 0.99
