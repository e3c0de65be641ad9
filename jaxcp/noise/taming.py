"""Residuals made fit for a normal likelihood: noisy stretches count less, and spikes are drawn in.

A Bayes factor gives part of any step in mid-record to slow noise, but none of a burst near an end.
Untamed, such bursts in the replicates would outweigh a real change.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.errors.drift import local_scale
from jaxcp.kernels.numerics import AnyArray, NoChangeFit
from jaxcp.kernels.numerics.loops import row_of
from jaxcp.kernels.packed import PackedRows

# The penalty on a varying scale. It is high, since weights that fit only chance make slow noise
# look like a step; see benchmarks/tuning.py.
_PLAINLY = 10.0
# How far a value may lie beyond both its neighbours, in mean distances between neighbours: 2.3
# standard deviations of white normal noise. See benchmarks/tuning.py.
_SPIKE = 2.0


def evening_of(series: NoChangeFit) -> AnyArray:
    """A factor for each row's residual, lower where the noise is plainly above its usual size.

    The design's `root` times this has a mean square of 1 over the observations.
    """
    design = series.design
    xp, scale = design.root.__array_namespace__(), local_scale(series.residuals, design, _PLAINLY)
    factor = 1 / xp.maximum(scale, 1)
    return factor * xp.sqrt(design.observed.sum(dtype=factor.dtype) / (design.root**2 @ factor**2))


def tamed(rows: PackedRows, evening: AnyArray, e: Float[Array, "n lanes"]) -> tuple[Array, Array]:
    """The residuals, packed, times the packed `evening`, and with spikes drawn in. A step stays.

    Also gives the mean distance between neighbours.
    """
    time, last = rows.time, rows.present.sum(dtype=jnp.int32) - 1
    even = time.map(lambda t: row_of(e, row_of(rows.order, t)) * row_of(evening, t))

    def around(t: Array) -> tuple[Array, ...]:
        """A row and the two nearest to it, with any before it first; zeros past the last."""
        places = t, jnp.where(t > 0, t - 1, 2), jnp.where(t < last, t + 1, last - 2)
        return tuple(row_of(even, place) * row_of(rows.present, t) for place in places)

    distances = time.sum(lambda t: (t > 0) * jnp.abs(jnp.subtract(*around(t)[:2])))
    distance = distances / rows.count
    limit = _SPIKE * distance

    def drawn_in(t: Array) -> Array:
        own, *beside = around(t)
        return jnp.clip(own, jnp.minimum(*beside) - limit, jnp.maximum(*beside) + limit)

    return time.map(drawn_in), distance
