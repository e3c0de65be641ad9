"""A Kalman filter for a station less its neighbours: steps, a slow AR(1) term and white noise.

The state is the slow term, and then the m terms that step at a break: any harmonics, and the level.
The model reads the same in either direction of time, so one filter serves the past and the future
of a row, and where the two meet gives the evidence for a break there.

The algebra is written entry by entry, each an array of lanes, which spares a CPU the zeros and the
upper triangle. Barriers stop the compiler from repeating a shared term in every entry.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import optimization_barrier
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import AnyArray, Timeline, log

# The prior variance of a station's own level and season, in squared units of the anomalies.
VAGUE = 1e6


class Slow(NamedTuple):
    """An AR(1) term with coefficient `phi` and stationary `variance`."""

    phi: AnyArray
    variance: AnyArray


class Jump(NamedTuple):
    """The normal prior of a change in each stepping term. Zeros stand for no break."""

    mean: AnyArray
    variance: AnyArray


class Contrast(NamedTuple):
    """A station less its neighbours.

    `precision` is that of the white noise, and 0 at a gap. `waves` are the season's harmonics.
    """

    values: Float[AnyArray, "n lanes"]
    precision: Float[AnyArray, " n"]
    waves: Float[AnyArray, "n m-1"]
    slow: Slow
    time: Timeline

    def ignorance(self, lanes: int) -> "StateLaw":
        """The belief before any observation, with so many `lanes` in its covariance."""
        d, zero = self.waves.shape[1] + 2, jnp.zeros(lanes, self.values.dtype)
        rows = [[zero] * i + [zero + (VAGUE if i else self.slow.variance)] for i in range(d)]
        return StateLaw([jnp.zeros_like(self.values[0])] * d, rows)


def measured(waves: Array, state: list[Array]) -> Array:
    """What a row sees of the state: the slow term, the level and the season."""
    return sum((waves[j] * a for j, a in enumerate(state[1:-1])), state[0] + state[-1])


class StateLaw(NamedTuple):
    """A normal distribution of the state; `covariance` has the rows of the lower triangle."""

    mean: list[Array]
    covariance: list[list[Array]]

    def column(self, j: int) -> list[Array]:
        """The covariance of the state with its entry j."""
        return [self.covariance[max(i, j)][min(i, j)] for i in range(len(self.mean))]

    def gain(self, waves: Array, precision: Array) -> tuple[list[Array], Array]:
        """The state's covariance with an observation, and the precision of its forecast."""
        cross = [measured(waves, self.column(j)) for j in range(len(self.mean))]
        cross = optimization_barrier(cross)
        return cross, precision / (1 + precision * measured(waves, cross))

    def observe(self, value: Array, precision: Array, waves: Array) -> "StateLaw":
        """Given one row of a `Contrast`."""
        return self.updated(*self.gain(waves, precision), value - measured(waves, self.mean))

    def updated(self, cross: list[Array], weight: Array, error: Array) -> "StateLaw":
        """Given a forecast's `error`, with the two parts of its `gain`."""
        cross, weight, error = optimization_barrier((cross, weight, error))
        mean = [a + c * weight * error for a, c in zip(self.mean, cross, strict=True)]
        rows = [
            [a - cross[i] * weight * cross[j] for j, a in enumerate(row)]
            for i, row in enumerate(self.covariance)
        ]
        return StateLaw(mean, rows)

    def decay(self, slow: Slow) -> "StateLaw":
        """One row later, or earlier."""
        (own,), *rest = self.covariance
        own = slow.variance + slow.phi**2 * (own - slow.variance)
        rest = [[slow.phi * row[0], *row[1:]] for row in rest]
        return StateLaw([slow.phi * self.mean[0], *self.mean[1:]], [[own], *rest])

    def step(self, jump: Jump, taken: Array | float = 1.0) -> "StateLaw":
        """Across a break, in the lanes where it is `taken`."""
        m = len(jump.mean)
        mean = [a + taken * jump.mean[i] for i, a in enumerate(self.mean[-m:])]
        rows = [
            [*row[:-1], row[-1] + taken * jump.variance[i]]
            for i, row in enumerate(self.covariance[-m:])
        ]
        return StateLaw(self.mean[:-m] + mean, self.covariance[:-m] + rows)

    def where(self, chosen: Array, other: "StateLaw") -> "StateLaw":
        """This in the `chosen` lanes, and the `other` elsewhere."""
        return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), self, other)


def log_bayes_factor(past: StateLaw, future: StateLaw, slow: Slow, jump: Jump) -> Array:
    """For a `jump` between what the rows before say of the state, and what the rest say.

    Their difference is normal about the jump. Both hold the slow term's prior, which must count
    once, so half of it is taken from each.
    """
    past, future = (
        a.updated(a.column(0), 1 / (a.covariance[0][0] - 2 * slow.variance), -a.mean[0])
        for a in (past, future)
    )
    mean = jax.tree.map(jnp.subtract, past.mean, future.mean)
    gap = _given_first(StateLaw(mean, jax.tree.map(jnp.add, past.covariance, future.covariance)))
    (squares, volume), (squares_after, volume_after) = _distance(gap), _distance(gap.step(jump))
    return (squares - squares_after + log(optimization_barrier(volume / volume_after))) / 2


def _given_first(belief: StateLaw) -> StateLaw:
    """The rest of the state, given that its first entry is zero."""
    mean, covariance = belief
    rest = StateLaw(mean[1:], [row[1:] for row in covariance[1:]])
    return rest.updated(belief.column(0)[1:], 1 / covariance[0][0], -mean[0])


def _distance(belief: StateLaw) -> tuple[Array, Array]:
    """The squared Mahalanobis distance of the mean from zero, and the covariance's determinant."""
    pivot = belief.covariance[0][0]
    squares, volume = (0, 1) if len(belief.mean) == 1 else _distance(_given_first(belief))
    return squares + belief.mean[0] ** 2 / pivot, volume * pivot
