"""The default noise as a model of a null's errors: each replicate has a noise of its own.

A noise is drawn in proportion to its posterior probability, with or without a change. So a slow
component that the series cannot rule out shows in as many of the replicates as it deserves.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.errors.autoregression import BURN_IN
from jaxcp.kernels.errors.kalman import KalmanFilter, Noises, Spacing, make_spacing
from jaxcp.kernels.numerics import AnyArray, Design, is_traced, pytree
from jaxcp.kernels.numerics.loops import by_platform
from jaxcp.noise.weighing import weigh_residuals
from jaxcp.resampling.streams import Streams

# The prior odds of a change, when the noises are weighed. With no change a real one would be taken
# for slow noise, and with a change taken for granted slow noise would be taken for one. Higher odds
# find more changes, real and false. In a record of fewer than `_ENOUGH` observations one swing of
# persistent noise is all there is to see, so the odds fall, as the cube of its length. See
# benchmarks/tuning.py for both.
_ODDS, _ENOUGH = 8.0, 100.0
_MOST_GAINS = 2**26  # numbers that are worth sending to an accelerator; a limit on memory


@pytree
class NoiseMixture:
    """The `noises` of each of d responses, one response after another.

    It stands both for a model of the errors and for its fit, which is made beforehand.

    Attributes
    ----------
    probabilities, spread : (d, noises) arrays
        Each noise's probability, and its standard deviation beside that of the `likeliest`.
    likeliest : (d,) int array
        The noise whose innovations are resampled.
    gains : pair of arrays, optional
        The gain and precision of each noise's Kalman filter.
    """

    noises: Noises
    probabilities: AnyArray
    spread: AnyArray
    likeliest: AnyArray
    neighbours: Spacing
    gains: tuple[AnyArray, AnyArray] | None = None

    def for_accelerator(self) -> "NoiseMixture":
        """With its `gains`, whose recursion is not linear, and is the same for every replicate."""
        if self.noises.phi.size * self.neighbours.time.size > _MOST_GAINS:
            return self
        stacked = self.probabilities.ndim > 2
        gains = lax.map(NoiseMixture._gains, self) if stacked else self._gains()
        return replace(self, gains=gains)

    def _gains(self) -> tuple[Array, Array]:
        kalman = self.noises.filter(self.neighbours)
        return kalman.gain, kalman.precision

    def fit(self, e: Array, slow: Any) -> "NoiseMixture":
        """This, whatever the residuals."""
        return self

    def whiten(self, e: Float[Array, "n *d 1"], rows: Spacing) -> Float[Array, "n *d 1"]:
        """The innovations under the likeliest noise."""
        kalman = self.noises.take(self._lanes(self.likeliest[:, None])).filter(rows)
        return kalman(e.reshape(len(e), 1, -1)).reshape(e.shape)

    def draw(self, z: Float[Array, "burn+n *d lanes"], streams: Streams) -> Array:
        """The series that these innovations drive. It needs none of them as a burn-in."""
        z, response = z[BURN_IN:], jnp.arange(len(self.likeliest), dtype=jnp.int32)
        level = streams.fork(jnp.int32(2)).uniform(response, z.dtype)
        below = jnp.cumsum(self.probabilities, axis=1)[:, :-1, None] < level[:, None]
        chosen = below.sum(axis=1, dtype=jnp.int32)
        lanes, spread = self._lanes(chosen), jnp.take_along_axis(self.spread, chosen, 1).ravel()
        noises, rows, flat = self.noises.take(lanes), self.neighbours, z.reshape(len(z), -1)

        def at_once() -> Array:
            gains = (a[..., lanes] for a in self.gains or self._gains())
            carry = rows.time.all_rows(partial(noises.carried, rows))
            return KalmanFilter(noises, rows, carry, *gains).colour(flat, spread)

        return by_platform(lambda: noises.colour(flat, rows, spread), at_once).reshape(z.shape)

    def _lanes(self, chosen: Array) -> Array:
        """Where the noises are that are `chosen` for each response and lane."""
        d, count = self.probabilities.shape
        return (chosen + count * jnp.arange(d, dtype=chosen.dtype)[:, None]).ravel()


def odds_of_change(design: Design) -> AnyArray:
    """The prior odds at which the noises are weighed."""
    count = design.observed.sum(dtype=design.columns.dtype)
    return _ODDS * count.__array_namespace__().minimum(count / _ENOUGH, 1) ** 3


def fit_mixture(design: Design, e: AnyArray, changed: bool = False) -> NoiseMixture:
    """The noises of weighted residuals e. With `changed`, a change is taken for granted."""
    xp, columns = design.observed.__array_namespace__(), e.reshape(len(e), -1).T
    odds = odds_of_change(design)

    def of_column(column: AnyArray) -> Any:
        found = weigh_residuals(design, column)
        probabilities = found.probabilities(math.inf if changed else xp.log(odds))
        likeliest = probabilities.argmax()
        spread = xp.sqrt(found.variance[int(changed)])
        return found.noises, probabilities, spread / spread[likeliest], likeliest.astype(xp.int32)

    if is_traced(columns):
        found = lax.map(of_column, lax.stop_gradient(columns))
    else:
        found = jax.tree.map(lambda *a: xp.stack(a), *map(of_column, columns))
    noises, probabilities, spread, likeliest = found
    joined = jax.tree.map(lambda a: xp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), noises)
    weight = design.observed.astype(design.columns.dtype)
    spacing = make_spacing(
        weight, xp.arange(len(weight), dtype=xp.int32), design.elapsed, design.time
    )
    return NoiseMixture(joined, probabilities, spread, likeliest, spacing)
