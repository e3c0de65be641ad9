"""From a function to a compiled program, and from that to bytes and back."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from functools import cache, partial
from types import FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcp.kernels.numerics import loops
from jaxcp.runtime import lapack
from jaxcp.runtime.threads import in_threads, stop_if_abandoned
from jaxcp.warnings import MUTED, warn

# Fusing asks more of XLA than it promises, so it is kept to the versions that it was tried on.
_FUSES = jax.__version_info__ < (0, 13)
_unsaid = [
    f"jaxcp's faster loops for a CPU have not been tried on JAX {jax.__version__} and are off, so "
    "it may run several times slower; upgrade jaxcp, or install 'jax<0.13'"
]
# For a CPU. One that this version of XLA does not know is dropped.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # these library calls cannot be inside a routine
    "xla_cpu_use_fusion_emitters": False,  # which take twice as long
    "xla_cpu_prefer_vector_width": 512,
}


def build(function: Callable[..., Any], arguments: list[Any], platform: str, effort: int) -> Any:
    """Compile `function` for the default device. `effort` is a CPU's level of optimisation."""

    def attempt(function: Callable[..., Any]) -> Any:
        loops.PLATFORM.set(platform)
        with jax.disable_jit(False), full_precision():  # the first would unroll every loop
            lowered = lapack.lower(jax.jit(function).trace(*arguments), platform)
        # XLA cannot be interrupted, but waiting for it can.
        (compiled,) = in_threads([partial(_compile, lowered, platform, effort)], 1)
        return compiled

    if platform == "cpu" and _FUSES:
        with suppress(Exception):  # any error but fusing's own comes again without it
            from jaxcp.runtime.fusing import fused

            return copy_context().run(attempt, partial(fused, function))
        stop_if_abandoned()
    return copy_context().run(attempt, function)


def full_precision() -> Any:
    """Around a trace. Unless asked otherwise, a GPU would keep just 10 bits of float32 products."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def warn_if_unfused(platform: str) -> None:
    """Say once in a process that this JAX is too new for fused loops."""
    if platform == "cpu" and not _FUSES and not MUTED.get():
        with suppress(IndexError):  # of several threads, only one gets the message
            warn(_unsaid.pop(), RuntimeWarning)


def _compile(lowered: Any, platform: str, effort: int) -> Any:
    if platform != "cpu":
        return lowered.compile()
    options = _CPU_OPTIONS | {"xla_backend_optimization_level": effort}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        refused = [name for name in options if name in str(error) and name.startswith("xla_cpu")]
        if not refused:
            raise
        _CPU_OPTIONS.pop(refused[0], None)
        return _compile(lowered, platform, effort)


def to_bytes(compiled: Any) -> bytes | None:
    """None where the backend cannot do it."""
    try:
        from jax.experimental.serialize_executable import serialize

        return pickle.dumps(serialize(compiled))
    except Exception:  # each backend refuses in its own way
        return None


def from_bytes(content: bytes, device: Any) -> Any:
    """The program on `device`, whichever of its kind it was made for; None if it will not load."""
    if b"lapack_" in content:
        _load_lapack()
    where: dict[str, Any] = {"backend": device.client, "execution_devices": [device]}
    for loader in (lambda load: load, _on_another_device):
        with suppress(Exception):  # unpickling can raise anything
            from jax.experimental.serialize_executable import deserialize_and_load

            return loader(deserialize_and_load)(*pickle.loads(content), **where)
    return None


def _on_another_device(load: Any) -> Any:
    """A copy of JAX's `load`, which itself serves only the device that a program was made for."""
    from jax.extend.backend import get_compile_options

    class Relocating(load.__globals__["_JaxPjrtUnpickler"]):  # type: ignore[misc, name-defined]
        def persistent_load(self, saved: Any) -> Any:
            (device,) = self.execution_devices
            if saved[0] != "exec":
                return device if saved[0] == "device" else super().persistent_load(saved)
            options = get_compile_options(1, 1, np.array([[device.id]]))
            return self.backend.deserialize_executable(saved[1], self.execution_devices, options)

    return FunctionType(load.__code__, load.__globals__ | {"_JaxPjrtUnpickler": Relocating})


@cache
def _load_lapack() -> None:
    """JAX finds LAPACK when it lowers a call to it. A loaded program would crash without."""
    traced = jax.jit(jnp.linalg.cholesky).trace(np.eye(2, dtype=np.float32))
    traced.lower(lowering_platforms=("cpu",))
