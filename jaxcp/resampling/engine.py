"""The engine: maps a replicator over numbered random streams, a chunk of lanes at a time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels import loops
from jaxcp.resampling import devices
from jaxcp.resampling.experiment import Replicator
from jaxcp.resampling.streams import Streams, streams_from

# Cells (rows x lanes) in one array of a chunk. A CPU wants a chunk near its cache, and enough
# lanes to hide the cost of a loop step. An accelerator wants all that fits.
_CPU_CELLS, _CPU_MOST_CELLS, _CPU_LANES = 2**18, 2**23, (128, 512)
_ACCELERATOR_CELLS, _ACCELERATOR_LANES = 2**25, 2**14
# A block is what runs between two returns to Python, for progress and for interrupts.
BLOCK_CELLS, _MOST_CHUNKS = 2**26, 64
_SMALL_CELLS = 5000


def choose_lanes(cells: int, n_resamples: int, platform: str) -> int:
    """How many replicates of `cells` numbers each to run side by side."""
    if platform == "cpu":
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

    return map_first(lambda i: replicator.replicate(loops.row_of(streams, i)).T, count, room)


def map_first(item: Callable[[Array], Array], count: Any, room: int) -> Array:
    """``item(i)`` for i below `count`, then zeros up to `room`; `count` may be traced."""
    item = jax.jit(item)  # traced once, for its shape and for the loop

    def step(i: Array, out: Array) -> Array:
        return lax.dynamic_update_index_in_dim(out, item(i.astype(jnp.int32)), i, 0)

    empty = loops.zeros_for(item, jnp.int32(0))
    return lax.fori_loop(0, count, step, jnp.broadcast_to(empty, (room, *empty.shape)))


@partial(jax.jit, static_argnames="lanes")
def run_block(
    replicator: Replicator, words: Array, first: Array, count: Array, lanes: int
) -> Float[Array, "room lanes values"]:
    """The compiled unit of work. The number of chunks is data, so it serves any n_resamples."""
    return run_chunks(replicator, streams_from(words), first, count, lanes, _MOST_CHUNKS)


def replicate(
    replicator: Replicator,
    words: np.ndarray,
    n_resamples: int,
    *,
    cells: int,
    batch: int | None = None,
    progress: bool | None = None,
) -> np.ndarray:
    """Replicates 0 to `n_resamples` - 1, a row each; one replicate has `cells` numbers."""
    platform = devices.worker_devices()[0].platform
    lanes = min(batch, n_resamples) if batch else choose_lanes(cells, n_resamples, platform)
    most = int(np.clip(BLOCK_CELLS // (cells * lanes), 1, _MOST_CHUNKS))

    def work(shared: Any, block: range) -> np.ndarray:
        out = run_block(*shared, np.int32(block.start), np.int32(len(block)), lanes=lanes)
        return np.asarray(out)[: len(block)]

    blocks = devices.split_evenly(-(-n_resamples // lanes), most)
    chunks = devices.run_blocks(
        work,
        (replicator, words),
        blocks,
        progress=progress,
        unit="replicates",
        per_item=lanes,
        total=n_resamples,
    )
    return chunks.reshape(-1, chunks.shape[-1])[:n_resamples].astype(np.float64)


def _observe(experiment: Any) -> Any:
    return experiment.observe()


def _make_replicator(experiment: Any) -> Any:
    return experiment.replicator()


@cache
def _once_per_call(function: Callable[[Any], Any], small: bool) -> Callable[[Any], Any]:
    """Work on one short series takes far longer to optimise than to run."""
    return jax.jit(
        function, compiler_options={"xla_backend_optimization_level": 0} if small else {}
    )


def ready(experiment: Any, dtype: Any, cells: int) -> Any:
    """`experiment` in `dtype`. A large one goes to the device, so each program shares one copy."""
    experiment = with_dtype(experiment, dtype)
    return experiment if cells <= _SMALL_CELLS else jax.device_put(experiment)


def run(experiment: Any, words: np.ndarray, n_resamples: int, **options: Any) -> tuple[Any, Any]:
    """What `experiment` observes, as NumPy float64, and its replicates (none for a formula)."""
    small = options["cells"] <= _SMALL_CELLS and jax.default_backend() == "cpu"

    @devices.with_settings
    def observe() -> Any:
        return with_dtype(jax.device_get(_once_per_call(_observe, small)(experiment)), np.float64)

    # The two sides share nothing, so on a first call they can compile at the same time.
    with ThreadPoolExecutor(1) as pool:
        observed = pool.submit(observe)
        replicator = _once_per_call(_make_replicator, small)(experiment)
        if replicator is None:
            return observed.result(), np.empty((0, 1))
        replicates = replicate(replicator, words, n_resamples, **options)
        return observed.result(), replicates


def pvalues(observed: Any, replicates: Any, dtype: Any) -> Any:
    """(1 + replicates at least as large) / (1 + replicates), with ties up to rounding in `dtype`.

    The replicates are on the first axis. Works on NumPy and on JAX arrays.
    """
    tolerance = float(np.finfo(dtype).eps) ** (2 / 3) * abs(observed)
    exceeding = (replicates >= (observed - tolerance)[None]).sum(axis=0)
    return (1 + exceeding) / (1 + len(replicates))


def with_dtype(tree: Any, dtype: Any) -> Any:
    """`tree` with its floating-point arrays in `dtype`."""
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, tree)
