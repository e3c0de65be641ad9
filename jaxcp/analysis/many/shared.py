"""A test or a posterior for each of many series that share a model, in one compiled program."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcp.bayes.exact.evidence import Evidence, make_evidence
from jaxcp.bayes.packed import pack_rows
from jaxcp.bayes.prior import Prior
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model
from jaxcp.data.prepared import MinSize, admissible_splits, resolve_min_size, usual_min_size
from jaxcp.detectors.recipe import Recipe
from jaxcp.kernels.numerics import loops
from jaxcp.kernels.numerics.design import Design
from jaxcp.kernels.numerics.loops import Timeline
from jaxcp.resampling.engine import BLOCK_CELLS, TRIAL_LANES, Engine, run_chunk
from jaxcp.resampling.pvalues import exceeds, resampled_pvalue
from jaxcp.resampling.streams import Streams
from jaxcp.results.posterior import from_log_odds
from jaxcp.runtime import devices
from jaxcp.runtime.padding import pad_design, pad_rows
from jaxcp.runtime.programs import program, widest, with_dtype
from jaxcp.runtime.threads import paced

_MOST_SERIES, _MOST_CELLS = 128, 2**21
_COST_OF_EVIDENCE = 1000  # in replicates


class _Stack(NamedTuple):
    """What differs between series, with a series per row.

    `covariates` (series, n, c) replace the design's last c covariate columns.
    """

    y: Any
    covariates: Any
    observed: Any
    admissible: Any
    min_size: Any
    streams: Streams | None


@dataclass(frozen=True)
class SharedDesign:
    """What many series share. `design` is that of a series without gaps.

    `test` and `weigh` take a row of `y` for each series, with NaN at gaps, and one of `covariates`.
    """

    model: Model
    axis: Axis
    design: Design

    @cached_property
    def padded(self) -> Design:
        """`design`, as the programs take it."""
        return pad_design(self.design)

    def masks(self, observed: np.ndarray, default: MinSize) -> Design:
        """The design with the gaps, splits and `min_size` of each row of `observed`."""
        counts, which = np.unique(observed.sum(axis=1), return_inverse=True)
        q = len(self.design.changing)
        sizes = [resolve_min_size(self.model, int(n), q, default) for n in counts]
        least = np.array(sizes, np.int32)[which]
        admissible = admissible_splits(observed, self.axis.position, least)
        return replace(self.design, observed=observed, admissible=admissible, min_size=least)

    def test(
        self,
        recipe: Recipe,
        engine: Engine,
        y: np.ndarray,
        covariates: np.ndarray,
        streams: Streams,
    ) -> np.ndarray:
        """The statistic, p-value and grid split of each series."""
        recipe, y, observed = recipe.for_many(y)
        masks = recipe.narrow(self.masks(observed, recipe.min_size), self.axis)
        stack = _stack(pad_rows(y, fill=recipe.gap, axis=1), covariates, masks, streams)
        formula = recipe.formula(masks)
        cells, count = stack.y[0].size, 1 if formula else engine.n_resamples

        def test(lanes: int, numbers: range = range(0)) -> partial[Any]:
            span = np.array([numbers.start, numbers.stop], np.int32)
            return partial(
                _test_block, self.padded, span, recipe=recipe, lanes=lanes, dtype=engine.dtype
            )

        lanes = engine.lanes(cells)
        if devices.platform() != "cpu":
            one = _some(stack, range(1), 1)
            lanes = widest(lanes, TRIAL_LANES, lambda width: partial(test(width), *one))
        # Very many replicates take several calls, so that none is long.
        step = lanes * max(BLOCK_CELLS // (4 * cells * lanes), 1)
        spans = [range(count)[start : start + step] for start in range(0, count, step)]
        found, *more = (_for_each(test(lanes, span), stack, cells * len(span)) for span in spans)
        exceeding = sum(part[:, 1] for part in (found, *more))
        found[:, 1] = formula.pvalue(found[:, 0]) if formula else resampled_pvalue(exceeding, count)
        if np.isnan(found).any():
            raise ValueError(f"the {recipe.name} test's scan is NaN for some series or replicates")
        return found

    def weigh(self, prior: Prior, y: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """The log Bayes factor, probability of a change and most probable split of each series."""
        if prior.location_weights is not None:
            raise ValueError("location_weights cannot be used with many series at once")
        if y.ndim != 2:
            raise ValueError("the posterior for many series at once takes one response")
        observed = ~np.isnan(y)
        centred = y - np.nanmean(y, axis=1, keepdims=True)
        standard = np.nan_to_num(centred / np.nanmax(np.abs(centred), axis=1, keepdims=True))
        masks = self.masks(observed, usual_min_size)
        stack = _stack(pad_rows(standard, axis=1), covariates, masks, None)
        evidence = make_evidence(None, self.model, prior, y.shape[1:])
        weigh = partial(_weigh_block, self.padded, evidence)
        log_factor, split = _for_each(weigh, stack, _COST_OF_EVIDENCE * stack.y[0].size).T
        return np.column_stack([log_factor, from_log_odds(log_factor + np.log(prior.odds)), split])


def block_size(cells: int, n_resamples: int = 1) -> int:
    """How many series of `cells` numbers each to hand to a worker at a time."""
    most = _MOST_SERIES if devices.platform() != "cpu" else 4 * BLOCK_CELLS // (cells * n_resamples)
    return max(1, min(_MOST_SERIES, _MOST_CELLS // cells, most))


def _stack(y: np.ndarray, covariates: np.ndarray, masks: Design, streams: Streams | None) -> _Stack:
    pad, size = partial(pad_rows, axis=1), y.shape[1]
    splits = pad(masks.admissible, size - 1)
    return _Stack(y, pad(covariates), pad(masks.observed), splits, masks.min_size, streams)


def _some(stack: _Stack, part: range, room: int) -> tuple[_Stack, np.int32]:
    """The series in `part`, with spares so that every call has one shape, and their number."""
    index = np.minimum(part.start + np.arange(room), len(stack.y) - 1)
    return jax.tree.map(lambda a: a[index], stack), np.int32(len(part))


def _for_each(block: partial[Any], stack: _Stack, cost: int) -> np.ndarray:
    """The row that the program `block` gives for each series, which costs `cost` cells."""
    room = first = block_size(stack.y[0].size)
    if devices.platform() == "cpu":
        first = BLOCK_CELLS // (4 * cost)
    else:
        room = widest(room, 1, lambda room: partial(block, *_some(stack, range(1), room)))
    parts = paced(range(len(stack.y)), first, room)
    return np.concatenate([block(*_some(stack, part, room))[: len(part)] for part in parts])


def _each(
    row: Callable[[Design, _Stack], Array], design: Design, stack: _Stack, count: Array
) -> Array:
    """`row` of each series: one after another on a CPU, and side by side on an accelerator."""

    def series(i: Array) -> Array:
        one, columns = loops.row_of(stack, i), design.columns
        if drawn := one.covariates.shape[1]:
            columns = columns.at[:, design.columns_of("covariate")[-drawn:]].set(one.covariates)
        masks = {name: getattr(one, name) for name in ("observed", "admissible", "min_size")}
        return row(replace(design, columns=columns, **masks), one)

    return Timeline(count, len(stack.y)).map(series)


@program
def _test_block(
    design: Design,
    span: Array,
    stack: _Stack,
    count: Array,
    *,
    recipe: Recipe,
    lanes: int,
    dtype: Any,
) -> Float[Array, "room 3"]:
    """Each statistic, how many of the replicates numbered in `span` exceed it, and its split."""

    def test(design: Design, one: _Stack) -> Array:
        observed, replicator = with_dtype(recipe.experiment(design, one.y), dtype).start()

        def add(i: Array, exceeding: Array) -> Array:
            assert one.streams is not None
            first = span[0] + i * lanes
            values = run_chunk(replicator, one.streams, first, lanes)[:, 0]
            marks = exceeds(observed.values[0], values, dtype)
            return exceeding + jnp.where(first + jnp.arange(lanes) < span[1], marks, 0).sum()

        exceeding = jnp.zeros((), float)
        if replicator is not None:
            exceeding = loops.repeat(-((span[0] - span[1]) // lanes), add, exceeding)
        found = observed.values[0], exceeding, observed.split.ravel()[0]
        return jnp.stack([a.astype(float) for a in found])

    return _each(test, design, stack, count)


@program
def _weigh_block(
    design: Design, evidence: Evidence, stack: _Stack, count: Array
) -> Float[Array, "room 2"]:
    """Each log Bayes factor, and the most probable split."""

    def weigh(design: Design, one: _Stack) -> Array:
        rows = pack_rows(design, one.admissible.astype(float) / one.admissible.sum())
        weights = replace(evidence, rows=rows).log_weights(one.y)
        return jnp.stack([logsumexp(weights), weights.argmax().astype(float) + 1])

    return _each(weigh, design, stack, count)
