"""A first-order chain of states. Each row of a regime's transition table is Dirichlet."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

from jaxcp.bayes.exact.partitions import Conjugate, ProductModel, stretch_sums
from jaxcp.bayes.families.base import Family, PriorParts, Shapes, log_dirichlet, regime_of
from jaxcp.bayes.grid_posterior import Parameters
from jaxcp.bayes.likelihood import Density
from jaxcp.bayes.request import Request
from jaxcp.data.model import Model
from jaxcp.data.regimes import RegimeFit
from jaxcp.data.sample import Sample
from jaxcp.data.states import fit_chains, read_states
from jaxcp.kernels.numerics import lagged, outer
from jaxcp.kernels.packed import PackedRows, PackedSeries


class Markov(Family):
    """A move belongs to the regime that it ends in, and none is counted across a gap."""

    categorical = True
    dependence = "first-order chain"
    lead_test = "transition"

    def read(self, y: Any, model: Model, x: Any, scale: Any) -> Sample:
        return read_states(y, model, x, scale)

    def modelled(self, rows: PackedRows) -> Array:
        return rows.gap == 1

    def mean(self, data: PackedSeries, own: Parameters) -> Array:
        return jnp.zeros_like(data.y)

    def log_density(self, data: PackedSeries, own: Parameters, centre: Array, sd: Array) -> Array:
        state = data.y[:, 0].astype(int)
        return own["log_transitions"][lagged(state), state]

    def draw(self, key: Array, own: Parameters, centre: Array, sd: Array, last: Array) -> Array:
        logits = own["log_transitions"][last[0].astype(int)]
        return jax.random.categorical(key, logits).astype(last.dtype)

    def coordinates(self, density: Density) -> Shapes:
        return dict.fromkeys(("first", "change"), (density.states, density.states - 1))

    def prior(self, density: Density, blocks: Parameters, split: Array) -> PriorParts:
        logits = jnp.pad(jnp.stack([blocks["first"], blocks["change"]]), ((0, 0), (0, 0), (0, 1)))
        first, second = log_dirichlet(1 / density.effect_size**2, logits).sum(axis=1)
        return {"log_transitions": jax.nn.log_softmax(logits)}, first, second

    def generative(self, data: Any) -> Callable[..., None]:
        import numpyro
        from numpyro import distributions as dist

        def model(y: object = None) -> None:
            """States whose table of transitions may be replaced once."""
            changed = numpyro.sample("changed", dist.Bernoulli(data.prob_change))
            split = numpyro.sample("split", dist.Categorical(data.split_probs))

            size = len(data.states)
            row = dist.Dirichlet(jnp.full(size, 1 / data.effect_size**2))
            transitions = numpyro.sample("transitions", row.expand([2, size]).to_event(2))
            regime = jnp.where(changed * data.after(split), 1, 0)
            numpyro.sample("y", data.chain(transitions[regime]), obs=data.observed(y))

        return model

    def obstacle_to_exact(self, request: Request) -> None:
        return None

    def conjugate(self, model: ProductModel, shared: Array) -> Conjugate:
        data, concentration = model.data, 1 / model.effect_size**2
        state = jax.nn.one_hot(data.y[:, 0].astype(int), model.states, dtype=data.y.dtype)
        counted = self.modelled(data.rows)[:, None, None]
        moves = stretch_sums(jnp.where(counted, outer(lagged(state), state), 0))

        def log_beta(table: Array) -> Array:
            return gammaln(table).sum((-1, -2)) - gammaln(table.sum(-1)).sum(-1)

        def log_evidence(start: Array, stop: Array) -> Array:
            prior = jnp.full((model.states, model.states), concentration)
            return log_beta(jnp.maximum(moves(start, stop), 0) + concentration) - log_beta(prior)

        def draw(key: Array, start: Array, stop: Array) -> Parameters:
            logits = jax.random.loggamma(key, concentration + moves(start, stop))
            return {"log_transitions": jax.nn.log_softmax(logits)}

        return Conjugate(log_evidence, draw)

    def fit(self, request: Request, splits: tuple[int, ...], shape: float) -> RegimeFit:
        return fit_chains(request.prepared.sample, splits)

    def coefficients(self, draws: Parameters) -> np.ndarray:
        """The long-run share of each state, π, from π(I - P + 1) = 1."""
        tables = np.exp(draws["log_transitions"])
        return np.linalg.pinv(np.eye(tables.shape[-1]) - tables + 1).sum(axis=-2)[:, :, None]

    def means(
        self, request: Request, draws: Parameters, splits: np.ndarray, rows: Any, bare: bool
    ) -> np.ndarray:
        """Each code's mean, given the one before."""
        previous = np.r_[np.nan, request.prepared.sample.values][rows]
        expected = np.exp(draws["log_transitions"]) @ np.arange(len(request.states))
        draw, code = np.arange(len(splits))[:, None], np.nan_to_num(previous).astype(int)
        return (expected[draw, regime_of(rows, splits), code] + 0 * previous)[..., None]
