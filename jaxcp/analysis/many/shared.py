"""A test or a posterior for each of many series on one axis, a block at a time.

Each series gets the very design that a single call would make for it. Series whose designs have
the same columns share a compiled program, in which the designs are data.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcp.bayes.exact.evidence import Evidence, make_evidence
from jaxcp.bayes.packed import pack_rows
from jaxcp.bayes.prior import Prior, split_weights
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model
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
    """A series per row. `extra` is its random streams, or the prior of each of its splits."""

    y: Any
    design: Design
    extra: Any


def run_each(
    tests: Sequence[tuple[Recipe, Design]], engine: Engine, y: np.ndarray, streams: Streams
) -> np.ndarray:
    """The statistic, p-value and grid splits of each row of `y`, by its own recipe and design.

    The strongest split comes first, and 0 stands for none.
    """
    found = np.empty((len(y), 2 + tests[0][0].most_splits))
    for members in alike([(recipe, design.terms) for recipe, design in tests]):
        recipe, designs = tests[members[0]][0], [tests[i][1] for i in members]
        own = jax.tree.map(lambda a: a[members], streams)  # noqa: B023
        stack = _Stack(pad_rows(y[members], fill=recipe.gap, axis=1), _stacked(designs), own)
        found[members] = _test_stack(recipe, engine, stack)
        if np.isnan(found[members]).any():
            raise ValueError(f"the {recipe.name} test's scan is NaN for some series or replicates")
    return found


def weigh_each(
    designs: Sequence[Design], axis: Axis, model: Model, prior: Prior, y: np.ndarray
) -> np.ndarray:
    """The log Bayes factor, probability of a change and most probable split of each row of `y`."""
    if y.ndim != 2:
        raise ValueError("the posterior for many series at once takes one response")
    if np.any(np.nanmax(y, axis=1) == np.nanmin(y, axis=1)):
        raise ValueError("one of the series is constant, so it has no posterior")
    centred = y - np.nanmean(y, axis=1, keepdims=True)
    standard = pad_rows(
        np.nan_to_num(centred / np.nanmax(np.abs(centred), 1, keepdims=True)), axis=1
    )
    weigh = partial(_weigh_block, make_evidence(None, model, prior, y.shape[1:]))
    found = np.empty((len(y), 2))
    for members in alike([design.terms for design in designs]):
        own, size = [designs[i] for i in members], standard.shape[1]
        weights = pad_rows(np.stack([split_weights(d, axis, prior) for d in own]), size - 1, axis=1)
        stack = _Stack(standard[members], _stacked(own), weights)
        found[members] = _for_each(weigh, stack, _COST_OF_EVIDENCE * size)
    log_factor, split = found.T
    return np.column_stack([log_factor, from_log_odds(log_factor + np.log(prior.odds)), split])


def block_size(cells: int, n_resamples: int = 1) -> int:
    """How many series of `cells` numbers each to hand to a worker at a time."""
    most = _MOST_SERIES if devices.platform() != "cpu" else 4 * BLOCK_CELLS // (cells * n_resamples)
    return max(1, min(_MOST_SERIES, _MOST_CELLS // cells, most))


def alike(keys: list[Any]) -> list[list[int]]:
    """The positions of each distinct key."""
    groups: dict[Any, list[int]] = {}
    for i, key in enumerate(keys):
        groups.setdefault(key, []).append(i)
    return list(groups.values())


def _stacked(designs: list[Design]) -> Design:
    """Padded, with a first axis. Series with the same gaps share one design, padded once."""
    place = {design: i for i, design in enumerate(dict.fromkeys(designs))}
    index = [place[design] for design in designs]
    return jax.tree.map(lambda *a: np.stack(a)[index], *map(pad_design, place))


def _test_stack(recipe: Recipe, engine: Engine, stack: _Stack) -> np.ndarray:
    formula = recipe.formula(stack.design)
    cells, count = stack.y[0].size, 1 if formula else engine.n_resamples

    def test(lanes: int, numbers: range = range(0)) -> partial[Any]:
        span = np.array([numbers.start, numbers.stop], np.int32)
        return partial(_test_block, span, recipe=recipe, lanes=lanes, dtype=engine.dtype)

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
    return found


def _some(stack: _Stack, part: range, room: int) -> tuple[_Stack, np.int32]:
    """The series in `part`, with spares so that every call has one shape, and their number."""
    index = np.minimum(part.start + np.arange(room), len(stack.y) - 1)
    return jax.tree.map(lambda a: a[index], stack), np.int32(len(part))


def _for_each(block: partial[Any], stack: _Stack, cost: int) -> np.ndarray:
    """The row that the program `block` gives for each series, which costs `cost` cells."""
    room = first = block_size(stack.y[0].size + stack.design.columns[0].size)
    if devices.platform() == "cpu":
        first = BLOCK_CELLS // (4 * cost)
    else:
        room = widest(room, 1, lambda room: partial(block, *_some(stack, range(1), room)))
    parts = paced(range(len(stack.y)), first, room)
    return np.concatenate([block(*_some(stack, part, room))[: len(part)] for part in parts])


def _each(row: Callable[[_Stack], Array], stack: _Stack, count: Array) -> Array:
    """`row` of each series: one after another on a CPU, and side by side on an accelerator."""
    length = stack.design.length[0]  # which they share, so that their loops stay in step

    def series(i: Array) -> Array:
        one = loops.row_of(stack, i)
        return row(one._replace(design=replace(one.design, length=length)))

    return Timeline(count, len(stack.y)).map(series)


@program
def _test_block(
    span: Array, stack: _Stack, count: Array, *, recipe: Recipe, lanes: int, dtype: Any
) -> Float[Array, "room values"]:
    """Each statistic, how many of the replicates numbered in `span` exceed it, and its splits."""

    def test(one: _Stack) -> Array:
        observed, replicator = with_dtype(recipe.experiment(one.design, one.y), dtype).start()

        def add(i: Array, exceeding: Array) -> Array:
            first = span[0] + i * lanes
            values = run_chunk(replicator, one.extra, first, lanes)[:, 0]
            marks = exceeds(observed.values[0], values, dtype)
            return exceeding + jnp.where(first + jnp.arange(lanes) < span[1], marks, 0).sum()

        exceeding = jnp.zeros((), float)
        if replicator is not None:
            exceeding = loops.repeat(-((span[0] - span[1]) // lanes), add, exceeding)
        found = observed.values[0], exceeding, observed.split
        return jnp.concatenate([a.astype(float).ravel() for a in found])

    return _each(test, stack, count)


@program
def _weigh_block(evidence: Evidence, stack: _Stack, count: Array) -> Float[Array, "room 2"]:
    """Each log Bayes factor, and the most probable split."""

    def weigh(one: _Stack) -> Array:
        weights = replace(evidence, rows=pack_rows(one.design, one.extra)).log_weights(one.y)
        return jnp.stack([logsumexp(weights), weights.argmax().astype(float) + 1])

    return _each(weigh, stack, count)
