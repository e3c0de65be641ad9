"""The one-change model of every family, for numpyro."""

from collections import OrderedDict
from dataclasses import replace
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Array, Float
from numpyro import distributions as dist
from numpyro.handlers import condition, do

from jaxcp.bayes.grid_posterior import Parameters
from jaxcp.bayes.likelihood import Density
from jaxcp.bayes.naming import Naming, caller_splits
from jaxcp.bayes.prior import Prior
from jaxcp.bayes.request import Request, check_sampled, read_request
from jaxcp.bayes.sampled.warp import Warp, blank_warp, fit_warp
from jaxcp.data.model import Model
from jaxcp.glossary import documented
from jaxcp.kernels.numerics import AnyArray, pytree
from jaxcp.kernels.search.insertion import UNUSED
from jaxcp.runtime import padded_length, transformable

# A hinge costs the square of its length, so it is padded less.
_HINGE_STEP = 16
_SHORT = 64  # importance sampling spends its time on the rows, so these are padded less too
_INSTEAD = "it holds its data and is for MCMC alone, so use jaxcp.bayes.generative_model"


class _Unsampleable(dist.ImproperUniform):
    """Flat. A draw from it would stand for the posterior, and not for the prior."""

    def sample(self, key: Any, sample_shape: Any = ()) -> NoReturn:
        # numpyro's ways to start a chain catch this kind of error.
        raise NotImplementedError(f"numpyro_model cannot be sampled forward; {_INSTEAD}")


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
    naming: Naming
    log_odds: AnyArray

    def __call__(self) -> None:
        z = numpyro.sample("z", _Unsampleable(dist.constraints.real, (), (self.density.size,)))
        u = numpyro.sample("u", dist.Normal())
        joint, sites = self._sites(z, u)
        for handler in numpyro.primitives._PYRO_STACK:  # numpyro would ignore these in silence
            given = handler.data if isinstance(handler, condition | do) else None
            if {"changed", "y", *sites}.intersection(given or ()):
                raise ValueError(f"numpyro_model cannot be conditioned on those sites; {_INSTEAD}")
        numpyro.factor("joint", joint)
        for name, value in sites.items():
            numpyro.deterministic(name, value)

    @transformable  # numpyro starts a run outside `jit`, and would compile each operation apart
    def _sites(self, z: Array, u: Array) -> tuple[Array, dict[str, Array]]:
        log_weights = self.log_weights(z)
        log_probs = jax.nn.log_softmax(log_weights)
        sites = OrderedDict(
            prob_change=jnp.exp(logsumexp(log_probs[1:])),
            split_probs=jnp.exp(self.density.data.rows.unpack_splits(log_probs)),
        )
        sites |= self.naming.name(*self.draw(z, u, log_probs))
        # Under no change u has a stretch of its own, and its place in that picks a split.
        held = jnp.cumsum(jax.nn.softmax(log_weights[1:]))
        spare = 1 + jnp.argmax(held >= jnp.minimum(ndtr(u) / jnp.exp(log_probs[0]), 1) * held[-1])
        spare = jnp.asarray(self.naming.splits)[spare]
        sites["split"] = jnp.where(sites["split"] > 0, sites["split"], spare)
        return logsumexp(log_weights), sites

    def log_weights(self, z: Array) -> Float[Array, " n"]:
        """ln p(y, z, packed split), up to a constant; entry 0 is no change."""
        log_prior = jnp.pad(self.density.data.rows.log_prior[1:] + self.log_odds, (1, 0))
        return self.warp.log_joint(self.density, z) + log_prior

    def potential(self, sites: dict[str, Array]) -> tuple[Array, Float[Array, " n"]]:
        """Minus the log density of the sampled sites, and each packed split's log probability."""
        log_weights = self.log_weights(sites["z"])
        total = logsumexp(log_weights)
        return -total - dist.Normal().log_prob(sites["u"]), log_weights - total

    def draw(self, z: Array, u: Array, log_probs: Array) -> tuple[Parameters, Array]:
        """The parameters and the packed splits that z and u stand for."""
        held = jnp.cumsum(jnp.exp(log_probs))
        split = jnp.argmax(held >= ndtr(u) * held[-1])
        coordinates = self.warp.coordinates(z)[self.warp.block[split]]
        parameters, _ = self.density.unpack(coordinates, split)
        return parameters, jnp.where(split > 0, split, UNUSED)[None]


@documented
def numpyro_model(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    family: str = "normal",
    prior: Prior | None = None,
    n_components: int | None = None,
    scale: int | None = None,
    exposure: Any = None,
    shared: Any = None,
) -> ChangeModel:
    """The model that ``posterior(method="nuts")`` samples, to run in your own MCMC.

    The model takes JAX's current precision, so build and run it under ``jax.enable_x64()``.
    It cannot be simulated from or conditioned; `generative_model` can.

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
    request = read_request(y, model, x, family, prior, n_components, scale, exposure, shared)
    check_sampled(request)
    return jax.device_put(with_warp(make_change_model(request, len(request.y))))


def sampled_length(request: Request) -> int:
    """The rows that a sampler's program has."""
    n = len(request.y)
    if request.prepared.design.continuous:
        return n + -n % _HINGE_STEP
    return _SHORT if n <= _SHORT and request.method == "importance" else padded_length(n)


def make_change_model(request: Request, size: int) -> ChangeModel:
    """The model of one change in `size` rows. Its warp is blank until `with_warp`."""
    density = Density(
        request.packed(size),
        request.family,
        request.order,
        restart=request.variance,
        effect_size=np.float64(request.prior.effect_size),
        ar_prior=request.prior._persistence,
        states=len(request.states),
        level_changes=0 in request.prepared.design.changing,
    )
    # A hinge's second regime depends on the split itself, so splits cannot share coordinates.
    warp = blank_warp(density, singly=request.prepared.design.continuous)
    naming = Naming(request.units, caller_splits(request, np.arange(size + 1)), request.family)
    return ChangeModel(density, warp, naming, np.log(request.prior.odds))


def with_warp(model: ChangeModel) -> ChangeModel:
    """The model, ready to sample."""
    return replace(model, warp=fit_warp(model.density, model.warp))
