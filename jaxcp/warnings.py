"""Warning categories, so that users can filter them or turn them into errors."""

import contextlib
import inspect
import os
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

# A worker thread has no line of the user's to point at, so it holds its warnings for its caller.
HELD: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("held", default=None)
# Set while jaxcp analyses data of its own making, such as part of the caller's series.
MUTED = ContextVar("muted", default=False)


class CalibrationWarning(UserWarning):
    """The answer may mislead on data like these. The message gives the cause and the remedy."""


class SamplingWarning(UserWarning):
    """A sampler has not converged, or its Monte Carlo error is too large to trust."""


class DataNote(UserWarning):
    """Something was skipped or assumed in reading or preparing the data."""


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Give no warning, and skip the checks that could only lead to one."""
    token = MUTED.set(True)
    try:
        yield
    finally:
        MUTED.reset(token)


def warn(message: str, category: type[Warning] = CalibrationWarning) -> None:
    """Warn at the first line outside jaxcp and its decorators, which is the user's call."""
    if MUTED.get():
        return
    if (held := HELD.get()) is not None:
        held.append((message, category))
        return
    ours = (str(Path(__file__).parent) + os.sep, contextlib.__file__)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
