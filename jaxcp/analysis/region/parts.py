"""Many series as their regional mean and each one's departure from it, and the noise of each.

One short series says little of its memory, but a region says much. So the prior over the default
noises is learnt from all the departures together (empirical Bayes), and each part then has its own
posterior. The departures are weighed beside a step at their likeliest common date, so that a real
change is not taken for slow noise; in turn, slow noise may pass for one. The mean may be more
persistent than they are, and keeps a little of the usual prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.scipy.special import logsumexp as jax_logsumexp
from jaxtyping import Array
from scipy.special import logsumexp, softmax

from jaxcp.data.prepared import PreparedSeries, make_design, usual_min_size
from jaxcp.kernels.errors.kalman import KalmanFilter, Noises, make_spacing
from jaxcp.kernels.numerics import Design, Timeline, sums_from
from jaxcp.kernels.numerics.regression import make_regression
from jaxcp.noise.kinds import kind_of, noise_prior
from jaxcp.noise.weighing import ChangeOfMean, change_of_any_size, over_noises
from jaxcp.nulls.mixture import NoiseMixture, odds_of_change
from jaxcp.nulls.region import Part
from jaxcp.runtime import devices, pad_design, pad_rows, program

# The prior probability that the regional mean has a noise like the departures'. More finds more
# changes that all series share, real and false; see benchmarks/studies/regions.py.
_ALIKE = 0.95
_USUAL_WEIGHT = 1.0  # a convention: the usual prior counts for as much as one series
_DEPARTURE_SIZE = 0.5  # of the prior's effect size: if half the series move, each departs by half
_ROUNDS = 50  # of backfitting, and of the empirical prior


class _PartEvidence(NamedTuple):
    """By noise: the log marginal likelihood times the usual prior, and as for `Marginals`.

    `by_split` is the log Bayes factor at each grid split, and 0 where the part can have no change.
    `change` is for one at any split, and `stepped` for one of any size at the common split.
    """

    noises: Noises
    usual: np.ndarray
    none: np.ndarray
    by_split: np.ndarray
    change: np.ndarray
    stepped: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Region:
    """Arrays have a row for each part: the regional mean, and then each series' departure.

    Attributes
    ----------
    residuals : (parts, n) array
        Weighted, in each series' own standard deviations, and 0 at gaps.
    loadings : (series,) array
        The multiple of the mean in each series.
    bases : (parts, n, p) array
        Orthonormal columns of the model of no change.
    """

    designs: list[Design]
    bases: np.ndarray
    residuals: np.ndarray
    loadings: np.ndarray

    @cached_property
    def roots(self) -> np.ndarray:
        """Those of the weights, which are 0 at gaps."""
        return np.array([design.root for design in self.designs])

    def whole(self) -> "Region":
        """With each series itself in place of its departure, for figures about one at a time."""
        shared = _less_fit(self.bases[1:], self.residuals[0] * (self.roots[1:] > 0))
        series = self.residuals[1:] + self.loadings[:, None] * shared
        return replace(
            self, residuals=np.r_[self.residuals[:1], series], loadings=0 * self.loadings
        )

    def steps(self, split: int) -> np.ndarray:
        """What the model of no change leaves of a unit step; 0 where no change can be seen."""
        steps = _less_fit(self.bases, self.roots * (np.arange(self.roots.shape[1]) >= split))
        return steps * (self.information[:, split - 1, None] > 0)

    @cached_property
    def information(self) -> np.ndarray:
        """The squared length of each of those steps, by split."""
        rows = []
        for design, basis in zip(self.designs, self.bases, strict=True):
            after = sums_from(design.root**2)[1:]
            left = after - (sums_from(design.root[:, None] * basis)[1:] ** 2).sum(axis=1)
            rows.append(np.where(_can_change(design) & (left > 1e-9 * after), left, 0))
        return np.array(rows)


def split_region(series: Sequence[PreparedSeries]) -> Region:
    """The parts of these series, which share an axis and a model."""
    present = np.array([one.design.observed for one in series])
    own_bases = _stacked([make_regression(one.design).basis for one in series])
    e = _less_fit(own_bases, np.array([one.design.weighted(one.y) for one in series]))
    # Ragged series were each fitted over their own span, where the mean need not average zero.
    mean, counts = np.zeros(present.shape[1]), present.sum(axis=0).clip(1)
    for _ in range(_ROUNDS):
        mean += (e - _less_fit(own_bases, mean * present)).sum(axis=0) / counts
    precision, sample = _precision_of_mean(e, present), series[0].sample
    weights = precision * (1 if sample.weights is None else sample.weights)
    sample = replace(sample, observed=present.any(axis=0), weights=weights)
    designs = [make_design(sample, series[0].model, usual_min_size)[1], *(a.design for a in series)]
    bases = _stacked([make_regression(designs[0]).basis, *own_bases])
    mean = _less_fit(bases[:1], mean[None] * np.sqrt(precision))
    shared = _less_fit(own_bases, mean * present)
    loadings = (e * shared).sum(axis=1) / (shared**2).sum(axis=1).clip(1e-12)
    return Region(designs, bases, np.r_[mean, e - loadings[:, None] * shared], loadings)


def _stacked(bases: Sequence[Any]) -> np.ndarray:
    width = max(basis.shape[1] for basis in bases)
    return np.array([pad_rows(basis, width, axis=1) for basis in bases], float)


def _precision_of_mean(e: np.ndarray, present: np.ndarray) -> np.ndarray:
    """By row, over the greatest: a mean of few series is noisier, unless they are correlated."""
    counts, squares = present.sum(axis=0), (e**2).sum(axis=0)
    covariance = (e.sum(axis=0) ** 2 - squares).sum() / max(counts @ (counts - 1), 1)
    correlation = np.clip(covariance / (squares.sum() / counts.sum()), 0, 1)
    variance = correlation + (1 - correlation) / counts.clip(1)
    return variance.min() / variance


class Fitted(NamedTuple):
    """Each part's noise, given no change or perhaps one; and its log Bayes factor by split.

    In the `cautious` noises the mean has the usual prior, and the departures have no common step.
    """

    mixtures: NoiseMixture | None
    cautious: NoiseMixture | None
    log_factors: np.ndarray


def fit_noises(region: Region, errors: str, effect_size: float) -> Fitted:
    """Weigh the noises of all the parts together."""
    sizes = np.r_[effect_size, [_DEPARTURE_SIZE * effect_size] * len(region.loadings)]
    weigh = partial(_evidence, split=_common_split(region), errors=errors)
    tasks = list(zip(region.designs, region.residuals, sizes, strict=True))
    found = list(devices.on_workers(lambda task: weigh(*task), tasks))
    usual, none, change, stepped = (
        np.array([getattr(a, name) for a in found])
        for name in ("usual", "none", "change", "stepped")
    )
    alone = np.logaddexp(none, change + np.log([[odds_of_change(a)] for a in region.designs]))
    tilts = _empirical_prior(usual, stepped[1:], _ALIKE)
    unchanged = none + tilts - logsumexp(none + tilts, axis=1, keepdims=True)
    factors = [logsumexp(a.by_split + own, axis=1) for a, own in zip(found, unchanged, strict=True)]
    if errors == "iid":
        return Fitted(None, None, np.array(factors))

    def stacked(logs: np.ndarray) -> NoiseMixture:
        mixtures = map(_mixture, region.designs, found, softmax(logs, axis=1))
        return jax.tree.map(lambda *a: np.stack(a), *mixtures)

    cautious = stacked(alone + _empirical_prior(usual, alone[1:], 0))
    return Fitted(stacked(np.r_[alone[:1], stepped[1:]] + tilts), cautious, np.array(factors))


def resampled_parts(
    region: Region, mixtures: NoiseMixture | None, split: int | None = None
) -> Part:
    """All the parts, stacked and padded, ready to draw; less their steps at any `split`."""
    e, freedom = region.residuals, (region.bases**2).sum(axis=(1, 2))
    if split is not None:
        steps = region.steps(split)
        e = e - steps * ((steps * e).sum(axis=1) / (steps**2).sum(axis=1).clip(1e-12))[:, None]
        freedom += steps.any(axis=1)
    counts = np.array([design.observed.sum() for design in region.designs])
    e = pad_rows(e * np.sqrt(counts / (counts - freedom).clip(1))[:, None], axis=1)
    if mixtures is not None:
        e = np.array(
            [_whiten(jax.tree.map(lambda a, i=i: a[i], mixtures), own) for i, own in enumerate(e)]
        )
    time = Timeline(np.full(len(e), region.residuals.shape[1], np.int32), e.shape[1])
    return Part(e, mixtures, np.arange(len(e), dtype=np.int32), time)


def _common_split(region: Region) -> int:
    """Where steps explain most of the departures, if their noise were white."""
    e, information = region.residuals[1:], region.information[1:]
    sums = sums_from((region.roots[1:] * e).T)[1:].T
    scores = sums**2 / np.where(information > 0, information, np.inf)
    variances = (e**2).sum(axis=1) / (region.roots[1:] > 0).sum(axis=1)
    explained = (scores / variances.clip(1e-12)[:, None] - (information > 0)).sum(axis=0)
    return int(np.where(region.designs[0].admissible, explained, -np.inf).argmax()) + 1


def _empirical_prior(usual: np.ndarray, logs: np.ndarray, alike: float) -> np.ndarray:
    """For each part, the log of its prior over the `usual` one, from the departures' evidence.

    A departure's prior is the mean posterior of all the others. The regional mean has theirs with
    the probability `alike`.
    """
    prior, alone = softmax(usual, axis=1).clip(1e-300), softmax(logs, axis=1)
    tilts = np.ones_like(alone)
    for _ in range(_ROUNDS):
        own = alone * tilts / (alone * tilts).sum(axis=1, keepdims=True)
        tilts = (own.sum(axis=0) - own).clip(0) / prior[1:] + _USUAL_WEIGHT
    pooled = (own.sum(axis=0) / prior[0] + _USUAL_WEIGHT) / (len(own) + _USUAL_WEIGHT)
    return np.log(np.vstack([alike * pooled + 1 - alike, tilts]))


def _evidence(
    design: Design, e: np.ndarray, effect_size: float, split: int, errors: str
) -> _PartEvidence:
    change = change_of_any_size(pad_design(design), pad_rows(e))
    sizes = np.maximum(effect_size, change.effect_size * [0, 0, 1])
    before, can_change = np.cumsum(design.observed, dtype=np.int32)[:-1], _can_change(design)
    noises, none, table, widest, variance = _by_noise(
        replace(change, effect_size=sizes), before[split - 1]
    )
    usual = noise_prior(change.data.rows).log_weights
    allowed = {"auto": True, "ar": kind_of(len(none)) == 0, "iid": ~noises.phi.any(axis=0)}[errors]
    usual, none = (np.where(allowed, a, -np.inf) for a in (usual, none))
    table = np.where(can_change[:, None], table[before], 0)
    overall = none + logsumexp(table[design.admissible], axis=0) - np.log(design.admissible.sum())
    stepped = none + widest if can_change[split - 1] else none
    return _PartEvidence(noises, usual, none, table, overall, stepped, variance)


@program
def _by_noise(change: ChangeOfMean, split: Array) -> tuple[Noises, Array, Array, Array, Array]:
    """`noises`, `none`, log Bayes factors by packed split and of the widest prior, `variance`."""

    def visit(_: None, kalman: KalmanFilter, white: Array, log_weights: Array) -> Any:
        none, table, variance = change.marginals(kalman, white)
        factors = (jax_logsumexp(table, axis=0) - none[None]).astype(np.float32)
        return None, (
            kalman.noises,
            none + log_weights,
            factors,
            table[-1, split] - none,
            variance[0],
        )

    return over_noises(change.data, visit, None)[1]


def _mixture(design: Design, found: _PartEvidence, probabilities: np.ndarray) -> NoiseMixture:
    design, likeliest = pad_design(design), probabilities.argmax(keepdims=True).astype(np.int32)
    rows = np.arange(len(design.observed), dtype=np.int32)
    spacing = make_spacing(design.observed.astype(float), rows, design.elapsed, design.time)
    spread = np.sqrt(found.variance / found.variance[likeliest])
    return NoiseMixture(found.noises, probabilities[None], spread[None], likeliest, spacing)


@partial(program, effort=0)
def _whiten(mixture: NoiseMixture, e: Array) -> Array:
    return mixture.whiten(e[:, None], mixture.neighbours)[:, 0]


def _can_change(design: Design) -> np.ndarray:
    """By split: whether it, or an equal one across a gap, is admissible."""
    before = np.cumsum(design.observed)[:-1]
    return np.isin(before, before[design.admissible])


def _less_fit(bases: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values - np.einsum("snp,sp->sn", bases, np.einsum("snp,sn->sp", bases, values))
