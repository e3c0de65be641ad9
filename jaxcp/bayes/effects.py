"""The posterior of each change's size, and of the fitted mean, from draws of the parameters."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcp.bayes.exact.draws import draw_exactly
from jaxcp.bayes.grid_posterior import GridPosterior, Parameters
from jaxcp.bayes.request import CHAINS, COUNTS, DRAWS, Request
from jaxcp.data.effects import effect_values, list_effects
from jaxcp.data.regimes import seasonal_or_covariate
from jaxcp.data.units import units_of
from jaxcp.resampling.seeds import make_seed
from jaxcp.results.effects import Curves, Sizes
from jaxcp.runtime.padding import padded_length

# An exact draw costs a pass over the series, so a very long one gets fewer.
_FEWEST_DRAWS, _MOST_CELLS = 250, 2**25
# If a smaller share of a sampler's draws have a change, it is run again at these posterior odds.
_ENOUGH, _ODDS_AGAIN = 0.25, 9.0
_MOST_LOG = 700


def posterior_sizes(
    request: Request,
    found: GridPosterior,
    solve: Callable[[Request], GridPosterior],
    best: tuple[int, ...],
) -> Sizes:
    """Every effect, given that there are as many changes as `best` has."""
    prepared, changes = request.prepared, len(best)
    if not (listed := list_effects(prepared, changes)):
        return Sizes([], np.zeros(0), np.zeros((1, 0)))
    if found.draws is not None and np.mean(found.draws[1] < prepared.sample.count) < _ENOUGH:
        odds = _ODDS_AGAIN * np.exp(min(-found.log_bayes_factor, _MOST_LOG))
        found = solve(replace(request, prior=replace(request.prior, odds=odds)))
    parameters, splits = _draws(request, found, changes)
    kept, variances = (splits < len(prepared.y)).sum(axis=1) == changes, None
    if request.family == "markov":
        coefficients = _stationary(_transitions(parameters)[kept])[:, :, None]
    else:
        coefficients = parameters["coefficients"][kept]
    if request.variance:
        variances = parameters["root"][kept, :, 0, 0] ** 2
    given = splits[kept, :changes], coefficients[:, : changes + 1], variances
    draws = effect_values(prepared, *given, counts=request.family in COUNTS)
    return Sizes(listed, np.median(draws, axis=0), draws)


def posterior_curves(request: Request, found: GridPosterior) -> Curves:
    """The mean at each row, over all counts of changes and their places."""
    return Curves(partial(_curves_at, request, *_draws(request, found, None)))


def _draws(request: Request, found: GridPosterior, changes: int | None) -> tuple[Any, np.ndarray]:
    """Parameters and grid splits; a change that a draw lacks lies at the end of the series."""
    if found.draws is None:
        cells = padded_length(len(request.y)) * request.responses
        count = int(np.clip(_MOST_CELLS // cells, _FEWEST_DRAWS, CHAINS * DRAWS))
        key = make_seed(request.words, purpose=1)
        parameters, splits = jax.tree.map(
            np.asarray, draw_exactly(request, found, key, count, changes)
        )
    else:
        parameters, splits = found.flat_draws()
    after = np.r_[0, np.flatnonzero(request.prepared.design.observed)[:-1] + 1, len(request.y)]
    return parameters, after[np.minimum(splits, len(after) - 1)]


def _transitions(parameters: Parameters) -> np.ndarray:
    logs = np.asarray(parameters["log_transitions"])
    return np.exp(logs - np.logaddexp.reduce(logs, axis=-1, keepdims=True))


def _stationary(tables: np.ndarray) -> np.ndarray:
    """The long-run share of each state, π, from π(I - P + 1) = 1."""
    return np.linalg.pinv(np.eye(tables.shape[-1]) - tables + 1).sum(axis=-2)


def _curves_at(
    request: Request, parameters: Parameters, splits: np.ndarray, rows: np.ndarray, bare: bool
) -> np.ndarray:
    prepared, draw = request.prepared, np.arange(len(splits))[:, None]
    regime, design = (rows[None, :, None] >= splits[:, None]).sum(axis=2), prepared.design
    if request.family == "markov":  # each code's mean, given the one before
        previous = np.r_[np.nan, prepared.sample.values][rows]
        expected = _transitions(parameters) @ np.arange(len(request.states))
        return (expected[draw, regime, np.nan_to_num(previous).astype(int)] + 0 * previous)[
            ..., None
        ]
    coefficients, columns = np.asarray(parameters["coefficients"]), design.columns[rows]
    mean = sum(
        (regime == i)[..., None] * (columns @ own)
        for i, own in enumerate(coefficients.swapaxes(0, 1))
    )
    if bare:
        longest = np.diff(splits, prepend=0, append=len(request.y)).argmax(axis=1)
        mean -= (columns * seasonal_or_covariate(design)) @ coefficients[draw[:, 0], longest]
    if request.family in COUNTS:
        mean = np.exp(np.minimum(mean, _MOST_LOG))
    units, unknown = (
        units_of(prepared, request.standardised),
        np.isnan(prepared.sample.covariates[rows]).any(axis=1),
    )
    return np.where(unknown[:, None], np.nan, mean * units.scale + units.centre)
