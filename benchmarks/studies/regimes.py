"""Regimes whose evidence has a closed form, and the posteriors that follow by enumeration."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from scipy.special import betaln, gammaln, logsumexp

TRIALS, LEAST = 20, 3


@dataclass(frozen=True)
class Conjugate:
    """A numpyro `regime`, the `evidence` of some values, and a series for a `shift` in each row."""

    regime: Callable[..., None]
    evidence: Callable[[np.ndarray], float]
    simulate: Callable[[np.random.Generator, np.ndarray], np.ndarray]


def poisson(a: float, b: float) -> Conjugate:
    def regime(y: Any, x: Any) -> None:
        numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Gamma(a, b))), obs=y)

    def evidence(y: np.ndarray) -> float:
        return (
            a * np.log(b) - gammaln(a) + gammaln(a + y.sum()) - (a + y.sum()) * np.log(b + len(y))
        )

    return Conjugate(regime, evidence, lambda rng, shift: rng.poisson((2 + shift / 2) ** 2))


def binomial(a: float) -> Conjugate:
    def regime(y: Any, x: Any) -> None:
        numpyro.sample("y", dist.Binomial(TRIALS, numpyro.sample("p", dist.Beta(a, a))), obs=y)

    def evidence(y: np.ndarray) -> float:
        return betaln(a + y.sum(), a + TRIALS * len(y) - y.sum()) - betaln(a, a)

    return Conjugate(regime, evidence, lambda rng, shift: rng.binomial(TRIALS, 0.3 + shift / 10))


def normal(kappa: float, a: float) -> Conjugate:
    """The variance is InverseGamma(a, a), and the mean Normal(0, variance / kappa)."""

    def regime(y: Any, x: Any) -> None:
        sd = jnp.sqrt(numpyro.sample("variance", dist.InverseGamma(a, a)))
        mean = numpyro.sample("mean", dist.Normal(0, sd / kappa**0.5))
        numpyro.sample("y", dist.Normal(mean, sd), obs=y)

    def evidence(y: np.ndarray) -> float:
        n = len(y)
        rate = a + n * (y.var() + kappa * y.mean() ** 2 / (kappa + n)) / 2
        value = gammaln(a + n / 2) - gammaln(a) + a * np.log(a) - (a + n / 2) * np.log(rate)
        return value + np.log(kappa / (kappa + n)) / 2

    return Conjugate(regime, evidence, lambda rng, shift: 1 + shift + rng.normal(size=len(shift)))


CONJUGATES = {
    "Poisson": poisson(2, 0.5),
    "Poisson, vague": poisson(0.01, 0.01),
    "binomial": binomial(2),
    "binomial, vague": binomial(0.1),
    "normal": normal(0.5, 2),
    "normal, vague": normal(1e-6, 0.01),
}


def enumerated(y: np.ndarray, evidence: Any, most: int = 1) -> tuple[Any, ...]:
    """The log Bayes factor, the probabilities of each split and count, and the best splits."""
    n, partitions, logs = len(y), [], []
    stretch = {}
    for count in range(1, most + 1):
        edges = ((0, *splits, n) for splits in combinations(range(LEAST, n - LEAST + 1), count))
        fitting = [one for one in edges if min(np.diff(one)) >= LEAST]
        for one in fitting:
            stretch |= {(a, b): evidence(y[a:b]) for a, b in pairwise(one) if (a, b) not in stretch}
            prior = -gammaln(count + 1) - np.log(len(fitting))
            logs.append(prior + sum(stretch[ends] for ends in pairwise(one)))
        partitions += [one[1:-1] for one in fitting]
    total, places = logsumexp(logs), np.zeros(n)
    probs, sizes = np.exp(logs - total), np.array([len(one) for one in partitions])
    np.add.at(places, np.concatenate(partitions), np.repeat(probs, sizes))
    counts = np.bincount(sizes, probs)[1:]
    factor = total - logsumexp(-gammaln(np.arange(most) + 2)) - evidence(y)
    best = partitions[np.argmax(probs * (sizes == counts.argmax() + 1))]
    return factor, places[LEAST : n - LEAST + 1], counts, best


def extreme(y: Any, x: Any) -> None:
    """The generalised extreme value distribution, whose support depends on its parameters."""
    location = numpyro.sample("location", dist.Normal(10, 2))
    scale = numpyro.sample("scale", dist.LogNormal(0.5, 0.4))
    shape = numpyro.sample("shape", dist.Normal(0, 0.2))
    log_t = -jnp.log1p(shape * (y - location) / scale) / shape
    numpyro.factor("y", (shape + 1) * log_t - jnp.exp(log_t) - jnp.log(scale))


def extreme_series(rng: np.random.Generator, n: int) -> tuple[np.ndarray, int]:
    """A series from the prior of `extreme`, and its split, which is n for no change."""
    split = int(rng.integers(LEAST, n - LEAST + 1)) if rng.random() < 0.5 else n
    own = rng.normal([10, 0.5, 0], [2, 0.4, 0.2], (2, 3))[(np.arange(n) >= split).astype(int)]
    location, log_scale, shape = own.T
    return location + np.exp(log_scale) * (rng.exponential(size=n) ** -shape - 1) / shape, split
