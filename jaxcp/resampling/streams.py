"""Counter-based random numbers: each is a hash of the seed, the replicate and the row.

Replicate i therefore depends on the seed and i alone. The hash is two rounds of a 32-bit
xorshift-multiply mixer with half of the key added before each, several times cheaper on a CPU than
Threefry.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jaxcp.kernels.numerics import AnyArray, log, pytree

_GOLDEN = np.uint32(0x9E3779B9)


def _mix(x: Array) -> Array:
    x = (x ^ (x >> 16)) * np.uint32(0x7FEB352D)
    x = (x ^ (x >> 15)) * np.uint32(0x846CA68B)
    return x ^ (x >> 16)


def _hash(first: Array, second: Array, counter: Array) -> Array:
    return _mix(_mix(counter * _GOLDEN + first) ^ second)


@pytree
class Streams:
    """Independent streams, one per lane, each named by two 32-bit numbers."""

    first: UInt32[Array, "*lanes"]
    second: UInt32[Array, "*lanes"]

    @property
    def seeds(self) -> UInt32[Array, "*lanes 2"]:
        """Each stream as a seed of its own."""
        return self.first.__array_namespace__().stack([self.first, self.second], axis=-1)

    def fork(self, index: Any) -> "Streams":
        """The streams numbered `index` (an int, or an array of them) under these."""
        index = index.astype(np.uint32) if hasattr(index, "astype") else np.uint32(index)
        first, second = self.first, self.second
        return Streams(_hash(first, second, index), _hash(second, ~first, index))

    def bits(self, counter: Array, skip: int = 0) -> UInt32[Array, "... lanes"]:
        """The 32 random bits of each stream at each `counter`, counted from `skip`."""
        counter = counter.astype(np.uint32)[..., None] + np.uint32(skip)
        first, second = (a[(None,) * (counter.ndim - 1)] for a in (self.first, self.second))
        return _hash(first, second, counter)

    def uniform(self, counter: Array, dtype: Any, skip: int = 0) -> Float[Array, "... lanes"]:
        """Uniform numbers strictly between 0 and 1."""
        used = min(31, jnp.finfo(dtype).nmant)
        whole = (self.bits(counter, skip) >> (32 - used)).astype(jnp.int32)
        return (whole.astype(dtype) + 0.5) * 2.0**-used

    def below(self, counter: Array, limit: Array) -> Int[Array, "... lanes"]:
        """Whole numbers from 0 to `limit` - 1; `limit` is a float, or one for each counter."""
        if limit.dtype != jnp.float64:
            return (self.uniform(counter, limit.dtype) * limit[..., None]).astype(jnp.int32)
        # The same product in whole numbers, which a CPU rounds down far sooner.
        odd, size = (self.bits(counter) | 1).astype(jnp.uint64), limit.astype(jnp.uint32)
        return (odd * size.astype(jnp.uint64)[..., None] >> 32).astype(jnp.int32)

    def normal(self, counter: Array, dtype: Any) -> Float[Array, "... lanes"]:
        """Standard normal numbers by the Box-Muller transform, from bits that `below` leaves."""
        radius = jnp.sqrt(-2 * log(self.uniform(counter, dtype, skip=2**30)))
        angle = math.pi * (self.uniform(counter, dtype, skip=2**31) - 0.5)
        # XLA's sine does not vectorise; within a quarter turn this series is good to 1e-13.
        sine = 1.0
        for power in range(17, 1, -2):
            sine = 1 - sine * (angle * angle * (1 / (power * (power - 1))))  # type: ignore[assignment]
        return radius * angle * sine


def streams_from(seed: AnyArray) -> Streams:
    """The root stream of a seed."""
    return Streams(seed[0], seed[1])
