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
from jaxtyping import Array, Float

from jaxcp.bayes.exact.evidence import AnyEvidence, make_evidence
from jaxcp.bayes.prior import Prior, split_weights
from jaxcp.core.experiment import Test
from jaxcp.core.posteriors import log_weights, summarise
from jaxcp.core.testing import UNDEFINED
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model
from jaxcp.kernels.numerics import Design, Timeline, loops
from jaxcp.resampling.engine import BLOCK_CELLS, TRIAL_LANES, Engine, InlineEngine
from jaxcp.resampling.pvalues import Formula
from jaxcp.runtime import batched_program, devices, paced, pad_design, pad_rows, widest

_MOST_SERIES, _MOST_CELLS = 128, 2**21
_COST_OF_EVIDENCE = 1000  # in replicates
_MOST_REPLICATES = 4096  # of a series in one call, which holds them all


class _Stack(NamedTuple):
    """A series per row. `extra` is its seed, or the prior of each of its splits."""

    y: Any
    design: Design
    extra: Any


def run_each(
    tests: Sequence[tuple[Test, Design]], engine: Engine, y: np.ndarray, seeds: np.ndarray
) -> np.ndarray:
    """For each row of `y`, by its own test and design: statistic, p-value, failed fits and splits.

    Of the grid splits the strongest comes first, and 0 stands for none. If the fit to a row itself
    fails, its statistic and p-value are NaN.
    """
    statistic = tests[0][0].statistic
    found = np.empty((len(y), 3 + statistic.most_splits))
    for members in alike([(jax.tree.structure(test), design.terms) for test, design in tests]):
        test, designs = tests[members[0]][0], _stacked([tests[i][1] for i in members])
        stack = _Stack(pad_rows(y[members], fill=np.nan, axis=1), designs, seeds[members])
        found[members] = _test_stack(test, engine, stack)
        if np.isnan(found[members][~(statistic.may_fail & np.isnan(found[members, 0]))]).any():
            raise ValueError(f"the scan is NaN for some series or replicates; {UNDEFINED}")
    return found


def weigh_each(
    designs: Sequence[Design], axis: Axis, model: Model, prior: Prior, y: np.ndarray
) -> np.ndarray:
    """The log Bayes factor, probability of a change and most probable split of each row of `y`."""
    if y.ndim != 2:
        raise ValueError("the posterior for many series at once takes one response")
    if np.any(np.nanmax(y, axis=1) == np.nanmin(y, axis=1)):
        raise ValueError("one of the series is constant, so it has no posterior")
    evidence = make_evidence(None, model, prior, y.shape[1:])
    weigh = partial(_weigh_block, evidence, np.float64(prior.odds))
    found, y = np.empty((len(y), 3)), pad_rows(y, fill=np.nan, axis=1)
    for members in alike([design.terms for design in designs]):
        own, size = [designs[i] for i in members], y.shape[1]
        weights = pad_rows(np.stack([split_weights(d, axis, prior) for d in own]), size - 1, axis=1)
        stack = _Stack(y[members], _stacked(own), weights)
        found[members] = _for_each(weigh, stack, _COST_OF_EVIDENCE * size)
    return found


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


def _test_stack(test: Test, engine: Engine, stack: _Stack) -> np.ndarray:
    cells, count = stack.y[0].size, 1 if isinstance(test.null, Formula) else engine.n_resamples

    def block(lanes: int, numbers: range = range(0)) -> partial[Any]:
        span = np.array([numbers.start, len(numbers)], np.int32)
        return partial(_test_block, test, span, lanes=lanes, room=room, dtype=engine.dtype)

    lanes, room = engine.lanes(cells), 1
    if devices.platform() == "cpu":
        room = max(_MOST_REPLICATES // lanes, 1)
    else:
        one = _some(stack, range(1), 1)
        lanes = widest(lanes, TRIAL_LANES, lambda width: partial(block(width), *one))
    # Very many replicates take several calls, so that none is long.
    step = lanes * int(np.clip(BLOCK_CELLS // (4 * cells * lanes), 1, room))
    spans = [range(count)[start : start + step] for start in range(0, count, step)]
    found = [_for_each(block(lanes, span), stack, cells * len(span)) for span in spans]
    if len(spans) > 1:
        exceeding = sum(np.rint(found[i][:, 1] * (len(a) + 1)) - 1 for i, a in enumerate(spans))
        found[0][:, 1] = (1 + exceeding) / (1 + count)
        found[0][:, 2] = sum(a[:, 2] for a in found)
    return found[0]


def _some(stack: _Stack, part: range, room: int) -> tuple[_Stack, np.int32]:
    """The series in `part`, with spares so that every call has one shape, and their number."""
    index = np.minimum(part.start + np.arange(room), len(stack.y) - 1)
    return jax.tree.map(lambda a: a[index], stack), np.int32(len(part))


def _for_each(block: partial[Any], stack: _Stack, cost: int) -> np.ndarray:
    """The row that the program `block` gives for each series, which costs `cost` cells."""
    room, series = block_size(stack.y[0].size + stack.design.columns[0].size), range(len(stack.y))
    if devices.platform() == "cpu":
        parts = paced(series, BLOCK_CELLS // (4 * cost), room)
    else:  # where a few series take as long as a full call
        room = widest(room, 1, lambda room: partial(block, *_some(stack, range(1), room)))
        parts = (series[first : first + room] for first in series[::room])
    return np.concatenate([block(*_some(stack, part, room))[: len(part)] for part in parts])


def _each(row: Callable[[_Stack], Array], stack: _Stack, count: Array) -> Array:
    """`row` of each series: one after another on a CPU, and side by side on an accelerator."""
    length = stack.design.length[0]  # which they share, so that their loops stay in step

    def series(i: Array) -> Array:
        one = loops.row_of(stack, i)
        return row(one._replace(design=replace(one.design, length=length)))

    return Timeline(count, len(stack.y)).map(series)


@batched_program
def _test_block(
    test: Test, span: Array, stack: _Stack, count: Array, *, lanes: int, room: int, dtype: Any
) -> Float[Array, "room values"]:
    """As `run_each`, for a `span` (first, number) of the replicates, in `room` for its chunks."""

    def run(one: _Stack) -> Array:
        engine = InlineEngine(span[1], one.extra, span[0], lanes, room, dtype)
        outcome = test.run(one.design, one.y, engine)
        failed = jnp.sum(outcome.replicates[:, 0] == jnp.inf) * test.statistic.may_fail
        found = outcome.observed.values[0], outcome.pvalues[0], failed, outcome.observed.split
        return jnp.concatenate([a.astype(float).ravel() for a in found])

    return _each(run, stack, count)


@batched_program
def _weigh_block(
    evidence: AnyEvidence, odds: Array, stack: _Stack, count: Array
) -> Float[Array, "room 3"]:
    def weigh(one: _Stack) -> Array:
        found = summarise(log_weights(evidence, one.design, one.extra, one.y), odds)
        return jnp.stack([*found[:2], found.location_probs.argmax().astype(float) + 1])

    return _each(weigh, stack, count)
