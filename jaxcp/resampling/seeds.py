"""The caller's seed as the two 32-bit numbers that all random streams derive from."""

from itertools import count, permutations, product
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcp.data.checks import scalar
from jaxcp.kernels.numerics import AnyArray, is_traced


def make_seed(seed: Any, purpose: int = 0) -> AnyArray:
    """Two well-mixed uint32 numbers from an int or a JAX key; `s` and ``key(s)`` agree.

    Each `purpose` gives a stream unrelated to the others from the same seed.
    """
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if seed.shape:
            raise ValueError(f"seed must be one JAX key, got an array of shape {seed.shape}")
        entropy: Any = jax.random.key_data(seed)
    elif getattr(seed, "shape", None) == (2,) and seed.dtype == np.uint32:
        entropy = seed
    elif is_traced(seed):
        entropy = jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
    elif isinstance(seed := scalar(seed), Integral) and not isinstance(seed, bool):
        if int(seed) < 0:
            raise ValueError(f"seed must not be negative, got {seed}")
        beyond, low = divmod(int(seed), 2**64)  # a JAX key holds the low 64 bits, high half first
        entropy = np.array([*divmod(low, 2**32), beyond], object)
    else:
        raise TypeError(f"seed must be a whole number or a JAX key, got {seed!r}")
    if is_traced(entropy):
        return _seed_sequence(entropy, purpose)
    return np.random.SeedSequence(entropy.tolist(), spawn_key=(purpose,)).generate_state(2)


def _seed_sequence(entropy: jax.Array, purpose: int) -> jax.Array:
    """What NumPy's `SeedSequence` gives, for a seed that JAX is tracing. The constants are its."""
    calls = count()

    def hashed(value: Any, i: int, start: int = 0x43B0D7E5, factor: int = 0x931E8875) -> Any:
        first, second = (np.uint32(start * factor**power % 2**32) for power in (i, i + 1))
        value = (value ^ first) * second
        return value ^ value >> 16

    given = [*jnp.pad(entropy, (0, 4 - len(entropy)))]
    pool = [*(hashed(value, next(calls)) for value in given), jnp.uint32(purpose)]
    for i, j in (*permutations(range(4), 2), *product([4], range(4))):
        other = hashed(pool[i], next(calls))
        mixed = pool[j] * np.uint32(0xCA01F9DD) - other * np.uint32(0x4973F715)
        pool[j] = mixed ^ mixed >> 16
    return jnp.stack([hashed(pool[i], i, 0x8B51F9DD, 0x58F38DED) for i in (0, 1)])


def as_key(seed: AnyArray) -> jax.Array:
    """A seed's two numbers as a JAX key, for a program that draws with `jax.random`."""
    return jax.random.wrap_key_data(seed, impl="threefry2x32")
