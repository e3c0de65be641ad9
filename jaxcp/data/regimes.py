"""The least-squares fit at given splits, in the caller's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from jaxcp.data.problem import Problem


@dataclass(frozen=True)
class Regimes:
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
    """

    table: pd.DataFrame
    fitted: np.ndarray
    residuals: np.ndarray
    to_last: np.ndarray | None


def fit_regimes(problem: Problem, splits: Sequence[int]) -> Regimes:
    """Fit the model with its changing terms shifting at each of the sorted grid `splits`."""
    design, sample = problem.design, problem.sample
    n, p = design.columns.shape
    y = problem.y.reshape(n, -1)
    maps = [_shift_map(problem, split) for split in splits]
    row = np.arange(n)[:, None]
    shifts = [(row >= k) * (design.columns @ m) for k, m in zip(splits, maps, strict=True)]
    matrix = np.concatenate([design.columns, *shifts], axis=1)
    solution = np.linalg.lstsq(matrix[design.observed], y[design.observed], rcond=None)[0]

    q = len(design.changing)
    steps = [m @ solution[p + i * q : p + (i + 1) * q] for i, m in enumerate(maps)]
    coefficients = np.cumsum([solution[:p], *steps], axis=0) * problem.scale
    coefficients[:, 0] += problem.centre

    mean = matrix @ solution
    known = ~np.isnan(sample.covariates).any(axis=1, keepdims=True)
    fitted = np.where(known, mean * problem.scale + problem.centre, np.nan)
    residuals = np.where(design.observed[:, None], (y - mean) * problem.scale, np.nan)
    to_last = (design.columns @ (solution[:p] + sum(steps)) - mean) * problem.scale
    to_last[np.isnan(sample.covariates[:, _changing_covariates(problem)]).any(axis=1)] = np.nan
    rows = [
        _describe(problem, start, stop, beta, y - mean)
        for (start, stop), beta in zip(pairwise([0, *splits, n]), coefficients, strict=True)
    ]
    table = pd.DataFrame(rows).rename_axis("regime")
    return Regimes(table, *(a.reshape(problem.y.shape) for a in (fitted, residuals, to_last)))


def _changing_covariates(problem: Problem) -> list[bool]:
    return [column.changes for column in problem.columns if column.term == "covariate"]


def _shift_map(problem: Problem, split: int) -> np.ndarray:
    """The (p, q) matrix that turns the design's columns into those that the change adds."""
    design = problem.design
    matrix = np.eye(len(design.terms))
    if design.continuous:
        hinge = Polynomial([-design.columns[split - 1, 1], 1])
        for j in design.columns_of("trend"):
            matrix[: j + 1, j] = (hinge**j).coef
    return matrix[:, list(design.changing)]


def _describe(
    problem: Problem, start: int, stop: int, beta: np.ndarray, residuals: np.ndarray
) -> dict[str, object]:
    sample, columns = problem.sample, problem.columns
    rows = start + np.flatnonzero(sample.observed[start:stop])
    first, last = sample.axis.labels_before(rows[[0, -1]] + 1)
    entry: dict[str, object] = {"start": first, "end": last, "n": len(rows)}
    degree = problem.model.trend
    spread = np.sqrt(np.mean(residuals[rows] ** 2, axis=0)) * problem.scale
    for i, response in enumerate(sample.names):
        trend = Polynomial(beta[: degree + 1, i])
        for column, value in zip(columns, beta[:, i], strict=True):
            if column.term == "known" and column.start <= rows[0]:
                origin = columns[1].values[column.start - 1] if degree else 0.0
                trend += value * Polynomial([-origin, 1]) ** column.power
        if degree:
            trend = trend(Polynomial([columns[1].values[rows[0]], 1 / columns[1].scale]))
        estimates = dict.fromkeys((column.name for column in columns[: degree + 1]), 0.0)
        estimates.update(zip(list(estimates), trend.coef, strict=False))
        for column, value in zip(columns[degree + 1 :], beta[degree + 1 :, i], strict=True):
            if column.term == "known":
                continue
            taken = column.name in (*estimates, *entry, "sigma")
            estimates[f"{column.name} (covariate)" if taken else column.name] = value / column.scale
            estimates["level"] -= value * column.centre / column.scale
        estimates["sigma"] = spread[i]
        prefix = f"{response} " if problem.y.ndim == 2 else ""
        entry.update({prefix + name: value for name, value in estimates.items()})
    return entry
