"""One set of coordinates in which every candidate split has its mode in the same place.

With the split summed out, the posterior of the parameters has a mode for each plausible split
and one for no change, and a chain stays in the first that it finds. So the splits are cut into
blocks, and within block b the parameters are centre_b + root_b z, from that block's Laplace
approximation. In z all modes lie on one standard normal. This is a change of variables, so a
poor approximation costs efficiency and not correctness.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcp.bayes.likelihood import Density
from jaxcp.kernels.numerics import AnyArray, pytree
from jaxcp.runtime import devices, pad_rows, program

# These bear on efficiency alone. More blocks fit their splits better, and each costs a likelihood.
_BLOCKS, _MOST_NEWTON_STEPS = 8, 100
# A flat direction is given a standard deviation of 10. A gain below `_LEAST_GAIN` ends the search.
_LEAST_CURVATURE, _LEAST_GAIN = 0.01, 1e-4


@pytree
class Warp:
    """Block 0 is no change. `block` numbers the packed splits; `member` has one from each.

    Each block has a `centre` and a `root`. Spare blocks, with the member 0, hold no split.
    """

    block: AnyArray
    member: AnyArray
    centre: AnyArray
    root: AnyArray

    def coordinates(self, z: Float[Array, " size"]) -> Float[Array, "blocks size"]:
        """What z stands for in each block."""
        return self.centre + self.root @ z

    def log_joint(self, density: Density, z: Float[Array, " size"]) -> Float[Array, " n"]:
        """ln p(y, z | split) for each packed split."""
        table = jax.vmap(density.log_joint)(self.coordinates(z), self.member)
        table += jnp.log(jnp.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        own = self.block[None] == jnp.arange(len(table))[:, None]
        return jnp.where(own, table, 0).sum(axis=0)


def blank_warp(density: Density, singly: bool) -> Warp:
    """The blocks, one for each split if `singly`, with nothing fitted.

    Blocks are shortest at the ends, where one more observation moves a regime's fit most.
    """
    possible = density.data.rows.log_prior > -np.inf
    splits, count = np.flatnonzero(possible), len(possible) if singly else _BLOCKS + 1
    share = (np.arange(len(splits)) + 0.5) / len(splits)
    labels = splits if singly else np.floor(np.arccos(1 - 2 * share) / np.pi * _BLOCKS)
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    block = np.full(len(possible), -1)
    block[0], block[splits] = 0, inverse + 1
    roots = np.tile(np.eye(density.size), (count, 1, 1))
    return Warp(block, pad_rows(np.r_[0, splits[first]], count), np.zeros(roots.shape[:2]), roots)


def fit_warp(density: Density, blank: Warp) -> Warp:
    """Fit each block's Laplace approximation."""
    members = blank.member[: blank.block.max() + 1]
    fits = list(devices.on_workers(partial(_fit_block, density, blank.block), members))
    fits += fits[:1] * (len(blank.member) - len(fits))
    return Warp(blank.block, blank.member, *map(np.stack, zip(*fits, strict=True)))


@partial(program, effort=0)
def _fit_block(density: Density, block: Array, member: Array) -> tuple[Array, Array]:
    log_prior = density.data.rows.log_prior.at[0].set(0)

    def loss(coordinates: Array) -> Array:
        joint = density.log_joint(coordinates, member) + log_prior
        return -logsumexp(jnp.where(block == block[member], joint, -jnp.inf))

    centre, covariance = _minimise(loss, jnp.zeros(density.size, log_prior.dtype))
    return centre, jnp.linalg.cholesky(covariance)


def _minimise(loss: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """The minimum and the inverse curvature there, by Newton steps that always go downhill."""
    lengths = jnp.append(2.0 ** -jnp.arange(-1, 14, dtype=start.dtype), 0)

    def step(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        point, _, _, taken = state
        hessian, gradient = jax.jacfwd(lambda at: (jax.grad(loss)(at),) * 2, has_aux=True)(point)
        curvature, axes = jnp.linalg.eigh(hessian)
        covariance = axes / jnp.maximum(jnp.abs(curvature), _LEAST_CURVATURE)[None] @ axes.T
        trials = point[None] - lengths[:, None] * (covariance @ gradient)[None]
        losses = lax.map(loss, trials)
        best = jnp.argmin(jnp.where(jnp.isfinite(losses), losses, jnp.inf))
        return trials[best], covariance, losses[-1] - losses[best], taken + 1

    def unfinished(state: tuple[Array, Array, Array, int]) -> Array:
        return (state[2] > _LEAST_GAIN) & (state[3] < _MOST_NEWTON_STEPS)

    state = start, jnp.eye(len(start), dtype=start.dtype), jnp.asarray(jnp.inf, start.dtype), 0
    return lax.while_loop(unfinished, step, state)[:2]
