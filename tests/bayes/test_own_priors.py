"""The user's own prior on the AR coefficient, and counts over an exposure."""

import numpy as np
import pandas as pd
import pytest
from kernels.oracles import arma
from numpyro import distributions as dist
from scipy import stats
from scipy.linalg import toeplitz
from scipy.special import gammaln, logsumexp

import jaxcp
from jaxcp import Model, Prior

pytestmark = pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")
Y = arma(40, [0.5], seed=2) + 1.5 * (np.arange(40) >= 25)


def factor_by_quadrature(y, prior):
    """Dense matrices, at quantiles of the prior."""
    n, null, change = len(y), [], []
    for phi in prior.ppf((np.arange(300) + 0.5) / 300):
        white = np.linalg.inv(np.linalg.cholesky(toeplitz(phi ** np.arange(n))))
        one = white.sum(axis=1)
        rest = np.eye(n) - np.outer(one, one) / (one @ one)
        e, z = rest @ white @ y, rest @ white @ (np.arange(n)[:, None] >= np.arange(3, n - 2))
        null.append(
            np.log(np.diag(white)).sum() - np.log(one @ one) / 2 - (n - 1) / 2 * np.log(e @ e)
        )
        g, size = np.array([[1], [25], [625]]), np.sum(z**2, axis=0)
        left = 1 - (e @ z) ** 2 / (size + 1 / g) / (e @ e)
        factors = (1 + g * size) ** -0.5 * left ** (-(n - 1) / 2)
        change.append(null[-1] + np.log(np.mean([0.8, 0.16, 0.04] @ factors)))
    return logsumexp(change) - logsumexp(null)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("own", "same"),
    [
        (dist.Beta(2, 5), stats.beta(2, 5)),
        (dist.Uniform(0.6, 0.9), stats.uniform(0.6, 0.3)),
        (dist.Normal(0.3, 0.001), stats.norm(0.3, 0.001)),
    ],
)
def test_the_bayes_factor_under_the_users_prior(own, same):
    result = jaxcp.posterior(Y, prior=Prior(ar=own))
    assert result.log_bayes_factor == pytest.approx(factor_by_quadrature(Y, same), abs=0.02)
    drawn = result.to_arviz(pointwise=False)["posterior"]["ar"]
    assert same.ppf(1e-30) <= drawn.min() and drawn.max() <= same.isf(1e-30)


@pytest.mark.slow
def test_every_method_reads_it():
    near_zero, iid = Prior(ar=dist.Normal(0, 1e-3)), Model(errors="iid")
    for model, options in ({}, {"max_changes": 2}), ({"trend": 1}, {}):
        found = jaxcp.posterior(Y, Model(**model), prior=near_zero, **options)
        plain = jaxcp.posterior(Y, Model(**model, errors="iid"), **options)
        assert found.log_bayes_factor == pytest.approx(plain.log_bayes_factor, abs=0.01)
    long = arma(3000, [0.1]) + 0.2 * (np.arange(3000) > 900)
    wide = jaxcp.posterior(long, prior=Prior(ar=dist.Uniform(-1, 1))).log_bayes_factor
    assert wide == pytest.approx(
        jaxcp.posterior(long, Model(errors="ar")).log_bayes_factor, abs=0.01
    )
    shapes = {"shapes": ["constant", "trend", "step"], "n_resamples": 19}
    np.testing.assert_allclose(
        jaxcp.explain(Y, prior=near_zero, **shapes).probabilities,
        jaxcp.explain(Y, iid, **shapes).probabilities,
        atol=0.005,
    )
    own = Prior(ar=dist.Beta(2, 5))
    exact, sampled = (jaxcp.posterior(Y, prior=own, method=how) for how in ("exact", "nuts"))
    assert sampled.log_bayes_factor == pytest.approx(exact.log_bayes_factor, abs=0.1)
    screened = jaxcp.screen(Y[:, None], prior=own, n_resamples=99).prob_change.iloc[0]
    assert screened == pytest.approx(exact.prob_change)


def test_a_prior_that_cannot_apply_is_refused():
    with pytest.raises(ValueError, match="outside -1 to 1"):
        Prior(ar=dist.Normal(0.5, 1))
    with pytest.raises(TypeError, match="numpyro distribution"):
        Prior(ar=0.5)
    with pytest.raises(ValueError, match="needs autocorrelated errors"):
        jaxcp.posterior(Y, Model(errors="iid"), prior=Prior(ar=dist.Beta(2, 2)))


EFFORT = pd.Series(np.where(np.arange(60) < 20, 1, 5) * np.linspace(1, 2, 60), name="hours")


def catch(ratio):
    return np.random.default_rng(0).poisson(EFFORT * 3 * np.where(np.arange(60) < 40, 1, ratio))


@pytest.mark.slow
def test_counts_over_an_exposure_by_quadrature_and_by_nuts():
    y, rate = catch(1.25), 2 / np.geomspace(1e-3, 1e4, 2000)

    def evidence(rows):
        total, effort = y[rows].sum(), EFFORT[rows].sum()
        return 2 * np.log(rate) + gammaln(2 + total) - (2 + total) * np.log(rate + effort)

    each = [logsumexp(evidence(slice(k)) + evidence(slice(k, 60))) for k in range(3, 58)]
    factor = logsumexp(each) - np.log(55) - logsumexp(evidence(slice(60)))
    for method, tolerance in (("exact", 1e-3), ("nuts", 0.1)):
        result = jaxcp.posterior(y, family="poisson", exposure=EFFORT, method=method)
        assert result.log_bayes_factor == pytest.approx(factor, abs=tolerance)


@pytest.mark.slow
def test_more_effort_is_no_change_and_sizes_are_of_the_rate():
    assert jaxcp.posterior(catch(1), family="poisson").prob_change > 0.99
    both = jaxcp.compare(catch(1), family="poisson", exposure=EFFORT, n_resamples=199)
    assert both.posterior.prob_change < 0.25 and both.tests["fmax"].pvalue > 0.05
    y = catch(2)
    result = jaxcp.posterior(y, family="poisson", exposure=EFFORT)
    rates = [y[rows].sum() / EFFORT[rows].sum() for rows in (slice(40), slice(40, 60))]
    assert result.split == 40 and "y per unit of hours rose" in repr(result)
    np.testing.assert_allclose(result.regimes.table["level"], rates)
    assert result.effects().estimate[0] == pytest.approx(rates[1] - rates[0], abs=0.1)
    data = result.to_arviz()
    np.testing.assert_array_equal(data["observed_data"]["y"], y)
    assert float(data["posterior_predictive"]["y"].mean()) == pytest.approx(y.mean(), rel=0.01)
    assert result.plot_predictive().axes


def test_a_bad_exposure_is_refused():
    with pytest.raises(ValueError, match="not positive at 7"):
        jaxcp.posterior(catch(1), family="poisson", exposure=EFFORT.mask(EFFORT.index == 7))
    with pytest.raises(ValueError, match="for a family of counts"):
        jaxcp.posterior(catch(1), exposure=EFFORT)
