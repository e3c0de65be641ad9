"""What a person at a terminal or a notebook sees while waiting.

Work of a known length has a bar. Any other has one line, which is wiped when it is done.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from types import SimpleNamespace
from typing import Any, TypeVar

import jax

from jaxcp.runtime.threads import having

F = TypeVar("F", bound=Callable[..., Any])

_SECONDS_BEFORE_PROGRESS, _SECONDS_BEFORE_NOTICE, _SECONDS_PER_TICK = 2.0, 0.5, 0.25
_NOTICE = "jaxcp: compiling for this model, which is needed only once..."


@dataclass
class _Wait:
    """One call: its open `bars`, when its `compiles` began, and its finished `steps`."""

    began: float = field(default_factory=time.monotonic)
    bars: dict[object, Any] = field(default_factory=dict)
    compiles: dict[object, float] = field(default_factory=dict)
    steps: int = 0
    shown: str = ""
    over: threading.Event = field(default_factory=threading.Event)

    def attend(self) -> None:
        """Keep the line, or the bar, up to date until the wait is over."""
        while not self.over.wait(_SECONDS_PER_TICK):
            now, bars, line = time.monotonic(), list(self.bars.values()), ""
            if any(now - began >= _SECONDS_BEFORE_NOTICE for began in list(self.compiles.values())):
                line = _NOTICE
            elif not bars and now - self.began >= _SECONDS_BEFORE_PROGRESS:
                line = f"jaxcp: working, {self.steps:,} steps done in {now - self.began:.0f} s"
            self._show(line)
            if bars and not line:
                bars[0].update(0)
        self._show("")

    def _show(self, line: str) -> None:
        if line != self.shown:
            text = f"\r{line:{len(self.shown)}}" + "\r" * (not line)
            print(text, end="", file=sys.stderr, flush=True)
            self.shown = line


_WANTED: ContextVar[bool | None] = ContextVar("wanted", default=None)
_WAIT: ContextVar[_Wait | None] = ContextVar("wait", default=None)


@contextmanager
def waiting(progress: bool | None = None) -> Iterator[None]:
    """Around work that may be long. Unless `progress` says, it is shown to whoever is watching."""
    with having(_WANTED, _WANTED.get() if progress is None else progress):
        if _WAIT.get() is not None or not _is_watched():
            yield
            return
        attendant = threading.Thread(target=(wait := _Wait()).attend, name="jaxcp", daemon=True)
        attendant.start()
        try:
            with having(_WAIT, wait):
                yield
        finally:
            wait.over.set()
            attendant.join()


def attended(function: F) -> F:
    """A function that is `waiting` as a whole, by its keyword `progress` if it has one."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        progress = keywords.get("progress")
        with waiting(progress if isinstance(progress, bool) else None):
            return function(*arguments, **keywords)

    return call  # type: ignore[return-value]


@contextmanager
def step() -> Iterator[None]:
    """Around one run of a program, which may itself be long."""
    with waiting():
        yield
        if (wait := _WAIT.get()) is not None:
            wait.steps += 1


def compiling() -> AbstractContextManager[None]:
    """Around a compile, which the line tells of if it is slow."""
    return _listed("compiles", time.monotonic())


@contextmanager
def progress_bar(progress: bool | None, total: int, unit: str) -> Iterator[Any]:
    """Shown if asked for; by default only on long runs that someone is watching."""
    if not (_is_watched() if progress is None else progress):
        yield SimpleNamespace(update=lambda _: None)
        return
    from tqdm import tqdm

    delay = _SECONDS_BEFORE_PROGRESS if progress is None else 0
    bar = tqdm(total=total, unit=f" {unit}", delay=delay, leave=progress is not None, miniters=0)
    with bar, _listed("bars", bar):
        yield bar


@contextmanager
def _listed(kind: str, entry: Any) -> Iterator[None]:
    with waiting():
        entries = getattr(_WAIT.get() if _is_watched() else None, kind, {})
        entries[key := object()] = entry
        try:
            yield
        finally:
            del entries[key]


def _is_watched() -> bool:
    # A script may import a notebook's packages without running in one.
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    watched = hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
    return bool(watched if _WANTED.get() is None else _WANTED.get()) and jax.process_index() == 0
