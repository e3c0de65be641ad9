"""A test or a posterior for each of many series that share a model, in one compiled program."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcp.bayes.evidence import build_evidence, evidence_options
from jaxcp.bayes.prior import Prior
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model
from jaxcp.data.problem import MinSize, admissible_splits, resolve_min_size, usual_min_size
from jaxcp.detectors.recipe import Recipe
from jaxcp.detectors.run import Effort
from jaxcp.kernels import loops
from jaxcp.kernels.design import Design
from jaxcp.resampling import devices, engine
from jaxcp.resampling.streams import Streams

_MOST_SERIES, _MOST_CELLS = 128, 2**21


class Stack(NamedTuple):
    """What differs between series, with a series per row.

    `covariates` (series, n, c) replace the design's last c covariate columns.
    """

    y: Any
    observed: Any
    admissible: Any
    covariates: Any
    streams: Streams


@dataclass(frozen=True)
class Setting:
    """What the series share. `design` is that of a series without gaps."""

    model: Model
    axis: Axis
    design: Design

    def admissible(self, observed: np.ndarray, default: MinSize) -> np.ndarray:
        """The admissible splits of each row of `observed`."""
        counts, which = np.unique(observed.sum(axis=1), return_inverse=True)
        q = len(self.design.changing)
        least = np.array([resolve_min_size(self.model, int(n), q, default) for n in counts])
        return admissible_splits(observed, self.axis.position, least[which])


def block_size(cells: int, n_resamples: int) -> int:
    """How many series of `cells` numbers each to hand to a worker at a time."""
    most = min(_MOST_SERIES, _MOST_CELLS // cells, 4 * engine.BLOCK_CELLS // (cells * n_resamples))
    return max(most, 1)


def test_many(
    recipe: Recipe,
    setting: Setting,
    y: np.ndarray,
    covariates: np.ndarray,
    streams: Streams,
    effort: Effort,
    room: int,
) -> np.ndarray:
    """The statistic, p-value and grid split of up to `room` series that have NaN at gaps.

    The work runs on the device that holds `streams`, which has `room` entries.
    """
    recipe, y, observed = recipe.for_many(y)
    admissible = setting.admissible(observed, recipe.min_size)
    masks = replace(setting.design, observed=observed, admissible=admissible)
    masks = recipe.narrow(masks, setting.axis)
    stack = _padded(Stack(y, observed, masks.admissible, covariates, streams), room)
    platform = devices.worker_devices()[0].platform
    widest = effort.batch or engine.choose_lanes(y[0].size, effort.n_resamples, platform)
    chunks = -(-effort.n_resamples // widest)
    lanes = 8 * -(-effort.n_resamples // (8 * chunks))
    shape = (effort.n_resamples, chunks, lanes)
    found = np.array(_test_block(setting.design, stack, len(y), recipe, shape, effort.dtype))[
        : len(y)
    ]
    if (formula := recipe.formula(masks)) is not None:
        found[:, 1] = np.maximum(formula.tail(found[:, 0]), np.finfo(float).tiny)
    if np.isnan(found).any():
        raise ValueError(f"the {recipe.name} test's scan is NaN for some series or replicates")
    return found


def weigh_many(
    prior: Prior,
    setting: Setting,
    y: np.ndarray,
    covariates: np.ndarray,
    streams: Streams,
    room: int,
) -> np.ndarray:
    """As `test_many`: the log Bayes factor, probability of a change and most probable split."""
    if prior.location_weights is not None:
        raise ValueError("location_weights cannot be used with many series at once")
    if y.ndim != 2:
        raise ValueError("the posterior for many series at once takes one response")
    observed = ~np.isnan(y)
    centred = y - np.nanmean(y, axis=1, keepdims=True)
    standard = np.nan_to_num(centred / np.nanmax(np.abs(centred), axis=1, keepdims=True))
    admissible = setting.admissible(observed, usual_min_size)
    stack = _padded(Stack(standard, observed, admissible, covariates, streams), room)
    options = evidence_options(setting.model, y.shape[1], 1)
    found = np.asarray(_weigh_block(setting.design, stack, len(y), prior.effect_size, options))
    log_factor, split = found[: len(y)].T
    probability = np.exp(-np.logaddexp(0, -log_factor - np.log(prior.odds)))
    return np.column_stack([log_factor, probability, split])


def _padded(stack: Stack, room: int) -> Stack:
    """One shape for every block, so that there is one compilation."""

    def pad(a: np.ndarray) -> np.ndarray:
        return np.pad(a, [(0, room - len(a))] + [(0, 0)] * (a.ndim - 1))

    return Stack(
        pad(stack.y),
        pad(stack.observed),
        pad(stack.admissible),
        pad(stack.covariates),
        stack.streams,
    )


def _design_of(design: Design, one: Stack) -> Design:
    columns, count = design.columns, one.covariates.shape[1]
    if count:
        columns = columns.at[:, design.columns_of("covariate")[-count:]].set(one.covariates)
    return replace(design, columns=columns, observed=one.observed, admissible=one.admissible)


@partial(jax.jit, static_argnums=(3, 4, 5))
def _test_block(
    design: Design,
    stack: Stack,
    count: Any,
    recipe: Recipe,
    shape: tuple[int, int, int],
    dtype: Any,
) -> Float[Array, "room 3"]:
    n_resamples, chunks, lanes = shape

    def test(i: Array) -> Array:
        one = loops.row_of(stack, i)
        experiment = engine.with_dtype(recipe.experiment(_design_of(design, one), one.y), dtype)
        observed, replicator = experiment.observe(), experiment.replicator()
        statistic = jnp.where(observed.values[0] == -jnp.inf, 0, observed.values[0])
        pvalue = jnp.zeros_like(statistic)
        if replicator is not None:
            values = engine.run_chunks(replicator, one.streams, 0, chunks, lanes, chunks)
            replicates = values[..., 0].ravel()[:n_resamples]
            pvalue = engine.pvalues(statistic, replicates, dtype)
            pvalue = jnp.where(jnp.isnan(replicates).any(), jnp.nan, pvalue)
        return jnp.stack([a.astype(float) for a in (statistic, pvalue, observed.split.ravel()[0])])

    return engine.map_first(test, count, len(stack.y))


@partial(jax.jit, static_argnums=4)
def _weigh_block(
    design: Design, stack: Stack, count: Any, effect_size: float, options: tuple[int, bool, int]
) -> Float[Array, "room 2"]:
    def weigh(i: Array) -> Array:
        one = loops.row_of(stack, i)
        weights = one.admissible.astype(float)
        evidence = build_evidence(
            _design_of(design, one), weights / weights.sum(), effect_size, *options
        )
        log_weights = evidence.log_weights(one.y)
        return jnp.stack([logsumexp(log_weights), log_weights.argmax().astype(float) + 1])

    return engine.map_first(weigh, count, len(stack.y))
