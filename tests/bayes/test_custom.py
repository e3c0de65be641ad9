"""`custom_posterior`, against closed forms and enumeration."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from compiles import compiles
from numpyro import distributions as dist
from scipy import stats
from scipy.special import betaln, gammaln

import jaxcp
from benchmarks.studies.regimes import CONJUGATES, enumerated, extreme, extreme_series
from jaxcp import CalibrationWarning, Prior, SamplingWarning, custom_posterior

T = np.arange(100)
NILE = jaxcp.datasets.nile()
POISSON = CONJUGATES["Poisson"]


def counts(shift, seed=0):
    return POISSON.simulate(np.random.default_rng(seed), shift)


def assert_matches(result, y, evidence, most=1):
    factor, places, by_count, best = enumerated(y, evidence, most)
    assert result.log_bayes_factor == pytest.approx(factor, abs=0.1)
    assert np.abs(result.location_probs - places).sum() / 2 < 0.02 * places.sum()
    np.testing.assert_allclose(result.n_changes_probs[1:] / result.prob_change, by_count, atol=0.02)
    return best


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n"),
    [("Poisson", 100), ("Poisson, vague", 1000), ("binomial", 100), ("normal, vague", 100)],
)
def test_one_change_matches_the_closed_form(name, n):
    family, t = CONJUGATES[name], np.arange(n) / n
    for shift in (0 * t, (t > 0.6) * 6 / n**0.5, (t > 0.37) * 5.0, (abs(t - 0.5) < 0.18) * 3.0):
        y = family.simulate(np.random.default_rng(1), shift)
        with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
            assert_matches(custom_posterior(y, family.regime), y, family.evidence)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the cap")
@pytest.mark.parametrize(("name", "most"), [("Poisson", 3), ("normal", 2)])
def test_several_changes_match_enumeration(name, most):
    family = CONJUGATES[name]
    y = family.simulate(np.random.default_rng(2), np.repeat([0, 3.5, 0.5], [12, 10, 14]))
    result = custom_posterior(y, family.regime, max_changes=most)
    assert result.splits == assert_matches(result, y, family.evidence, most)
    assert np.sign(result.effects().query("term == 'level'").estimate[:2]).tolist() == [1, -1]
    drawn = result.to_arviz(pointwise=False)["posterior"]
    shares = np.bincount(drawn["n_changes"].values.ravel(), minlength=most + 1) / 2000
    np.testing.assert_allclose(shares, result.n_changes_probs, atol=0.04)
    first = drawn["split"].values[drawn["n_changes"].values == len(result.splits)][:, 0]
    assert np.mean(first == result.splits[0]) == pytest.approx(result._places[0].max(), abs=0.05)


@pytest.mark.slow
def test_the_stated_error_is_the_spread_over_seeds_and_new_data_compile_nothing():
    y = counts(0.6 * (T >= 60))
    custom_posterior(y, POISSON.regime)
    with compiles() as compiled:
        runs = [custom_posterior(y, POISSON.regime, seed=seed) for seed in range(30)]
        custom_posterior(counts(3.0 * (T >= 20), 5), POISSON.regime)
    assert compiled == []
    stated = np.sqrt(np.mean([run.prob_change_se**2 for run in runs]))
    assert 0.6 < np.std([run.prob_change for run in runs]) / stated < 1.6
    assert custom_posterior(y, POISSON.regime).prob_change == runs[0].prob_change


@pytest.mark.slow
def test_effects_draws_and_text_follow_the_exact_posterior():
    y = pd.Series(counts(5.0 * (T >= 40)), T + 1900, name="floods")
    result = custom_posterior(y, POISSON.regime)
    before, after = ((2 + part.sum()) / (0.5 + len(part)) for part in (y.iloc[:40], y.iloc[40:]))
    table = result.effects()
    assert table.term.tolist() == ["level", "rate"] and set(table.location) == {1939}
    np.testing.assert_allclose(table.estimate, after - before, atol=0.08)
    np.testing.assert_allclose(result.fitted[[1900, 1999]], [before, after], atol=0.08)
    data = result.to_arviz()
    assert data["posterior"]["rate"].dims == ("chain", "draw", "regime")
    assert float(data["posterior_predictive"]["y"][..., 40:].mean()) == pytest.approx(after, 0.01)
    rate = float(data["posterior"]["rate"][0, 0, 0])
    pointwise = float(data["log_likelihood"]["y"][0, 0, 0])
    assert pointwise == pytest.approx(float(dist.Poisson(rate).log_prob(y[1900])), rel=1e-4)
    assert "floods changed after 1939" in repr(result) and "importance" in repr(result)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["family"] == "custom"
    assert result.plot().axes and result.plot_predictive().axes
    with pytest.raises(ValueError, match="no effect size"):
        result.sensitivity()


@pytest.mark.slow
def test_gaps_order_and_what_the_regime_closes_over():
    rng = np.random.default_rng(3)
    trials, x = rng.integers(5, 60, 100), rng.permutation(100)

    def regime(y, x):
        numpyro.sample("y", dist.Binomial(trials, numpyro.sample("p", dist.Beta(1, 1))), obs=y)

    def evidence(rows):
        return betaln(1 + y[rows].sum(), 1 + (trials - y)[rows].sum())

    y = np.where(np.isin(x, [0, 50, 51]), np.nan, rng.binomial(trials, 0.3 + 0.1 * (x >= 30)))
    rows = np.argsort(x)[~np.isnan(y[np.argsort(x)])]
    assert_matches(custom_posterior(y, regime, x=x), rows, evidence)
    trials = trials + 40 * (x > 70)  # the same function, which must not meet its old program
    assert_matches(custom_posterior(y, regime, x=x), rows, evidence)


@pytest.mark.slow
def test_a_constant_inside_a_jitted_helper_is_not_answered_from_an_old_program():
    def make(effort):
        mean = jax.jit(lambda rate: rate * effort)
        return lambda y, x: observe(dist.Poisson(mean(numpyro.sample("r", dist.Gamma(2, 0.5)))), y)

    true = 1.0 + 2 * (T >= 50)
    y = np.random.default_rng(0).poisson(4 * true)
    for effort in (np.ones(100), true):

        def evidence(rows, effort=effort):
            shape, rate = 2 + y[rows].sum(), 0.5 + effort[rows].sum()
            return 2 * np.log(0.5) + gammaln(shape) - shape * np.log(rate)

        assert_matches(result := custom_posterior(y, make(effort)), T, evidence)
    assert result.prob_change < 0.5


@pytest.mark.slow
def test_regimes_has_the_posterior_of_the_models_own_parameters():
    def regime(y, x):  # a rate under the name of a least-squares figure
        observe(dist.Exponential(numpyro.sample("sigma", dist.Gamma(1, 1))), y)

    y = np.random.default_rng(0).exponential(np.where(T < 40, 0.02, 50))
    y[10] = np.nan
    result = custom_posterior(pd.Series(y, T + 1900), regime)
    table = result.regimes.table
    assert list(table) == ["start", "end", "n", "sigma", "sigma_lower", "sigma_upper"]
    assert table.iloc[:, :3].to_numpy().tolist() == [[1900, 1939, 39], [1940, 1999, 60]]
    exact = stats.gamma(1 + table[["n"]], scale=1 / (1 + np.c_[[np.nansum(y[:40]), y[40:].sum()]]))
    np.testing.assert_allclose(table.iloc[:, 3:], exact.ppf([0.5, 0.025, 0.975]), rtol=0.04)
    np.testing.assert_allclose(result.regimes.fitted, result.fitted, rtol=0.03)


@pytest.mark.slow
def test_regimes_with_no_change_and_a_parameter_named_like_a_column():
    def regime(y, x):
        observe(dist.Poisson(numpyro.sample("n", dist.Gamma(2, 0.5))), y)

    y = counts(0 * T)
    (row,) = custom_posterior(y, regime, max_changes=2).regimes.table.to_dict("records")
    assert row["n"] == 100 and row["n (parameter)"] == pytest.approx(y.mean(), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [[], [7, 50]])
def test_a_categorical_regime_takes_whole_floats_and_gaps(gaps):
    def regime(y, x):
        observe(dist.Categorical(numpyro.sample("p", dist.Dirichlet(jnp.ones(3)))), y)

    def evidence(y):
        return gammaln(1 + np.bincount(y.astype(int))).sum() + np.log(2) - gammaln(3 + len(y))

    rng = np.random.default_rng(0)
    y = np.r_[rng.choice(3, 40, p=[0.7, 0.2, 0.1]), rng.choice(3, 60, p=[0.1, 0.2, 0.7])] * 1.0
    y[gaps] = np.nan
    assert_matches(result := custom_posterior(y, regime), y[~np.isnan(y)], evidence)
    assert result.regimes.table["p[2]"].diff()[1] > 0.4 and "changed after" in repr(result)


@pytest.mark.slow
def test_further_columns_and_the_prior_on_the_place():
    def regime(y, x):
        p = numpyro.sample("p", dist.Beta(2, 2))
        numpyro.sample("y", dist.Binomial(y[:, 1], p), obs=y[:, 0])

    family = CONJUGATES["binomial"]
    y = family.simulate(np.random.default_rng(0), 0.7 * (T >= 50))
    table = pd.DataFrame({"hatched": y, "eggs": 20})
    assert_matches(plain := custom_posterior(table, regime), y, family.evidence)
    moved = custom_posterior(table, regime, prior=Prior(odds=0.1, location_weights={55: 1e4}))
    assert moved.location == 55 != plain.location and "hatched" in repr(moved)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")
def test_extreme_values_are_calibrated_on_series_from_their_prior():
    rng, rows = np.random.default_rng(0), []
    for _ in range(60):
        y, split = extreme_series(rng, 50)
        result = custom_posterior(y, extreme)
        rows.append((split < 50, result.prob_change, split - 1 in result.credible_set(0.9)))
    changed, stated, covered = np.array(rows).T
    assert abs(np.sum(changed - stated)) < 3 * np.sqrt(np.sum(stated * (1 - stated)))
    assert covered[changed == 1].mean() > 0.9 - 3 * np.sqrt(0.09 / changed.sum())
    assert np.isfinite(result.effects().estimate).all() and result.fitted.notna().all()


@pytest.mark.slow
def test_a_support_that_ends_at_the_mode():
    def regime(y, x):
        numpyro.sample("y", dist.Uniform(0, numpyro.sample("top", dist.Pareto(0.5, 1))), obs=y)

    def evidence(y):
        return np.log(0.5 / (1 + len(y))) - (1 + len(y)) * np.log(max(0.5, y.max()))

    y = np.random.default_rng(0).random(100) * np.where(T < 60, 4, 5)
    assert_matches(custom_posterior(y, regime), y, evidence)


@pytest.mark.slow
def test_a_hard_model_warns_of_its_error():
    def regime(y, x):
        effects = numpyro.sample("effects", dist.Cauchy(0, 1).expand([25]))
        sd = numpyro.sample("sd", dist.LogNormal(0, 2))
        numpyro.sample("y", dist.Cauchy(effects[x.astype(int) % 25], sd), obs=y)

    with pytest.warns(SamplingWarning, match="Monte Carlo error is too large"):
        custom_posterior(np.random.default_rng(0).normal(size=100) * 9, regime, max_samples=8192)


@pytest.mark.slow
def test_autocorrelation_is_warned_of():
    walk = np.random.default_rng(0).normal(size=100).cumsum()
    with pytest.warns(CalibrationWarning, match="takes the rows as independent"):
        custom_posterior(walk, CONJUGATES["normal, vague"].regime)


def mean(prior=None):
    return numpyro.sample("mean", prior or dist.Normal())


def observe(family, y, name="y"):
    numpyro.sample(name, family, obs=y)


@pytest.mark.parametrize(
    ("regime", "reason"),
    [
        (lambda y, x: observe(dist.Normal(mean() * jnp.roll(y, 12)), y), "depends on other values"),
        (lambda y, x: observe(dist.Normal(mean() * y[:-1]), y[1:]), "independent"),
        (lambda y, x: observe(dist.MultivariateNormal(mean(), jnp.eye(100)), y), "independent"),
        (lambda y, x: observe(dist.Normal(mean(dist.Normal().mask(False))), y), "improper"),
        (lambda y, x: observe(dist.Normal(mean(FLAT)), y), "improper"),
        (lambda y, x: observe(dist.Normal(mean(dist.Normal(0, jnp.inf))), y), "improper"),
        (lambda y, x: observe(dist.Normal(mean()), y, "obs"), 'named "y"'),
        (lambda y, x: observe(dist.Normal(mean()), None), "obs=y"),
        (lambda y, x: observe(dist.Normal(), y), "no parameter"),
        (lambda y, x: observe(dist.Normal(mean(dist.Bernoulli(0.5))), y), "discrete"),
        (lambda y, x: observe(dist.Normal(mean(dist.Normal(0 * x))), y), "for each row"),
        (lambda y, x: observe(dist.Poisson(jnp.exp(mean())), y), "at 0 a likelihood of zero"),
        (lambda y, x: observe(dist.Normal(mean()), np.log(y)), "traceable"),
    ],
)
def test_a_regime_that_cannot_be_taken_is_refused_with_the_reason(regime, reason):
    with pytest.raises((ValueError, TypeError), match=reason):
        custom_posterior(np.random.default_rng(0).normal(size=100), regime)


FLAT = dist.ImproperUniform(dist.constraints.real, (), ())


@pytest.mark.slow
def test_a_prior_may_draw_on_the_spread_of_y_and_a_factor_will_do():
    def regime(y, x):
        level = y.mean() + y.std() * numpyro.sample("score", dist.Normal())
        numpyro.factor("y", dist.Normal(level, 125).log_prob(y))

    result = custom_posterior(NILE, regime)
    assert result.location == 1898 and result.effects().estimate[0] == pytest.approx(-248, abs=15)
    with pytest.raises(ValueError, match="cannot be sampled"):
        result.plot_predictive()
    with pytest.raises(ValueError, match="effect_size"):
        custom_posterior(NILE, regime, prior=Prior(effect_size=2))


@pytest.mark.slow
def test_compare_sets_it_beside_any_test():
    for shift in (5.0, 0.55):
        y = counts(shift * (T >= 40))
        result = custom_posterior(y, POISSON.regime)
        both = jaxcp.compare(y, tests="pettitt", posterior=result, n_resamples=199)
        assert both.posterior is result and both.bayes_factor_pvalue is None
        assert "importance sampling" in repr(both) and both.plot().axes
        assert both.to_dict()["posterior"]["prob_change"] == result.prob_change
    with pytest.raises(ValueError, match="other values"):
        jaxcp.compare(y + 1, posterior=result)
    with pytest.raises(ValueError, match="are settled"):
        jaxcp.compare(y, posterior=result, family="poisson")
    several = jaxcp.posterior(NILE, max_changes=3, n_draws=40, n_warmup=40)
    assert "1898" in jaxcp.compare(NILE, tests="fmax", posterior=several).summary()
