"""The fit at given splits, in the caller's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.units import units_of
from jaxcp.kernels.likelihood.distribution import Link
from jaxcp.kernels.numerics import Design
from jaxcp.kernels.numerics.rounding import LEAST_PILE, piled_share

Splits = tuple[int, ...]

# Huber's limit, in ninth deciles of the absolute residuals: for normal ones, about four standard
# deviations, which they hardly ever pass. The rounds are a limit on work.
_OUTLYING, _MOST_ROUNDS = 2.5, 200


@dataclass(frozen=True)
class RegimeFit:
    """A fit on the grid.

    Attributes
    ----------
    table : DataFrame
        A row per regime. `level` and the other trend terms describe the polynomial in
        x - (the regime's first x), with the known changes up to there.
    fitted : array
        The mean at each row; NaN where a covariate is missing.
    residuals : array
        NaN at gaps.
    to_last : array or None
        What to add to each row to bring it onto the last regime's fit; NaN where that
        depends on a missing covariate.
    identified : bool
        Whether the data settle every estimate in `table`.
    cycle : array
        The part of `fitted` from the season and covariates, as they are in the longest regime.
    coordinates : list of arrays, optional
        For a family that has a distribution, its coordinates at each row.
    """

    table: pd.DataFrame
    fitted: np.ndarray
    residuals: np.ndarray
    to_last: np.ndarray | None
    identified: bool = True
    cycle: Any = 0.0
    coordinates: list[np.ndarray] | None = None


# The weighted, observed rows of the columns and of y -> the coefficients, a column per response.
Solver = Callable[[np.ndarray, np.ndarray], np.ndarray]


def least_squares(matrix: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The usual `Solver`."""
    if matrix.shape[1] == 1:  # a level alone, for which a factorisation would be most of the cost
        return matrix.T @ y / (np.vdot(matrix, matrix) or 1.0)
    return np.linalg.lstsq(matrix, y, rcond=None)[0]


def fit_regimes(
    prepared: PreparedSeries,
    splits: Sequence[int],
    solve: Solver = least_squares,
    link: Link | None = None,
) -> RegimeFit:
    """Fit the model with its changing terms shifting at each of the sorted grid `splits`.

    With a `link`, `solve` gets the values as they are, and fits on that scale.
    """
    own = coefficients_at(prepared.design, _modelled(prepared, link), splits, solve)
    return regimes_from(prepared, splits, own, link)


def _modelled(prepared: PreparedSeries, link: Link | None) -> np.ndarray:
    values = prepared.y if link is None else np.nan_to_num(prepared.sample.values)
    return values.reshape(len(values), -1)


def regimes_from(
    prepared: PreparedSeries, splits: Sequence[int], own: np.ndarray, link: Link | None
) -> RegimeFit:
    """The fit whose regimes have these coefficients: (regimes, columns, responses)."""
    design, sample, y = prepared.design, prepared.sample, _modelled(prepared, link)
    n, units = len(y), units_of(prepared, standardised=link is None)
    coefficients, regime = units.coefficients(own), np.searchsorted(splits, np.arange(n), "right")

    mean = np.einsum("np,npd->nd", design.columns, own[regime])
    last = np.where([a.term == "knot" for a in prepared.columns], 1, design.columns) @ own[-1]
    longest = own[np.bincount(regime, design.observed).argmax()]
    bare = mean - (design.columns * seasonal_or_covariate(design)) @ longest
    if link is not None:
        mean, last, bare = map(link.inverse, (mean, last, bare))
    known = ~np.isnan(sample.covariates).any(axis=1, keepdims=True)
    fitted = np.where(known, mean * units.scale + units.centre, np.nan)
    residuals = np.where(design.observed[:, None], (y - mean) * units.scale, np.nan)
    to_last = (last - mean) * units.scale
    changing = [column.changes for column in prepared.columns if column.term == "covariate"]
    to_last[np.isnan(sample.covariates[:, changing]).any(axis=1)] = np.nan
    spans, e = list(pairwise([0, *splits, n])), design.weighted(y - mean)
    rows = [_describe(prepared, *at, coefficients[i], e, units.scale) for i, at in enumerate(spans)]
    table = pd.DataFrame(rows).rename_axis("regime")
    if link is not None:
        levels = [name for name in ("level", "level at end") if name in table]
        table[levels] = link.inverse(table[levels].to_numpy(float))
    arrays = fitted, residuals, to_last, (mean - bare) * units.scale
    fitted, residuals, to_last, cycle = (a.reshape(prepared.y.shape) for a in arrays)
    varying = not any(_constant_within(prepared, *ends) for ends in spans)
    return RegimeFit(table, fitted, residuals, to_last, varying, cycle)


def coefficients_at(
    design: Design, y: np.ndarray, splits: Sequence[int], solve: Solver = least_squares
) -> np.ndarray:
    """Each regime's coefficients of the design's columns: (regimes, columns, responses)."""
    p, q, matrix = len(design.terms), len(design.changing), columns_with(design, splits)
    solution = solve(*(design.weighted(a)[design.observed] for a in (matrix, y)))
    steps = [shift_map(design, k) @ solution[p + i * q :][:q] for i, k in enumerate(splits)]
    return np.cumsum([solution[:p], *steps], axis=0)


def seasonal_or_covariate(design: Design) -> np.ndarray:
    """Which columns are of the season or covariates, whose swings can hide a change from view."""
    return np.array([term in ("season", "covariate") for term in design.terms])


def _constant_within(prepared: PreparedSeries, start: int, stop: int) -> bool:
    """Whether the changing columns of a regime repeat one another there."""
    design = prepared.design
    own = design.columns[start:stop][design.observed[start:stop]]
    others = [j for j in design.changing if design.terms[j] != "trend"]
    return len(others) > 1 and np.linalg.matrix_rank(own[:, others]) < len(others)


def columns_with(design: Design, splits: Sequence[int]) -> np.ndarray:
    """The design's columns, and then those that a change at each of `splits` adds."""
    row = np.arange(len(design.observed))[:, None]
    shifts = [(row >= k) * (design.columns @ shift_map(design, k)) for k in splits]
    return np.concatenate([design.columns, *shifts], axis=1)


def with_free_knots(design: Design, knots: Any) -> Design:
    """The design with a step at each knot, which to first order is what moving the knot adds."""
    if not design.continuous:
        return design
    steps = np.arange(len(design.observed))[:, None] >= np.array(knots, int)
    terms = design.terms + ("known",) * len(knots)
    return replace(design, columns=np.hstack([design.columns, steps]), terms=terms)


def residuals_about(design: Design, y: np.ndarray, splits: Sequence[int]) -> np.ndarray:
    """The weighted least-squares residuals with changes at `splits`; NaN at gaps."""
    matrix, y = design.weighted(columns_with(design, splits)), design.weighted(y)
    e = y - matrix @ least_squares(matrix, y)
    e[~design.observed] = np.nan
    return e


def with_outliers_drawn_in(design: Design, y: np.ndarray, splits: Sequence[int]) -> np.ndarray:
    """y winsorised about its fit, so that least squares on it is Huber's fit to y."""
    seen, drawn_in = design.observed, y.copy()
    if piled_share(y, seen) >= LEAST_PILE:  # beside values tied at a limit, all seem outlying
        return y
    for _ in range(_MOST_ROUNDS):
        e = (residuals_about(design, drawn_in, splits) + design.weighted(y - drawn_in))[seen]
        limit, before = _OUTLYING * np.quantile(np.abs(e), 0.9) + 1e-14, drawn_in.copy()
        drawn_in[seen] = y[seen] - (e - np.clip(e, -limit, limit)) / design.root[seen]
        if np.abs(drawn_in - before).max() <= 1e-6 * limit:
            break
    return drawn_in


def shift_map(design: Design, split: int) -> np.ndarray:
    """The (p, q) matrix that turns the design's columns into those that the change adds."""
    matrix = np.eye(len(design.terms))
    if design.continuous:
        hinge = Polynomial([-design.columns[split - 1, 1], 1])
        for j in design.columns_of("trend"):
            matrix[: j + 1, j] = (hinge**j).coef
    return matrix[:, list(design.changing)]


def _describe(
    prepared: PreparedSeries, start: int, stop: int, beta: np.ndarray, e: np.ndarray, scale: Any
) -> dict[str, object]:
    sample = prepared.sample
    rows = start + np.flatnonzero(sample.observed[start:stop])
    first, last = sample.axis.labels_before(rows[[0, -1]] + 1)
    entry: dict[str, object] = {"start": first, "end": last, "n": len(rows)}
    spread = np.sqrt(np.mean(e[rows] ** 2, axis=0)) * scale
    for i, response in enumerate(sample.names):
        estimates = _estimates(prepared, start, rows, beta[:, i]) | {"sigma": spread[i]}
        prefix = f"{response} " if prepared.y.ndim == 2 else ""
        entry.update({prefix + name: value for name, value in estimates.items()})
    return entry


def _estimates(
    prepared: PreparedSeries, start: int, rows: np.ndarray, beta: np.ndarray
) -> dict[str, float]:
    """The terms of the regime that begins at row `start`, and has these observed rows."""
    model, (first, last) = prepared.model, prepared.sample.axis.position[rows[[0, -1]]]
    powers = [column.name for column in prepared.columns[: model.trend + 1]]
    trend, at_end = np.zeros(len(powers)), 0.0
    others: dict[str, float] = {}
    for column, value in zip(prepared.columns, beta, strict=True):
        if column.term in ("season", "covariate"):
            taken = column.name in (*powers, *others, "start", "end", "n", "sigma", "level at end")
            others[f"{column.name} (covariate)" if taken else column.name] = value
            trend[0], at_end = trend[0] - value * column.centre, at_end - value * column.centre
            continue
        # Expand its power of (x - centre) about the regime's first x.
        shares = (Polynomial([first - column.centre, 1]) ** column.power).coef
        trend[: len(shares)] += value * shares * (column.start <= rows[0])
        at_end += value * (last - column.centre) ** column.power * (column.start <= rows[-1])
        if column.term == "known":
            name = f"{column.name}, {powers[column.power]}" if column.power else column.name
            others[name] = value * (start <= column.start <= rows[-1])
    ends = {"level at end": at_end} if model.trend or model.known_changes else {}
    return {"level": trend[0]} | ends | dict(zip(powers[1:], trend[1:], strict=True)) | others
