"""The engine: maps a replicator over numbered random streams, a chunk of lanes at a time."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcp.data import checks
from jaxcp.kernels.numerics import loops
from jaxcp.resampling.experiment import Replicator
from jaxcp.resampling.seeds import seed_words
from jaxcp.resampling.streams import Streams, streams_from
from jaxcp.runtime import devices
from jaxcp.runtime.programs import program, with_dtype

# Cells (rows x lanes) in one array of a chunk. A CPU wants a chunk near its cache, and enough
# lanes to hide the cost of a loop step. An accelerator wants all that fits.
_CPU_CELLS, _CPU_MOST_CELLS, _CPU_LANES = 2**18, 2**23, (128, 512)
_ACCELERATOR_CELLS, _ACCELERATOR_LANES = 2**25, 2**14
# A block is what runs between two returns to Python, for progress and for interrupts.
BLOCK_CELLS, _MOST_CHUNKS = 2**26, 64
_SMALL_CELLS = 5000


@dataclass(frozen=True)
class Engine:
    """Runs `n_resamples` replicates from the seed `words`; the rest is as for `fmax_test`."""

    n_resamples: int
    words: np.ndarray
    batch: int | None
    progress: bool | None
    dtype: np.dtype

    def run(self, experiment: Any, cells: int) -> tuple[Any, np.ndarray]:
        """What `experiment` observes, and its replicates (none for a formula), in float64.

        One replicate has `cells` numbers.
        """
        experiment = with_dtype(experiment, self.dtype)
        observe, fit = _ONCE_PER_CALL[cells <= _SMALL_CELLS and devices.platform() == "cpu"]

        def replicates() -> np.ndarray:
            replicator = fit(experiment)
            return np.empty((0, 1)) if replicator is None else self._replicate(replicator, cells)

        found = devices.side_by_side(lambda: observe(experiment), replicates)
        return with_dtype(tuple(found), np.float64)

    def _replicate(self, replicator: Replicator, cells: int) -> np.ndarray:
        count = self.n_resamples
        lanes = min(self.batch, count) if self.batch else choose_lanes(cells, count)
        most = int(np.clip(BLOCK_CELLS // (cells * lanes), 1, _MOST_CHUNKS))

        def work(block: range) -> np.ndarray:
            span = np.int32(block.start), np.int32(len(block))
            return run_block(replicator, self.words, *span, lanes=lanes)[: len(block)]

        blocks = devices.split_evenly(-(-count // lanes), most)
        bar = {"progress": self.progress, "unit": "replicates", "per_item": lanes, "total": count}
        chunks = devices.run_blocks(work, blocks, **bar)  # type: ignore[arg-type]
        return chunks.reshape(-1, chunks.shape[-1])[:count]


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
        seed_words(seed),
        None if batch is None else checks.whole_number("batch", batch, 1),
        None if progress is None else checks.flag("progress", progress),
        np.dtype(checks.one_of("dtype", name, ("float64", "float32"))),
    )


def choose_lanes(cells: int, n_resamples: int) -> int:
    """How many replicates of `cells` numbers each to run side by side."""
    if devices.platform() == "cpu":
        lanes = min(np.clip(_CPU_CELLS // cells, *_CPU_LANES), _CPU_MOST_CELLS // cells)
    else:
        lanes = min(_ACCELERATOR_CELLS // cells, _ACCELERATOR_LANES)
    lanes = 2 ** int(np.log2(max(lanes, 1)))
    # Few replicates of a short series share one program; those of a long one save the memory.
    least = _CPU_LANES[0] if cells <= _SMALL_CELLS else 1
    return min(lanes, max(least, 2 ** (n_resamples - 1).bit_length()))


def run_chunks(
    replicator: Replicator, root: Streams, first: Any, count: Any, lanes: int, room: int
) -> Float[Array, "room lanes values"]:
    """Chunks `first` to `first + count - 1`, in an array with `room` for chunks."""
    # Made outside the loop, or XLA would derive each stream again for each of its numbers.
    index = first * lanes + jnp.arange(room * lanes, dtype=jnp.int32).reshape(room, lanes)
    streams = root.fork(index)

    return loops.map_first(lambda i: replicator.replicate(loops.row_of(streams, i)).T, count, room)


@program
def run_block(
    replicator: Replicator, words: Array, first: Array, count: Array, *, lanes: int
) -> Float[Array, "room lanes values"]:
    """The compiled unit of work. The number of chunks is data, so it serves any n_resamples."""
    return run_chunks(replicator, streams_from(words), first, count, lanes, _MOST_CHUNKS)


def _observe(experiment: Any) -> Any:
    return experiment.observe()


def _fit(experiment: Any) -> Any:
    return experiment.replicator()


# Work on one short series takes far longer to optimise than to run.
_ONCE_PER_CALL = {
    False: (program(_observe), program(_fit)),
    True: tuple(program(f, xla_backend_optimization_level=0) for f in (_observe, _fit)),
}
