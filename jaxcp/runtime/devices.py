"""Spread independent blocks of work over cores, devices and hosts."""

import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from queue import SimpleQueue
from threading import Lock
from typing import Any

import jax
import numpy as np

from jaxcp.runtime import hosts, notices
from jaxcp.runtime.threads import in_threads, refuse_if_forked

_MOST_THREADS, _MOST_TASKS = 16, 3
# Hosts compare notes after this many blocks for each worker.
_BLOCKS_PER_ROUND = 8
_CPU_BYTES_PER_WORKER = 2**30
_in_use: dict[Any, Lock] = {}


def _chosen_devices() -> list[Any]:
    refuse_if_forked()
    preferred = jax.default_device.value
    if isinstance(preferred, str | None):
        return jax.local_devices(backend=preferred)
    return [preferred]


def current_device() -> Any:
    """The device that this thread's programs run on."""
    return _chosen_devices()[0]


def platform() -> str:
    """Its kind, such as "cpu"."""
    return current_device().platform


@contextmanager
def on_host() -> Iterator[None]:
    """Around work that is sequential or small, which a CPU does sooner than an accelerator."""
    device = current_device()
    if device.platform != "cpu":
        with suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            device = jax.local_devices(backend="cpu")[0]
    with jax.default_device(device):
        yield


def sole_use() -> AbstractContextManager[Any]:
    """Around a program's run. An accelerator takes one at a time, so each may fill its budget."""
    return nullcontext() if platform() == "cpu" else _in_use.setdefault(current_device(), Lock())


def memory_budget() -> int:
    """The bytes that one program may use for its work: half of an accelerator's memory."""
    memory = current_device().memory_stats() or {}
    return memory.get("bytes_limit", 2 * _CPU_BYTES_PER_WORKER) // 2


def worker_devices() -> list[Any]:
    """A local device for each worker thread. A lone CPU device takes a thread per core."""
    devices = _chosen_devices()
    if len(devices) > 1 or devices[0].platform != "cpu":
        return devices
    return devices * cores()


def cores() -> int:
    """How many threads are worth running on this host's CPU."""
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(found or 1, _MOST_THREADS, *_cpu_quotas(Path("/")))


@cache
def _cpu_quotas(root: Path) -> list[int]:
    """The cores' worth of time that Linux allows this process's control group, and those above."""
    groups, quotas = [], []
    with suppress(OSError):
        groups = re.findall(r"(?m)^\d+:(.*?):/(.*)", (root / "proc/self/cgroup").read_text())
    for controllers, group in groups:
        if not controllers:  # version 2
            mount, names = root / "sys/fs/cgroup", ["cpu.max"]
        elif "cpu" in controllers.split(","):
            mount, names = root / "sys/fs/cgroup/cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        # A container may see its own group at the top, under whatever name it has on the host.
        for folder in (Path(group), *Path(group).parents):
            with suppress(OSError, ValueError):  # no quota is "max", or -1
                quota, period = " ".join((mount / folder / n).read_text() for n in names).split()
                quotas.append(math.ceil(int(quota) / int(period)))
    return [quota for quota in quotas if quota > 0]


def worker_count() -> int:
    """The number of workers on all hosts. Every host must reach the same figure."""
    return jax.device_count() if hosts.count() > 1 else len(worker_devices())


def split_evenly(total: int, most: int, unit: int = 1) -> list[range]:
    """Blocks of at most `most` units of items, in a number that keeps all workers equally busy."""
    workers, units = worker_count(), -(-total // unit)
    count = min(units, workers * -(-units // (most * workers)))
    edges = np.linspace(0, units, count + 1).round().astype(int) * unit
    return [range(start, min(stop, total)) for start, stop in pairwise(edges)]


def side_by_side(*tasks: Callable[[], Any]) -> list[Any]:
    """The result of each task. Threads let a first call compile its programs at the same time."""
    if len(tasks) == 1 or hosts.count() > 1:  # hosts must keep in step
        return [task() for task in tasks]
    return list(in_threads(tasks, min(len(tasks), _MOST_TASKS)))


def on_workers(work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """``work(item)`` for each item in order, on the cores of this host."""
    if platform() == "cpu":
        return _on_devices(work, items)
    return in_threads([partial(work, item) for item in items], cores())


def _on_devices(work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """The same, with each item's batched programs on a free device."""
    idle: SimpleQueue[Any] = SimpleQueue()
    for device in worker_devices()[: max(len(items), 1)]:
        idle.put(device)

    def run(item: Any) -> Any:
        device = idle.get()
        try:
            with jax.default_device(device):
                return work(item)
        finally:
            idle.put(device)

    return in_threads([partial(run, item) for item in items], idle.qsize())


def run_blocks(
    work: Callable[[range], np.ndarray], blocks: Sequence[range], progress: bool | None, unit: str
) -> np.ndarray:
    """Concatenate ``work(block)``, which has a row for each item, over blocks that start at 0.

    Under `jax.distributed` every process must make the same call: each takes its share of the
    blocks, and all return the whole result.
    """
    count = hosts.count()
    host = jax.process_index() % count
    mine, results = blocks[host::count] or blocks[:1], []
    step = len(mine) if count == 1 else _BLOCKS_PER_ROUND * max(worker_count() // count, 1)
    # A single round has no progress to show, however long it compiles.
    shown = False if progress is None and len(mine) <= len(worker_devices()) else progress
    with (
        notices.waiting(progress),
        notices.progress_bar(shown, sum(map(len, mine)), unit) as bar,
    ):
        for start in range(0, -(-len(blocks) // count), step):
            with hosts.in_step(exchange=True):
                for result in _on_devices(work, mine[start : start + step]):
                    results.append(result)
                    bar.update(len(result))
    if count == 1:
        return np.concatenate(results)
    whole = np.zeros((blocks[-1].stop, *results[0].shape[1:]), results[0].dtype)
    whole[np.concatenate(mine)] = np.concatenate(results)
    by_host = hosts.gather(whole)
    return np.concatenate([by_host[i % count, block] for i, block in enumerate(blocks)])
