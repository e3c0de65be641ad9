"""Raftery's mixture transition model: a chain whose memory reaches several steps back.

Each move is made from the state j steps before, with the probability λ_j, by one table of
transitions. With λ_1 = 1 it is a first-order chain.

References: Raftery (1985), J. R. Statist. Soc. B 47, 528-539.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import lagged, loops

# Limits on work: the lags, of which a series uses the cube root of its length, and the steps of EM.
LAGS, _ROUNDS = 6, 60


def fit_memory(
    codes: Float[Array, " n"], states: int, split: Array
) -> tuple[Float[Array, " lags"], Float[Array, "s s"]]:
    """λ and the expected count of each move, by EM. `codes` are 0..s-1, or -1 at gaps.

    A change can pass for memory. So λ is fitted with a table for each side of `split`, if the BIC
    favours that. The counts are of both sides.
    """
    splits = jnp.stack([jnp.full_like(split, len(codes)), split])
    mixtures, counts, deviances = jax.vmap(lambda at: _fit(codes, states, at))(splits)
    visited = jnp.sum(counts[0].sum(axis=0) > 0, dtype=codes.dtype)
    penalty = (visited * (visited - 1) + 2) * jnp.log(jnp.sum(codes >= 0, dtype=codes.dtype))
    best = (deviances[0] - deviances[1] > penalty).astype(jnp.int32)
    return mixtures[best], counts[best]


def _fit(codes: Float[Array, " n"], states: int, split: Array) -> tuple[Array, Array, Array]:
    """λ, the counts and the deviance, with a table for each side of `split`."""
    now = jax.nn.one_hot(codes.astype(jnp.int32), states, dtype=codes.dtype)
    past = jnp.stack([lagged(now, lag) for lag in range(1, LAGS + 1)])
    later = (jnp.arange(len(codes)) >= split)[None, :, None]
    past = jnp.concatenate([jnp.where(later, 0, past), jnp.where(later, past, 0)], axis=2)
    known, tiny = past.sum(axis=2) * now.sum(axis=1)[None], jnp.finfo(codes.dtype).tiny ** 0.5

    def moves(shares: Array) -> Array:
        return jnp.sum(past * shares[..., None], axis=0).T @ now

    def likelihoods(mixture: Array, counts: Array) -> Array:
        table = counts / (counts.sum(axis=1, keepdims=True) + tiny)
        return mixture[:, None] * jnp.sum(past * (now @ table.T)[None], axis=2)

    def improve(_: Array, fit: tuple[Array, Array]) -> tuple[Array, Array]:
        mixture, shares = fit[0], likelihoods(*fit)
        shares /= shares.sum(axis=0, keepdims=True) + tiny
        # Beside a gap, the lags that are known share all the probability.
        chances = known / ((mixture @ known)[None] + tiny)
        mixture = shares.sum(axis=1) / (chances.sum(axis=1) + tiny)
        return mixture / mixture.sum(), moves(shares)

    lag = jnp.arange(1, LAGS + 1, dtype=codes.dtype)
    start = jnp.where((lag == 1) | (lag**3 <= now.sum()), 1 / lag, 0)
    first = start / start.sum(), moves(start[:, None] * known)
    mixture, counts = loops.repeat(_ROUNDS, improve, first)
    chances = (likelihoods(mixture, counts).sum(axis=0) + tiny) / (mixture @ known + tiny)
    return mixture, counts[:states] + counts[states:], -2 * jnp.log(chances).sum()
