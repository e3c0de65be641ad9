"""Gibbs steps for one station: its breaks, with their sizes integrated out, and then the sizes.

Chains lie side by side on the last axis. A break's row is the first at the new level.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcp.kernels.network.filtering import (
    VAGUE,
    Contrast,
    Jump,
    StateLaw,
    log_bayes_factor,
    measured,
)
from jaxcp.kernels.numerics.loops import row_of, weighted_sum


def redraw_breaks(
    contrast: Contrast,
    broken: Bool[Array, "n lanes"],
    jumps: Jump,
    appeal: Float[Array, "n 2 lanes"],
    starts: Bool[Array, " n"],
) -> Bool[Array, "n lanes"]:
    """The rows with a break, after each window that holds at most one is drawn afresh in turn.

    `starts` marks the windows' first rows, and `jumps` has the prior of a break at each row.
    `appeal` has the log prior weights of no break and of a break there, each plus a standard Gumbel
    variable, so that the best choice in a window is a draw.

    Each pass runs two filters, one of which leaves the current window clear of breaks.
    """
    slow, time, lanes, data = contrast.slow, contrast.time, broken.shape[1], contrast[:3]
    start, ends, none = contrast.ignorance(lanes), jnp.roll(starts, -1), jnp.zeros(lanes, jnp.int32)

    def backward(state: tuple[StateLaw, StateLaw, Array], t: Array) -> Any:
        held, clear, count = state
        last, here, jump, row = row_of((ends, broken, jumps, data), t)
        clear = held.where(last, clear).observe(*row)
        held = held.observe(*row).step(Jump(-jump.mean, jump.variance), here.astype(row[0].dtype))
        count = jnp.where(last, 0, count) + here.astype(count.dtype)
        return (held.decay(slow), clear.decay(slow), count), (clear, count)

    ahead = time.run(backward, (start, start, none), backward=True, small_parts=True)[1]

    def forward(state: tuple[StateLaw, StateLaw, Array, Array, Array], t: Array) -> Any:
        clear, chosen, best, place, crowded = state
        first, here, jump, row = row_of((starts, broken, jumps, data), t)
        (future, count), own = row_of((ahead, appeal), t)
        clear, crowded = chosen.where(first, clear), jnp.where(first, count > 1, crowded)
        best, place = jnp.where(first, own[0], best), jnp.where(first, -1, place)
        score = own[1] + log_bayes_factor(clear, future, slow, jump)
        better = (score > best) & ~crowded
        taken = (better | (crowded & here)).astype(score.dtype)
        chosen = clear.where(better, chosen).step(jump, taken)
        best, place = jnp.where(better, score, best), jnp.where(better, t, place)
        clear, chosen = (a.observe(*row).decay(slow) for a in (clear, chosen))
        return (clear, chosen, best, place, crowded), (place, crowded)

    state = start, start, start.mean[0], none, none > 0
    places, crowded = time.run(forward, state, small_parts=True)[1]

    def settle(place: Array, t: Array) -> tuple[Array, Array]:
        place = jnp.where(row_of(ends, t), row_of(places, t), place)
        return place, place == t

    drawn = time.run(settle, row_of(places, time.length - 1), backward=True)[1]
    return jnp.where(crowded, broken, drawn)


def draw_sizes(
    contrast: Contrast, jumps: Jump, normal: Float[Array, "n m+2 lanes"]
) -> Float[Array, "n m lanes"]:
    """The change in each stepping term at each row, by Durbin and Koopman's simulation smoother.

    The prior and the data are perturbed by the standard `normal` numbers, and the posterior mean
    is then a draw. `jumps` is zero away from breaks. Row 0 has the terms' first values.
    """
    values, precision, waves, slow, time = contrast
    n, m, lanes = jumps.mean.shape
    first = (np.arange(n) == 0)[:, None]
    drawn = Jump(jumps.mean + jnp.sqrt(jumps.variance) * normal[:, 2:], jumps.variance)
    shocks = jnp.sqrt(slow.variance * jnp.where(first, 1, 1 - slow.phi**2)) * normal[:, 0]
    values += normal[:, 1] * lax.rsqrt(jnp.where(precision > 0, precision, 1))[:, None]

    def forward(belief: StateLaw, t: Array) -> Any:
        jump, shock, value, own, wave = row_of((drawn, shocks, values, precision, waves), t)
        belief = StateLaw([belief.mean[0] + shock, *belief.mean[1:]], belief.covariance).step(jump)
        news = *belief.gain(wave, own), value - measured(wave, belief.mean)
        return belief.updated(*news).decay(slow), news

    filtered = time.run(forward, contrast.ignorance(lanes), small_parts=True)[1]
    loadings = jnp.pad(waves, ((0, 0), (1, 1)), constant_values=1)

    def backward(score: Array, t: Array) -> tuple[Array, Array]:
        (cross, weight, error), loading = row_of((filtered, loadings), t)
        score *= jnp.where(np.arange(m + 1) == 0, slow.phi, 1)[:, None]
        smoothed = lax.optimization_barrier(weight * (error - weighted_sum(cross, score)))
        score += loading[:, None] * smoothed[None]
        return score, score[1:]

    start = jnp.zeros((m + 1, lanes), values.dtype)
    scores = time.run(backward, start, backward=True, small_parts=True)[1]
    return drawn.mean + jnp.where(first[..., None], VAGUE, jumps.variance) * scores
