"""Several changes in regimes that join, or share terms or slow noise, by a chain over their places.

Each change has the prior of a single one, with a width of its own. Given the others, the exact
evidence of one more is known at every split, with the coefficients, σ and noise summed out. That is
its full conditional, so a chain redraws one change at a time from anywhere in the series.

There are chains for each count, which spares them jumps between counts. Let R be a partition's odds
of one more change. Its mean under m changes is the ratio of the evidence for m + 1 to that for m,
and chains with m + 1 changes give further draws of R, tilted by R. Bennett's estimator uses both.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array

from jaxcp.bayes.exact.conditional import CoupledModel, errors_given, make_coupled_model
from jaxcp.bayes.exact.partitions import log_partition_weights
from jaxcp.bayes.exact.tabulated import tabulated
from jaxcp.bayes.grid_posterior import GridPosterior, from_packed
from jaxcp.bayes.prior import log_count_weights
from jaxcp.bayes.request import Request
from jaxcp.kernels.numerics import Timeline
from jaxcp.kernels.search.insertion import UNUSED, Insertion
from jaxcp.noise.weighing import by_kind
from jaxcp.resampling.seeds import as_key, make_seed
from jaxcp.results.posterior import from_log_odds
from jaxcp.runtime import devices, paced, program
from jaxcp.warnings import SamplingWarning, warn

_MOST_STEPS, _FIRST_CELLS = 64, 2**18  # which size only the time slices
_DEARER = 4  # a step under the default noise costs about so many, so there are as many times fewer
_FOR_THE_NOISE = 32  # partitions of each count; the noise depends little on which they are
# Judgements, in log probability, that trade time against error. A count is run in full if a short
# run leaves it within the first of the best, or 1 in 8,000. After its warm-up, a chain that is the
# second below the best, or 1 in 3,000, is in a minor mode and restarts from the best.
_IN_CONTENTION, _STRANDED = 9.0, 8.0
# A judgement: twice this Monte Carlo error changes the first decimal of a count's probability.
_MOST_ERROR = 0.05
_log_sum = np.logaddexp.reduce


class Visits(NamedTuple):
    """A row for each step of a chain.

    `splits` and `widths` are its state. `tilted` is ln R with the redrawn change left out, and
    `untilted` is ln R for the state itself. Moving that change to its likeliest place gives the
    partition `best`, whose log density is `height`. `places` is the change's full conditional,
    summed over the steps, in a row for each rank that it may have among the changes.
    """

    splits: Any
    widths: Any
    tilted: Any
    untilted: Any
    height: Any
    best: Any
    places: Any = None

    @property
    def state(self) -> tuple[np.ndarray, np.ndarray]:
        """That after the last step."""
        return self.splits[-1], self.widths[-1]


def _joined(parts: Sequence[Visits]) -> Visits:
    *by_step, places = zip(*parts, strict=True)
    return Visits._make([*map(np.concatenate, by_step), np.sum(places, axis=0)])


@program
def _advance(model: CoupledModel, state: Any, seed: Array, count: Array, steps: Array) -> Visits:
    """Redraw the first `count` slots in turn, for `steps` (first, number, and if `untilted`)."""
    n, room = len(model.data.y), len(state[0])

    def step(carried: Any, i: Array) -> tuple[Any, Visits]:
        (splits, widths), places = carried
        slot = (steps[0] + i) % count
        others = splits.at[slot].set(UNUSED)
        pair = jnp.stack([others, splits])
        (without, whole), (table, more) = Timeline(1 + steps[2], 2).scan(
            lambda _, j: (None, model.one_more(pair[j], widths)), None
        )
        total, by_split = logsumexp(table), logsumexp(table, axis=0)
        key = jax.random.fold_in(as_key(seed), steps[0] + i)
        width, split = jnp.divmod(jax.random.categorical(key, table.ravel()), n)
        rank = jnp.sum(others[:, None] < jnp.arange(n)[None], axis=0)
        places += (rank[None] == jnp.arange(room)[:, None]) * jnp.exp(by_split - total)[None]
        state = others.at[slot].set(split), widths.at[slot].set(width)
        tilted, untilted = total - without, logsumexp(more) - whole
        best = others.at[slot].set(by_split.argmax())
        return (state, places), Visits(*state, tilted, untilted, by_split.max(), best)

    (_, places), visits = Timeline(steps[1], _MOST_STEPS).run(step, (state, jnp.zeros((room, n))))
    return visits._replace(places=places)


def _run(
    model: CoupledModel, count: int, steps: int, untilted: bool, start: tuple[Any, np.ndarray]
) -> Visits:
    (state, seed), parts, cells = start, [], len(model.data.y) * len(model.log_weights)
    for part in paced(range(steps), _FIRST_CELLS // cells, _MOST_STEPS):
        *by_step, places = _advance(
            model, state, seed, count, np.array([part.start, len(part), untilted])
        )
        parts.append(Visits._make([*(a[: len(part)] for a in by_step), places]))
        state = parts[-1].state
    return _joined(parts)


def solve_coupled(request: Request) -> GridPosterior:
    """The posterior of the number of changes and of their places."""
    model = tabulated(make_coupled_model(request), most := request.max_changes)
    totals = log_partition_weights(model.data.rows.log_prior, request.prepared.min_size, most)
    log_weights = log_count_weights(request.prior, totals)[totals > -np.inf]

    def run(count: int, steps: int, states: list[Any], stage: int) -> list[Visits]:
        first = (3 * count + stage) * len(states)
        starts = [(state, make_seed(request.key, first + i)) for i, state in enumerate(states)]
        untilted = stage > 0 and count < len(log_weights)  # which only the next count needs
        return list(devices.on_workers(partial(_run, model, count, steps, untilted), starts))

    series, chains = model.series, []
    states = [(np.full(most, UNUSED), np.zeros(most, int))] * request.chains
    for count in range(1, len(log_weights) + 1):
        starts = [_with_one_more(series, a, count, spaced=i % 2 == 1) for i, a in enumerate(states)]
        # A step is a draw from a full conditional, so it needs less warm-up than one of NUTS. The
        # short run has only to rank the counts.
        warm = run(count, max(request.warmup // 8, 3 * count), starts, 0)
        heights = np.array([chain.height[-count:].max() for chain in warm])
        stranded = heights < heights.max() - _STRANDED
        states = [warm[heights.argmax() if lost else i].state for i, lost in enumerate(stranded)]
        chains.append(run(count, max(request.draws // 25, count), states, 1))
    rough = _log_factors([_joined(own) for own in chains]) + log_weights
    steps = max(request.draws // _DEARER, most) if request.weighs_noises else request.draws
    for i in np.flatnonzero(rough > rough.max() - _IN_CONTENTION).tolist():
        chains[i] = run(i + 1, steps, [chain.state for chain in chains[i]], 2)
    found = _summarise(request, chains, log_weights)
    return replace(found, noise=_kinds(request, model, found)) if request.weighs_noises else found


def _kinds(request: Request, model: CoupledModel, found: GridPosterior) -> np.ndarray:
    """The probability of each kind of noise, over no change and some of each count's partitions."""
    changed = from_log_odds(found.log_bayes_factor + np.log(request.prior.odds))
    none = np.full((1, request.max_changes), UNUSED), np.zeros((1, request.max_changes), int)
    states, total = [none, *(visits[:2] for visits in found.partitions)], 0
    for share, state in zip([1 - changed, *changed * found.count_probs], states, strict=False):
        rows = np.linspace(0, len(state[0]) - 1, _FOR_THE_NOISE).astype(int)
        total += share * errors_given(model, *(a[rows] for a in state)).mean(axis=0)
    return by_kind(np.asarray(total))


def _with_one_more(series: Insertion, state: Any, count: int, spaced: bool) -> Any:
    """A start for `count` changes: the splits of `state` and one more, or evenly `spaced` ones."""
    splits = state[0].copy()
    if not spaced and series.allowed(splits).any():
        splits[count - 1] = series.profile(splits).argmin()
    else:
        splits[:count] = series.spaced(count)
    return splits, state[1]


def _log_factors(by_count: Sequence[Visits]) -> np.ndarray:
    """For 1, 2, ... changes, ln Σ (location weights × evidence), less that of no change."""
    later = (_bennett(fewer.untilted, more.tilted) for fewer, more in pairwise(by_count))
    ratios = [by_count[0].tilted[0], *later]
    return np.cumsum(ratios - np.log(np.arange(len(ratios)) + 1.0))


def _bennett(untilted: np.ndarray, tilted: np.ndarray) -> float:
    """ln E[R], from draws of ln R and draws from its distribution tilted by R."""
    from scipy.optimize import brentq

    def excess(log_ratio: float) -> float:
        shift = log_ratio + np.log(len(untilted) / len(tilted))
        above, below = -np.logaddexp(0, shift - untilted), -np.logaddexp(0, tilted - shift)
        return _log_sum(above) - _log_sum(below)

    finite = untilted[untilted > -np.inf]  # a crowded partition has no room for one more
    if not len(finite):
        return float(tilted.min() - np.log(len(untilted)))
    both = np.r_[finite, tilted]
    return brentq(excess, both.min() - 50, both.max() + 50)


def _summarise(request: Request, chains: list[list[Visits]], log_weights: Any) -> GridPosterior:
    """Pool the chains of each count. Their spread is the Monte Carlo error."""

    def weighed(by_count: Sequence[Visits]) -> tuple[float, np.ndarray]:
        logs = _log_factors(by_count) + log_weights
        unfit = request.max_changes - len(logs)
        return float(_log_sum(logs)), np.pad(np.exp(logs - _log_sum(logs)), (0, unfit))

    visits, errors = [_joined(own) for own in chains], [0.0, 0.0]
    log_factor, count_probs = weighed(visits)
    places = [own.places[:count] for count, own in enumerate(visits, 1)]
    places = [a / a.sum(axis=1, keepdims=True) for a in places]
    likeliest = int(count_probs.argmax())
    if request.chains > 1:
        factors, counts = zip(*map(weighed, zip(*chains, strict=True)), strict=True)
        changed = from_log_odds(np.array(factors) + np.log(request.prior.odds))
        errors = (np.std([changed, factors], axis=1, ddof=1) / np.sqrt(request.chains)).tolist()
        apart = np.std(counts, axis=0, ddof=1).max() / np.sqrt(request.chains)
        if apart * changed.mean() > _MOST_ERROR:
            warn(
                "the chains disagree on the number of changes, whose probabilities have a Monte "
                f"Carlo error of {apart:.2f}; raise n_warmup and n_draws",
                SamplingWarning,
            )
    return from_packed(
        request.prepared.design.observed,
        location_probs=count_probs[: len(places)] @ [a.sum(axis=0) for a in places],
        best=np.sort(visits[likeliest].best[visits[likeliest].height.argmax()])[: likeliest + 1],
        places=places[likeliest],
        log_bayes_factor=log_factor,
        count_probs=count_probs,
        partitions=visits,
        prob_change_se=errors[0],
        log_factor_se=errors[1],
    )
