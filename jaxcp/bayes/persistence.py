"""The user's own prior for the AR coefficient φ, as tables that every method can read.

The tables are over arcsin φ, in which the likelihood is equally wide everywhere.
"""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcp.kernels.numerics import AnyArray, pytree

_SEARCHED, _CELLS, _DRAWS = 2**16, 1024, 2000
# A log density this far below the peak counts as none.
_NEGLIGIBLE = 60.0
_MOST_OUTSIDE = 0.01


@pytree
class ArPrior:
    """Equal cells between `edges`: the `log_density` in each, and each edge's normal score."""

    edges: AnyArray
    log_density: AnyArray
    scores: AnyArray

    def at(self, angle: AnyArray) -> AnyArray:
        """The log density of arcsin φ."""
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        return angle.__array_namespace__().interp(angle, middles, self.log_density)

    def quantile(self, score: AnyArray) -> AnyArray:
        """The φ with this normal score."""
        return jnp.sin(jnp.interp(score, self.scores, self.edges))


def tabulate(prior: Any) -> ArPrior:
    """The tables of a numpyro distribution, which must be of one number between -1 and 1."""
    from numpyro.distributions import Distribution  # slow to import, like scipy
    from scipy.special import ndtri_exp

    if not isinstance(prior, Distribution) or prior.shape() or prior.support.is_discrete:
        raise TypeError(
            f"ar must be a numpyro distribution of one number, such as Beta(2, 2); got {prior!r}"
        )
    with jax.enable_x64():
        outside = np.mean(np.abs(prior.sample(jax.random.key(0), (_DRAWS,))) > 1)
        if outside > _MOST_OUTSIDE:
            raise ValueError(
                f"ar puts {outside:.0%} of its mass outside -1 to 1, where errors are not "
                "stationary; truncate it, as in TruncatedNormal(0.5, 0.3, low=-1, high=1)"
            )
        edges = np.linspace(-math.pi / 2, math.pi / 2, _SEARCHED + 1)
        logs = _log_density(prior, edges)
        if not np.isfinite(logs).any():
            raise ValueError("ar has no density between -1 and 1; give it some width")
        held = np.flatnonzero(logs > logs.max() - _NEGLIGIBLE)
        edges = np.linspace(edges[held[0]], edges[held[-1] + 1], _CELLS + 1)
        logs = _log_density(prior, edges)
    logs = np.maximum(logs, logs.max() - _NEGLIGIBLE)
    logs -= np.logaddexp.reduce(logs)
    below, above = (np.logaddexp.accumulate(a)[:-1] for a in (logs, logs[::-1]))
    scores = ndtri_exp(np.minimum(below, above[::-1])) * np.where(below < above[::-1], 1, -1)
    scores = np.r_[scores[0] - 5, scores, scores[-1] + 5]
    return ArPrior(edges, logs - np.log(edges[1] - edges[0]), scores)


def _log_density(prior: Any, edges: np.ndarray) -> np.ndarray:
    angle = (edges[1:] + edges[:-1]) / 2
    inside = np.asarray(prior.support(np.sin(angle)))
    phi = np.where(inside, np.sin(angle), np.sin(angle[inside.argmax()]))
    with warnings.catch_warnings(action="ignore"):  # numpyro's, of values outside a base's support
        logs = np.asarray(prior.log_prob(phi)) + np.log(np.cos(angle))
    return np.where(inside & ~np.isnan(logs), logs, -np.inf)
