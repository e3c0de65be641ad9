"""The user's own numpyro regime: its likelihood ratio, and parameters that regimes share."""

from functools import partial
from itertools import combinations, pairwise

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from likelihood.by_scipy import ratios, simulate
from numpyro import distributions as dist
from scipy import special, stats

import jaxcp
from jaxcp import Model, custom_posterior, likelihood_test

ROW, IID = np.arange(60), Model(errors="iid")
quickly = partial(likelihood_test, n_resamples=19)


def gumbel(y, x):
    mode = numpyro.sample("mode", dist.Normal(0, 100))
    numpyro.sample("y", dist.Gumbel(mode, numpyro.sample("spread", dist.LogNormal(0, 2))), obs=y)


def by_factor(y, x):
    mode, scale = (
        numpyro.sample("mode", dist.Normal(0, 5)),
        numpyro.sample("scale", dist.HalfNormal(3)),
    )
    shape = numpyro.sample("shape", dist.Normal(0.1, 0.2))
    w = jnp.log1p(shape * (y - mode) / scale) / shape
    numpyro.factor("y", -jnp.log(scale) - (1 + shape) * w - jnp.exp(-w))


def normal(y, x):
    sd = jnp.sqrt(numpyro.sample("variance", dist.InverseGamma(2, 2)))
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, 2 * sd)), sd), obs=y)


@pytest.mark.slow
def test_a_regime_is_tested_as_the_built_in_family_is():
    y = pd.Series(simulate("gumbel", 1.5 * (ROW >= 25)), 1900 + ROW).mask(ROW == 7).drop(1940)[::-1]
    own, built_in = (likelihood_test(y, IID, family=a, n_resamples=999) for a in (gumbel, "gumbel"))
    np.testing.assert_allclose(own.scan, built_in.scan, atol=1e-5)
    assert own.critical_value() == pytest.approx(built_in.critical_value(), rel=0.1)
    np.testing.assert_allclose(own.fit[["mode", "spread"]], built_in.fit[["level", "scale"]], 1e-4)
    ours, theirs = (a.return_levels(10).to_numpy() for a in (own, built_in))
    np.testing.assert_allclose(ours, theirs, rtol=0.12)
    assert "gumbel(y, x), whose parameters may all change" in repr(own) and own.plot().axes


@pytest.mark.slow
def test_a_factor_with_a_support_of_its_own_will_do():
    y = simulate("gev", 1.0 * (ROW >= 25))
    result = quickly(y, IID, family=by_factor, shared="shape")
    expected = ratios("gev", y, result.scan.index[::9] + 1, (1, 1, 0))
    np.testing.assert_allclose(result.scan.iloc[::9], expected, atol=2e-3)
    assert result.pvalue == 0.05 and result.details["shared"] == ("shape",)


def evidence(y, splits):
    """Regimes of `normal` that share their variance."""
    parts = [y[a:b] for a, b in pairwise([0, *splits, len(y)])]
    squares = sum(a @ a - a.sum() ** 2 / (len(a) + 0.25) for a in parts)
    return -sum(np.log1p(4 * len(a)) for a in parts) / 2 - (2 + len(y) / 2) * np.log(
        2 + squares / 2
    )


@pytest.mark.slow
@pytest.mark.parametrize(("most", "size"), [(1, 1), (1, 12), (2, 2)])
def test_a_shared_variance_has_its_closed_form(most, size):
    y = (
        np.random.default_rng(0).normal(size=30)
        + size * (ROW[:30] >= 12)
        - (most - 1) * (ROW[:30] > 21)
    )
    result = custom_posterior(y, normal, shared=("variance",), max_changes=most)
    logs, places = [], np.zeros(31)
    for count in range(1, most + 1):
        each = [a for a in combinations(range(3, 28), count) if min(np.diff([0, *a])) >= 3]
        weight = 1 / special.factorial(count) / [1, 1.5][most - 1] / len(each)
        logs.append([evidence(y, a) - evidence(y, ()) + np.log(weight) for a in each])
        for splits, log in zip(each, logs[-1], strict=True):
            places[list(splits)] += np.exp(log)
    total = special.logsumexp(np.concatenate(logs))
    assert result.log_bayes_factor == pytest.approx(total, abs=0.1)
    assert np.abs(result.location_probs - places[3:28] / np.exp(total)).sum() < 0.05
    draws = result.to_arviz(pointwise=False)["posterior"]["variance"].to_numpy()
    assert np.all(draws == draws[..., :1]) and "variance" not in result.effects().term.tolist()
    if size == 12:
        squares = sum(a @ a - a.sum() ** 2 / (len(a) + 0.25) for a in np.split(y, [12]))
        assert np.median(draws) == pytest.approx(
            stats.invgamma.median(17, 0, 2 + squares / 2), rel=0.1
        )


@pytest.mark.slow
def test_a_regime_works_in_compare_screen_and_segment():
    y = np.random.default_rng(0).normal(size=60) + 3 * (ROW >= 25)
    both = jaxcp.compare(y, IID, family=normal, shared="variance", n_resamples=39)
    assert both.split == both.posterior.split == 25 and "but for variance" in repr(both)
    own = partial(likelihood_test, family=normal, shared="variance")
    table = jaxcp.screen(np.c_[y, y[::-1]], IID, test=own, n_resamples=39, posterior=False)
    assert table.split.tolist() == [25, 35]
    np.testing.assert_allclose(table["size"], both.effects().estimate[0] * np.array([1, -1]), 1e-4)
    assert jaxcp.segment(y, IID, test=own, n_resamples=39).splits == (25,)


def logged(y, x):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 1), obs=jnp.log(y))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (partial(custom_posterior, regime=normal, shared="mean"), "depends on a site that is not"),
        (partial(custom_posterior, regime=normal, shared="sd"), "shared='sd'"),
        (partial(quickly, family=normal, shared=("mean", "variance")), "nothing could change"),
        (partial(quickly, model=Model(trend=1), family=normal), "trend has no effect on a regime"),
        (partial(jaxcp.posterior, family=normal, method="nuts"), "method has no effect"),
        (partial(quickly, family=logged), "must observe y itself"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(1.0 + ROW % 7)
