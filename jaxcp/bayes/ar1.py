"""AR(1) errors with gaps, and the grid on which their coefficient φ is integrated.

The prior on φ is uniform on (-1, 1). The posterior of arcsin φ has a standard deviation near
1/√n wherever φ lies, so the grid is even in arcsin φ.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcp.bayes.linalg import lagged
from jaxcp.bayes.rows import Rows
from jaxcp.kernels.logarithm import log
from jaxcp.kernels.pytree import pytree

# In posterior standard deviations. The midpoint rule then errs by 2 exp(-2π² / 1.5²) = 0.03%.
SPACING = 1.5
_LEAST_NODES = 32
_WINDOW = 20


@pytree
class Whitener:
    """Turns errors of unit variance into independent ones: scale * (e - carry * previous e)."""

    carry: Float[Array, " n"]
    scale: Float[Array, " n"]

    def __call__(self, values: Float[Array, "n c"]) -> Float[Array, "n c"]:
        return self.scale[:, None] * (values - self.carry[:, None] * lagged(values))

    @property
    def log_scale(self) -> Float[Array, " n"]:
        """Each row's share of the log Jacobian."""
        return log(jnp.maximum(self.scale, 1))


def make_whitener(rows: Rows, phi: Array) -> Whitener:
    """The whitener of packed rows."""
    carry = correlation(phi, rows.gap)
    return Whitener(carry, jnp.where(rows.present, 1 / jnp.sqrt((1 - carry) * (1 + carry)), 0))


def correlation(phi: Array, gap: Int[Array, " n"]) -> Float[Array, " n"]:
    """φ^gap, and 0 where the gap is 0."""
    power = (gap > 0).astype(phi.dtype)
    for bit in range((len(gap) - 1).bit_length()):
        power *= jnp.where(gap >> bit & 1 == 1, phi, 1)
        phi *= phi
    return power


def grid_size(n: int) -> int:
    """The number of nodes that resolves the posterior of φ from n values."""
    return max(_LEAST_NODES, math.ceil(math.pi * math.sqrt(n) / SPACING))


def grid_node(index: Array, size: int) -> tuple[Array, Array]:
    """φ and its log prior probability at a node. A grid of one node is independent errors."""
    half_step = math.pi / (2 * size)
    angle = (2 * index + 1 - size) * half_step
    # In float32 the outermost nodes of a fine grid would round to 1.
    most = 1 - 4 * jnp.finfo(angle.dtype).eps
    return jnp.clip(jnp.sin(angle), -most, most), jnp.log(jnp.cos(angle) * math.sin(half_step))


def peak_window(
    height: Callable[[Array], Array], size: int, rows: Rows
) -> tuple[Float[Array, " window"], Float[Array, " window"]]:
    """Nodes that hold the mass of a long series' narrow posterior, with their log weights.

    `height` is the log marginal likelihood at φ.
    """
    dtype = rows.columns.dtype

    def narrow(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        centre, reach = bracket
        trial = centre + reach * jnp.arange(-3, 4, dtype=dtype) / 4
        return trial[jnp.argmax(lax.map(height, grid_node(trial, size)[0]))], reach / 4

    start = jnp.asarray((size - 1) / 2, dtype), jnp.asarray(size / 2, dtype)
    centre, _ = lax.fori_loop(0, math.ceil(math.log(size / 8, 4)), narrow, start)
    # Gaps widen the posterior beyond what the length of the grid suggests.
    neighbours = jnp.maximum((rows.gap == 1).sum(dtype=dtype), 1)
    stride = jnp.minimum(jnp.floor(jnp.sqrt(len(rows.gap) / neighbours)), size // _WINDOW)
    first = jnp.clip(jnp.round(centre) - stride * _WINDOW / 2, 0, size - 1 - stride * (_WINDOW - 1))
    phi, log_weight = grid_node(first + stride * jnp.arange(_WINDOW, dtype=dtype), size)
    return phi, log_weight + jnp.log(stride)
