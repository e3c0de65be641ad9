"""Importance sampling of a regime's parameters, in rounds that home in on the likely stretches.

A round fits the proposal to stretches that the last one found likely, and runs independent batches.
Each batch sums over all partitions by itself, so their spread is the Monte Carlo error. Splits here
are packed: they count observations.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcp.bayes.custom.proposal import PRIOR_SHARE, Mixture, batch_size, fit_mixture
from jaxcp.bayes.custom.regime import Regime, improper_prior
from jaxcp.bayes.custom.stretches import FLOOR, make_stretches
from jaxcp.kernels.numerics.design import AnyArray
from jaxcp.kernels.numerics.pytree import pytree, static
from jaxcp.runtime import devices
from jaxcp.runtime.programs import program

# The proposal's parts, for one change and for several; and the batches of the first two rounds.
_PARTS, _PILOT, BATCHES = (30, 120), 2, 8
# Standard errors that end the run: of the log Bayes factor, and the location in total variation.
_GOOD_ENOUGH = np.array([0.02, 0.006])
# Some stretches come from a flattened posterior, to reach a mode that the last round underrated.
_TEMPERATURES = (1, 1, 4, 1, 16, 1, 1, 64)
_MOST_CANDIDATES = 48
_GOLDEN = (5**0.5 - 1) / 2
_log_sum = np.logaddexp.reduce


@pytree
class Partitioned:
    """A regime, and the prior on partitions with up to `most` changes.

    `log_prior` has the weight of each split from 0 to n, and `log_counts` of 1, 2, ... changes.
    """

    regime: Regime
    log_prior: AnyArray
    log_counts: AnyArray
    min_size: AnyArray
    most: int = static()

    def stretches(self, z: Array, log_weights: Array) -> Any:
        """The evidence of any stretch, from weighted draws."""
        terms = self.regime.weigh(z)[1]
        return make_stretches(terms, log_weights, self.log_prior, self.min_size)


class Batches(NamedTuple):
    """Draws `z`, their log weights, and `Stretches.table` each way; batches are the first axis."""

    z: Any
    log_weights: Any
    forward: Any
    backward: Any


@dataclass(frozen=True)
class Round:
    """What the batches of one round say together."""

    problem: Partitioned
    mixture: Mixture
    batches: Batches

    def log_places(self, count: int) -> np.ndarray:
        """(batches, count, splits): ln p(y, so many changes, and each of them at each split)."""
        forward, backward = self.batches.forward[:, :count], self.batches.backward[:, :count]
        prior = self.problem.log_prior + self.problem.log_counts[count - 1]
        return forward + backward[:, ::-1] + prior

    @cached_property
    def _masses(self) -> tuple[float, np.ndarray, np.ndarray]:
        """On a log scale of their own, each batch's mass for each count, and for each split."""
        logs = [self.log_places(count + 1) for count in range(self.problem.most)]
        top = max(a.max() for a in logs)
        masses = [np.exp(a - top) for a in logs]
        counts = np.stack([a[:, 0].sum(axis=1) for a in masses], axis=1)
        return top, counts, np.sum([a.sum(axis=1) for a in masses], axis=0)

    @property
    def log_unchanged(self) -> np.ndarray:
        """Each batch's log evidence for no change."""
        return self.batches.forward[:, 0, -1]

    @property
    def log_bayes_factor(self) -> float:
        """Of a change against none."""
        top, counts, _ = self._masses
        return float(top + np.log(counts.sum()) - _log_sum(self.log_unchanged))

    @property
    def count_probs(self) -> np.ndarray:
        """The probability of 1, 2, ... changes, given at least one."""
        return self._masses[1].sum(axis=0) / self._masses[1].sum()

    @property
    def location_probs(self) -> np.ndarray:
        """The probability of a change at each split, given at least one."""
        return self._masses[2].sum(axis=0) / self._masses[1].sum()

    def places(self, count: int, temperature: float = 1.0) -> np.ndarray:
        """Given so many changes, the probability of each at each split."""
        logs = _log_sum(self.log_places(count), axis=0) / temperature
        return np.exp(logs - _log_sum(logs, axis=1, keepdims=True))

    @cached_property
    def errors(self) -> np.ndarray:
        """The standard errors of the log Bayes factor, and of the location in total variation."""
        counts = self._masses[1]
        unchanged = np.exp(self.log_unchanged - _log_sum(self.log_unchanged))
        factor = np.std(counts.sum(axis=1) / counts.sum() - unchanged, ddof=1) * len(counts) ** 0.5
        return np.array([factor, self.split_errors.sum() / (2 * self.location_probs.sum())])

    @property
    def split_errors(self) -> np.ndarray:
        """The standard errors of `location_probs`."""
        _, counts, splits = self._masses
        moved = (splits - counts.sum(axis=1, keepdims=True) * self.location_probs) / counts.sum()
        return moved.std(axis=0, ddof=1) * len(counts) ** 0.5

    def best(self, count: int) -> np.ndarray:
        """The most probable partition with so many changes, among each one's likeliest splits."""
        places, problem = self.places(count), self.problem
        if problem.most == 1:
            return places.argmax(axis=1)
        appeal = (places / places.max(axis=1, keepdims=True)).max(axis=0)
        chosen = np.sort(np.argsort(-appeal)[: max(_MOST_CANDIDATES, 4 * problem.most)])
        edges = np.r_[0, chosen, len(appeal) - 1]
        evidence = _between(problem, *_pooled(self.batches), edges)
        evidence = np.where(edges - edges[:, None] >= problem.min_size, evidence, -np.inf)
        links: list[np.ndarray] = []
        scores = evidence[0]
        for _ in range(count):
            extended = (scores + problem.log_prior[edges])[:, None] + evidence
            scores, links = extended.max(axis=0), [extended.argmax(axis=0), *links]
        path = [len(edges) - 1]
        for link in links:
            path.append(link[path[-1]])
        return edges[path[:0:-1]]


def draw_prior(problem: Partitioned, rng: np.random.Generator) -> np.ndarray:
    """Parameters from the regime's prior, as many as a pilot round has."""
    count = _PILOT * batch_size(_PARTS[problem.most > 1])
    z = _draw_prior(problem.regime, rng.integers(2**32, size=(count, 2), dtype=np.uint32))
    if np.isnan(z).any() or np.isinf(z).all(axis=0).any():
        raise improper_prior("a prior in regime, whose draws are not finite,")
    return np.nan_to_num(z, posinf=700, neginf=-700)  # a draw can round to the end of its support


def sample(
    problem: Partitioned, from_prior: np.ndarray, rng: np.random.Generator, most_samples: int
) -> Round:
    """The first round whose errors are small, or else the last that `most_samples` allows."""
    regime, parts, n = problem.regime, _PARTS[problem.most > 1], len(problem.regime.seen)
    share = round(batch_size(parts) * PRIOR_SHARE)
    spare = list(from_prior.reshape(-1, share, regime.code.size))

    def run(mixture: Mixture, count: int) -> Round:
        while len(spare) < count:
            spare.extend(draw_prior(problem, rng).reshape(-1, share, regime.code.size))
        draws = [mixture.draw(rng, spare.pop()) for _ in range(count)]
        found = zip(*devices.on_workers(partial(_weigh, problem, mixture), draws), strict=True)
        return Round(problem, mixture, Batches(np.stack(draws), *map(np.stack, found)))

    spread = np.diag(np.subtract(*np.quantile(from_prior, [0.84, 0.16], axis=0)) / 2 + 1e-6)
    stretches = np.concatenate([[[0, n]] * 4, _scattered(problem, parts - 4)])
    latest = run(fit_mixture(regime, from_prior, 0 * from_prior[:, 0], stretches, spread), _PILOT)
    count, least = BATCHES, int(problem.min_size)
    kept = [(0, n)] * 4 + [(0, least), (n - least, n)]
    while True:
        if latest.log_unchanged.max() < FLOOR:
            raise ValueError(
                "regime gives y a likelihood of zero, or next to it, for all the parameters that "
                "were tried; check its distribution, and that its priors suit the units of y"
            )
        stretches, spread = _likely(latest, kept, parts), latest.mixture.roots[0] * np.sqrt(n)
        latest = run(fit_mixture(regime, *_pooled(latest.batches), stretches, spread), count)
        count *= 2
        if np.all(latest.errors <= _GOOD_ENOUGH) or count * batch_size(parts) > most_samples:
            return latest
        kept += [one for one in _troubled(latest) if one not in kept][: 2 * (len(kept) < parts / 2)]


def _pooled(batches: Batches) -> tuple[np.ndarray, np.ndarray]:
    z, log_weights = batches.z[:_PILOT], batches.log_weights[:_PILOT]
    return np.concatenate(z), log_weights.ravel() - np.log(_PILOT)


def _scattered(problem: Partitioned, count: int) -> np.ndarray:
    """Stretches of all lengths, all over the series; for one change, from either end."""
    n, i = len(problem.regime.seen), np.arange(count)
    share = (i + 0.5) / max(count, 1)
    length = np.maximum(n * share ** (1.5 if problem.most == 1 else 3), problem.min_size).astype(
        int
    )
    start = ((n - length) * (i % 2 if problem.most == 1 else i * _GOLDEN % 1)).astype(int)
    return np.stack([start, start + length], axis=1)


def _troubled(found: Round) -> list[tuple[int, int]]:
    """The shorter regime beside each of the least certain splits."""
    n, count = len(found.problem.regime.seen), int(found.count_probs.argmax()) + 1
    others = found.places(count).argmax(axis=1).tolist() if found.problem.most > 1 else []
    beside = [
        [one for one in pairwise(sorted({0, *others, split, n})) if split in one]
        for split in np.argsort(-found.split_errors)[:4].tolist()
    ]
    return [min(pair, key=lambda one: one[1] - one[0]) for pair in beside]


def _likely(found: Round, kept: list[tuple[int, int]], parts: int) -> np.ndarray:
    """The stretches that are `kept`, and the regimes of partitions that span the posterior."""
    problem, n = found.problem, len(found.problem.regime.seen)
    chosen = kept + list(map(tuple, _scattered(problem, parts // 3 * (problem.most > 1))))
    counts, held, i = np.cumsum(found.count_probs), {}, 0
    while len(chosen) < parts:
        count = int(np.searchsorted(counts, (0.5 + i * 2**0.5) % 1 * counts[-1])) + 1
        if (kind := (count, _TEMPERATURES[i % len(_TEMPERATURES)])) not in held:
            held[kind] = found.places(*kind).cumsum(axis=1)
        # The same quantile of each change's place keeps them in order.
        splits = np.sum(held[kind] < (0.5 + i * _GOLDEN) % 1, axis=1)
        edges = np.unique([0, *splits, n]).tolist()
        chosen += pairwise(edges)
        i += 1
    return np.array(chosen[:4] + sorted(chosen[4:parts]))  # like parts share their even spread


@program
def _draw_prior(regime: Regime, words: Array) -> Array:
    return jax.vmap(partial(regime.code.draw, regime.y, regime.x))(words)


@program
def _weigh(problem: Partitioned, mixture: Mixture, z: Array) -> tuple[Array, Array, Array]:
    log_prior, terms = problem.regime.weigh(z)
    log_weights = log_prior - mixture.log_density(z, log_prior) - jnp.log(len(z))
    stretches = make_stretches(terms, log_weights, problem.log_prior, problem.min_size)
    backward = stretches.reversed().table(problem.most)[:, ::-1]
    return log_weights, stretches.table(problem.most), backward


@program
def _between(problem: Partitioned, z: Array, log_weights: Array, splits: Array) -> Array:
    return problem.stretches(z, log_weights).between(splits)
