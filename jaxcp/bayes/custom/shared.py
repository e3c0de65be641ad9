"""The importance sampler's proposal for the parameters that all regimes share.

Half of a batch's nodes go where those parameters are with no change, and half where they are with
one. Both places are learnt from each round's weighted nodes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcp.bayes.custom.proposal import PRIOR_SHARE, Mixture, mixture_of, sobol_t
from jaxcp.bayes.custom.regime import Regime
from jaxcp.runtime import program

# These bear on the Monte Carlo error alone, which is measured. A place is known once its effective
# number of nodes is this share of its own; until then there may be so many pilot rounds.
_NODES, _KNOWN, _MOST_PILOTS = 16, 0.4, 8


class Node(NamedTuple):
    """Draws `z` of one regime from a `mixture`, given shared parameters that have this weight."""

    mixture: Mixture
    z: np.ndarray
    log_weight: float


class SharedProposal:
    """Student's t for each of the two places."""

    def __init__(self, regime: Regime) -> None:
        self.regime, self.held, self.pilots = regime, regime.is_shared, 0
        self.settled = not regime.shared
        self.centres = self.roots = np.zeros(0)

    def nodes(
        self, mixture: Mixture, count: int, from_prior: int, rng: np.random.Generator
    ) -> list[Node]:
        """Those of `count` batches, each with so many draws from the prior beside the mixture's."""
        held, size = self.held, int(self.held.sum())
        if not self.centres.size:
            # The first part is of the whole series, and the others of stretches.
            root, centres = mixture.roots[0, held], mixture.centres[:, held]
            scatter = np.diag(np.subtract(*np.quantile(centres, [0.84, 0.16], axis=0)) ** 2 / 4)
            self.centres = np.stack([centres[0], np.median(centres, axis=0)])
            self.roots = np.linalg.cholesky(root @ root.T + np.stack([0 * scatter, scatter]))
        t = np.stack([sobol_t(_NODES // 2, size, rng) for _ in range(2 * count)]).reshape(
            count, 2, -1, size
        )
        values = (self.centres[:, None] + t @ self.roots.mT).reshape(-1, size)
        proposal, nodes = mixture_of(self.centres, self.roots), []
        for value in values:
            z = np.zeros(len(held))
            z[held] = value
            seeds = rng.integers(2**32, size=(from_prior, 2), dtype=np.uint32)
            spare = np.nan_to_num(self.regime.draw_own(z, seeds), posinf=700, neginf=-700)
            own = mixture.given(held, value)
            drawn = own.draw(rng, spare[:, ~held])
            whole = np.tile(z, (len(drawn), 1))
            whole[:, ~held] = drawn
            nodes.append(Node(own, whole, float(_log_weight(self.regime, proposal, z))))
        return nodes

    def learn(self, z: np.ndarray, by_node: np.ndarray) -> None:
        """Move each place towards its weighted nodes. `by_node` has their log weights by count."""
        values, known = z[:, self.held], True
        for i, logs in enumerate([by_node[:, 0], np.logaddexp.reduce(by_node[:, 1:], axis=1)]):
            weights = np.exp(logs - np.logaddexp.reduce(logs))
            effective, mean = 1 / np.sum(weights**2), weights @ values
            trust = (effective - 1) / (effective + values.shape[1])
            spread = (values - mean).T * weights @ (values - mean)
            self.centres[i] = mean
            self.roots[i] = np.linalg.cholesky(
                trust * spread + (1 - trust) * self.roots[i] @ self.roots[i].T
            )
            known &= effective > _KNOWN * len(values) / 2
        self.pilots += 1
        self.settled |= bool(known) or self.pilots >= _MOST_PILOTS


@program
def _log_weight(regime: Regime, proposal: Mixture, z: Array) -> Array:
    """A node's prior over its proposal, of which no share is drawn from the prior."""
    log_density = proposal.log_density(z[regime.is_shared][None], jnp.full(1, -jnp.inf))[0]
    return regime.shared_prior(z) - log_density + np.log((1 - PRIOR_SHARE) / _NODES)
