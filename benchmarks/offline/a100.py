"""Have jaxcp treat this machine as if it had an A100, up to the moment that a program would run."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc

from jaxcp.kernels.numerics import loops
from jaxcp.runtime import compiler, devices, programs
from jaxcp.runtime.threads import having
from offline import hlo

# NVIDIA's figures for the card with 40 GB, under XLA's names.
_CARD = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 40 * 2**30,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}
_BUDGET = int(0.75 * _CARD["device_memory_size"]) // 2  # JAX takes three quarters of a card


class Compiled(NamedTuple):
    """One call of a program, for so many replicates or series `side_by_side`."""

    side_by_side: int
    launches: int
    waits: int
    memory: int

    def cells(self) -> list[str]:
        memory = f"{self.memory / 2**30:.1f} GB"
        return [f"{self.side_by_side:,}", f"{self.launches:,}", f"{self.waits:,}", memory]


class _WouldRun(BaseException):
    """Carries a program out of the call that asked for it."""


def compiled_for(call: Callable[[], object], name: str, skip: int = 0) -> Compiled:
    """The batched program `name` as `call` would run it, after `skip` runs that give ones."""
    runs, find = [], programs._find

    def find_or_fake(function: Any, effort: int, platform: str, *given: Any, **options: Any) -> Any:
        if platform == "cpu":
            return find(function, effort, platform, *given, **options)
        (data, constants), is_wanted = given, function.__name__ == name
        leaves, tree = jax.tree.flatten(data)

        def flat(*leaves: Any) -> Any:
            with having(loops.PLATFORM, platform), compiler.full_precision():
                return function(*jax.tree.unflatten(tree, leaves), **constants)

        def run(*_: Any) -> Any:
            if compiled:
                raise _WouldRun(compiled, traced)
            runs.extend([name] * is_wanted)
            return np.ones(traced.out_info.shape, traced.out_info.dtype)

        key = function, tuple(constants.items()), tuple(map(np.shape, leaves))
        if (key := (*key, is_wanted and len(runs) == skip)) not in made:
            traced = jax.jit(flat).trace(*map(_on_the_card, leaves))
            options = {"xla_gpu_autotune_level": 0}
            made[key] = traced, key[-1] and traced.lower().compile(options)
        traced, compiled = made[key]
        memory = compiled.memory_analysis().temp_size_in_bytes if compiled else 0
        return programs._Program(run, False, None, memory)

    made: dict[Any, Any] = {}
    with ExitStack() as stack:
        stack.enter_context(patch.object(programs, "_find", find_or_fake))
        stack.enter_context(patch.object(devices, "platform", lambda: "gpu"))
        stack.enter_context(patch.object(devices, "memory_budget", lambda: _BUDGET))
        stack.enter_context(patch.object(devices, "worker_devices", lambda: jax.devices()[:1]))
        try:
            call()
        except _WouldRun as stopped:
            compiled, traced = stopped.args
        else:
            raise AssertionError(f"the call ran no program named {name}")
    shape, memory = traced.out_info.shape, compiled.memory_analysis().temp_size_in_bytes
    counts = hlo.count(compiled.as_text())
    return Compiled(shape[-2], *counts, memory)


@cache
def _card() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    card = f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {fields} }}'
    (device,) = get_topology_desc(platform="cuda", target_config=card, topology="1x1x1").devices
    return jax.sharding.SingleDeviceSharding(device)


def _on_the_card(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(leaf), jax.numpy.result_type(leaf), sharding=_card())
