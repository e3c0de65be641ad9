"""The engine: maps a replicator over numbered random streams, a chunk of lanes at a time."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcp.data import checks
from jaxcp.kernels.numerics import Timeline
from jaxcp.resampling.seeds import make_seed
from jaxcp.resampling.streams import Streams, streams_from
from jaxcp.runtime import (
    batched_program,
    devices,
    notices,
    paced,
    padded_length,
    program,
    widest,
    with_dtype,
)

# A CPU wants a chunk of rows x lanes near its cache, and enough lanes to hide the cost of a loop
# step. An accelerator wants all that fit in its memory.
_CPU_LANES, _CPU_MOST_CELLS, _ACCELERATOR_LANES = 64, 2**23, 2**14
TRIAL_LANES = _CPU_LANES  # so that a CPU measures the very program that it runs
# A block goes to one worker, and is a step of the progress bar.
BLOCK_CELLS, _MOST_CHUNKS = 2**26, 128
_SMALL_CELLS = 2**10
_SECONDS = 1.0  # for a call; its fresh memory costs a long series as much as a chunk does


class Replicator(Protocol):
    """A pytree that turns random streams into one or more values for each."""

    def replicate(self, streams: Streams) -> Float[Array, "values lanes"]: ...


class InlineEngine(NamedTuple):
    """Runs `n_resamples` replicates, numbered from `first`, as a part of the caller's program.

    That has `room` for so many chunks of `lanes`. The replicates left over are -inf.
    """

    n_resamples: Any
    seed: Array
    first: Any
    lanes: int
    room: int
    dtype: Any

    def run(self, experiment: Any, cells: int, cost: int = 1) -> tuple[Any, Array]:
        """As `Engine.run`."""
        observed, replicator = with_dtype(experiment, self.dtype).start()
        if replicator is None:
            return observed, jnp.empty((0, 1))
        replicator, chunks = lax.stop_gradient(replicator), -(-self.n_resamples // self.lanes)
        rows = run_block(
            replicator, self.seed, self.first, chunks, lanes=self.lanes, room=self.room
        )
        rows = rows.reshape(self.room * self.lanes, -1)
        wanted = jnp.arange(len(rows)) < self.n_resamples
        return observed, jnp.where(wanted[:, None], rows, -jnp.inf)


@dataclass(frozen=True)
class Engine:
    """Runs `n_resamples` replicates on every core or device; the fields are as for `fmax_test`."""

    n_resamples: int
    seed: np.ndarray
    batch: int | None
    progress: bool | None
    dtype: np.dtype

    def run(self, experiment: Any, cells: int, cost: int = 1) -> tuple[Any, np.ndarray]:
        """What `experiment` observes, and its replicates (none for a formula), in float64.

        One replicate has `cells` numbers, and takes as long as `cost` scans of them.
        """
        start = _start_soon if cost * cells <= _SMALL_CELLS else _start
        with notices.waiting(self.progress):
            given, is_cpu = with_dtype(experiment, self.dtype), devices.platform() == "cpu"
            observed, replicator = start(given, for_accelerator=not is_cpu)
            replicates = np.empty((0, 1))
            if replicator is not None:
                replicates = self._replicate(replicator, cells, cost)
        return with_dtype((jax.tree.map(np.array, observed), replicates), np.float64)

    def lanes(self, cells: int, cost: int = 1, workers: int = 1) -> int:
        """How many replicates of `cells` numbers each to run side by side, memory allowing.

        `cost` is as for `run`, and so many `workers` share the replicates.
        """
        if self.batch:
            return min(self.batch, self.n_resamples)
        enough = 2 ** (self.n_resamples - 1).bit_length()
        if devices.platform() != "cpu":
            share = padded_length(-(-self.n_resamples // workers), _ACCELERATOR_LANES // 16)
            return min(_ACCELERATOR_LANES, share)
        lanes = 2 ** int(math.log2(np.clip(_CPU_MOST_CELLS // cells, 1, _CPU_LANES)))
        if cost * cells <= 8 * _SMALL_CELLS:  # however few the replicates, to share a program
            return lanes
        # Few replicates of a long series save memory, and a full chunk would overflow the cache.
        return min(lanes, enough, _CPU_LANES // 2)

    def _replicate(self, replicator: Replicator, cells: int, cost: int) -> np.ndarray:
        room = _MOST_CHUNKS if devices.platform() == "cpu" else 1  # a loop would wait for the host

        def call(lanes: int, first: int = 0, chunks: int = 0) -> partial[np.ndarray]:
            span = np.int32(first), np.int32(chunks)
            return partial(run_block, replicator, self.seed, *span, lanes=lanes, room=room)

        wanted = self.lanes(cells, cost, devices.worker_count())
        lanes = wanted if self.batch else widest(wanted, TRIAL_LANES, call)

        def work(block: range) -> np.ndarray:
            slices = paced(
                block[::lanes], BLOCK_CELLS // (4 * cost * cells * lanes), room, _SECONDS
            )
            chunks = [call(lanes, part[0], len(part))()[: len(part)] for part in slices]
            return np.concatenate(chunks).reshape(-1, chunks[0].shape[-1])[: len(block)]

        most = max(BLOCK_CELLS // (cost * cells * wanted), 1)
        blocks = devices.split_evenly(self.n_resamples, most, unit=wanted)
        return devices.run_blocks(work, blocks, self.progress, "replicates")


def make_engine(n_resamples: Any, seed: Any, batch: Any, progress: Any, dtype: Any) -> Engine:
    """The engine for the arguments that every test takes, once they are checked."""
    if checks.whole_number("n_resamples", n_resamples, 1) >= 2**30:
        raise ValueError(f"n_resamples must be below 2**30, got {n_resamples}")
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = dtype
    return Engine(
        int(n_resamples),
        make_seed(seed),
        None if batch is None else checks.whole_number("batch", batch, 1),
        checks.flag_or_none("progress", progress),
        np.dtype(checks.one_of("dtype", name, ("float64", "float32"))),
    )


def run_chunk(
    replicator: Replicator, root: Streams, first: Array, lanes: int
) -> Float[Array, "lanes values"]:
    """The replicates numbered from `first`."""
    streams = root.fork(first + jnp.arange(lanes, dtype=jnp.int32))
    # The barrier stops XLA from deriving each stream again for each of its numbers.
    return replicator.replicate(lax.optimization_barrier(streams)).T


@batched_program
def run_block(
    replicator: Replicator, seed: Array, first: Array, chunks: Array, *, lanes: int, room: int
) -> Float[Array, "room lanes values"]:
    """The compiled unit of work. The number of chunks is data, so it serves any n_resamples."""

    def chunk(_: None, i: Array) -> tuple[None, Array]:
        return None, run_chunk(replicator, streams_from(seed), first + i * lanes, lanes)

    return Timeline(chunks, room).scan(chunk, None)


def _begin(experiment: Any, *, for_accelerator: bool) -> tuple[Any, Replicator | None]:
    """Any part of the replicator may have sequential work to do here, before an accelerator."""

    def has_work(part: Any) -> bool:
        return for_accelerator and hasattr(part, "for_accelerator")

    observed, replicator = experiment.start()
    return observed, jax.tree.map(
        lambda part: part.for_accelerator() if has_work(part) else part,
        replicator,
        is_leaf=has_work,
    )


# Work on one short series takes far longer to optimise than to run.
_start, _start_soon = program(_begin), program(_begin, effort=0)
