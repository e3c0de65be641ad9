"""Spread independent blocks of work over cores, devices and hosts."""

import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from queue import SimpleQueue
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_MOST_THREADS = 16
_SECONDS_BEFORE_PROGRESS = 2.0


def with_settings(function: Callable[..., T]) -> Callable[..., T]:
    """`function` under this thread's precision and default device, to be run in another thread."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def run(*args: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*args)

    return run


def side_by_side(*tasks: Callable[[], Any]) -> list[Any]:
    """The result of each task. Threads let a first call compile its programs at the same time."""
    # Hosts must keep in step.
    with ThreadPoolExecutor(2 if jax.process_count() == 1 else 1) as pool:
        return [future.result() for future in [pool.submit(with_settings(t)) for t in tasks]]


def platform() -> str:
    """The kind of device that work runs on, such as "cpu"."""
    return worker_devices()[0].platform


def worker_devices() -> list[Any]:
    """A local device for each worker thread. A lone CPU device takes a thread per core."""
    devices = jax.local_devices()
    preferred = jax.default_device.value
    if preferred is not None:
        devices = (
            jax.local_devices(backend=preferred) if isinstance(preferred, str) else [preferred]
        )
    if len(devices) > 1 or devices[0].platform != "cpu":
        return devices
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return devices * min(cores or 1, _MOST_THREADS)


def worker_count() -> int:
    """The number of workers on all hosts. Every host must reach the same figure."""
    return jax.device_count() if jax.process_count() > 1 else len(worker_devices())


def split_evenly(total: int, most: int) -> list[range]:
    """Blocks of at most `most` items, in a number that keeps all workers equally busy."""
    workers = worker_count()
    count = min(total, workers * -(-total // (most * workers)))
    edges = np.linspace(0, total, count + 1).round().astype(int)
    return [range(start, stop) for start, stop in pairwise(edges)]


def run_blocks(
    work: Callable[[range], np.ndarray],
    blocks: Sequence[range],
    *,
    progress: bool | None,
    unit: str,
    per_item: int = 1,
    total: int | None = None,
) -> np.ndarray:
    """Concatenate ``work(block)`` over the blocks; each result has a row per item.

    Each block's programs run on a free device. Under `jax.distributed` every process must make
    the same call: each takes its share of the blocks, and all return the whole result. The
    progress bar counts `per_item` units for each item, up to `total`.
    """
    mine = blocks[jax.process_index() :: jax.process_count()] or blocks[:1]
    devices = worker_devices()[: len(mine)]
    idle: SimpleQueue[Any] = SimpleQueue()
    for device in devices:
        idle.put(device)

    def run(block: range) -> np.ndarray:
        device = idle.get()
        try:
            with jax.default_device(device):
                return work(block)
        finally:
            idle.put(device)

    if progress is None and len(mine) <= len(devices):
        progress = False  # a single round has no progress to show, however long it compiles
    results, units = [], min(per_item * sum(map(len, mine)), total or sys.maxsize)
    pool = ThreadPoolExecutor(len(devices))
    try:
        with _progress_bar(progress, units, unit) as bar:
            for block, result in zip(mine, pool.map(with_settings(run), mine), strict=True):
                results.append(result)
                bar.update(min(per_item * len(block), units - bar.n))
    finally:
        pool.shutdown(cancel_futures=True)
    if jax.process_count() == 1:
        return np.concatenate(results)
    return _gather(results, mine, blocks)


def _gather(
    results: list[np.ndarray], mine: Sequence[range], blocks: Sequence[range]
) -> np.ndarray:
    from jax.experimental.multihost_utils import process_allgather

    whole = np.zeros((blocks[-1].stop, *results[0].shape[1:]), results[0].dtype)
    for block, result in zip(mine, results, strict=True):
        whole[block.start : block.stop] = result
    by_process = np.asarray(process_allgather(whole))
    return np.concatenate(
        [
            by_process[i % len(by_process), block.start : block.stop]
            for i, block in enumerate(blocks)
        ]
    )


def _progress_bar(progress: bool | None, total: int, unit: str) -> Any:
    """Shown if asked for; by default only on long runs in a terminal or a notebook."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        unit=f" {unit}",
        disable=not (watched and jax.process_index() == 0 if progress is None else progress),
        delay=_SECONDS_BEFORE_PROGRESS if progress is None else 0,
        leave=progress is not None,
    )
