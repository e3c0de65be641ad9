"""The readable models: numpyro's tools work on them, and they are the models of `posterior`."""

import inspect
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from kernels.oracles import noise, with_gaps
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer import Predictive, log_likelihood
from scipy import stats

import jaxcp
from jaxcp import Model, Prior
from jaxcp.bayes import generative_model, numpyro_model
from jaxcp.bayes.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")
NILE, KEY = jaxcp.datasets.nile(), jax.random.key(0)
COUNTS = np.random.default_rng(0).poisson(6, 60)
STATES = np.random.default_rng(0).choice(["dry", "normal", "wet"], 60)
EFFORT = np.random.default_rng(1).uniform(0.5, 4, 60)


def simulate(model, count, **given):
    with jax.enable_x64():
        predictive = Predictive(handlers.condition(model, given), num_samples=count, parallel=True)
        return jax.device_get(predictive(KEY))


@pytest.mark.slow
def test_the_prior_predictive_is_the_prior():
    draws = Predictive(generative_model(NILE, prior=Prior(odds=3)), num_samples=2000)(KEY)
    assert {"changed", "split", "sigma", "ar", "y"} <= set(draws)
    assert float(draws["changed"].mean()) == pytest.approx(0.75, abs=0.03)
    assert (draws["split"].min(), draws["split"].max()) == (3, 97)
    assert np.isfinite(draws["y"]).all() and draws["y"].shape == (2000, 100)


@pytest.mark.slow
def test_conditioning_sets_the_change_and_the_errors():
    given = {"changed": 1, "split": 28, "sigma": 2.0, "ar": 0.6, "shift": jnp.array([5.0])}
    draws = simulate(generative_model(NILE), 400, **given)
    np.testing.assert_allclose(np.diff(draws["mean"])[0], 5.0 * (np.arange(99) == 27), atol=1e-8)
    e = draws["y"] - draws["mean"]
    assert (e.std(), np.mean(e[:, 1:] * e[:, :-1]) / 4) == pytest.approx((2, 0.6), abs=0.04)


@pytest.mark.slow
def test_pointwise_terms_sum_to_the_joint_density_across_gaps_and_in_any_order():
    y, x = with_gaps(noise(30), [4, 17]), np.random.default_rng(0).permutation(30)
    model = generative_model(y, Model(trend=1, weights=1 + x), x=x)
    draws, seen = simulate(model, 3), ~np.isnan(y)
    assert np.isnan(draws.pop("y")[:, ~seen]).all()
    with jax.enable_x64():
        terms = np.asarray(log_likelihood(model, draws, y)["y"])
    assert terms.shape == (3, 30) and not terms[:, ~seen].any()
    spread, lags = np.sqrt((1 + x[seen]).mean() / (1 + x[seen])), abs(x[seen] - x[seen, None])
    for i in range(3):
        covariance = draws["sigma"][i] ** 2 * draws["ar"][i] ** lags * np.outer(spread, spread)
        joint = stats.multivariate_normal(draws["mean"][i, seen], covariance).logpdf(y[seen])
        assert terms[i].sum() == pytest.approx(joint)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "options"),
    [
        (NILE, {"family": "student_t", "model": Model(errors=(2, 0))}),
        (COUNTS, {"family": "negative_binomial", "model": Model(trend=1)}),
        (STATES, {"family": "markov"}),
    ],
)
def test_every_family_simulates_observes_and_draws(y, options):
    model = generative_model(y, **options)
    draws = Predictive(model, num_samples=5)(KEY)
    assert np.isfinite(draws.pop("y")).all()
    terms = log_likelihood(model, draws, y)["y"]
    assert terms.shape == (5, len(y)) and np.isfinite(terms).all() and np.all(terms.sum(1) < 0)
    graph = numpyro.render_model(model, (y,)).source
    assert "changed -> y" in graph and "split -> y" in graph
    assert jaxcp.plot_predictive(handlers.condition(model, {"changed": 1})).axes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "options"),
    [
        (NILE[:60], {}),
        (NILE[:60], {"prior": Prior(0.5, ar=dist.Beta(4, 2))}),
        (NILE[:60], {"model": Model(trend=1, continuous=True, errors="iid")}),
        (NILE[:60], {"model": Model(changes=("level", "variance"))}),
        (COUNTS, {"family": "poisson", "exposure": EFFORT}),
        (STATES, {"family": "markov"}),
    ],
)
def test_posterior_is_calibrated_on_its_series(y, options):
    draws, rows = simulate(generative_model(y, **options), 250), []
    for series, changed, split in zip(draws["y"], draws["changed"], draws["split"], strict=True):
        if np.ptp(series):
            found = jaxcp.posterior(series, **options)
            held = found.location_probs[members := found.credible_set(0.8)].sum()
            rows.append((changed, found.prob_change, split - 1 in members, held))
    changed, stated, covered, held = np.array(rows).T
    for rows, event, chance in (
        (stated < 0.5, changed, stated),
        (stated >= 0.5, changed, stated),
        (changed == 1, covered, np.minimum(held, 1)),
    ):
        assert abs(np.sum((event - chance)[rows])) < 3.5 * np.sum((chance - chance**2)[rows]) ** 0.5


def copied(model, edit=("", "")):
    """The model's source, run with just what the manual says that it needs."""
    source = textwrap.dedent(inspect.getsource(model))
    assert len(source.splitlines()) < 35
    scope = {"data": model.data, "numpyro": numpyro, "dist": dist, "jnp": jnp}
    exec(source.replace(*edit), scope)
    return scope["model"]


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_familys_source_is_a_screenful_that_runs_when_copied(family):
    model = generative_model(
        COUNTS % 3 + 1, family=family, exposure=3 if family == "binomial" else None
    )
    original, copy = (Predictive(one, num_samples=2)(KEY) for one in (model, copied(model)))
    jax.tree.map(np.testing.assert_array_equal, original, copy)


@pytest.mark.slow
def test_a_copy_can_be_edited():
    model = generative_model(NILE)
    assert "wide and proper" in model.__doc__
    draws = simulate(copied(model, ("data.sample_noise()", "dist.Gumbel")), 50, ar=0.0, sigma=1.0)
    assert stats.skew((draws["y"] - draws["mean"]).ravel()) == pytest.approx(1.14, abs=0.2)


@pytest.mark.slow
def test_the_model_for_sampling_refuses_to_run_forward():
    with jax.enable_x64():
        model = numpyro_model(NILE)
        with pytest.raises(NotImplementedError, match="generative_model"):
            Predictive(model, num_samples=2)(KEY)
        given = {"z": jnp.zeros((2, model.density.size)), "u": jnp.zeros(2)}
        assert Predictive(model, given)(KEY)["prob_change"].shape == (2,)
        with pytest.raises(ValueError, match="generative_model"):
            Predictive(handlers.condition(model, {"split": 28}), given)(KEY)


@pytest.mark.slow
def test_bad_input():
    with pytest.raises(ValueError, match="one series"):
        generative_model(noise(50, 2))
    with pytest.raises(ValueError, match="100 rows"):
        handlers.seed(generative_model(NILE), 0)(NILE[:50])
    with pytest.raises(TypeError, match="source must be"):
        jaxcp.plot_predictive(pd.Series([1.0]))
