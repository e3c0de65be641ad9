"""What every method finds for a `Request`, before it gets the caller's labels."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

# One draw, by the names in `jaxcp.bayes.likelihood`.
Parameters = dict[str, Array]


@dataclass(frozen=True)
class GridPosterior:
    """A posterior on the grid.

    Attributes
    ----------
    count_probs : (max_changes,) array
        The probability of 1, 2, ... changes, given at least one.
    location_probs : (n - 1,) array
        The probability of a change at each grid split, given at least one.
    best : tuple of int
        The grid splits of the most probable partition with a change.
    places : (len(best), n - 1) array, optional
        Given that many changes, the probability of each at each grid split; for several changes.
    partitions : optional
        What a chain over partitions visited.
    noise : (3,) array, optional
        The probability of each kind of noise, if they were weighed.
    draws : tuple, optional
        The sampler's parameters and packed splits, by chain and draw.
    """

    log_bayes_factor: float
    count_probs: np.ndarray
    location_probs: np.ndarray
    best: tuple[int, ...]
    places: np.ndarray | None = None
    partitions: Any = None
    noise: np.ndarray | None = None
    prob_change_se: float = 0.0
    log_factor_se: float = 0.0
    draws: tuple[Parameters, Any] | None = None
    sample_stats: dict[str, Any] | None = None
    diagnostics: dict[str, float] | None = None

    def flat_draws(self) -> tuple[Parameters, Any]:
        """`draws`, with one chain after another."""
        return jax.tree.map(np.concatenate, self.draws)


def grid_splits(packed: Any, observed: np.ndarray) -> np.ndarray:
    """Packed splits, which count observations, as grid splits. One past the last is at the end."""
    after = np.r_[0, np.flatnonzero(observed)[:-1] + 1, len(observed)]
    return after[np.minimum(packed, len(after) - 1)]


def on_grid(packed: np.ndarray, observed: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """Values by packed split, on the last axis, as values by grid split; `fill` after a gap."""
    rows = np.flatnonzero(observed)[:-1]
    values = np.full((*packed.shape[:-1], len(observed) - 1), fill)
    values[..., rows] = packed[..., 1 : len(rows) + 1]
    return values


def from_packed(
    observed: np.ndarray, location_probs: np.ndarray, best: Any, places: np.ndarray, **rest: Any
) -> GridPosterior:
    """The posterior whose fields are these, which are by packed split, and the `rest`."""
    return GridPosterior(
        location_probs=on_grid(np.minimum(location_probs, 1), observed),
        best=tuple(grid_splits(best, observed).tolist()),
        places=on_grid(places / places.sum(axis=1, keepdims=True), observed),
        **rest,
    )


def one_change(log_weights: np.ndarray, **rest: Any) -> GridPosterior:
    """The posterior for ln(prior probability × Bayes factor) at each grid split."""
    best = int(np.argmax(log_weights))
    probs = np.exp(log_weights - log_weights[best])
    total = float(log_weights[best] + np.log(probs.sum()))
    return GridPosterior(total, np.ones(1), probs / probs.sum(), (best + 1,), **rest)
