"""The posterior of one change by importance sampling, which needs no chain and no gradient.

Each block of splits has its Laplace approximation from the `Warp`. A pilot sample corrects that to
the block's own mean and covariance, and further batches then go to the blocks in proportion to
their probability. The proposal is Student's t, whose tails are heavier than a posterior's.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcp.bayes.grid_posterior import GridPosterior, Parameters, on_grid, one_change
from jaxcp.bayes.likelihood import Density
from jaxcp.bayes.request import Request
from jaxcp.bayes.sampled.model import make_change_model, sampled_length
from jaxcp.bayes.sampled.warp import Warp, fit_warp
from jaxcp.kernels.search.insertion import UNUSED
from jaxcp.results.posterior import from_log_odds
from jaxcp.runtime import devices, program
from jaxcp.warnings import SamplingWarning, warn

# These trade time against the Monte Carlo error, which is measured, and do not bias the evidence.
_BATCH, _AT_ONCE, _LEAST_FREEDOM, _MOST_PILOTS, _MOST_BATCHES = 512, 32, 5, 4, 128
# The effective number of draws, with a change and without, that ends the run and that is trusted.
# They give standard errors of about 0.03 and 0.1 in the log Bayes factor.
_ENOUGH, _TRUSTED = 1200, 200
_log_sum = np.logaddexp.reduce


class _Batch(NamedTuple):
    """Weighted draws from one block. `by_split` has their log total at each split."""

    coordinates: np.ndarray
    log_weights: np.ndarray
    splits: np.ndarray
    by_split: np.ndarray


def solve_by_importance(request: Request) -> GridPosterior:
    """Sample the parameters with no change, and with one in each block of splits."""
    model = make_change_model(request, sampled_length(request))
    density, rng = model.density, np.random.default_rng(request.key)
    warp = fit_warp(density, model.warp)
    blocks = range(warp.block.max() + 1)

    def run(wanted: list[int]) -> list[_Batch]:
        jobs = zip(wanted, rng.spawn(len(wanted)), strict=True)
        return list(devices.on_workers(partial(_draw, density, warp), list(jobs)))  # type: ignore[arg-type]

    masses, unsettled = np.zeros(len(blocks)), list(blocks)
    for _ in range(_MOST_PILOTS):
        pilots = dict(zip(unsettled, run(unsettled), strict=True))
        masses[unsettled] = [_log_sum(a.log_weights) for a in pilots.values()]
        warp = _matched(warp, pilots)
        shares = np.r_[1, np.exp(masses[1:] - _log_sum(masses[1:]))]
        unsettled = [
            b
            for b, a in pilots.items()
            if shares[b] > 0.01 and _effective(a.log_weights) < _BATCH / 8
        ]

    batches: list[list[_Batch]] = [[] for _ in blocks]
    counts = np.array([4, 4])  # of batches with no change, and with one
    while True:
        wanted = np.ceil(shares * np.where(np.array(blocks) > 0, counts[1], counts[0]) + 1e-9)
        more = np.repeat(blocks, np.maximum(wanted - [*map(len, batches)], 0).astype(int)).tolist()
        for block, batch in zip(more, run(more), strict=True):
            batches[block].append(batch)
        logs = [
            np.concatenate([a.log_weights for a in own]) - math.log(len(own)) for own in batches
        ]
        sizes = np.array([_effective(logs[0]), _effective(np.concatenate(logs[1:]))])
        if not (short := (sizes < _ENOUGH) & (counts < _MOST_BATCHES)).any():
            break
        counts *= 1 + short
    if not sizes.min() >= _TRUSTED:
        warn(
            f"importance sampling has an effective sample size of only {sizes.min():.0f}, so the "
            "posterior is imprecise; use method='nuts', or let fewer terms change",
            SamplingWarning,
        )

    by_split = _log_sum([a.by_split - math.log(len(own)) for own in batches for a in own])
    error = math.sqrt(_relative_variance(logs[:1]) + _relative_variance(logs[1:]))
    changed = from_log_odds(_log_sum(by_split[1:]) - by_split[0] + model.log_odds)
    weights = np.concatenate([logs[0], *(a + model.log_odds for a in logs[1:])])
    kept = _resampled(weights, request.chains * request.draws, rng)
    coordinates, splits = (
        np.concatenate([a[i] for own in batches for a in own])[kept] for i in (0, 2)
    )
    draws = _unpack(density, coordinates, splits), np.where(splits > 0, splits, UNUSED)[:, None]
    return one_change(
        on_grid(by_split - by_split[0], request.prepared.design.observed, fill=-np.inf),
        prob_change_se=changed * (1 - changed) * error,
        draws=jax.tree.map(lambda a: a.reshape(request.chains, request.draws, *a.shape[1:]), draws),
        diagnostics={
            "log_bayes_factor_se": error,
            "ess": float(sizes.min()),
            "samples": len(weights),
        },
    )


def _draw(density: Density, warp: Warp, job: tuple[int, np.random.Generator]) -> _Batch:
    (block, rng), size = job, density.size
    freedom = max(_LEAST_FREEDOM, size)  # in many dimensions, very heavy tails would be wasted
    t = rng.normal(size=(_BATCH, size)) * np.sqrt(freedom / rng.chisquare(freedom, (_BATCH, 1)))
    power = (freedom + size) / 2
    constant = (
        math.lgamma(power) - math.lgamma(freedom / 2) - size / 2 * math.log(freedom * math.pi)
    )
    log_proposal = constant - power * np.log1p(np.sum(t**2, axis=1) / freedom)
    log_proposal += math.log(_BATCH) - np.log(np.diag(warp.root[block])).sum()
    coordinates = warp.centre[block] + t @ warp.root[block].T
    given = warp.block == block, warp.member[block], coordinates, log_proposal, rng.random(_BATCH)
    return _Batch(coordinates, *_weigh(density, *given))


@program
def _weigh(
    density: Density,
    inside: Array,
    member: Array,
    coordinates: Array,
    log_proposal: Array,
    uniform: Array,
) -> tuple[Float[Array, " j"], Array, Float[Array, " n"]]:
    """Each draw's log weight over the splits `inside` a block, one of those, and their totals."""
    log_prior = jnp.where(inside, density.data.rows.log_prior.at[0].set(0), -jnp.inf)

    def some(by_split: Array, given: Any) -> tuple[Array, Any]:
        logs = jax.vmap(density.log_joint, (0, None))(given[0], member) - given[1][:, None]
        logs = jnp.where(logs < jnp.inf, logs + log_prior[None], -jnp.inf)  # a far draw may be NaN
        total = logsumexp(logs, axis=1)
        held = jnp.cumsum(jnp.exp(logs - total[:, None]), axis=1)
        split = jnp.argmax(held > given[2][:, None] * held[:, -1:], axis=1)
        return jnp.logaddexp(by_split, logsumexp(logs, axis=0)), (total, split)

    parts = jax.tree.map(
        lambda a: a.reshape(-1, _AT_ONCE, *a.shape[1:]), (coordinates, log_proposal, uniform)
    )
    by_split, (total, split) = lax.scan(some, jnp.full_like(log_prior, -jnp.inf), parts)
    return total.ravel(), split.ravel(), by_split


@partial(program, effort=0)
def _unpack(density: Density, coordinates: Array, splits: Array) -> Parameters:
    return jax.vmap(density.unpack)(coordinates, splits)[0]


def _effective(log_weights: np.ndarray) -> float:
    return float(np.exp(2 * _log_sum(log_weights) - _log_sum(2 * log_weights)))


def _relative_variance(strata: list[np.ndarray]) -> float:
    """That of a sum of weights, which were drawn in fixed numbers from each stratum."""
    total = _log_sum(np.concatenate(strata))
    return float(sum(len(a) * np.var(np.exp(a - total)) for a in strata))


def _matched(warp: Warp, pilots: dict[int, _Batch]) -> Warp:
    """Each block moved towards its pilot's weighted moments, as far as that has draws to tell."""
    centres, roots = warp.centre.copy(), warp.root.copy()
    for block, (coordinates, logs, *_) in pilots.items():
        weights, size = np.exp(logs - _log_sum(logs)), _effective(logs)
        trust, mean = size / (size + 2 * coordinates.shape[1]), weights @ coordinates
        spread = (coordinates - mean).T * weights @ (coordinates - mean)
        centres[block] += trust * (mean - centres[block])
        roots[block] = np.linalg.cholesky(
            trust * spread + (1 - trust) * roots[block] @ roots[block].T
        )
    return replace(warp, centre=centres, root=roots)


def _resampled(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> Any:
    """Systematic resampling, which repeats the fewest draws, in random order."""
    held = np.cumsum(np.exp(log_weights - log_weights.max()))
    return rng.permutation(
        np.searchsorted(held, (np.arange(count) + rng.random()) / count * held[-1])
    )
