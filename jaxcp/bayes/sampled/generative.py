"""Each family as a plain numpyro model, to read, simulate from, copy and edit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpyro
from numpyro import distributions as dist

from jaxcp.bayes.prior import COUNT_COEFFICIENT_SD, Prior
from jaxcp.bayes.request import COUNTS, read_request
from jaxcp.bayes.sampled.model_data import ModelData
from jaxcp.data.model import Model
from jaxcp.glossary import documented


@documented
def generative_model(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    family: str = "normal",
    prior: Prior | None = None,
    exposure: Any = None,
) -> Callable[..., None]:
    """The model of at most one change that `posterior` solves, as plain numpyro.

    Where `posterior` has flat priors, on the coefficients and on ln sigma, this has wide proper
    ones about the size of `y`. All other priors are the same. Nothing else depends on the values
    of `y`, except that a chain starts from its states.

    Returns
    -------
    function
        Call it as ``model()`` to simulate and as ``model(y)`` to observe. Site "y" has a value and
        a log likelihood for each row of `y`; at a gap, NaN and 0. The other sites include
        "changed", "split", "sigma" and "ar". To edit it, copy ``inspect.getsource(model)``, whose
        `data` is ``model.data``.

    Examples
    --------
    >>> import jax, jaxcp
    >>> from numpyro.handlers import condition
    >>> from numpyro.infer import Predictive
    >>> model = jaxcp.bayes.generative_model(jaxcp.datasets.nile())
    >>> stepped = condition(model, {"changed": 1, "split": 28, "sigma": 125.0})
    >>> Predictive(stepped, num_samples=50)(jax.random.key(0))["y"].shape
    (50, 100)
    """
    request = read_request(y, model, x, family, prior, 1, None, None, exposure)
    if request.components is not None:
        raise ValueError("generative_model is for one series; pass one column of y")
    build = _chain if family == "markov" else _counts if family in COUNTS else _means
    data = ModelData(request)
    built: Any = build(data, family)
    built.data, built.__name__ = data, family
    return built


def _means(data: ModelData, family: str) -> Callable[..., None]:
    def model(y: Any = None) -> None:
        """A regression whose terms may shift once. The priors of `coefficients` and `sigma` are
        wide and proper, where those of `jaxcp.posterior` are flat."""
        changed = numpyro.sample("changed", dist.Bernoulli(data.prob_change))
        split = numpyro.sample("split", dist.Categorical(data.split_probs))
        late = (changed == 1) & data.after(split)

        wide = dist.Normal(data.centre, 10 * data.spread).to_event(1)
        mean = data.columns @ numpyro.sample("coefficients", wide)
        sigma = numpyro.sample("sigma", dist.LogNormal(jnp.log(data.noise), 1.5))
        scale, ar = sigma * data.error_scale, data.sample_ar()

        width = numpyro.sample("width", dist.Categorical(data.width_probs))
        size = data.effect_size * data.widths[width]
        if data.q:
            each = dist.Normal(0, size * sigma / data.q**0.5).expand([data.q]).to_event(1)
            mean += changed * (data.added(split) @ numpyro.sample("shift", each))
        if data.variance_changes:
            log_ratio = numpyro.sample("log_variance_ratio", dist.Normal(0, 2**0.5 * size))
            scale *= jnp.exp(changed * jnp.where(late, log_ratio, -log_ratio) / 4)

        noise: Any = dist.Normal
        if family == "student_t":
            noise = partial(dist.StudentT, 1 + numpyro.sample("nu_excess", dist.Gamma(2, 0.1)))
        mean = numpyro.deterministic("mean", mean)
        series = data.series(noise, mean, scale, ar, restart=late & data.variance_changes)
        numpyro.sample("y", series, obs=data.observed(y))

    return model


def _counts(data: ModelData, family: str) -> Callable[..., None]:
    sd = jnp.full(len(data.centre), COUNT_COEFFICIENT_SD).at[0].set(1.5)

    def model(y: Any = None) -> None:
        """Counts whose log mean may shift once. The prior of the first of the `coefficients` is
        wide and proper, where that of `jaxcp.posterior` is flat."""
        changed = numpyro.sample("changed", dist.Bernoulli(data.prob_change))
        split = numpyro.sample("split", dist.Categorical(data.split_probs))

        coefficients = numpyro.sample("coefficients", dist.Normal(data.centre, sd).to_event(1))
        log_rate, added = data.columns @ coefficients, changed * data.added(split)
        if data.level_changes:  # each regime's rate, over the centre that they share
            shape = 2 / data.effect_size**2
            factors = numpyro.sample("factors", dist.Gamma(shape, shape).expand([2]).to_event(1))
            log_rate += jnp.log(jnp.where(changed * data.after(split), factors[1], factors[0]))
        if others := data.q - data.level_changes:
            each = dist.Normal(0, data.effect_size / data.q**0.5).expand([others]).to_event(1)
            log_rate += added[:, -others:] @ numpyro.sample("shift", each)

        noise: Any = dist.Poisson
        if family == "negative_binomial":
            dispersion = numpyro.sample("root_dispersion", dist.Exponential(1)) ** 2
            noise = partial(dist.NegativeBinomial2, concentration=1 / dispersion)
        log_mean = log_rate + jnp.log(data.exposure)
        numpyro.deterministic("mean", jnp.exp(log_mean))
        numpyro.sample("y", data.counts(noise, log_mean, data.sample_ar()), obs=data.observed(y))

    return model


def _chain(data: ModelData, family: str) -> Callable[..., None]:
    def model(y: Any = None) -> None:
        """States whose table of transitions may be replaced once."""
        changed = numpyro.sample("changed", dist.Bernoulli(data.prob_change))
        split = numpyro.sample("split", dist.Categorical(data.split_probs))

        size = len(data.states)
        row = dist.Dirichlet(jnp.full(size, 1 / data.effect_size**2))
        transitions = numpyro.sample("transitions", row.expand([2, size]).to_event(2))
        regime = jnp.where(changed * data.after(split), 1, 0)
        numpyro.sample("y", data.chain(transitions[regime]), obs=data.observed(y))

    return model
