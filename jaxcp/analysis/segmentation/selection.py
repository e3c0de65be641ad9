"""How many changes a series shows, by the BIC with the model's errors, against smooth trends."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.polynomial.legendre import legvander

from jaxcp.analysis.segmentation.optimal import (
    Splits,
    optimal_splits,
    splits_by_count,
    with_changes,
)
from jaxcp.data.model import Model
from jaxcp.data.prepared import PreparedSeries
from jaxcp.kernels.errors.arma import make_errors
from jaxcp.results.diagnostics import notable_autocorrelation
from jaxcp.runtime.padding import pad_design, pad_rows
from jaxcp.runtime.programs import program

_FIRST_LIMIT = 12
_MOST_EXTRA_DEGREES = 8
_OBSERVATIONS_PER_DEGREE = 15
_LANES = 16
# A difference in BIC that is conventionally very strong evidence.
_DECISIVE = 10


def propose_changes(prepared: PreparedSeries, most: int | None) -> tuple[Splits, Model]:
    """The splits worth testing, and the model to test them under, with any smooth drift.

    At least one split is proposed unless a smooth trend explains the series better, so that the
    last word on "no change" belongs to a calibrated test.
    """
    n, q = prepared.sample.count, len(prepared.design.changing)
    # Each regime must keep some residuals, or enough short ones would fit anything.
    room = max(1, min(n // prepared.min_size - 1, (n - len(prepared.columns)) // (2 * q + 2)))
    limit = min(room, _FIRST_LIMIT if most is None else most)
    while True:
        found = splits_by_count(prepared, max(limit, _FIRST_LIMIT))[1 : limit + 1]
        penalties = [
            q * len(splits) * math.log(n) + 2 * _log_choices(n, splits) for splits in found
        ]
        best = found[_bic(prepared, [(splits, 0) for splits in found], penalties).argmin()]
        # Steps that the search cannot all reach pass for persistence, so also look further
        # whenever the last few splits still explain much.
        unfinished = len(best) > limit - 2 or _still_falling(prepared, found)
        if most is not None or limit == room or len(found) < limit or not unfinished:
            break
        limit = min(2 * limit, room)
    single = optimal_splits(prepared, 1, found[0])
    several = single if len(best) == 1 else optimal_splits(prepared, len(best), best)
    return _against_smooth(prepared, single, several)


def _log_choices(n: int, splits: Splits) -> float:
    """The log of the number of ways to place this many splits: what the search had to pick from."""
    return math.log(math.comb(n, len(splits)))


def _still_falling(prepared: PreparedSeries, found: list[Splits]) -> bool:
    earlier, later = (unexplained_by(prepared, splits, 0) for splits in (found[-4:][0], found[-1]))
    n, q = prepared.sample.count, len(prepared.design.changing)
    return len(found) < 48 and n * np.log(earlier / later) > 3 * (q + 2) * np.log(n)


def _against_smooth(
    prepared: PreparedSeries, single: Splits, splits: Splits
) -> tuple[Splits, Model]:
    """Let polynomials of rising degree replace the splits one by one, least useful first."""
    fits = [(single, 0), ((), 0), (splits, 0)]
    degrees = min(_MOST_EXTRA_DEGREES, max(1, prepared.sample.count // _OBSERVATIONS_PER_DEGREE))
    for extra in range(1, degrees + 1):
        fits += [(kept, extra) for kept in _eliminate(prepared, splits, extra)]
    # The caller's model has steps, so here their locations cost half as much.
    n, q = prepared.sample.count, len(prepared.design.changing)
    penalties = [
        (q * len(kept) + extra) * math.log(n) + _log_choices(n, kept) for kept, extra in fits
    ]
    bic = _bic(prepared, fits, penalties)
    stepless = min(value for value, fit in zip(bic, fits, strict=True) if not fit[0])
    margin = stepless - bic - np.array([_log_choices(n, kept) for kept, _ in fits])
    # The test of one change in the caller's model spends all of alpha, so any other steps must
    # earn their full cost.
    bic[1:][margin[1:] < 0] = np.inf
    best = 0 if bic.argmin() == 1 else int(bic.argmin())
    kept, extra = fits[best]
    return kept, _model_to_test(prepared, kept, extra, margin[best] > _DECISIVE)


def _eliminate(prepared: PreparedSeries, splits: Splits, extra: int) -> list[Splits]:
    """`splits`, then what is left each time the one that explains least is dropped."""
    matrix, y = _regressors(prepared, splits, extra), _response(prepared)
    triangle = np.asarray(np.linalg.qr(np.column_stack([matrix, y]), mode="r"))
    q, first = len(prepared.design.changing), extra + len(prepared.columns)
    owner = np.concatenate([np.zeros(first), np.repeat(splits, q)])

    def loss(kept: Splits) -> float:
        residuals = _residuals(triangle[:, :-1][:, np.isin(owner, [0, *kept])], triangle[:, -1])
        return float(residuals @ residuals)

    path = [splits]
    while kept := path[-1]:
        path.append(min((kept[:i] + kept[i + 1 :] for i in range(len(kept))), key=loss))
    return path


def _regressors(prepared: PreparedSeries, splits: Splits, extra: int) -> np.ndarray:
    seen, degree = prepared.design.observed, prepared.model.trend
    x = prepared.sample.axis.position[seen]
    smooth = legvander(2 * (x - x[0]) / (x[-1] - x[0]) - 1, degree + extra)[:, degree + 1 :]
    matrix = np.concatenate([smooth, with_changes(prepared.design, splits).columns[seen]], axis=1)
    return matrix * prepared.design.root[seen, None]


def _response(prepared: PreparedSeries) -> np.ndarray:
    return prepared.design.weighted(prepared.y)[prepared.design.observed]


def _residuals(matrix: np.ndarray, y: np.ndarray) -> np.ndarray:
    return y - matrix @ np.linalg.lstsq(matrix, y, rcond=None)[0]


def unexplained_by(prepared: PreparedSeries, splits: Splits, extra: int) -> float:
    """What the fit at `splits`, with `extra` more degrees of trend, leaves unexplained."""
    e = _residuals(_regressors(prepared, splits, extra), _response(prepared))
    return float(e @ e) + 1e-16


@program
def _unexplained(errors: Any, e: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each lane's sum of squared innovations, and the AR order that it took."""
    process = errors.fit(e)
    last = process.coefficients() != 0
    return errors.neighbours.time.sum_of_squares(process.whiten(e, errors.neighbours)), last.sum(
        axis=0
    )


def _bic(
    prepared: PreparedSeries, fits: list[tuple[Splits, int]], penalties: list[float]
) -> np.ndarray:
    design, n = prepared.design, prepared.sample.count
    e = np.zeros((len(design.observed), -(-len(fits) // _LANES) * _LANES))
    for lane, (splits, extra) in enumerate(fits):
        matrix = _regressors(prepared, splits, extra)
        e[design.observed, lane] = _residuals(matrix, _response(prepared))
    squares, orders = np.sum(e**2, axis=0), np.zeros(e.shape[1])
    if (errors := make_errors(pad_design(design), prepared.model.errors)) is not None:
        # In blocks of one width, so that it compiles once.
        blocks = [
            _unexplained(errors, a) for a in np.split(pad_rows(e), e.shape[1] // _LANES, axis=1)
        ]
        squares, orders = np.concatenate(blocks, axis=1)
    # The floor stops rounding error from deciding between perfect fits.
    variance = np.maximum(squares[: len(fits)] / n, 1e-20)
    return n * np.log(variance) + np.array(penalties) + orders[: len(fits)] * np.log(n)


def _model_to_test(prepared: PreparedSeries, splits: Splits, extra: int, decisive: bool) -> Model:
    """The model with `extra` more degrees of trend, which do not change if it had only a level.

    A stretch between two changes can be too short to tell a step from persistence. The whole
    series can settle that: by clearly favouring the steps, with no autocorrelation left.
    """
    model, seen = prepared.model, prepared.design.observed
    changes, errors = model.changes, model.errors
    if extra and model.trend == 0:
        others = {"season": model.period, "covariates": model.covariates}
        every = ("level", *(term for term, given in others.items() if given is not None))
        changes = tuple("level" if term == "trend" else term for term in changes or every)
    if decisive and errors == "ar" and len(splits) > 1:
        residuals = np.full(len(seen), np.nan)
        residuals[seen] = _residuals(_regressors(prepared, splits, extra), _response(prepared))
        errors = "ar" if notable_autocorrelation(residuals) else "iid"
    return replace(model, trend=model.trend + extra, changes=changes, errors=errors)
