"""A user's function as it computes now, so that an old program never answers for a new function.

A Python function may read a variable that a notebook later changes. So it is traced at every call,
and its programs are found again by what the trace holds: its operations and all its constants.
"""

import hashlib
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxcp.kernels.numerics import pytree, static
from jaxcp.runtime.compiler import full_precision

# A user's function need not be safe in threads, and numpyro has one stack of handlers for them all.
_lock = threading.RLock()


class _Operations:
    """Equal when they compute the same. `constants` has None for a value that JAX is tracing."""

    def __init__(self, traced: Any, result: Any, source: tuple[Any, ...]) -> None:
        self.jaxpr, self.result, self.source = traced.jaxpr, result, source
        self.constants = [_kept(a) for a in traced.consts]
        text = f"{traced} {jax.tree.structure(result)} {[a is None for a in self.constants]}"
        # An address in the text differs from one trace to the next, and matters only in a callback.
        text = text if "callback" in text else re.sub(r"0x\w+", "", text)
        self.fingerprint = hashlib.sha256(b"".join([text.encode(), *_constants(traced)])).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Operations) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)


@pytree
class Traced:
    """Call it like the function. `free` holds any tracers of a caller's `grad` or `vmap` in it."""

    free: list[Any]
    operations: _Operations = static()

    @property
    def result(self) -> Any:
        """The shapes and types that the function returns."""
        return self.operations.result

    def __call__(self, *arguments: Any) -> Any:
        own, free = self.operations, iter(self.free)
        constants = [next(free) if a is None else a for a in own.constants]
        found = jax.core.eval_jaxpr(own.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(own.result), found)

    def __reduce__(self) -> tuple[Any, ...]:
        return _trace_at, self.operations.source


def trace(name: str, function: Callable[..., Any], *examples: Any) -> Traced:
    """Trace the argument `name` for arrays shaped like `examples`, at JAX's present precision."""
    try:
        # JAX remembers the trace of a function that it has seen, so it gets a new one.
        with _lock, full_precision():
            traced, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} must be traceable by JAX: use jax.numpy, and no Python branch on the values"
        ) from error
    free = [a for a in traced.consts if isinstance(a, jax.core.Tracer)]
    source = jax.enable_x64.value, name, function, *examples
    return Traced(free, _Operations(traced, result, source))


def _trace_at(x64: bool, *arguments: Any) -> Traced:
    with jax.enable_x64(x64):
        return trace(*arguments)


def _kept(a: Any) -> Any:
    """A constant that no later edit in place can reach; None for a tracer."""
    if isinstance(a, jax.Array):
        return None if isinstance(a, jax.core.Tracer) else a
    return np.array(a)


def _constants(traced: Any) -> Iterator[bytes]:
    """Every number in a trace, those of its inner traces included, which its text leaves out."""
    jaxpr, values = getattr(traced, "jaxpr", traced), list(getattr(traced, "consts", ()))
    for step in getattr(jaxpr, "eqns", ()):
        values += [a.val for a in step.invars if isinstance(a, Literal)]
        for inner in jax.tree.leaves(step.params):
            yield from _constants(inner)
    for a in values:
        if not isinstance(a, jax.core.Tracer):
            is_key = jax.dtypes.issubdtype(getattr(a, "dtype", float), jax.dtypes.prng_key)
            with jax.ensure_compile_time_eval():
                yield np.asarray(jax.random.key_data(a) if is_key else a).tobytes()
