"""Keep the processes of `jax.distributed` in step, so that an error on one ends them all.

Every exchange of results starts with one of statuses. A host that fails sends its status at once,
which meets the others at their next exchange, or at the end of their call.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

import jax
import numpy as np

from jaxcp.runtime.threads import having, refuse_if_forked

_MESSAGE_BYTES = 512
_INSIDE_A_CALL = ContextVar("inside_a_call", default=False)
_ALONE = ContextVar("alone", default=False)


def count() -> int:
    """The number of hosts that share the present work."""
    return 1 if _ALONE.get() else jax.process_count()


def alone() -> AbstractContextManager[None]:
    """Around work that one host may ask for by itself, such as what printing a result needs."""
    return having(_ALONE, True)


@contextmanager
def in_step(exchange: bool = False) -> Iterator[None]:
    """Around a call that all hosts make. Only the outermost, or an `exchange`, waits for them."""
    refuse_if_forked()
    waits = exchange or not _INSIDE_A_CALL.get()
    try:
        with having(_INSIDE_A_CALL, True):
            yield
    except Exception as error:
        if count() > 1 and not hasattr(error, "told_to_hosts"):
            kind = next(base for base in type(error).__mro__ if base.__module__ == "builtins")
            _faults(f"{kind.__name__}: {error}")
            error.told_to_hosts = True  # type: ignore[attr-defined]
        raise
    if waits and count() > 1 and (faults := _faults("")):
        failure = RuntimeError("; ".join(faults))
        failure.told_to_hosts = True  # type: ignore[attr-defined]
        raise failure


def gather(own: np.ndarray) -> np.ndarray:
    """Every host's array, stacked. They travel as bytes, which JAX does not round to 32 bits."""
    from jax.experimental.multihost_utils import process_allgather

    raw = np.array(process_allgather(np.frombuffer(own.tobytes(), np.uint8)))
    return raw.view(own.dtype).reshape(-1, *own.shape)


def _faults(own: str) -> list[str]:
    messages = gather(np.array([own.encode()], f"S{_MESSAGE_BYTES}"))[:, 0]
    texts = (message.decode(errors="ignore") for message in messages)
    return [f"process {i} failed with {text}" for i, text in enumerate(texts) if text]
