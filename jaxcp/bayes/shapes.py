"""The evidence for each shape that a series may have, against a constant.

Every term but the constant has the prior of a change, a trend's too: a flat prior cancels only from
terms that all shapes have. The posteriors of changes do give the slope a flat prior. So their
evidence is multiplied by the posterior mean, over partitions, of the ratio of proper to flat.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from jaxcp.bayes.exact.evidence import EXACT_ERRORS
from jaxcp.bayes.exact.regression import RegressionEvidence
from jaxcp.bayes.grid_posterior import GridPosterior, grid_splits
from jaxcp.bayes.methods import choose_method, solve
from jaxcp.bayes.prior import MOST_EFFECT
from jaxcp.bayes.request import Request, with_short_memory
from jaxcp.data.knots import knots_of, placed
from jaxcp.data.prepared import PreparedSeries, standardised, under_trend
from jaxcp.data.regimes import Splits
from jaxcp.results.posterior import Posterior

# Judgements that trade time against detail: the changes in a shape with several, the splits that
# stand for the posterior of one change, and the partitions that stand for a chain's.
_MOST_CHANGES, _MOST_PARTITIONS, _PARTITIONS_SAMPLED, _MOST_CELLS = 4, 256, 32, 2**22
# A step in the middle lies only half its size from the mean. So a change must be twice as large as
# a trend's root mean square to show as much.
_FOR_A_CHANGE = 2
# A judgement: the prior weight of a shape that can mimic a simpler one at little cost.
_ELABORATE = 0.25
_log_sum = np.logaddexp.reduce


class Form(NamedTuple):
    """A trend of some `degree`, with no change, one or several; its simpler `rival`; its prior."""

    degree: int
    changes: int = 0
    joined: bool = False
    rival: str | None = None
    weight: float = 1.0


SHAPES = {
    "constant": Form(0),
    "trend": Form(1, rival="constant"),
    "curve": Form(2, rival="trend", weight=_ELABORATE),
    "step": Form(0, 1, rival="constant"),
    "step on trend": Form(1, 1, rival="trend"),
    "bend": Form(1, 1, True, "trend"),
    "steps": Form(0, _MOST_CHANGES, False, "step", _ELABORATE),
    "bends": Form(1, _MOST_CHANGES, True, "bend", _ELABORATE),
}


class Weighed(NamedTuple):
    """A shape's log Bayes factor against a constant, and its most probable grid splits.

    If its changes were sampled, `sampled` is their posterior, under this `effect_size`.
    """

    log_evidence: float
    splits: tuple[int, ...] = ()
    sampled: GridPosterior | None = None
    effect_size: float = 0.0


def shaped(constant: PreparedSeries, shape: Form) -> PreparedSeries:
    """The series under the model of a shape."""
    changes = ("trend",) if shape.joined else ("level",)
    model = replace(constant.model, trend=shape.degree, changes=changes, continuous=shape.joined)
    prepared = under_trend(constant, model)
    return standardised(prepared.sample, model, prepared.columns, prepared.design)


def shape_request(constant: Request, shape: Form) -> Request:
    """The posterior of a shape's changes, with a flat prior on any slope; several are 2 or more."""
    prepared, prior = shaped(constant.prepared, shape), constant.prior
    size = min(prior.effect_size * _FOR_A_CHANGE, MOST_EFFECT)
    prior = replace(prior, effect_size=size, n_changes=None)
    most = min(max(shape.changes, 1), max(prepared.sample.count // prepared.min_size - 1, 2))
    if most > 1:
        weights = constant.prior.n_changes or [1 / math.factorial(m + 1) for m in range(most)]
        prior, most = replace(prior, n_changes=(0, *weights[1:])), len(weights)
    request = replace(constant, prepared=prepared, prior=prior, max_changes=most)
    return replace(request, method=choose_method(request, "auto"))


def weigh(
    constant: Request,
    shape: Form,
    before: Weighed | None = None,
    shared: RegressionEvidence | None = None,
) -> Weighed:
    """The evidence for a shape, with the prior and the shared terms of a request for a step.

    Partitions that were sampled `before`, under another effect size, are reweighted. The shapes
    of one series under one noise may have their regressions `shared`.
    """
    evidence = shared or RegressionEvidence(constant.prepared, constant.prior)
    slopes = [constant.prior.effect_size] * shape.degree
    trend, flat = powers(constant.prepared, shape.degree)[None], [math.inf] * shape.degree
    null = evidence.log_evidence(trend[..., :0], [])[0]
    if not shape.changes:
        return Weighed(float(evidence.log_evidence(trend, slopes)[0] - null))
    request = shape_request(constant, shape)
    size = solved_size = request.prior.effect_size
    if before is not None and before.sampled is not None:
        found, solved_size = before.sampled, before.effect_size
    else:
        found = solve(request)
    total = found.log_bayes_factor + evidence.log_evidence(trend, flat)[0] - null
    if shape.degree and constant.prepared.y.ndim > 1:
        # In many dimensions the prior's few widths decide much, and a knot by one end would stand
        # for one more of them. So the slope counts just as it does alone.
        total = found.log_bayes_factor + evidence.log_evidence(trend, slopes)[0] - null
    elif shape.degree or size != solved_size:
        ratios = []
        for splits, log_weights in _partitions(found, constant.prepared):
            added = _with_changes(constant.prepared, trend, splits, shape.joined)
            wanted = evidence.log_evidence(added, slopes + [size] * splits.shape[1])
            solved = evidence.log_evidence(added, flat + [solved_size] * splits.shape[1])
            ratios.append(_log_sum(log_weights + wanted - solved))
        total += _log_sum(ratios)
    if shape.changes == 1:
        between = _knot_between(request, evidence, found.best, trend, slopes)
        total = np.logaddexp(total, between - null)
    best = placed(found.best, knots_of(request.prepared, found.best))
    return Weighed(float(total), best, found if found.partitions else None, solved_size)


def _knot_between(
    request: Request,
    evidence: RegressionEvidence,
    best: Splits,
    others: np.ndarray,
    sizes: list[float],
) -> float:
    """The log evidence from a knot between observations, which a sum over them lacks; or -inf.

    This is Laplace's approximation. `others` are further columns, with priors of these `sizes`.
    """
    prepared = request.prepared
    for knot in (knot for knot in knots_of(prepared, best) if knot.between and len(best) == 1):
        seen = np.flatnonzero(prepared.design.observed)
        root, later = prepared.design.root[seen], np.searchsorted(seen, knot.split)
        x = powers(prepared, 1)[:, 0] / root
        past = (x - x[later - 1] - knot.share * (x[later] - x[later - 1])) * (seen >= knot.split)
        degrees = 1 + np.arange(len(prepared.design.changing_of("trend")))
        bends = root[:, None] * past[:, None] ** degrees
        own = [request.prior.effect_size] * bends.shape[1]
        at_peak = evidence.log_evidence(np.dstack([others, bends[None]]), sizes + own)[0]
        mass = request.weights[knot.split - 1] * math.sqrt(2 * math.pi) * knot.error
        return float(at_peak + math.log(mass + 1e-300))
    return -math.inf


def trend_against_change(request: Request, belief: Posterior) -> float | None:
    """The log Bayes factor of one more degree of trend against the change in a posterior.

    Where that is not exact and normal, both are weighed as if it were, for a step in the level.
    """
    same = belief.problem is request.prepared
    request = request if request.weighs_noises else with_short_memory(request)
    prepared, size = request.prepared, request.prior.effect_size
    censored = prepared.sample.censored is not None  # whose limits least squares would fit
    if request.states or censored or not prepared.design.changing_of("level", "trend"):
        return None
    evidence = RegressionEvidence(prepared, request.prior)
    trend = powers(prepared, prepared.model.trend + 1)
    rival = evidence.log_evidence(trend[None, :, -1:], [size])[0]
    between = _knot_between(request, evidence, belief.grid_splits, trend[None, :, :0], [])
    exact = request.family.least_squares and prepared.model.errors in EXACT_ERRORS
    if exact and same and not request.variance:
        null = evidence.log_evidence(trend[None, :, :0], [])[0]
        return float(rival - np.logaddexp(null + belief.log_bayes_factor, between))
    probs = belief._places.sum(axis=0) if len(belief._places) else request.weights
    splits = np.argsort(-probs)[: _room(prepared)] + 1
    splits = splits[request.weights[splits - 1] > 0]
    added = _with_changes(prepared, trend[None, :, :1], splits[:, None], prepared.model.continuous)
    steps = evidence.log_evidence(added[..., 1:], [size]) + np.log(request.weights[splits - 1])
    return float(rival - _log_sum([*steps, between]))


def powers(prepared: PreparedSeries, degree: int) -> np.ndarray:
    """Orthogonal polynomials in x of degree 1 up: observed, weighted rows with mean square 1."""
    seen = prepared.design.observed
    x, root = prepared.sample.axis.position[seen], prepared.design.root[seen]
    columns = legvander(2 * (x - x[0]) / np.ptp(x) - 1, degree) * root[:, None]
    return np.linalg.qr(columns)[0][:, 1:] * math.sqrt(len(x))


def _room(prepared: PreparedSeries) -> int:
    return int(np.clip(_MOST_CELLS // len(prepared.y), _PARTITIONS_SAMPLED, _MOST_PARTITIONS))


def _partitions(found: GridPosterior, prepared: PreparedSeries) -> Iterator[tuple[Any, Any]]:
    """For each count, grid splits that stand for the posterior, and their log probabilities."""
    if found.partitions is None:
        probs, room = found.location_probs, _room(prepared)
        if np.count_nonzero(probs) > room:  # evenly spaced quantiles then stand for it
            chosen = np.searchsorted(np.cumsum(probs), (np.arange(room) + 0.5) / room)
            probs = np.bincount(chosen) / room
        yield np.flatnonzero(probs)[:, None] + 1, np.log(probs[probs > 0])
    for count, visits in enumerate(found.partitions or (), 1):
        if (share := found.count_probs[count - 1]) > 1e-6:  # less would move no printed digit
            splits = visits.splits[:: max(len(visits.splits) // _PARTITIONS_SAMPLED, 1), :count]
            yield grid_splits(splits, prepared.design.observed), math.log(share / len(splits))


def _with_changes(
    prepared: PreparedSeries, slope: np.ndarray, splits: np.ndarray, joined: bool
) -> np.ndarray:
    """For each partition, the column of any `slope` and then those of its steps or knots."""
    seen = np.flatnonzero(prepared.design.observed)
    root, packed = prepared.design.root[seen], np.searchsorted(seen, splits)
    changes = (np.arange(len(seen))[:, None] >= packed[:, None]) * root[:, None]
    if joined:
        x = slope[0, :, 0] / root
        changes *= x[:, None] - x[packed - 1][:, None]
    return np.concatenate([slope.repeat(len(splits), axis=0), changes], axis=2)
