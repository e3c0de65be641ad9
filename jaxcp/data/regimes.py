"""The least-squares fit at given splits, in the caller's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.units import units_of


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
    """

    table: pd.DataFrame
    fitted: np.ndarray
    residuals: np.ndarray
    to_last: np.ndarray | None


def fit_regimes(prepared: PreparedSeries, splits: Sequence[int]) -> RegimeFit:
    """Fit the model with its changing terms shifting at each of the sorted grid `splits`."""
    design, sample = prepared.design, prepared.sample
    n, p = design.columns.shape
    y = prepared.y.reshape(n, -1)
    maps = [_shift_map(prepared, split) for split in splits]
    row = np.arange(n)[:, None]
    shifts = [(row >= k) * (design.columns @ m) for k, m in zip(splits, maps, strict=True)]
    matrix = np.concatenate([design.columns, *shifts], axis=1)
    solution = np.linalg.lstsq(matrix[design.observed], y[design.observed], rcond=None)[0]

    q = len(design.changing)
    steps = [m @ solution[p + i * q : p + (i + 1) * q] for i, m in enumerate(maps)]
    coefficients = units_of(prepared).coefficients(np.cumsum([solution[:p], *steps], axis=0))

    mean = matrix @ solution
    known = ~np.isnan(sample.covariates).any(axis=1, keepdims=True)
    fitted = np.where(known, mean * prepared.scale + prepared.centre, np.nan)
    residuals = np.where(design.observed[:, None], (y - mean) * prepared.scale, np.nan)
    to_last = (design.columns @ (solution[:p] + sum(steps)) - mean) * prepared.scale
    to_last[np.isnan(sample.covariates[:, _changing_covariates(prepared)]).any(axis=1)] = np.nan
    rows = [
        _describe(prepared, start, stop, beta, y - mean)
        for (start, stop), beta in zip(pairwise([0, *splits, n]), coefficients, strict=True)
    ]
    table = pd.DataFrame(rows).rename_axis("regime")
    return RegimeFit(table, *(a.reshape(prepared.y.shape) for a in (fitted, residuals, to_last)))


def _changing_covariates(prepared: PreparedSeries) -> list[bool]:
    return [column.changes for column in prepared.columns if column.term == "covariate"]


def _shift_map(prepared: PreparedSeries, split: int) -> np.ndarray:
    """The (p, q) matrix that turns the design's columns into those that the change adds."""
    design = prepared.design
    matrix = np.eye(len(design.terms))
    if design.continuous:
        hinge = Polynomial([-design.columns[split - 1, 1], 1])
        for j in design.columns_of("trend"):
            matrix[: j + 1, j] = (hinge**j).coef
    return matrix[:, list(design.changing)]


def _describe(
    prepared: PreparedSeries, start: int, stop: int, beta: np.ndarray, residuals: np.ndarray
) -> dict[str, object]:
    sample, columns = prepared.sample, prepared.columns
    rows = start + np.flatnonzero(sample.observed[start:stop])
    first, last = sample.axis.labels_before(rows[[0, -1]] + 1)
    entry: dict[str, object] = {"start": first, "end": last, "n": len(rows)}
    degree = prepared.model.trend
    spread = np.sqrt(np.mean(residuals[rows] ** 2, axis=0)) * prepared.scale
    for i, response in enumerate(sample.names):
        estimates = dict.fromkeys((column.name for column in columns[: degree + 1]), 0.0)
        for column, value in zip(columns, beta[:, i], strict=True):
            if column.term in ("level", "trend", "known"):
                # Expand its power of (x - centre) about the regime's first x.
                offset = Polynomial([sample.axis.position[rows[0]] - column.centre, 1])
                for name, share in zip(estimates, (offset**column.power).coef, strict=False):
                    estimates[name] += value * share * (column.start <= rows[0])
                continue
            taken = column.name in (*estimates, *entry, "sigma")
            estimates[f"{column.name} (covariate)" if taken else column.name] = value
            estimates["level"] -= value * column.centre
        estimates["sigma"] = spread[i]
        prefix = f"{response} " if prepared.y.ndim == 2 else ""
        entry.update({prefix + name: value for name, value in estimates.items()})
    return entry
