"""The evidence for one break in each stretch of a station's record, for many replicates."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcp.kernels.network.filtering import VAGUE, Contrast, Jump, StateLaw, log_bayes_factor
from jaxcp.kernels.numerics.loops import row_of


def running_peaks(
    contrast: Contrast, starts: Bool[Array, " n"], jump: Jump
) -> Float[Array, "n lanes"]:
    """At each row, the largest log Bayes factor for a break since its stretch began.

    At the rows marked by `starts`, the level and the season are free to take any new values.
    """
    slow, time, data = contrast.slow, contrast.time, contrast[:3]
    free = Jump(jnp.zeros_like(jump.mean), jnp.where(jump.variance > 0, VAGUE, jump.mean * 0))

    def backward(belief: StateLaw, t: Array) -> tuple[StateLaw, StateLaw]:
        belief = belief.observe(*row_of(data, t))
        return belief.step(free, row_of(starts, t).astype(free.mean.dtype)).decay(slow), belief

    futures = time.run(backward, contrast.ignorance(1), backward=True, small_parts=True)[1]

    def forward(state: tuple[StateLaw, Array], t: Array) -> Any:
        (belief, peak), (first, future, row) = state, row_of((starts, futures, data), t)
        factor = jnp.where(row[1] > 0, log_bayes_factor(belief, future, slow, jump), -jnp.inf)
        peak = jnp.where(first, -jnp.inf, jnp.maximum(peak, factor))
        belief = belief.step(free, first.astype(free.mean.dtype)).observe(*row)
        return (belief.decay(slow), peak), peak

    lowest = jnp.full_like(contrast.values[0], -jnp.inf)
    return time.run(forward, (contrast.ignorance(1), lowest), small_parts=True)[1]
