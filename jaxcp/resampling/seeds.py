"""The caller's seed as the two words that all random streams derive from."""

from numbers import Integral
from typing import Any

import jax
import numpy as np


def make_seed(seed: Any, purpose: int = 0) -> np.ndarray:
    """Two well-mixed uint32 words from an int or a JAX key; `s` and ``key(s)`` agree.

    Each `purpose` gives a stream unrelated to the others from the same seed.
    """
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if seed.shape:
            raise ValueError(f"seed must be one JAX key, got an array of shape {seed.shape}")
        entropy = np.asarray(jax.random.key_data(seed)).tolist()
    elif getattr(seed, "shape", None) == (2,) and seed.dtype == np.uint32:
        entropy = np.asarray(seed).tolist()
    elif isinstance(seed, Integral) and not isinstance(seed, bool):
        if int(seed) < 0:
            raise ValueError(f"seed must not be negative, got {seed}")
        beyond, low = divmod(int(seed), 2**64)  # a JAX key holds the low 64 bits, high word first
        entropy = [*divmod(low, 2**32), beyond]
    else:
        raise TypeError(f"seed must be a whole number or a JAX key, got {seed!r}")
    return np.random.SeedSequence(entropy, spawn_key=(purpose,)).generate_state(2)


def as_key(words: Any) -> jax.Array:
    """Two words as a JAX key, for a program that draws with `jax.random`."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")
