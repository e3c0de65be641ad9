"""Importance sampling of a regime's parameters, in rounds that home in on the likely stretches.

A round fits the proposal to stretches that the last one found likely, and runs independent batches.
Each batch sums over all partitions by itself, so their spread is the Monte Carlo error. Splits here
are packed: they count observations.

Given any parameters that they share, regimes are independent again. So a batch is then run at each
of some nodes, which are weighted draws of those.
"""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcp.bayes.custom.proposal import PRIOR_SHARE, Mixture, batch_size, fit_mixture
from jaxcp.bayes.custom.regime import Regime, improper_prior
from jaxcp.bayes.custom.shared import Node, SharedProposal
from jaxcp.bayes.custom.stretches import FLOOR, Stretches
from jaxcp.bayes.exact.partitions import log_places
from jaxcp.kernels.numerics import AnyArray, pytree, static, sums_before
from jaxcp.runtime import devices, program

# These trade time against the Monte Carlo error, which is measured, and do not bias the evidence.
# The mixture's parts, for one change and for several; and the first two rounds' batches.
_PARTS, _PILOT, BATCHES = (30, 120), 2, 8
# Standard errors that end the run, a fifth of those that are warned of: of the log Bayes factor,
# and of the location in total variation.
_GOOD_ENOUGH = np.array([0.02, 0.006])
# Some stretches come from a tempered posterior, to reach a mode that the last round underrated.
_TEMPERATURES = (1, 1, 4, 1, 16, 1, 1, 64)
# The splits among which the best partition is sought, at a cost of their square.
_MOST_CANDIDATES = 48
# Multiples of the golden ratio, modulo 1, are a low-discrepancy sequence.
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

    @program
    def weigh(self, mixture: Mixture, z: Array) -> tuple[Array, Array, Array]:
        """The log importance weights of a batch of draws, and `Stretches.table` each way."""
        log_prior, terms = self.regime.weigh(z)
        log_prior, own = log_prior - self.regime.shared_prior(z[0]), z[:, ~self.regime.is_shared]
        log_weights = log_prior - mixture.log_density(own, log_prior) - jnp.log(len(z))
        stretches = self._stretches(terms, log_weights)
        backward = stretches.reversed().table(self.most)[:, ::-1]
        return log_weights, stretches.table(self.most), backward

    @program
    def between(self, z: Array, log_weights: Array, splits: Array) -> Array:
        """`Stretches.between`, from weighted draws."""
        return self._stretches(self.regime.weigh(z)[1], log_weights).between(splits)

    @program
    def trace_back(self, z: Array, log_weights: Array, *arguments: Array) -> tuple[Array, Array]:
        """`Stretches.draw`, from weighted draws."""
        return self._stretches(self.regime.weigh(z)[1], log_weights).draw(*arguments)

    def _stretches(self, terms: Array, log_weights: Array) -> Stretches:
        sums = sums_before(jnp.maximum(terms, FLOOR))
        return Stretches(sums, log_weights, self.log_prior, self.min_size)


class Round:
    """What batches of draws `z` say together. Probabilities are given at least one change.

    `z`, `log_weights`, `forward` and `backward` have the `nodes` on a first axis, batch by batch.
    `errors` holds the standard errors of the log Bayes factor, and of the location in total
    variation.
    """

    def __init__(
        self, problem: Partitioned, mixture: Mixture, nodes: list[Node], count: int
    ) -> None:
        self.problem, self.mixture, self.count = problem, mixture, count
        self.z = np.stack([a.z for a in nodes])
        self.of_nodes = np.array([a.log_weight for a in nodes])
        weighed = devices.on_workers(lambda node: problem.weigh(node.mixture, node.z), nodes)
        self.log_weights, self.forward, self.backward = map(np.stack, zip(*weighed, strict=True))
        self.each = each = len(nodes) // count
        logs = (self.log_weights + self.of_nodes[:, None])[: _PILOT * each]
        # Each node gives other parts of the mixture, so that all are there.
        kept = np.arange(len(logs))[:, None] % each == np.arange(logs.shape[1]) % each
        self.pooled = self.z[: len(logs)][kept], logs[kept] + np.log(each / _PILOT)

        logs = [self.log_places(changes + 1) for changes in range(problem.most)]
        top = max(a.max() for a in logs)
        masses = [np.exp(a - top) for a in logs]
        by_count = np.stack([a[:, 0].sum(axis=1) for a in masses], axis=1)
        by_split = np.sum([a.sum(axis=1) for a in masses], axis=0)
        self.by_node = np.c_[
            self.forward[:, 0, -1] + self.of_nodes, top + np.log(by_count + 1e-300)
        ]
        by_count, by_split = (a.reshape(count, each, -1).sum(axis=1) for a in (by_count, by_split))
        total = by_count.sum()
        self.log_unchanged = _log_sum(self.by_node[:, 0].reshape(count, -1), axis=1)
        self.log_bayes_factor = float(top + np.log(total) - _log_sum(self.log_unchanged))
        self.count_probs = by_count.sum(axis=0) / total
        self.location_probs = by_split.sum(axis=0) / total

        # Each estimate is a ratio of sums over batches, whose error follows by the delta method.
        changed = by_count.sum(axis=1) / total
        unchanged = np.exp(self.log_unchanged - _log_sum(self.log_unchanged))
        moved = by_split / total - changed[:, None] * self.location_probs
        self.split_errors = moved.std(axis=0, ddof=1) * count**0.5
        variation = self.split_errors.sum() / (2 * self.location_probs.sum())
        self.errors = np.array([np.std(changed - unchanged, ddof=1) * count**0.5, variation])

    def log_places(self, count: int) -> np.ndarray:
        """(nodes, count, splits): ln p(y, so many changes, and each of them at each split)."""
        prior = self.problem.log_prior + self.problem.log_counts[count - 1]
        return log_places(self.forward, self.backward, count) + prior + self.of_nodes[:, None, None]

    def nodes_for(self, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A node for each draw of a partition with so many changes, among the first batches'."""
        if self.each == 1:
            return np.arange(len(counts)) // (len(counts) // BATCHES)
        logs = self.by_node[: BATCHES * self.each].T[counts]
        return np.argmax(logs + rng.gumbel(size=logs.shape), axis=1)

    def places(self, count: int, temperature: float = 1.0) -> np.ndarray:
        """Given so many changes, the probability of each at each split."""
        logs = _log_sum(self.log_places(count), axis=0) / temperature
        return np.exp(logs - _log_sum(logs, axis=1, keepdims=True))

    def best(self, count: int) -> np.ndarray:
        """The most probable partition with so many changes, among each one's likeliest splits."""
        places, problem = self.places(count), self.problem
        if problem.most == 1:
            return places.argmax(axis=1)
        nearness = (places / places.max(axis=1, keepdims=True)).max(axis=0)
        chosen = np.sort(np.argsort(-nearness)[: max(_MOST_CANDIDATES, 4 * problem.most)])
        edges = np.r_[0, chosen, len(nearness) - 1]
        node = self.by_node[:, count].argmax()
        draws = self.pooled if self.each == 1 else (self.z[node], self.log_weights[node])
        evidence = problem.between(*draws, edges)
        evidence = np.where(edges - edges[:, None] >= problem.min_size, evidence, -np.inf)
        scores, paths = evidence[0], np.zeros((len(edges), 0), int)
        for _ in range(count):  # Viterbi's recursion
            extended = (scores + problem.log_prior[edges])[:, None] + evidence
            last = extended.argmax(axis=0)
            scores, paths = extended.max(axis=0), np.c_[paths[last], last]
        return edges[paths[-1]]


def draw_prior(problem: Partitioned, rng: np.random.Generator) -> np.ndarray:
    """Parameters from the regime's prior, as many as a pilot round has."""
    count = _PILOT * batch_size(_PARTS[problem.most > 1])
    z = problem.regime.draw_prior(rng.integers(2**32, size=(count, 2), dtype=np.uint32))
    if np.isnan(z).any() or np.isinf(z).all(axis=0).any():
        raise improper_prior("a prior in regime, whose draws are not finite,")
    return np.nan_to_num(z, posinf=700, neginf=-700)  # a draw can round to the end of its support


def sample(
    problem: Partitioned, from_prior: np.ndarray, rng: np.random.Generator, most_samples: int
) -> Round:
    """The first round whose errors are small, or else the last that `most_samples` allows."""
    regime, parts, n = problem.regime, _PARTS[problem.most > 1], len(problem.regime.seen)
    share = round(batch_size(parts) * PRIOR_SHARE)
    spare = list(from_prior.reshape(-1, share, from_prior.shape[1]))

    common = SharedProposal(regime)

    def run(mixture: Mixture, count: int) -> Round:
        if regime.shared:
            found = Round(problem, mixture, common.nodes(mixture, count, share, rng), count)
            common.learn(found.z[:, 0], found.by_node)
            return found
        while len(spare) < count:
            spare.extend(draw_prior(problem, rng).reshape(-1, share, from_prior.shape[1]))
        nodes = [Node(mixture, mixture.draw(rng, spare.pop()), 0.0) for _ in range(count)]
        return Round(problem, mixture, nodes, count)

    # Half the range from 16% to 84% is a standard deviation that heavy tails do not inflate.
    spread = np.diag(np.subtract(*np.quantile(from_prior, [0.84, 0.16], axis=0)) / 2 + 1e-6)
    stretches = np.concatenate([[[0, n]] * 4, _spread_stretches(problem, parts - 4)])
    latest = run(fit_mixture(regime, from_prior, 0 * from_prior[:, 0], stretches, spread), _PILOT)
    count, least = BATCHES, int(problem.min_size)
    # No change is half of the Bayes factor, so the whole series always gets four parts.
    kept = [(0, n)] * 4 + [(0, least), (n - least, n)]
    while True:
        if latest.log_unchanged.max() < FLOOR:
            raise ValueError(
                "regime gives y a likelihood of zero, or next to it, for all the parameters that "
                "were tried; check its distribution, and that its priors suit the units of y"
            )
        stretches = _likely_stretches(latest, kept, parts)
        spread = latest.mixture.roots[0] * np.sqrt(n)
        mixture = fit_mixture(regime, *latest.pooled, stretches, spread)
        if not common.settled:  # its nodes were in the wrong place, which more will not mend
            latest = run(mixture, _PILOT)
            continue
        latest = run(mixture, count)
        count *= 2
        if np.all(latest.errors <= _GOOD_ENOUGH) or count * batch_size(parts) > most_samples:
            return latest
        if len(kept) < parts / 2:
            kept += [one for one in _uncertain_stretches(latest) if one not in kept][:2]


def _spread_stretches(problem: Partitioned, count: int) -> np.ndarray:
    """Stretches of all lengths, all over the series; for one change, from either end."""
    n, i = len(problem.regime.seen), np.arange(count)
    share = (i + 0.5) / max(count, 1)
    power = 1.5 if problem.most == 1 else 3  # short stretches differ most, so there are more
    length = np.maximum(n * share**power, problem.min_size).astype(int)
    start = ((n - length) * (i % 2 if problem.most == 1 else i * _GOLDEN % 1)).astype(int)
    return np.stack([start, start + length], axis=1)


def _uncertain_stretches(found: Round) -> list[tuple[int, int]]:
    """The shorter regime beside each of the least certain splits."""
    n, count = len(found.problem.regime.seen), int(found.count_probs.argmax()) + 1
    others = found.places(count).argmax(axis=1).tolist() if found.problem.most > 1 else []
    beside = [
        [one for one in pairwise(sorted({0, *others, split, n})) if split in one]
        for split in np.argsort(-found.split_errors)[:4].tolist()
    ]
    return [min(pair, key=lambda one: one[1] - one[0]) for pair in beside]


def _likely_stretches(found: Round, kept: list[tuple[int, int]], parts: int) -> np.ndarray:
    """The stretches that are `kept`, and the regimes of partitions that span the posterior."""
    problem, n = found.problem, len(found.problem.regime.seen)
    chosen = kept + list(map(tuple, _spread_stretches(problem, parts // 3 * (problem.most > 1))))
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
    # Sorted, similar parts take consecutive Sobol points, which are uniform as a set.
    return np.array(chosen[:4] + sorted(chosen[4:parts]))
