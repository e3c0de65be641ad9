"""Welch's unequal-variance t at every split, ranked by its Satterthwaite p-value.

References: Duggins (2010), Parametric resampling methods for retrospective changepoint analysis,
section 4.2.2.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array

from jaxcp.kernels.numerics import log, pytree
from jaxcp.kernels.statistics.moments import Contrast, Moments, TwoSampleScan

# Past this for each degree of freedom, the series in `squared_normal_score` stops improving it.
_LARGEST_CORRECTED = 10.0


@pytree
class WelchScan(TwoSampleScan):
    """The normal score z whose two-sided p-value is that of Welch's t."""

    def contrast(self, squares: Array) -> Contrast:
        info = jnp.finfo(squares.dtype)
        least = jnp.maximum(self.hidden, info.eps) * squares
        floor = (least + math.sqrt(math.sqrt(info.tiny))) / self.level.sides.count

        def compare(shift: Array, left: Moments, right: Moments) -> Array:
            shares = [1 / jnp.maximum(side.size - 1, 1) for side in (left, right)]
            # The floor gives two constant regimes a large t in place of an infinite one.
            a = jnp.maximum(left.scatter * shares[0], floor) * left.leverage
            b = jnp.maximum(right.scatter * shares[1], floor) * right.leverage
            spread, inverse = a * a * shares[0] + b * b * shares[1], 1 / (a + b)
            squared_t = shift**2 * inverse
            return squared_normal_score(squared_t, spread * inverse**2)

        return compare

    def transform(self, squares: Array) -> Array:
        tiny = jnp.finfo(squares.dtype).tiny
        return jnp.where(squares == -jnp.inf, -jnp.inf, jnp.sqrt(jnp.maximum(squares, tiny)))

    def noise(self, e: Array, split: Array) -> Array:
        # Welch's peak can be a few similar values at one end, which would leave a real shift in.
        return self.level.remove_change(e, self.level.peak(e).split)

    def deviance(self, curve: Array) -> Array:
        return jnp.maximum(curve, 0) ** 2


def squared_normal_score(squared_t: Array, inverse_freedom: Array) -> Array:
    """z^2 such that P(|Z| > z) is about P(|T| > t), increasing in t.

    The incomplete beta function is too slow for every split of every replicate. This is Hill's
    expansion (1970, ACM Algorithm 395) in y = (v - 1/2) ln(1 + t^2 / v), v the degrees of freedom.
    Down to p = 1e-6, z is within 15% at v = 1, 1.2% at v = 2, 0.02% at v = 5 and 1e-6 at v = 10.
    """
    shifted = 1 / inverse_freedom - 0.5
    y = shifted * log(1 + squared_t * inverse_freedom)
    b, w = 48 * shifted**2, jnp.minimum(y, _LARGEST_CORRECTED * shifted)
    denominator = 0.8 * w * w + 100 + b
    numerator = ((-0.4 * w - 3.3) * w - 24) * w - 85.5 + (w + 3) * denominator
    return y * (1 + numerator / (denominator * b)) ** 2
