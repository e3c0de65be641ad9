"""GARCH(1, 1) volatility of unit-variance innovations, fitted on a small grid.

Calm and stormy spells make extreme short regimes more likely than independent innovations do, so
a null that left them out would reject too often.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import Timeline, lagged, log, loops, pytree
from jaxcp.kernels.numerics.recursions import first_order

# (alpha, beta), with constant volatility first.
_ALPHAS, _BETAS = (0.05, 0.1, 0.17, 0.25, 0.35, 0.5), (0.0, 0.3, 0.5, 0.65, 0.8, 0.9)
_GRID = np.array([(0, 0), *((a, b) for a in _ALPHAS for b in _BETAS if a + b <= 0.951)])
# The penalty on a fit's deviance rises with n, from the least to the BIC's 2 ln n: in a short
# series, clustering too weak to be sure of already distorts a test. A higher one lets false alarms
# through under GARCH errors, and a lower one costs power without them; see benchmarks/tuning.py.
_LEAST_PENALTY, _OBSERVATIONS_PER_UNIT = 1.5, 64


@pytree
class Garch:
    """h_t = 1 - alpha - beta + alpha u_{t-1}^2 + beta h_{t-1}, the variance of u_t."""

    alpha: Array
    beta: Array

    def variances(
        self, u: Float[Array, "n *d"], weight: Float[Array, " n"], time: Timeline
    ) -> Array:
        """h for an observed series; at a gap, u^2 takes its expected value."""

        def step(h: Array, t: Array) -> tuple[Array, Array]:
            value, observed = loops.row_of((u, weight), t)
            return self._next(h, jnp.where(observed > 0, value**2, h)), h

        def at_once() -> Array:
            seen = loops.widen(weight > 0, u.ndim - 1)
            return time.padded(self._at_once(jnp.where(seen, u**2, 0), (~seen).astype(u.dtype)), 1)

        shape = jnp.broadcast_shapes(self.alpha.shape, u.shape[1:])
        return loops.by_platform(lambda: time.scan(step, jnp.ones(shape, u.dtype), 1), at_once)

    def cluster(
        self, z: Float[Array, "n *lanes"], spread: Float[Array, "n *#lanes"], time: Timeline
    ) -> Array:
        """Independent z, whose standard deviations are `spread`, with this volatility."""

        def step(t: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            h, u = carried
            u = loops.with_row(u, t, loops.row_of(u, t) * jnp.sqrt(h))
            # Reading the old row here would make XLA copy all of u at every step.
            return self._next(h, (loops.row_of(u, t) * (1 / loops.row_of(spread, t))) ** 2), u

        rows = jnp.where(jnp.any(self.alpha > 0), time.length, 0)  # constant volatility needs none
        return loops.by_platform(
            lambda: loops.repeat(rows, step, (jnp.ones_like(z[0]), z))[1],
            lambda: z * jnp.sqrt(self._at_once(jnp.zeros_like(z), (z / spread) ** 2)),
        )

    def _at_once(self, square: Array, share: Array) -> Array:
        """h for every row, where u_t^2 is `square` plus `share` times h_t."""
        alpha, beta = self.alpha[None], self.beta[None]
        forcing = lagged(1 - alpha - beta + alpha * square).at[0].set(1)
        return first_order(lagged(beta + alpha * share), forcing)

    def _next(self, h: Array, square: Array) -> Array:
        return 1 - self.alpha - self.beta + self.alpha * square + self.beta * h


def fit_garch(
    u: Float[Array, "n *d"], weight: Float[Array, " n"], time: Timeline
) -> tuple[Garch, Array]:
    """The best fit on the grid by penalised Gaussian likelihood, and its h."""
    alpha, beta = jnp.asarray(_GRID.T, u.dtype)
    grid = Garch(*(a.reshape((1,) * (u.ndim - 1) + (-1,)) for a in (alpha, beta)))

    def step(t: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (h, deviance), (square, observed) = state, loops.row_of((squares, weight), t)
        deviance += observed * (log(h) + square / h)
        return grid._next(h, jnp.where(observed > 0, square, h)), deviance

    squares = u[..., None] ** 2
    ones = jnp.ones((*u.shape[1:], len(alpha)), u.dtype)

    def at_once() -> Array:
        h = grid.variances(u[..., None], weight, time)
        return jnp.sum(loops.widen(weight, u.ndim) * (log(h) + squares / h), axis=0)

    deviance = loops.by_platform(
        lambda: loops.repeat(time.length, step, (ones, 0 * ones))[1], at_once
    )
    count = weight.sum()
    penalty = jnp.clip(count / _OBSERVATIONS_PER_UNIT, _LEAST_PENALTY, 2 * jnp.log(count))
    best = (deviance + jnp.where(grid.alpha > 0, penalty, 0)).argmin(axis=-1, keepdims=True)
    garch = Garch(alpha[best], beta[best])
    return garch, garch.variances(u[..., None], weight, time)[..., 0]


@partial(jnp.vectorize, signature="(n),(n)->(n)")
def without_variance_step(u: Float[Array, " n"], weight: Float[Array, " n"]) -> Array:
    """u with unit variance on each side of its likeliest change in the middle half."""
    size, squares = jnp.cumsum(weight), jnp.cumsum(u**2)
    sides = (size, size[-1] - size)
    first = jnp.maximum(squares / jnp.maximum(sides[0], 1), 1e-6)
    second = jnp.maximum((squares[-1] - squares) / jnp.maximum(sides[1], 1), 1e-6)
    deviance = sides[0] * jnp.log(first) + sides[1] * jnp.log(second)
    row = jnp.where(jnp.minimum(*sides) >= size[-1] / 4, deviance, jnp.inf).argmin()
    return u * lax.rsqrt(jnp.where(jnp.arange(len(u)) <= row, first[row], second[row]))
