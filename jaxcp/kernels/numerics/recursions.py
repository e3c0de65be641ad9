"""Linear recursions over time in about 2 log₂ n steps, for an accelerator.

Two steps of a linear recursion make one step of another, so neighbouring rows can be joined in
pairs, and then pairs of pairs. Coefficients that the lanes share may have a last axis of length 1.
Each recursion starts from zero. With `backward` it runs from the last row to the first.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcp.kernels.numerics import loops

_Step = tuple[Array, Array]


def first_order(
    carry: Float[Array, "n *#lanes"], forcing: Float[Array, "n *lanes"], backward: bool = False
) -> Float[Array, "n *lanes"]:
    """x_t = carry_t x_(t-1) + forcing_t."""

    def join(first: _Step, second: _Step) -> _Step:
        return second[0] * first[0], second[0] * first[1] + second[1]

    return lax.associative_scan(join, (carry, forcing), backward)[1]


def state_space(
    matrix: Float[Array, "n k k *#lanes"],
    forcing: Float[Array, "n k c *lanes"],
    backward: bool = False,
    covariance: bool = False,
) -> Float[Array, "n k c *lanes"]:
    """X_t = M_t X_(t-1) + forcing_t; or for a `covariance`, M_t X_(t-1) M_t' + forcing_t."""

    def join(first: _Step, second: _Step) -> _Step:
        moved = _times(second[0], first[1])
        moved = _times(moved, second[0].swapaxes(1, 2)) if covariance else moved
        return _times(second[0], first[0]), moved + second[1]

    return lax.associative_scan(join, (matrix, forcing), backward)[1]


def _times(a: Array, b: Array) -> Array:
    """The product of each row's matrices, as a sum that fuses with its neighbours."""
    return jnp.sum(a[:, :, :, None] * b[:, None], axis=2)


def autoregress(
    phi: Float[Array, "#n p *#lanes"], z: Float[Array, "n *lanes"], held: bool = False
) -> Float[Array, "n *lanes"]:
    """x_t = z_t + the sum of phi_tj x_(t-j). If `held`, x was z_0 before the first row."""
    n, order = len(z), phi.shape[1]
    if not order:
        return z
    top = loops.widen(jnp.arange(order) == 0, z.ndim - 1)[None]
    shift = loops.widen(jnp.eye(order, k=-1, dtype=z.dtype), z.ndim - 1)[None]
    companion = jnp.where(top[:, :, None], phi[:, None], shift)
    first = loops.widen(jnp.arange(n) == 0, z.ndim) & held
    forcing = jnp.where(top | first, z[:, None], 0)[:, :, None]
    return state_space(jnp.broadcast_to(companion, (n, *companion.shape[1:])), forcing)[:, 0, 0]


def follow_chain(
    first: Int[Array, " lanes"], lag: Int[Array, "n #lanes"], moves: Int[Array, "n s lanes"]
) -> Int[Array, "n lanes"]:
    """States in which row t makes `moves`[t, i] from the state i that was `lag`[t] rows before.

    Rows before the first are in the state `first`. Each round doubles how far back a row's moves
    reach, until they all start there.
    """
    n, (_, states, lanes) = len(moves), moves.shape
    source = jnp.maximum(jnp.arange(1, n + 1, dtype=lag.dtype)[:, None] - lag, 0)
    moves = jnp.concatenate([jnp.broadcast_to(first, (1, states, lanes)), moves])

    def double(_: Array, now: _Step) -> _Step:
        source, moves = now
        earlier = jnp.take_along_axis(moves, source[:, None], axis=0)
        return jnp.take_along_axis(source, source, 0), jnp.take_along_axis(moves, earlier, 1)

    start = jnp.pad(source, ((1, 0), (0, 0))), moves
    return loops.repeat(n.bit_length(), double, start)[1][1:, 0]
