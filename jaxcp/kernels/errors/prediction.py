"""Predict each AR error of unit variance from the observed ones before it, for the posteriors.

Rows are packed: only observations are kept, and `gap` has the grid steps since the one before, or
0 where there is none.

Two other whiteners stay, since each treats a gap as its method must. `Autoregression.whiten` is for
the tests' replicates, and bridges a short gap approximately, which a likelihood cannot.
`Arma.whiten` is the textbook recursion from zeros, which a moving average needs.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcp.kernels.errors.autoregression import predictors
from jaxcp.kernels.numerics import lagged, log, loops, pytree


def one_step(
    pacf: Float[Array, " order"], gap: Int[Array, " n"], age: Any = None
) -> tuple[Float[Array, "n order"], Float[Array, " n"]]:
    """Each row's weights on its past, and the standard deviation of its prediction error.

    `pacf` holds the partial autocorrelations, and `age` the most rows that each may look back. An
    AR(1) is carried across gaps; a longer one starts afresh after each.
    """
    order, age = len(pacf), len(pacf) if age is None else age
    if not order:
        return jnp.zeros((len(gap), 0), pacf.dtype), jnp.ones(len(gap), pacf.dtype)
    if order == 1:
        carry = jnp.where((gap > 0) & (age > 0), _power(pacf[0], gap), 0)
        return carry[:, None], jnp.sqrt((1 - carry) * (1 + carry))
    row = jnp.arange(len(gap))
    depth = jnp.minimum(jnp.minimum(row - lax.cummax(jnp.where(gap == 1, 0, row)), age), order)
    spread = jnp.exp(jnp.cumsum(jnp.pad(jnp.log1p(-(pacf**2)), (1, 0))) / 2)
    return jnp.pad(predictors(pacf), ((1, 0), (0, 0)))[depth], spread[depth]


@jax.custom_jvp
def _power(phi: Array, gap: Int[Array, " n"]) -> Float[Array, " n"]:
    """φ to the power of each gap, by squaring. Its own derivative spares a reverse pass of that."""

    def square(bit: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, factor = state
        return power * jnp.where(gap >> bit & 1 == 1, factor, 1), factor * factor

    bits = 32 - lax.clz(jnp.maximum(gap.max(), 0))
    return loops.repeat(bits, square, (jnp.ones(len(gap), phi.dtype), phi))[0]


_power.defjvps(lambda step, _, phi, gap: step * gap.astype(phi.dtype) * _power(phi, gap - 1), None)


@pytree
class Whitener:
    """`one_step` of an AR(1) as a filter: scale * (e - carry * previous e)."""

    carry: Float[Array, " n"]
    scale: Float[Array, " n"]

    def __call__(self, values: Float[Array, "n c"]) -> Float[Array, "n c"]:
        return self.scale[:, None] * (values - self.carry[:, None] * lagged(values))

    @property
    def log_scale(self) -> Float[Array, " n"]:
        """Each row's share of the log Jacobian."""
        return log(jnp.maximum(self.scale, 1))
