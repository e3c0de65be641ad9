"""Draws of the default noise beside one change, and what arviz needs of each observation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp.bayes.exact.noises import ChangeOfVariance
from jaxcp.bayes.families.base import regime_of
from jaxcp.bayes.grid_posterior import Parameters
from jaxcp.kernels.errors.kalman import KalmanFilter, Noises
from jaxcp.kernels.numerics.linalg import invert_triangle
from jaxcp.kernels.packed import PackedSeries
from jaxcp.noise.weighing import Change, joint_weights, over_noises


def draw_cells(change: Change, log_odds: Array, key: Array, count: int) -> tuple[Any, ...]:
    """Each draw's noise, width of the prior, packed split (0 for none) and log ratio of variances.

    The noises are visited a few at a time, and each draw moves to the latest with the probability
    that they have among all so far.
    """
    log_prior = change.data.rows.log_prior

    def visit(state: Any, kalman: KalmanFilter, white: Array, log_weights: Array) -> Any:
        (first, so_far, *drawn), lanes = state, len(log_weights)
        none, table, _ = change.marginals(kalman, white)
        # Split 0, at the first width, stands for no change.
        table = jnp.where(jnp.arange(len(log_prior))[:, None] > 0, table + log_odds, -jnp.inf)
        table = table.at[0, 0].set(none)
        top, weights = joint_weights(table, jnp.asarray(log_prior).at[0].set(0), log_weights)
        keys = jax.random.split(jax.random.fold_in(key, first), 3)
        held = jnp.cumsum(weights.ravel())
        cell = jnp.searchsorted(held, (1 - jax.random.uniform(keys[0], (count,))) * held[-1])
        width, split, lane = jnp.unravel_index(cell, weights.shape)
        ratio = jnp.zeros(count)
        if isinstance(change, ChangeOfVariance):
            mean, spread = (a.ravel()[cell] for a in change.ratio_moments(kalman))
            ratio = jnp.where(split > 0, mean + spread * jax.random.normal(keys[1], (count,)), 0)
        total = jnp.logaddexp(so_far, mass := top + jnp.log(held[-1]))
        moves = jax.random.uniform(keys[2], (count,)) < jnp.exp(mass - total)
        latest = zip((first + lane, width, split, ratio), drawn, strict=True)
        drawn = [jnp.where(moves, new, old).astype(old.dtype) for new, old in latest]
        return (first + lanes, total, *drawn), kalman.noises

    start = 0, -jnp.inf, *[jnp.zeros(count, int)] * 3, jnp.zeros(count)
    (_, _, index, *rest), noises = over_noises(change.data, visit, start)
    return jax.vmap(noises.take)(index[:, None]), *rest


def replicate_under_noise(
    data: PackedSeries, key: Array, parameters: Parameters, splits: Array
) -> tuple[Float[Array, " n"], Float[Array, "n d"]]:
    """For one draw, each observation's log density given those before it, and a new series."""
    (n, d), spacing = data.y.shape, data.rows.spacing
    noise: Noises = parameters["noise"]  # type: ignore[assignment]
    regime, kalman = regime_of(jnp.arange(n), splits), noise.filter(spacing)
    mean = jnp.einsum("np,npd->nd", data.rows.columns, parameters["coefficients"][regime])
    inverse, log_det = (a[regime] for a in lax.map(invert_triangle, parameters["root"]))
    z = jnp.einsum("nij,nj->ni", inverse, kalman((data.y - mean)[..., None])[..., 0])
    log_density = jax.scipy.stats.norm.logpdf(z).sum(axis=1) - log_det / 2
    shocks = jnp.einsum("nij,nj->ni", parameters["root"][regime], jax.random.normal(key, (n, d)))
    simulated = noise.take(jnp.zeros(d, int)).colour(shocks, spacing)
    return log_density + d * kalman.log_scale[:, 0], mean + simulated
