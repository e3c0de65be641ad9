"""The one-change model of every family, for numpyro."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Array, Float
from numpyro import distributions

from jaxcp.bayes.densities import Density
from jaxcp.bayes.methods import check_sampled
from jaxcp.bayes.observations import Observations, Parameters
from jaxcp.bayes.prior import Prior
from jaxcp.bayes.regimes import rounding_variance
from jaxcp.bayes.rows import make_rows, residuals_of
from jaxcp.bayes.task import Task, make_task
from jaxcp.bayes.units import Units, make_units
from jaxcp.bayes.warp import Warp, make_blocks, make_warp
from jaxcp.data.model import Model
from jaxcp.kernels.design import Design
from jaxcp.kernels.pytree import pytree


@pytree
class ChangeModel:
    """A numpyro model of at most one change, which holds its data and takes no arguments.

    The split is summed out, "no change" included. The sampled sites are "z", the parameters in
    coordinates where all splits share one mode, and "u", which picks a split given z.
    Deterministic sites:

    prob_change, split_probs
        The probability of a change, and of each of the n - 1 splits of the grid, given z. Their
        means over draws are the posterior probabilities.
    n_changes, split, coefficients, sigma, ar, ...
        A joint draw in the caller's units, as in `Posterior.to_arviz`.
    """

    density: Density
    warp: Warp
    units: Units
    log_odds: Array

    def __call__(self) -> None:
        flat = distributions.Normal().expand([self.density.size]).to_event(1).mask(False)
        z = numpyro.sample("z", flat)
        u = numpyro.sample("u", distributions.Normal())
        log_weights = self.log_weights(z)
        numpyro.factor("joint", logsumexp(log_weights))
        log_probs = jax.nn.log_softmax(log_weights)
        rows = self.density.observations.rows
        numpyro.deterministic("prob_change", jnp.exp(logsumexp(log_probs[1:])))
        numpyro.deterministic("split_probs", jnp.exp(rows.unpack_splits(log_probs)))
        for name, value in self.units.name(*self.draw(z, u, log_probs)).items():
            numpyro.deterministic(name, value)

    def log_weights(self, z: Array) -> Float[Array, " n"]:
        """ln p(y, z, packed split), up to a constant; entry 0 is no change."""
        log_prior = (self.density.observations.rows.log_prior + self.log_odds).at[0].set(0)
        return self.warp.log_joint(self.density, z) + log_prior

    def draw(self, z: Array, u: Array, log_probs: Array) -> tuple[Parameters, Array]:
        """The parameters and the packed splits that z and u stand for."""
        held = jnp.cumsum(jnp.exp(log_probs))
        split = jnp.argmax(held >= ndtr(u) * held[-1])
        coordinates = self.warp.coordinates(z)[self.warp.block[split]]
        parameters, _ = self.density.unpack(coordinates, split)
        return parameters, jnp.where(split > 0, split, len(held))[None]


def numpyro_model(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    family: str = "normal",
    prior: Prior | None = None,
    n_components: int | None = None,
    scale: int | None = None,
) -> ChangeModel:
    """The model that ``posterior(method="nuts")`` samples, to run in your own MCMC.

    The arguments are those of `jaxcp.posterior`. The model takes JAX's current precision, so
    build and run it under ``jax.enable_x64()``.

    Examples
    --------
    >>> import jax, jaxcp
    >>> from numpyro.infer import MCMC, NUTS
    >>> with jax.enable_x64():
    ...     nile = jaxcp.bayes.numpyro_model(jaxcp.datasets.nile())
    ...     mcmc = MCMC(NUTS(nile), num_warmup=200, num_samples=300, progress_bar=False)
    ...     mcmc.run(jax.random.key(0))
    ...     int(mcmc.get_samples()["split_probs"].mean(axis=0).argmax()) + 1
    28
    """
    task = make_task(y, model, x, family, prior, 1, n_components, scale)
    check_sampled(task)
    return make_change_model(task)


def make_change_model(task: Task) -> ChangeModel:
    """The model for a task of one change."""
    design, weights = task.problem.design, task.weights
    observed = np.flatnonzero(design.observed)[:-1]
    possible = np.zeros(len(task.y), dtype=bool)
    possible[1 : len(observed) + 1] = weights[observed] > 0
    # A hinge's second regime depends on the split itself, so splits cannot share coordinates.
    blocks = make_blocks(possible, singly=design.continuous)
    density = make_density(task)
    warp = make_warp(density, *blocks)
    return ChangeModel(density, warp, make_units(task), jnp.asarray(np.log(task.prior.odds)))


def make_density(task: Task) -> Density:
    """The prior and likelihood of a task of one change."""
    kind = task.family, task.order, task.variance, len(task.states)
    return _build(task.problem.design, task.weights, task.y, task.prior.effect_size, kind)


@partial(jax.jit, static_argnums=4)
def _build(
    design: Design,
    weights: Array,
    y: Array,
    effect_size: Array,
    kind: tuple[str, int, bool, int],
) -> Density:
    family, order, variance, states = kind
    rows = make_rows(design, weights)
    y = rows.pack(y)
    residuals = residuals_of(rows, y)
    rounding = jnp.zeros((), y.dtype)
    if variance:
        rounding = rounding_variance(rows, y, residuals) * residuals.root[0, 0] ** 2
    observations = Observations(rows, y, rounding, family, order, restart=variance)
    size = jnp.asarray(effect_size, y.dtype)
    return Density(observations, residuals, size, variance, states, 0 in design.changing)
