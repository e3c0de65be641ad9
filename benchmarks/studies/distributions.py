"""Series from each family, with a Gaussian copula for their dependence."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxcp
from jaxcp import Scenario

SCORES, TRIALS = np.linspace(-5, 5, 20_001), 20


def gev(shape: float) -> Any:
    return stats.genextreme(-shape, loc=3)


# The true distribution, and the family that is fitted.
CASES = {
    **{f"gev, shape {shape:g}": (gev(shape), "gev") for shape in (-0.2, 0.1, 0.4)},
    "gumbel": (gev(0), "gumbel"),
    "gamma, shape 2": (stats.gamma(2), "gamma"),
    "lognormal": (stats.lognorm(0.8), "lognormal"),
    "poisson, mean 3": (stats.poisson(3), "poisson"),
    "poisson, with four times its variance": (stats.nbinom(2, 0.25), "poisson"),
    "negative_binomial, the same counts": (stats.nbinom(2, 0.25), "negative_binomial"),
    "binomial, 20 trials": (stats.binom(TRIALS, 0.3), "binomial"),
    "binomial, with four times its variance": (stats.betabinom(TRIALS, 1.6, 3.73), "binomial"),
}


def through_copula(
    key: jax.Array, n: int, quantiles: Any, phi: Any, shift: Any, factor: Any
) -> Any:
    """Values with these `quantiles` at `SCORES`, whose scores are AR(1), changed after 25."""

    def step(last: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (phi * last + jnp.sqrt(1 - phi**2) * z,) * 2

    z = jax.random.normal(key, (n + 1,))
    y = quantiles[jnp.searchsorted(SCORES[:-1], jax.lax.scan(step, z[0], z[1:])[1])]
    return jnp.where(jnp.arange(n) < 25, y, y + shift + (factor - 1) * (y - 3))


def scenario(n: int, truth: Any, phi: float = 0, shift: float = 0, factor: float = 1) -> Scenario:
    numbers = {"phi": float(phi), "shift": float(shift), "factor": float(factor)}
    quantiles = truth.ppf(stats.norm.cdf(SCORES))
    return Scenario(n, generator=through_copula, parameters={"quantiles": quantiles} | numbers)


def likelihood(family: str, **options: Any) -> Any:
    options |= {"exposure": TRIALS} if family == "binomial" else {}
    return partial(jaxcp.likelihood_test, family=family, **options)
