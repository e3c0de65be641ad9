"""How many changes a series shows, by the BIC with the model's errors, against smooth trends."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.polynomial.legendre import legvander

from jaxcp.analysis.optimal import Splits, optimal_splits, partitions, with_changes
from jaxcp.data.model import Model
from jaxcp.data.problem import Problem
from jaxcp.detectors.recipe import notable_autocorrelation
from jaxcp.kernels import loops
from jaxcp.kernels.arma import make_errors

_FIRST_LIMIT = 12
_MOST_EXTRA_DEGREES = 8
_OBSERVATIONS_PER_DEGREE = 15
_LANES = 16
# A difference in BIC that is conventionally very strong evidence.
_DECISIVE = 10


def propose_changes(problem: Problem, most: int | None) -> tuple[Splits, Model]:
    """The splits worth testing, and the model to test them under, with any smooth drift.

    At least one split is proposed unless a smooth trend explains the series better, so that the
    last word on "no change" belongs to a calibrated test.
    """
    n, q = problem.sample.count, len(problem.design.changing)
    # Each regime must keep some residuals, or enough short ones would fit anything.
    room = max(1, min(n // problem.min_size - 1, (n - len(problem.columns)) // (2 * q + 2)))
    limit = min(room, _FIRST_LIMIT if most is None else most)
    while True:
        found = partitions(problem, limit)[1:]
        penalties = [
            q * len(splits) * math.log(n) + 2 * _log_choices(n, splits) for splits in found
        ]
        best = found[_bic(problem, [(splits, 0) for splits in found], penalties).argmin()]
        # Steps that the search cannot all reach pass for persistence, so also look further
        # whenever the last few splits still explain much.
        unfinished = len(best) > limit - 2 or _still_falling(problem, found)
        if most is not None or limit == room or len(found) < limit or not unfinished:
            break
        limit = min(2 * limit, room)
    single = optimal_splits(problem, 1, found[0])
    several = single if len(best) == 1 else optimal_splits(problem, len(best), best)
    return _against_smooth(problem, single, several)


def _log_choices(n: int, splits: Splits) -> float:
    """The log of the number of ways to place this many splits: what the search had to pick from."""
    return math.log(math.comb(n, len(splits)))


def _still_falling(problem: Problem, found: list[Splits]) -> bool:
    earlier, later = (sum_of_squares(problem, splits, 0) for splits in (found[-4:][0], found[-1]))
    n, q = problem.sample.count, len(problem.design.changing)
    return len(found) < 48 and n * np.log(earlier / later) > 3 * (q + 2) * np.log(n)


def _against_smooth(problem: Problem, single: Splits, splits: Splits) -> tuple[Splits, Model]:
    """Let polynomials of rising degree replace the splits one by one, least useful first."""
    fits = [(single, 0), ((), 0), (splits, 0)]
    degrees = min(_MOST_EXTRA_DEGREES, max(1, problem.sample.count // _OBSERVATIONS_PER_DEGREE))
    for extra in range(1, degrees + 1):
        fits += [(kept, extra) for kept in _eliminate(problem, splits, extra)]
    # The caller's model has steps, so here their locations cost half as much.
    n, q = problem.sample.count, len(problem.design.changing)
    penalties = [
        (q * len(kept) + extra) * math.log(n) + _log_choices(n, kept) for kept, extra in fits
    ]
    bic = _bic(problem, fits, penalties)
    stepless = min(value for value, fit in zip(bic, fits, strict=True) if not fit[0])
    margin = stepless - bic - np.array([_log_choices(n, kept) for kept, _ in fits])
    # The test of one change in the caller's model spends all of alpha, so any other steps must
    # earn their full cost.
    bic[1:][margin[1:] < 0] = np.inf
    best = 0 if bic.argmin() == 1 else int(bic.argmin())
    kept, extra = fits[best]
    return kept, _model_to_test(problem, kept, extra, margin[best] > _DECISIVE)


def _eliminate(problem: Problem, splits: Splits, extra: int) -> list[Splits]:
    """`splits`, then what is left each time the one that explains least is dropped."""
    matrix, y = _regressors(problem, splits, extra), problem.y[problem.design.observed]
    triangle = np.asarray(np.linalg.qr(np.column_stack([matrix, y]), mode="r"))
    q, first = len(problem.design.changing), extra + len(problem.columns)
    owner = np.concatenate([np.zeros(first), np.repeat(splits, q)])

    def loss(kept: Splits) -> float:
        residuals = _residuals(triangle[:, :-1][:, np.isin(owner, [0, *kept])], triangle[:, -1])
        return float(residuals @ residuals)

    path = [splits]
    while kept := path[-1]:
        path.append(min((kept[:i] + kept[i + 1 :] for i in range(len(kept))), key=loss))
    return path


def _regressors(problem: Problem, splits: Splits, extra: int) -> np.ndarray:
    seen, degree = problem.design.observed, problem.model.trend
    x = problem.sample.axis.position[seen]
    smooth = legvander(2 * (x - x[0]) / (x[-1] - x[0]) - 1, degree + extra)[:, degree + 1 :]
    return np.concatenate([smooth, with_changes(problem.design, splits).columns[seen]], axis=1)


def _residuals(matrix: np.ndarray, y: np.ndarray) -> np.ndarray:
    return y - matrix @ np.linalg.lstsq(matrix, y, rcond=None)[0]


def sum_of_squares(problem: Problem, splits: Splits, extra: int) -> float:
    """What the fit at `splits`, with `extra` more degrees of trend, leaves unexplained."""
    e = _residuals(_regressors(problem, splits, extra), problem.y[problem.design.observed])
    return float(e @ e) + 1e-16


@jax.jit
def _unexplained(errors: Any, e: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each lane's sum of squared innovations, and the AR order that it took."""
    process = errors.fit(e)
    last = process.coefficients() != 0
    return loops.sum_of_squares(process.whiten(e, errors.neighbours)), last.sum(axis=0)


def _bic(problem: Problem, fits: list[tuple[Splits, int]], penalties: list[float]) -> np.ndarray:
    design, n = problem.design, problem.sample.count
    e = np.zeros((len(design.observed), -(-len(fits) // _LANES) * _LANES))
    for lane, (splits, extra) in enumerate(fits):
        matrix = _regressors(problem, splits, extra)
        e[design.observed, lane] = _residuals(matrix, problem.y[design.observed])
    squares, orders = np.sum(e**2, axis=0), np.zeros(e.shape[1])
    if (errors := make_errors(design, problem.model.errors)) is not None:
        with jax.enable_x64(True):  # in blocks of one width, so that it compiles once
            blocks = [_unexplained(errors, a) for a in np.split(e, e.shape[1] // _LANES, axis=1)]
            squares, orders = np.concatenate(jax.device_get(blocks), axis=1)
    # The floor stops rounding error from deciding between perfect fits.
    variance = np.maximum(squares[: len(fits)] / n, 1e-20)
    return n * np.log(variance) + np.array(penalties) + orders[: len(fits)] * np.log(n)


def _model_to_test(problem: Problem, splits: Splits, extra: int, decisive: bool) -> Model:
    """The model with `extra` more degrees of trend, which do not change if it had only a level.

    A stretch between two changes can be too short to tell a step from persistence. The whole
    series can settle that: by clearly favouring the steps, with no autocorrelation left.
    """
    model, seen = problem.model, problem.design.observed
    changes, errors = model.changes, model.errors
    if extra and model.trend == 0:
        others = {"season": model.period, "covariates": model.covariates}
        every = ("level", *(term for term, given in others.items() if given is not None))
        changes = tuple("level" if term == "trend" else term for term in changes or every)
    if decisive and errors == "ar" and len(splits) > 1:
        residuals = np.full(len(seen), np.nan)
        residuals[seen] = _residuals(_regressors(problem, splits, extra), problem.y[seen])
        errors = "ar" if notable_autocorrelation(residuals) else "iid"
    return replace(model, trend=model.trend + extra, changes=changes, errors=errors)
