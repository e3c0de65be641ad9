"""The posterior of each family, against integration on a grid and against its own other forms."""

import json
from functools import cache

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from likelihood.by_scipy import TRIALS, log_likelihood, simulate
from numpyro.infer import log_likelihood as numpyro_log_likelihood
from scipy import special, stats

import jaxcp
from jaxcp import CalibrationWarning, Model, posterior

pytestmark = pytest.mark.slow
ROW = np.arange(60)
WIDTHS, SHARES = np.array([1, 5, 25]), np.array([0.8, 0.16, 0.04])


def on_a_grid(family, y, splits, censored=False):
    """The log Bayes factor at each split, under the documented prior, where the scale is shared."""
    spread = family != "binomial"
    m, s = np.linspace(-3, 5, 161), np.linspace(-2.5, 1.5, 81) if spread else np.zeros(1)
    parameters = [m[:, None, None], s[None, :, None]][: 1 + spread]
    sums = np.cumsum(log_likelihood(family, y, parameters, censored), axis=2)
    steps = (m[:, None] - m)[..., None, None]
    prior = stats.norm.pdf(steps, 0, np.exp(s)[:, None] * WIDTHS) @ SHARES * (m[1] - m[0])
    each = [sums[:, None, :, k - 1] + (sums[..., -1] - sums[..., k - 1])[None] for k in splits]
    return special.logsumexp(each, axis=(1, 2, 3), b=prior[None]) - special.logsumexp(sums[..., -1])


@pytest.mark.parametrize("family", ["gumbel", "binomial", "lognormal"])
def test_the_bayes_factor_is_the_integral(family):
    y, limit = simulate(family, 0.6 * (ROW[:30] >= 12)), np.repeat([3.0, 2.0], 15)
    censored = (y < limit) if family == "lognormal" else None
    y = y if censored is None else np.maximum(y, limit)
    options = {"exposure": TRIALS} if family == "binomial" else {"shared": "scale"}
    result = posterior(y, Model(errors="iid", censored=censored), family=family, **options)
    logs = on_a_grid(family, y, result.location_probs.index + 1, censored is not None and censored)
    assert result.method == "importance" and result.diagnostics["log_bayes_factor_se"] < 0.04
    assert result.log_bayes_factor == pytest.approx(
        special.logsumexp(logs) - np.log(len(logs)), abs=0.12
    )
    assert np.abs(result.location_probs - special.softmax(logs)).sum() / 2 < 0.04


@cache
def floods():
    late = ROW >= 25
    y = stats.genextreme.rvs(-0.1, 100 + 90 * late, 30 + 15 * late, random_state=0)
    return jaxcp.compare(pd.Series(y, 1950 + ROW, name="peak"), family="gev", n_resamples=199)


def test_one_model_is_answered_by_both_schools():
    both = floods()
    assert list(both.tests) == ["likelihood"] and both.location == both.posterior.location == 1974
    assert both.tests["likelihood"].pvalue <= 0.01 and both.posterior.prob_change > 0.99
    assert both.effects().term.tolist() == ["level", "scale"] * 2
    for side in (both, both.posterior, both.tests["likelihood"]):
        assert "The 100-year level went from" in " ".join(repr(side).split())
        assert json.loads(json.dumps(side.to_dict(), allow_nan=False))["return_levels"]
    assert both.posterior.regimes.table["shape"].nunique() == 1


def test_return_levels_are_the_fits_quantiles():
    both, periods = floods(), np.array([2, 10, 100])
    table, fit = both.tests["likelihood"].return_levels(periods), both.tests["likelihood"].fit
    for side, (_, own) in zip(("before", "after"), fit.iterrows(), strict=True):
        expected = stats.genextreme.isf(1 / periods, -own["shape"], own["level"], own["scale"])
        np.testing.assert_allclose(table[side], expected)
    np.testing.assert_allclose(table.ratio, table.after / table.before)
    every, narrow = both.return_levels(periods), both.return_levels(periods, level=0.5)
    assert every.method.tolist() == ["likelihood"] * 3 + ["posterior"] * 3
    true = np.tile(stats.genextreme.isf(1 / periods, -0.1, 190, 45), 2)
    assert np.all((every.after_lower < true) & (true < every.after_upper))
    assert np.all(narrow.ratio_upper < every.ratio_upper)
    with pytest.raises(ValueError, match="above 1"):
        both.return_levels([1, 10])
    with pytest.raises(ValueError, match="family='gev'"):
        jaxcp.fmax_test(ROW % 7, Model(errors="iid"), n_resamples=19).return_levels()


def test_monthly_maxima_have_levels_by_the_year():
    y = floods().tests["likelihood"]._prepared.values
    months = pd.date_range("2000-01", periods=60, freq="MS")
    by_row, by_year = (
        jaxcp.likelihood_test(y, family="gev", x=x, n_resamples=19) for x in (None, months)
    )
    both = by_year.return_levels(10).after, by_row.return_levels(1 / (1 - 0.9 ** (1 / 12))).after
    np.testing.assert_allclose(*both)


def test_the_frequency_plot_has_both_regimes():
    (ax,) = floods().posterior.plot_return_levels().axes
    assert [a.get_text() for a in ax.get_legend().texts] == ["to 1974", "after 1974"]
    assert [len(line.get_xdata()) for line in ax.lines if line.get_marker() != "None"] == [25, 35]
    assert "return period (years)" in [ax.get_xlabel() for ax in floods().plot().axes]
    floods().plot(plt.subplots(6)[1])


def test_the_prior_has_no_units():
    given = floods().posterior
    other = posterior(given.problem.values / 1000 - 5, family="gev")
    assert other.log_bayes_factor == pytest.approx(given.log_bayes_factor, abs=1e-3)


def test_draws_have_the_copulas_likelihood_and_the_generative_model_agrees():
    belief = floods().posterior
    data, y = belief.to_arviz(), belief.problem.values
    draw = {name: a.to_numpy()[0, 0] for name, a in data["posterior"].items()}
    own = (draw["split"] <= ROW) * 1
    law = stats.genextreme(-draw["shape"][own], draw["coefficients"][own, 0], draw["scale"][own])
    z, phi = stats.norm.ppf(law.cdf(y)), draw["ar"][0]
    copula = stats.norm.logpdf(z[1:], phi * z[:-1], np.sqrt(1 - phi**2)) - stats.norm.logpdf(z[1:])
    expected = law.logpdf(y) + np.r_[0, copula]
    np.testing.assert_allclose(data["log_likelihood"]["y"][0, 0], expected, atol=1e-6)

    logs, levels = np.log(draw["scale"]), draw["coefficients"][:, 0]
    sites = {"changed": 1, "split": draw["split"], "width": 0, "ar": phi, "shape": draw["shape"][0]}
    sites |= {"log_spread": logs.mean(), "log_spread_shift": logs[1] - logs[0]}
    sites |= {"coefficients": levels[:1], "shift": np.diff(levels)}
    with jax.enable_x64():
        model = jaxcp.bayes.generative_model(y, family="gev")
        found = numpyro_log_likelihood(model, sites, y, batch_ndims=0)["y"]
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert np.median(data["posterior_predictive"]["y"][..., 30:]) == pytest.approx(205, abs=20)


def test_nuts_agrees_with_importance_sampling():
    y = simulate("gamma", 0.7 * (ROW >= 25))
    one, other = (
        posterior(y, Model(errors="iid"), family="gamma", method=a) for a in ("auto", "nuts")
    )
    assert one.log_bayes_factor == pytest.approx(other.log_bayes_factor, abs=0.3)
    np.testing.assert_allclose(
        one.effects().estimate, other.effects().estimate, rtol=0.15, atol=0.1
    )


def test_a_binomial_posterior_warns_of_overdispersion():
    y = stats.betabinom.rvs(TRIALS, 0.5 + 2 * (ROW >= 25), 1, random_state=0)
    with pytest.warns(CalibrationWarning, match="vary .* times as much"):
        result = posterior(y, family="binomial", exposure=TRIALS)
    assert result.regimes.table.level.between(0.2, 0.85).all()


def test_what_a_posterior_cannot_do_is_refused():
    y = simulate("poisson", 0 * ROW) + 1
    for options, message in [
        ({"family": "gev", "max_changes": 2}, "jaxcp.segment"),
        ({"family": "gev", "method": "exact"}, "no exact posterior"),
        ({"family": "negative_binomial", "shared": ()}, "cannot honour shared"),
        ({"shared": "location"}, "'variance'"),
        ({"family": "binomial"}, "number of trials"),
    ]:
        with pytest.raises(ValueError, match=message):
            posterior(y, **options)
