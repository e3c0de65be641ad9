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
    """Code, perhaps `loaded` from its `content` and not compiled, that needs `memory` bytes."""

    compiled: Any
    loaded: bool
    content: bytes | None
    memory: int

    @property
    def size(self) -> int:
        return len(self.content) if self.content else _ASSUMED_BYTES

    def run(self, leaves: list[Any]) -> Any:
        # This wait, unlike NumPy's, hears Ctrl-C.
        return jax.tree.map(np.asarray, jax.block_until_ready(self.compiled(*leaves)))


_held: OrderedDict[Any, _Program] = OrderedDict()  # the latest used last
_makers: WeakValueDictionary[Any, Any] = WeakValueDictionary()  # a lock for each in the making
_lock = threading.Lock()


def program(
    function: Callable[..., Any], effort: int = 1, batched: bool = False
) -> Callable[..., Any]:
    """Compile `function`, whose positional arguments are data and whose keywords are static.

    It runs in 64 bits unless all its floating-point data are float32, and returns NumPy arrays.
    Called from another program, it is simply part of that. An `effort` of 0 compiles soonest.
    Only a program that is `batched` goes to an accelerator.
    """

    @wraps(function)
    def call(*data: Any, **constants: Any) -> Any:
        leaves = jax.tree.leaves(data)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return function(*data, **constants)

        def run(found: _Program) -> Any:
            with devices.sole_use() if batched else nullcontext():
                return found.run(leaves)

        with notices.step(), _precision(leaves), nullcontext() if batched else devices.on_host():
            platform = devices.platform() if batched else devices.current_device().platform
            find = partial(_find, function, effort, platform, data, constants)
            found = find()
            # An entry can load and yet not run: one that JAX's own cache gave lacks its code.
            with suppress(jax.errors.JaxRuntimeError) if found.loaded else nullcontext():
                return run(found)
            return run(find(afresh=True))

    call.effort = effort  # type: ignore[attr-defined]
    return call


def batched_program(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `program` with thousands of replicates or series side by side."""
    return program(function, batched=True)


def transformable(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that a user's own JAX code calls and differentiates. JAX keeps its programs."""

    @wraps(function)
    def precisely(*data: Any) -> Any:
        with compiler.full_precision():
            return function(*data)

    return jax.jit(precisely)


def widest(wanted: int, trial: int, call: Callable[[int], partial[Any]]) -> int:
    """How much to put side by side: `wanted`, or else a power of two that fits in memory.

    ``call(width)`` is a program with its arguments. It is compiled at the `trial` width, so that
    the compiler can say how much memory it really takes.
    """
    bound = call(trial := min(trial, wanted))
    inner: Any = bound.func
    with _precision(jax.tree.leaves(bound.args)):
        given = inner.effort, devices.platform(), bound.args, bound.keywords
        memory = _find(inner.__wrapped__, *given).memory
    fitting = trial * devices.memory_budget() / max(memory, 1)
    return wanted if fitting >= wanted else 2 ** int(math.log2(max(fitting, 1)))


def with_dtype(tree: Any, dtype: Any) -> Any:
    """`tree` with its floating-point arrays in `dtype`."""
    return jax.tree.map(lambda a: a.astype(dtype, copy=False) if a.dtype.kind == "f" else a, tree)


def _precision(leaves: list[Any]) -> Any:
    dtypes = {getattr(leaf, "dtype", "python") for leaf in leaves}
    return jax.enable_x64(_DOUBLE in dtypes or _SINGLE not in dtypes)


def _find(
    function: Any,
    effort: int,
    platform: str,
    data: Any,
    constants: dict[str, Any],
    afresh: bool = False,
) -> _Program:
    stop_if_abandoned()
    (leaves, tree), device = jax.tree.flatten(data), devices.current_device()
    shapes = tuple((a.shape, a.dtype) if hasattr(a, "dtype") else type(a) for a in leaves)
    settings = tuple(setting.value for setting in SETTINGS if setting is not jax.default_device)
    static = effort, tuple(sorted(constants.items())), (*settings, platform, device.device_kind)
    kind = function, tree, shapes, static  # devices of one kind share a compile

    def flat(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(tree, leaves), **constants)

    with _lock:
        maker = _makers.setdefault(kind, threading.RLock())
    with maker:
        entry = _held.get((*kind, device))
        if is_new := afresh or entry is None:
            others = (_held.get((*kind, other)) for other in device.client.local_devices())
            content = next((other.content for other in others if other), None)
            build = partial(compiler.build, flat, leaves, platform, effort)
            entry = _make(build, content, _description(*kind, device), afresh)
        with _lock:
            _held[*kind, device], most = entry, max(_MOST_BYTES, entry.size)
            _held.move_to_end((*kind, device))
            while is_new and (
                len(_held) > _MOST_PROGRAMS or sum(p.size for p in _held.values()) > most
            ):
                _held.popitem(last=False)
    return entry


def _make(
    build: Callable[[], Any], content: bytes | None, description: str | None, afresh: bool
) -> _Program:
    """From another device's `content`, or the disk's under its `description`; else compiled."""
    device = devices.current_device()
    compiler.warn_if_unfused(device.platform)
    content = None if afresh else content or (cache.load(description) if description else None)
    compiled = loaded = content and compiler.from_bytes(content, device)
    if not loaded:
        with notices.compiling():
            compiled = build()
        wanted = description or len(device.client.local_devices()) > 1
        content = compiler.to_bytes(compiled) if wanted else None
        if description and content:
            cache.store(description, content)
    memory = getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)  # type: ignore[union-attr]
    return _Program(compiled, bool(loaded), content, memory)


def _description(function: Any, tree: Any, shapes: Any, static: Any, device: Any) -> str | None:
    """What tells a program from all others, in any process; None if it holds foreign code."""
    chip = device.client.platform_version, jax.device_count()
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
