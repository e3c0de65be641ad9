"""Run tasks in other threads as if in the caller's, and end them when the caller is interrupted."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import jax

from jaxcp.warnings import HELD, warn

T = TypeVar("T")

# JAX keeps these for each thread.
SETTINGS: tuple[Any, ...] = (
    jax.default_device,
    jax.default_matmul_precision,
    jax.threefry_partitionable,
    jax.enable_x64,
)
_SECONDS_PER_SLICE, _SECONDS_PER_CHECK = 0.25, 0.1
# An event for each caller up the chain, set once it no longer waits for this thread.
_ABANDONED: ContextVar[tuple[threading.Event, ...]] = ContextVar("abandoned", default=())
_started: dict[str, int] = {}  # which a forked child inherits
_turn = threading.RLock()


def refuse_if_forked() -> None:
    """A fork copies JAX's queues without the threads that serve them, so work would never end."""
    if _started.setdefault("process", os.getpid()) != os.getpid():
        raise RuntimeError(
            "this process was forked after jaxcp had run, and JAX would hang in it; start workers "
            "with multiprocessing.get_context('spawn'), or use screen or power for many series"
        )


@contextmanager
def having(variable: ContextVar[T], value: T) -> Iterator[None]:
    """Give `variable` this value inside the block, and in the tasks that it starts."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def in_turn() -> AbstractContextManager[Any]:
    """Around many small NumPy calls. Threads that make those at once only slow each other."""
    return _turn


def stop_if_abandoned() -> None:
    """End this task if its caller was interrupted, or has failed."""
    if any(event.is_set() for event in _ABANDONED.get()):
        raise CancelledError


def in_threads(tasks: Sequence[Callable[[], T]], workers: int) -> Iterator[T]:
    """The result of each task, in order. An error or Ctrl-C leaves at once, and ends the rest."""
    values, abandoned = [setting.value for setting in SETTINGS], threading.Event()
    failures: list[Exception] = []

    def run(task: Callable[[], T]) -> tuple[T, list[Any]]:
        HELD.set(held := [])  # type: ignore[var-annotated]
        _ABANDONED.set((*_ABANDONED.get(), abandoned))
        with ExitStack() as stack:
            for setting, value in zip(SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            try:
                return task(), held
            except Exception as error:
                failures.append(error)
                raise

    pool = ThreadPoolExecutor(workers, thread_name_prefix="jaxcp")
    try:
        futures = [pool.submit(copy_context().run, run, task) for task in tasks]
        for future in futures:
            while not future.done():
                stop_if_abandoned()
                if failures:
                    raise failures[0]
                wait([future], _SECONDS_PER_CHECK)
            result, held = future.result()
            for message, category in held:
                warn(message, category)
            yield result
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def paced(
    items: range, first: int, most: int, seconds: float = _SECONDS_PER_SLICE
) -> Iterator[range]:
    """`items` in slices that each take the caller about so many `seconds`, from one of `first`.

    A compiled program cannot be stopped, so long work goes to it in such slices.
    """
    size = float(first)
    while items:
        count, began = int(min(max(size, 1), most)), time.perf_counter()
        yield items[:count]
        size = count * seconds / (time.perf_counter() - began + 1e-6)
        items = items[count:]
