"""The Gaussian likelihood ratio for a change in variance, or in mean and variance.

References: Costa, Gonçalves and Teixeira (2016), Electron. J. Appl. Stat. Anal. 9, 267-296.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array

from jaxcp.kernels.numerics import AnyArray, log, pytree, static
from jaxcp.kernels.statistics.moments import Contrast, Moments, TwoSampleScan


@pytree
class SicScan(TwoSampleScan):
    """n ln v - k ln v_1 - (n - k) ln v_2, with maximum-likelihood variances v.

    Each variance is constrained to be at least `floor`, so equal neighbours in rounded data do
    not make the ratio infinite.
    """

    floor: AnyArray
    mean_changes: bool = static()

    def contrast(self, squares: Array) -> Contrast:
        count, info = self.level.sides.count, jnp.finfo(squares.dtype)
        least = jnp.maximum(self.hidden, 100 * info.eps) * squares / count
        floor = jnp.maximum(self.floor, least + math.sqrt(info.tiny))
        inverse_floor = 1 / floor

        def cost(size: Array, scatter: Array) -> Array:
            variance = scatter * (1 / size)
            shortfall = jnp.minimum(variance * inverse_floor, 1)
            return size * (log(jnp.maximum(variance, floor)) + shortfall)

        whole = cost(count, squares)

        def compare(_: Array, *sides: Moments) -> Array:
            left, right = (
                cost(a.size, a.scatter if self.mean_changes else a.squares) for a in sides
            )
            return whole - left - right

        return compare

    def remove_change(self, e: Array, split: Array) -> Array:
        return self.level.remove_change(e, split) if self.mean_changes else e
