"""What a person at a terminal or a notebook sees while waiting."""

import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from types import SimpleNamespace
from typing import Any

import jax

from jaxcp.runtime.threads import having

_SECONDS_BEFORE_PROGRESS, _SECONDS_BEFORE_NOTICE = 2.0, 0.5
_NOTICE = "jaxcp: compiling for this model, which is needed only once..."
_QUIET = ContextVar("quiet", default=False)
_lock = threading.Lock()
_slow: set[object] = set()  # the compiles that the notice stands for


def quiet(wanted: bool) -> AbstractContextManager[None]:
    """If `wanted`, show nothing unasked."""
    return having(_QUIET, wanted or _QUIET.get())


def progress_bar(progress: bool | None, total: int, unit: str) -> Any:
    """Shown if asked for; by default only on long runs that someone is watching."""
    if not (_is_watched() if progress is None else progress):
        return nullcontext(SimpleNamespace(update=lambda _: None))
    from tqdm import tqdm

    delay = _SECONDS_BEFORE_PROGRESS if progress is None else 0
    return tqdm(total=total, unit=f" {unit}", delay=delay, leave=progress is not None)


@contextmanager
def compiling() -> Iterator[None]:
    """Show one line for as long as any thread is in a slow compile."""

    def show() -> None:
        with _lock:
            if not timer.finished.is_set():
                _slow.add(timer)
                print(f"\r{_NOTICE}", end="", file=sys.stderr, flush=True)

    timer = threading.Timer(_SECONDS_BEFORE_NOTICE, show)
    if _is_watched():
        timer.start()
    try:
        yield
    finally:
        with _lock:
            timer.cancel()
            if _slow == {timer}:
                print(f"\r{' ' * len(_NOTICE)}\r", end="", file=sys.stderr, flush=True)
            _slow.discard(timer)


def _is_watched() -> bool:
    # A script may import a notebook's packages without running in one.
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    watched = hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
    return watched and not _QUIET.get() and jax.process_index() == 0
