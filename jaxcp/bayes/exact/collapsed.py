"""Several changes in regimes that join or share terms, by a chain over their places alone.

Each change has the prior of a single one, with a width of its own. Given the others, the exact
evidence of one more is known at every split, with the coefficients, σ and φ integrated out. That is
its full conditional, so a chain redraws one change at a time from anywhere in the series.

There are chains for each count, which spares them jumps between counts. Let R be a partition's odds
of one more change. Its mean under m changes is the ratio of the evidence for m + 1 to that for m,
and chains with m + 1 changes give further draws of R, tilted by R. Bennett's estimator uses both.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcp.bayes.exact.grid import request_nodes
from jaxcp.bayes.exact.partitions import log_partition_weights
from jaxcp.bayes.grid_posterior import GridPosterior, on_grid
from jaxcp.bayes.packed import PackedRows, PackedSeries, insertion_of
from jaxcp.bayes.prior import LOG_SHARES, effect_variances, log_count_weights
from jaxcp.bayes.request import Request
from jaxcp.kernels.numerics.design import AnyArray
from jaxcp.kernels.numerics.logarithm import log
from jaxcp.kernels.numerics.loops import Timeline
from jaxcp.kernels.numerics.pytree import pytree
from jaxcp.kernels.search.insertion import UNUSED, Fit, Insertion
from jaxcp.resampling.seeds import as_key, make_seed
from jaxcp.results.posterior import from_log_odds
from jaxcp.runtime import devices
from jaxcp.runtime.programs import program
from jaxcp.runtime.threads import paced
from jaxcp.warnings import SamplingWarning, warn

_MOST_STEPS = 64
# A count is run in full if a short run leaves it this near the best, in log probability.
_IN_CONTENTION = 9.0
# After its warm-up, a chain this far below the best in log density restarts from the best.
_STRANDED = 8.0
_MOST_ERROR = 0.05
_log_sum = np.logaddexp.reduce


@pytree
class CoupledModel:
    """The data, and the nodes of φ with their log prior probabilities."""

    data: PackedSeries
    min_size: AnyArray
    effect_size: AnyArray
    phi: AnyArray
    log_weights: AnyArray

    @property
    def series(self) -> Insertion:
        """The no-change residuals, which have the same evidence as y."""
        return insertion_of(self.data.rows, self.data.residuals, self.min_size)

    @property
    def variances(self) -> Float[Array, " widths"]:
        """The prior variance of a change's coefficients."""
        return effect_variances(self.effect_size, self.data.rows.to_effects.shape[1])

    def fit(self, splits: Array, widths: Array, phi: Array) -> tuple[Fit, Array]:
        """The fit of a partition at φ, and its log evidence but for the sum of squares."""
        rows: PackedRows = self.data.rows
        variances, whitener = self.variances[widths], rows.whitener(phi)
        fit = self.series.fit(splits, 1 / variances, whitener)
        log_det = fit.log_det + rows.to_effects.shape[1] * jnp.log(variances).sum()
        return fit, whitener.log_scale.sum() - log_det / 2

    @property
    def freedom(self) -> Array:
        """The observations, less the coefficients with flat priors."""
        return self.data.rows.count - self.data.rows.to_basis.shape[1]

    def one_more(self, splits: Array, widths: Array) -> tuple[Array, Float[Array, "widths n"]]:
        """The log density of a partition, and with one more change of each width and split."""
        rows, variances = self.data.rows, self.variances

        def at(node: tuple[Array, Array]) -> tuple[Array, Array]:
            fit, rest = self.fit(splits, widths, node[0])
            squares, log_det = self.series.left(fit, 1 / variances, rows.whitener(node[0]))
            given = rest + node[1] - self.freedom / 2 * jnp.log(fit.squares)
            return given, rest + node[1] - (log_det + self.freedom * log(squares)) / 2

        given, table = (logsumexp(a, axis=0) for a in lax.map(at, (self.phi, self.log_weights)))
        shares, used = jnp.asarray(LOG_SHARES), splits < UNUSED
        prior = jnp.where(
            used, rows.log_prior[jnp.where(used, splits, 0)] + shares[widths], 0
        ).sum()
        own = shares - rows.to_effects.shape[1] / 2 * jnp.log(variances)
        table += prior + own[:, None] + rows.log_prior[None]
        return given + prior, jnp.where(self.series.allowed(splits)[None], table, -jnp.inf)


class Visits(NamedTuple):
    """A row for each step of a chain.

    `splits` and `widths` are its state. `tilted` is ln R with the redrawn change left out, and
    `plain` is ln R for the state itself. `top` is the log density with that change at its likeliest
    place, which gives the partition `best`.
    """

    splits: Any
    widths: Any
    tilted: Any
    plain: Any
    top: Any
    best: Any


@program
def _advance(
    model: CoupledModel, state: tuple[Array, Array], words: Array, count: Array, steps: Array
) -> tuple[Float[Array, "room n"], Visits]:
    """Redraw the first `count` slots in turn, for `steps` (first, number).

    Also returns the sum of their conditionals, by the place of the change among the others.
    """
    n, room = len(model.data.y), len(state[0])

    def step(carried: Any, i: Array) -> tuple[Any, Visits]:
        (splits, widths), places = carried
        slot = (steps[0] + i) % count
        others = splits.at[slot].set(UNUSED)
        (without, whole), (table, more) = lax.map(
            lambda a: model.one_more(a, widths), jnp.stack([others, splits])
        )
        total, by_split = logsumexp(table), logsumexp(table, axis=0)
        key = jax.random.fold_in(as_key(words), steps[0] + i)
        width, split = jnp.divmod(jax.random.categorical(key, table.ravel()), n)
        rank = jnp.sum(others[:, None] < jnp.arange(n)[None], axis=0)
        places += (rank[None] == jnp.arange(room)[:, None]) * jnp.exp(by_split - total)[None]
        state = others.at[slot].set(split), widths.at[slot].set(width)
        odds = total - without, logsumexp(more) - whole
        return (state, places), Visits(
            *state, *odds, by_split.max(), others.at[slot].set(by_split.argmax())
        )

    (_, places), visits = Timeline(steps[1], _MOST_STEPS).run(step, (state, jnp.zeros((room, n))))
    return places, visits


class _Walk(NamedTuple):
    places: np.ndarray
    visits: Visits

    @property
    def state(self) -> tuple[np.ndarray, np.ndarray]:
        return self.visits.splits[-1], self.visits.widths[-1]


def _run(model: CoupledModel, count: int, steps: int, start: tuple[Any, np.ndarray]) -> _Walk:
    (state, words), places, parts = start, [], []
    for part in paced(range(steps), 1, _MOST_STEPS):
        found, visits = _advance(model, state, words, count, np.array([part.start, len(part)]))
        parts.append(Visits(*(a[: len(part)] for a in visits)))
        state = parts[-1].splits[-1], parts[-1].widths[-1]
        places.append(found)
    return _Walk(np.sum(places, axis=0), Visits(*map(np.concatenate, zip(*parts, strict=True))))


def make_coupled_model(request: Request) -> CoupledModel:
    """The model of a request."""
    numbers = np.int64(request.prepared.min_size), np.float64(request.prior.effect_size)
    return CoupledModel(request.packed(), *numbers, *request_nodes(request))


def solve_coupled(request: Request) -> GridPosterior:
    """The posterior of the number of changes and of their places."""
    model, most = make_coupled_model(request), request.max_changes
    totals = log_partition_weights(model.data.rows.log_prior, request.prepared.min_size, most)
    log_weights = log_count_weights(request.prior, totals)[totals > -np.inf]

    def run(count: int, steps: int, states: list[Any], stage: int) -> list[_Walk]:
        seeds = (
            make_seed(request.key, (3 * count + stage) * len(states) + i)
            for i in range(len(states))
        )
        return list(
            devices.on_workers(
                partial(_run, model, count, steps), list(zip(states, seeds, strict=True))
            )
        )

    series = model.series
    chains: list[list[_Walk]] = []
    states = [(np.full(most, UNUSED), np.zeros(most, int))] * request.chains
    for count in range(1, len(log_weights) + 1):
        starts = [
            _with_one_more(series, state, count, spaced=i % 2 == 1)
            for i, state in enumerate(states)
        ]
        warm = run(count, max(request.warmup // 8, 3 * count), starts, 0)
        heights = np.array([chain.visits.top[-count:].max() for chain in warm])
        stranded = heights < heights.max() - _STRANDED
        states = [warm[heights.argmax() if lost else i].state for i, lost in enumerate(stranded)]
        chains.append(run(count, max(request.draws // 25, count), states, 1))
    rough = _log_factors(chains) + log_weights
    wanted = rough > rough.max() - _IN_CONTENTION
    for i in np.flatnonzero(wanted):
        steps = request.draws
        chains[i] = run(int(i) + 1, steps, [chain.state for chain in chains[i]], 2)
    return _summarise(request, chains, log_weights)


def _with_one_more(series: Insertion, state: Any, count: int, spaced: bool) -> Any:
    """A start for `count` changes: the splits of `state` and one more, or evenly `spaced` ones."""
    splits = state[0].copy()
    if not spaced and series.allowed(splits).any():
        splits[count - 1] = series.profile(splits).argmin()
    else:
        splits[:count] = series.spaced(count)
    return splits, state[1]


def _log_factors(chains: list[list[_Walk]]) -> np.ndarray:
    """For 1, 2, ... changes, ln Σ (location weights × evidence), less that of no change."""
    tilted, plain = (
        [np.concatenate([getattr(chain.visits, name) for chain in own]) for own in chains]
        for name in ("tilted", "plain")
    )
    ratios = [tilted[0][0], *(_bennett(*pair) for pair in zip(plain, tilted[1:], strict=False))]
    return np.cumsum(ratios - np.log(np.arange(len(ratios)) + 1.0))


def _bennett(plain: np.ndarray, tilted: np.ndarray) -> float:
    """ln E[R], from draws of ln R and draws from its distribution tilted by R."""
    from scipy.optimize import brentq

    def excess(log_ratio: float) -> float:
        shift = log_ratio + np.log(len(plain) / len(tilted))
        return _log_sum(-np.logaddexp(0, shift - plain)) - _log_sum(
            -np.logaddexp(0, tilted - shift)
        )

    finite = plain[plain > -np.inf]  # a crowded partition has no room for one more
    if not len(finite):
        return float(tilted.min() - np.log(len(plain)))
    both = np.r_[finite, tilted]
    return brentq(excess, both.min() - 50, both.max() + 50)


def _summarise(
    request: Request, chains: list[list[_Walk]], log_weights: np.ndarray
) -> GridPosterior:
    seen, most = request.prepared.design.observed, request.max_changes

    def weighed(chains: list[list[_Walk]]) -> tuple[float, np.ndarray]:
        logs = _log_factors(chains) + log_weights
        return float(_log_sum(logs)), np.pad(np.exp(logs - _log_sum(logs)), (0, most - len(logs)))

    log_factor, count_probs = weighed(chains)
    places = [sum(chain.places for chain in own)[: i + 1] for i, own in enumerate(chains)]  # type: ignore[index]
    places = [on_grid(a / a.sum(axis=1, keepdims=True), seen) for a in places]
    probs = sum(share * own.sum(axis=0) for share, own in zip(count_probs, places, strict=False))
    likeliest = int(count_probs.argmax())
    visits = [
        Visits(*map(np.concatenate, zip(*(c.visits for c in own), strict=True))) for own in chains
    ]
    best = np.sort(visits[likeliest].best[visits[likeliest].top.argmax()])[: likeliest + 1]
    errors = [0.0, 0.0]
    if request.chains > 1:
        factors, counts = zip(
            *(weighed([[own[i]] for own in chains]) for i in range(request.chains)), strict=True
        )
        changed = from_log_odds(np.array(factors) + np.log(request.prior.odds))
        errors = (np.std([changed, factors], axis=1, ddof=1) / np.sqrt(request.chains)).tolist()
        apart = np.std(counts, axis=0, ddof=1).max() / np.sqrt(request.chains)
        if apart * changed.mean() > _MOST_ERROR:
            warn(
                "the chains disagree on the number of changes, whose probabilities have a Monte "
                f"Carlo error of {apart:.2f}; raise n_warmup and n_draws",
                SamplingWarning,
            )
    grid_best = tuple((np.flatnonzero(seen)[best - 1] + 1).tolist())
    found = log_factor, count_probs, np.minimum(probs, 1), grid_best, places[likeliest], visits
    return GridPosterior(*found, prob_change_se=errors[0], log_factor_se=errors[1])
