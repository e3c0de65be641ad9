"""What every method of inference is told and finds."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxcp.resampling.seeds import seed_key


@dataclass(frozen=True)
class Run:
    """How to draw. `seed` is the two words of a JAX key, and `draws` and `warmup` are per chain."""

    seed: np.ndarray
    draws: int
    warmup: int
    chains: int

    @property
    def key(self) -> jax.Array:
        """The seed as a JAX key."""
        return seed_key(self.seed)


@dataclass(frozen=True)
class Solution:
    """A posterior on the grid.

    Attributes
    ----------
    count_probs : (max_changes,) array
        The probability of 1, 2, ... changes, given at least one.
    location_probs : (n - 1,) array
        The probability of a change at each grid split, given at least one.
    best : tuple of int
        The grid splits of the most probable partition with a change.
    draws : tuple, optional
        The sampler's parameters and packed splits, by chain and draw.
    """

    log_bayes_factor: float
    count_probs: np.ndarray
    location_probs: np.ndarray
    best: tuple[int, ...]
    prob_change_se: float = 0.0
    draws: tuple[dict[str, Any], Any] | None = None
    sample_stats: dict[str, Any] | None = None
    diagnostics: dict[str, float] | None = None


def one_change(log_weights: np.ndarray, **sampled: Any) -> Solution:
    """The solution for ln(prior probability × Bayes factor) at each grid split."""
    best = int(np.argmax(log_weights))
    probs = np.exp(log_weights - log_weights[best])
    total = float(log_weights[best] + np.log(probs.sum()))
    return Solution(total, np.ones(1), probs / probs.sum(), (best + 1,), **sampled)
