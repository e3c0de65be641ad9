"""The grid on which the coefficient φ of AR(1) errors is integrated.

The prior on φ is uniform on (-1, 1). The posterior of arcsin φ has a standard deviation near
1/√n wherever φ lies, so the grid is even in arcsin φ.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp.bayes.packed import PackedRows
from jaxcp.kernels.numerics.design import AnyArray

# In posterior standard deviations. The midpoint rule then errs by 2 exp(-2π² / 1.5²) = 0.03%.
SPACING = 1.5
_LEAST_NODES = 32
_WINDOW = 20


def grid_size(n: int) -> int:
    """The number of nodes that resolves the posterior of φ from n values."""
    return max(_LEAST_NODES, math.ceil(math.pi * math.sqrt(n) / SPACING))


def grid_node(index: AnyArray, size: int) -> tuple[AnyArray, AnyArray]:
    """φ and its log prior probability at a node. A grid of one node is independent errors."""
    xp, half_step = index.__array_namespace__(), math.pi / (2 * size)
    angle = (2 * index + 1 - size) * half_step
    # In float32 the outermost nodes of a fine grid would round to 1.
    most = 1 - 4 * jnp.finfo(angle.dtype).eps
    return xp.clip(xp.sin(angle), -most, most), xp.log(xp.cos(angle) * math.sin(half_step))


def peak_window(
    height: Callable[[Array], Array], size: int, rows: PackedRows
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
