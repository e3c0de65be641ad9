"""Run tasks in other threads as if in the caller's, and end them when the caller is interrupted."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from contextvars import ContextVar, copy_context
from typing import TypeVar

import jax

T = TypeVar("T")

# JAX keeps these for each thread.
SETTINGS = (
    jax.default_device,
    jax.default_matmul_precision,
    jax.threefry_partitionable,
    jax.enable_x64,
)
_SECONDS_PER_SLICE, _SECONDS_PER_CHECK = 0.25, 0.1
# An event for each caller up the chain, set once it no longer waits for this thread.
_ABANDONED: ContextVar[tuple[threading.Event, ...]] = ContextVar("abandoned", default=())


def stop_if_abandoned() -> None:
    """End this task if its caller was interrupted, or has failed."""
    if any(event.is_set() for event in _ABANDONED.get()):
        raise CancelledError


def in_threads(tasks: Sequence[Callable[[], T]], workers: int) -> Iterator[T]:
    """The result of each task, in order. An error or Ctrl-C leaves at once, and ends the rest."""
    values, abandoned = [setting.value for setting in SETTINGS], threading.Event()

    def run(task: Callable[[], T]) -> T:
        _ABANDONED.set((*_ABANDONED.get(), abandoned))
        with ExitStack() as stack:
            for setting, value in zip(SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            return task()

    pool = ThreadPoolExecutor(workers, thread_name_prefix="jaxcp")
    try:
        futures: list[Future[T]] = [pool.submit(copy_context().run, run, task) for task in tasks]
        for future in futures:
            while not future.done():
                stop_if_abandoned()
                wait([future], _SECONDS_PER_CHECK)
            yield future.result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def paced(items: range, first: int, most: int) -> Iterator[range]:
    """`items` in slices that each take the caller a fraction of a second, from one of `first`.

    A compiled program cannot be stopped, so long work goes to it in such slices.
    """
    size = float(first)
    while items:
        count, began = int(min(max(size, 1), most)), time.perf_counter()
        yield items[:count]
        items, size = (
            items[count:],
            count * _SECONDS_PER_SLICE / (time.perf_counter() - began + 1e-6),
        )
