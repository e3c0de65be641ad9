"""The Gaussian likelihood ratio for a change in variance, or in mean and variance.

References: Costa, Gonçalves and Teixeira (2016), Electron. J. Appl. Stat. Anal. 9, 267-296.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from jaxcp.kernels.design import AnyArray
from jaxcp.kernels.logarithm import log
from jaxcp.kernels.moments import Side, TwoSampleScan
from jaxcp.kernels.pytree import pytree, static


@pytree
class SicScan(TwoSampleScan):
    """n ln v - k ln v_1 - (n - k) ln v_2, with maximum-likelihood variances v.

    Each variance is constrained to be at least `floor`, so equal neighbours in rounded data do
    not make the ratio infinite.
    """

    floor: AnyArray
    mean_changes: bool = static()

    def comparison(self, squares: Array) -> Callable[[Side, Side], Array]:
        count, info = self.level.layout.count, jnp.finfo(squares.dtype)
        floor = jnp.maximum(self.floor, 100 * info.eps * squares / count + math.sqrt(info.tiny))
        inverse_floor = 1 / floor

        def cost(size: Array, scatter: Array) -> Array:
            variance = scatter * (1 / size)
            shortfall = jnp.minimum(variance * inverse_floor, 1)
            return size * (log(jnp.maximum(variance, floor)) + shortfall)

        whole = cost(count, squares)

        def compare(*sides: Side) -> Array:
            left, right = (
                cost(side.size, side.scatter() if self.mean_changes else side.squares)
                for side in sides
            )
            return whole - left - right

        return compare

    def remove_change(self, e: Array, split: Array) -> Array:
        return self.level.remove_change(e, split) if self.mean_changes else e


def rounding_variance(y: AnyArray, e: AnyArray, observed: AnyArray) -> AnyArray:
    """d^2 / 12, where the resolution d is the least distance between distinct observed values.

    A steep trend keeps values far apart however fine their resolution. So where no value repeats,
    d is no more than the distances between those distances, or between the residuals e, suggest.
    """
    xp = observed.__array_namespace__()
    steps, residual_steps = (
        xp.diff(xp.sort(xp.where(observed, a, a[observed.argmax()]))) for a in (y, e)
    )
    negligible = 1e-9 * steps.max()

    def least(distances: AnyArray, otherwise: AnyArray) -> AnyArray:
        return xp.where(distances > negligible, distances, otherwise).min()

    resolution = least(steps, steps.max())
    second_steps = xp.diff(xp.sort(steps))
    finer = xp.maximum(least(second_steps, resolution), least(residual_steps, resolution))
    repeats = (steps > negligible).sum() < observed.sum() - 1
    return xp.where(repeats, resolution, xp.minimum(resolution, finer)) ** 2 / 12
