"""The sampled posteriors, against the exact ones."""

import jax
import numpy as np
import pytest
from compiles import compiles
from kernels.oracles import with_gaps
from numpyro import handlers
from numpyro.infer.util import potential_energy

import jaxcp
from jaxcp import Model, SamplingWarning, posterior
from jaxcp.bayes.sampled import nuts

NOISE = np.random.default_rng(0).normal(size=100)
SERIES = {
    "nile": jaxcp.datasets.nile().to_numpy(),
    "noise": NOISE,
    "up and back": NOISE + 2.5 * np.repeat([0, 1, 0], [33, 34, 33]),
}


def distance(one, other):
    return abs(one.location_probs - other.location_probs).sum() / 2


@pytest.mark.slow
@pytest.mark.parametrize("name", SERIES)
def test_agrees_with_the_exact_posterior(name):
    # Without autocorrelation to explain it, a step up and back has two sharp modes.
    model = Model(errors="iid" if name == "up and back" else "ar")
    exact, sampled = (posterior(SERIES[name], model, method=m) for m in ("exact", "nuts"))
    assert distance(exact, sampled) < 0.02
    assert 0 < sampled.prob_change_se < 0.01
    assert abs(sampled.prob_change - exact.prob_change) < 4 * sampled.prob_change_se + 1e-4
    assert sampled.log_bayes_factor == pytest.approx(exact.log_bayes_factor, abs=0.1)
    assert sampled.diagnostics["r_hat"] < 1.01


@pytest.mark.slow
def test_draws_agree_with_exact_draws_and_carry_sampler_statistics():
    model = Model(errors="ar")
    exact, sampled = (
        posterior(SERIES["nile"], model, method=m).to_arviz() for m in ("exact", "nuts")
    )
    for name in ("coefficients", "sigma", "ar"):
        one, other = exact.posterior[name], sampled.posterior[name]
        spread = one.std(("chain", "draw"))
        assert (abs((one - other).mean(("chain", "draw"))) < 0.15 * spread).all()
        np.testing.assert_allclose(other.std(("chain", "draw")), spread, rtol=0.15)
    assert {"diverging", "energy", "lp"} <= set(sampled.sample_stats.data_vars)


@pytest.mark.slow
def test_public_model_names_its_sites():
    with jax.enable_x64():
        model = jaxcp.bayes.numpyro_model(SERIES["nile"])

        def sites(model):
            fixed = handlers.substitute(model, {"z": np.zeros(4), "u": 0.0})
            return {name: site["value"] for name, site in handlers.trace(fixed).get_trace().items()}

        values = jax.device_get(jax.jit(sites)(model))
    assert values["split"] == values["split_probs"].argmax() + 1 == 28
    assert values["split_probs"].sum() == pytest.approx(values["prob_change"])
    np.testing.assert_allclose(values["coefficients"][:, 0], [1098, 850], rtol=0.02)


@pytest.mark.parametrize(
    ("fault", "message"),
    [({"r_hat": 1.2}, "R-hat"), ({"ess": 30}, "effective"), ({"divergences": 3}, "diverged")],
)
def test_faults_warn(fault, message):
    with pytest.warns(SamplingWarning, match=message):
        nuts._warn_of_faults(**{"r_hat": 1.0, "ess": 2000, "divergences": 0} | fault)


@pytest.mark.slow
def test_student_t_sees_past_an_outlier():
    y = NOISE + 1.5 * (np.arange(100) >= 40)
    y[90] = 60
    model = Model(errors="iid")
    shown = posterior(y, model, family="student_t").regimes.table["level"]
    np.testing.assert_allclose(shown, [y[:40].mean(), np.delete(y, 90)[40:].mean()], atol=0.15)
    robust = posterior(y, model, family="student_t")
    assert robust.method == "nuts"
    assert robust.prob_change > 0.99
    assert abs(robust.split - 40) <= 3
    assert posterior(y, model).prob_change < 0.9


@pytest.mark.slow
def test_the_sampler_uses_the_density_of_the_public_model():
    sites = {"z": np.array([0.3, -1.0, 0.5, 2.0]), "u": np.array(0.7)}
    with jax.enable_x64():
        both = jax.jit(lambda m: (m.potential(sites)[0], potential_energy(m, (), {}, sites)))
        own, numpyros = jax.device_get(both(jaxcp.bayes.numpyro_model(SERIES["nile"])))
    assert own == pytest.approx(numpyros, rel=1e-12)


@pytest.mark.slow
def test_another_length_gaps_and_number_of_draws_compile_nothing():
    posterior(SERIES["nile"], method="nuts")
    with compiles() as compiled:
        found = posterior(with_gaps(SERIES["nile"][:71], [3, 50]), method="nuts", n_draws=600)
    assert compiled == [] and found.split == 28
