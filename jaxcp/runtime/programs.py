"""Functions that are compiled once for each shape of their data, and kept in memory and on disk."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import fields, is_dataclass
from functools import partial, wraps
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import jax
import numpy as np

from jaxcp.runtime import cache, compiler, devices, notices
from jaxcp.runtime.threads import SETTINGS, stop_if_abandoned

# Each program also holds memory maps, about one for 3 kB, and Linux allows a process 65,530.
_MOST_PROGRAMS, _MOST_BYTES, _ASSUMED_BYTES = 96, 48 * 2**20, 2**20
_SINGLE, _DOUBLE = np.dtype("float32"), np.dtype("float64")


class _Program(NamedTuple):
    """Code of `size` bytes, perhaps `loaded` from the disk, whose work needs `memory` bytes."""

    compiled: Any
    loaded: bool
    size: int
    memory: int

    def run(self, leaves: list[Any]) -> Any:
        # This wait, unlike NumPy's, hears Ctrl-C.
        return jax.tree.map(np.asarray, jax.block_until_ready(self.compiled(*leaves)))


_held: OrderedDict[Any, _Program] = OrderedDict()  # the latest used last
_makers: WeakValueDictionary[Any, Any] = WeakValueDictionary()  # a lock for each in the making
_lock = threading.Lock()


def program(function: Callable[..., Any], effort: int = 1) -> Callable[..., Any]:
    """Compile `function`, whose positional arguments are data and whose keywords are static.

    It runs in 64 bits unless all its floating-point data are float32, and returns NumPy arrays.
    Called from another program, it is simply part of that. An `effort` of 0 compiles soonest.
    """

    @wraps(function)
    def call(*data: Any, **constants: Any) -> Any:
        leaves = jax.tree.leaves(data)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return function(*data, **constants)
        with _precision(leaves):
            found = _find(function, effort, data, constants)
            # An entry can load and yet not run: one that JAX's own cache gave lacks its code.
            with suppress(jax.errors.JaxRuntimeError) if found.loaded else nullcontext():
                return found.run(leaves)
            return _find(function, effort, data, constants, afresh=True).run(leaves)

    call.effort = effort  # type: ignore[attr-defined]
    return call


def transformable(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that a user's own JAX code calls and differentiates. JAX keeps its programs."""
    return jax.jit(function)


def widest(wanted: int, trial: int, call: Callable[[int], partial[Any]]) -> int:
    """How much to put side by side: `wanted`, or else a power of two that fits in memory.

    ``call(width)`` is a program with its arguments. It is compiled at the `trial` width, so that
    the compiler can say how much memory it really takes.
    """
    bound = call(trial := min(trial, wanted))
    inner: Any = bound.func
    with _precision(jax.tree.leaves(bound.args)):
        memory = _find(inner.__wrapped__, inner.effort, bound.args, bound.keywords).memory
    fitting = trial * devices.memory_budget() / max(memory, 1)
    return wanted if fitting >= wanted else 2 ** int(math.log2(max(fitting, 1)))


def with_dtype(tree: Any, dtype: Any) -> Any:
    """`tree` with its floating-point arrays in `dtype`."""
    return jax.tree.map(lambda a: a.astype(dtype, copy=False) if a.dtype.kind == "f" else a, tree)


def _precision(leaves: list[Any]) -> Any:
    dtypes = {getattr(leaf, "dtype", "python") for leaf in leaves}
    return jax.enable_x64(_DOUBLE in dtypes or _SINGLE not in dtypes)


def _find(
    function: Any, effort: int, data: Any, constants: dict[str, Any], afresh: bool = False
) -> _Program:
    stop_if_abandoned()
    (leaves, tree), device = jax.tree.flatten(data), devices.current_device()
    shapes = tuple((a.shape, a.dtype) if hasattr(a, "dtype") else type(a) for a in leaves)
    settings = tuple(setting.value for setting in SETTINGS if setting is not jax.default_device)
    key = function, tree, shapes, (effort, tuple(sorted(constants.items())), settings), device

    def flat(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(tree, leaves), **constants)

    with _lock:
        maker = _makers.setdefault(key, threading.RLock())
    with maker:
        if afresh or (entry := _held.get(key)) is None:
            entry = _make(flat, leaves, effort, _description(*key), afresh)
        with _lock:
            _held[key], most = entry, max(_MOST_BYTES, entry.size)
            _held.move_to_end(key)
            while len(_held) > _MOST_PROGRAMS or sum(p.size for p in _held.values()) > most:
                _held.popitem(last=False)
    return entry


def _make(
    function: Any, leaves: list[Any], effort: int, description: str | None, afresh: bool
) -> _Program:
    """From the disk, if it has a `description` and is there; else compiled, and put there."""
    compiler.warn_if_unfused(devices.platform())
    content = cache.load(description) if description and not afresh else None
    compiled = loaded = content and compiler.from_bytes(content, devices.current_device())
    if not loaded:
        with notices.compiling():
            compiled = compiler.build(function, leaves, devices.platform(), effort)
        if description and (content := compiler.to_bytes(compiled)):
            cache.store(description, content)
    memory = getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)  # type: ignore[union-attr]
    return _Program(compiled, bool(loaded), len(content) if content else _ASSUMED_BYTES, memory)


def _description(function: Any, tree: Any, shapes: Any, static: Any, device: Any) -> str | None:
    """What tells a program from all others, in any process; None if it holds foreign code."""
    chip = device.id, device.device_kind, device.client.platform_version, jax.device_count()
    try:
        return str((_name(function), _describe((tree, static)), shapes, chip))
    except _ForeignCode:
        return None


class _ForeignCode(Exception):
    """Something that the hash of jaxcp's code does not vouch for, such as a user's function."""


def _name(code: Any) -> str:
    if code.__module__.partition(".")[0] not in ("builtins", "jaxcp"):
        raise _ForeignCode
    return f"{code.__module__}.{code.__qualname__}"


def _describe(value: Any) -> Any:
    if value is None or isinstance(value, int | float | str | np.generic | np.dtype):
        return repr(value)
    if isinstance(value, tuple | list):
        return [_describe(item) for item in value]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe((value.node_data(), value.children()))
    if isinstance(value, type):
        return _name(value)
    if is_dataclass(value):
        shaping = [getattr(value, field.name) for field in fields(value) if field.compare]
        return _describe([type(value), *shaping])
    raise _ForeignCode
