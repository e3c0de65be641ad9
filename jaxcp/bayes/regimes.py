"""The fit that a posterior shows: at its best splits, by the likelihood of its own family."""

from functools import partial

import numpy as np

from jaxcp.bayes.grid_posterior import GridPosterior
from jaxcp.bayes.request import COUNTS, Request
from jaxcp.data.regimes import RegimeFit, fit_regimes, least_squares

_MOST_ROUNDS, _CONVERGED = 200, 1e-10
# A regime of zeros has no finite log mean; this far below the overall one, it shows as 0.
_LEAST_LOG_SHARE = -40.0


def fit_family(request: Request, found: GridPosterior, splits: tuple[int, ...]) -> RegimeFit:
    """The fit at the grid `splits`, with a sampled family's tail at its posterior median."""
    if request.family == "normal":
        return fit_regimes(request.prepared, splits)
    draws = {} if found.draws is None else found.draws[0]
    if request.family in COUNTS:
        dispersion = float(np.median(draws.get("dispersion", 0)))
        solve = partial(
            _counts, dispersion, request.exposure[request.prepared.design.observed, None]
        )
        return fit_regimes(request.prepared, splits, solve, counts=True)
    return fit_regimes(request.prepared, splits, partial(_student, float(np.median(draws["nu"]))))


def _student(nu: float, matrix: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Maximum likelihood by EM, in which a value weighs less the further out it lies."""
    weights = np.ones_like(y)
    for _ in range(_MOST_ROUNDS):
        beta = least_squares(matrix * np.sqrt(weights), y * np.sqrt(weights))
        squares = (y - matrix @ beta) ** 2
        variance = np.sum(weights * squares) / weights.sum() + np.finfo(float).eps ** 2
        weights, before = (nu + 1) / (nu + squares / variance), weights
        if np.abs(weights - before).max() < _CONVERGED:
            break
    return beta


def _counts(
    dispersion: float, exposure: np.ndarray, matrix: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """Maximum likelihood for the log mean of the rates y, by Fisher's scoring."""
    overall = np.log(y.mean())
    log_mean = np.log((y + y.mean()) / 2)
    for _ in range(_MOST_ROUNDS):
        mean = np.exp(log_mean)
        root = np.sqrt(exposure * mean / (1 + dispersion * exposure * mean))
        beta = least_squares(matrix * root, (log_mean + y / mean - 1) * root)
        log_mean = np.maximum(matrix @ beta, overall + _LEAST_LOG_SHARE)
        if np.abs(np.exp(log_mean) - mean).max() < _CONVERGED * y.mean():
            break
    return beta
