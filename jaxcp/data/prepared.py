"""Data and model, checked and ready for a kernel."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.axis import Axis
from jaxcp.data.checks import UnfitError
from jaxcp.data.model import Model
from jaxcp.data.sample import Sample
from jaxcp.data.seasons import doubt_about, season_of
from jaxcp.data.terms import Regressor, make_regressors
from jaxcp.kernels.numerics.design import Design
from jaxcp.kernels.numerics.linalg import orthonormalise
from jaxcp.kernels.numerics.loops import widen
from jaxcp.warnings import warn

# A method's default min_size, from the number of observations and of changing columns.
MinSize = Callable[[int, int], int]

# Scans keep a matrix of (changing columns x all columns) for each row.
_MOST_DESIGN_CELLS = 60_000_000
# Resampling within a season needs enough residuals there; finer seasons share a pool.
_LEAST_POOL = 8


def usual_min_size(n: int, q: int) -> int:
    """Three observations, and one more than the number of coefficients that change."""
    return max(3, q + 1)


@dataclass(frozen=True)
class PreparedSeries:
    """A `Sample` under one model, checked and standardised: where tests and posteriors start.

    Attributes
    ----------
    y : (n,) or (n, d) array
        (values - centre) / scale, with 0 at gaps. The scale is the root mean square of the
        no-change residuals. Both it and the centre are weighted; y itself is not.
    """

    sample: Sample
    model: Model
    columns: list[Regressor]
    design: Design
    y: np.ndarray
    centre: Any
    scale: Any

    @property
    def min_size(self) -> int:
        """The fewest observations in a regime."""
        return int(self.design.min_size)

    def by_split(self, values: Any, name: str) -> pd.Series:
        """One value for each of the n - 1 grid splits, as a Series over the admissible ones."""
        splits = np.flatnonzero(self.design.admissible) + 1
        index = self.sample.axis.labels_before(splits)
        return pd.Series(np.asarray(values)[splits - 1], index=index, name=name)


def prepare_series(
    sample: Sample, model: Model, min_size: MinSize = usual_min_size
) -> PreparedSeries:
    """Build the design for `sample`, refusing data that the model cannot be fitted to."""
    check_season(model, sample.axis)
    columns, design = make_design(sample, model, min_size)
    y, centre, scale = _standardise(sample, design, independent_basis(columns, design))
    return PreparedSeries(sample, model, columns, design, y, centre, scale)


def check_season(model: Model, axis: Axis) -> None:
    """Warn of a season that is probably not the one meant."""
    if model.period is not None and (doubt := doubt_about(axis, model.period)):
        warn(doubt)


def make_design(sample: Sample, model: Model, min_size: MinSize) -> tuple[list[Regressor], Design]:
    """The regressors and the design, which depend on where the gaps are and not on the values."""
    axis, observed, n = sample.axis, sample.observed, sample.count
    if n < 3:
        raise UnfitError("too short", f"y is too short: it has {n} observations")
    columns = make_regressors(model, axis, sample.covariates, observed)
    changing = tuple(j for j, column in enumerate(columns) if column.changes)
    p, q = len(columns), len(changing)
    if n < (needed := _least_observations(model, p, q)):
        raise UnfitError(
            "too short",
            f"y is too short: it has {n} observations, and this model needs at least {needed}",
        )
    if len(axis) * p * q > _MOST_DESIGN_CELLS:
        raise ValueError(
            f"the model is too large: {q} of {p} columns change, over {len(axis)} rows; "
            "describe the season with a few harmonics, or narrow changes"
        )
    if model.min_size is not None:
        least = share_of(n, model.min_size) if model.min_size < 1 else int(model.min_size)
    elif any(column.changes and column.term == "season" for column in columns):
        least = max(min_size(n, q), _whole_cycle(sample, model))
    else:
        least = min_size(n, q)
    admissible = admissible_splits(observed, axis.position, least)
    if not admissible.any():
        cause = f"y is too short ({n} observations)" if n < 2 * least else "x has too many ties"
        raise UnfitError(
            "no admissible split",
            f"no admissible split: {cause} for min_size={least} observations on each side",
        )
    precision = None
    if sample.weights is not None:
        weights = np.where(observed, sample.weights, 0) / sample.weights[observed].max()
        precision = np.sqrt(weights * n / weights.sum())
    return columns, Design(
        columns=np.stack([column.values for column in columns], axis=1),
        observed=observed,
        admissible=admissible,
        pool=_pools(model, axis, n),
        length=np.int32(len(axis)),
        min_size=np.int32(least),
        terms=tuple(column.term for column in columns),
        changing=changing,
        continuous=model.continuous,
        precision=precision,
    )


def _whole_cycle(sample: Sample, model: Model) -> int:
    """The observations in a cycle, without which a regime cannot show its season."""
    season = season_of(sample.axis, model.period)
    cycle = season.rows_per_cycle(sample.axis.position[sample.observed])
    if cycle is not None and 2 * cycle <= sample.count:
        return cycle
    warn(
        f"the season may change, but y holds fewer than two cycles of {season.words}, so a regime "
        "covers only part of one; use changes='level' to keep the season fixed"
    )
    return sample.count // 3


def _least_observations(model: Model, p: int, q: int) -> int:
    """How many observations leave a residual once p + q coefficients and the errors are fitted."""
    orders = {"iid": 0, "ar": 1}[model.errors] if isinstance(model.errors, str) else None
    return p + q + 1 + 2 * (sum(model.errors) if orders is None else orders)


def share_of(n: int, fraction: float) -> int:
    """The least count that is at least `fraction` of n."""
    return max(1, math.ceil(fraction * n - 1e-9))


def admissible_splits(observed: np.ndarray, position: np.ndarray, min_size: int) -> np.ndarray:
    """Splits that follow an observation, part no equal x, and leave `min_size` on each side."""
    before = np.cumsum(observed)
    next_x = np.minimum.accumulate(np.where(observed, position, np.inf)[::-1])[::-1]
    roomy = np.minimum(before, before[-1] - before) >= min_size
    return (observed & roomy)[:-1] & (next_x[1:] > position[:-1])


def admitting(design: Design, axis: Axis, name: str, labels: Iterable[Any]) -> Design:
    """The design with only the splits after `labels`, which the argument `name` gave."""
    chosen = np.zeros_like(design.admissible)
    for label in labels:
        before = np.flatnonzero(design.observed[: axis.split_after(name, label)])
        if not len(before) or not design.admissible[before[-1]]:
            raise UnfitError(
                "no admissible split",
                f"{name} has {label!r}, which leaves less than min_size={design.min_size} "
                "observations on one side",
            )
        chosen[before[-1]] = True
    return replace(design, admissible=chosen)


def _pools(model: Model, axis: Axis, n: int) -> np.ndarray:
    if model.period is None:
        return np.zeros(len(axis), dtype=np.int32)
    season = season_of(axis, model.period)
    phase, parts = (season.phase, season.parts) if season.parts >= 2 else (12 * season.turn, 12)
    pools = max(1, min(int(parts), n // _LEAST_POOL))
    return np.floor(phase * pools / parts + 1e-9).astype(np.int32)


def independent_basis(columns: list[Regressor], design: Design) -> np.ndarray:
    """An orthonormal basis of the weighted, observed rows; names a column that adds nothing."""
    matrix = design.weighted(design.columns)[design.observed]
    basis, _ = orthonormalise(matrix)
    added = np.einsum("nj,nj->j", basis, matrix)
    redundant = added <= 1e-9 * np.maximum(np.linalg.norm(matrix, axis=0), 1)
    if redundant.any():
        column = columns[int(np.argmax(redundant))]
        raise UnfitError(
            "collinear",
            {
                "covariate": f"covariates are collinear: {column.name!r} is constant, or a "
                "combination of the trend, the season and the covariates before it; drop it",
                "trend": "the trend is collinear: x has too few distinct values for its degree",
                "season": "the season is collinear: too few parts of the cycle are observed; "
                "use fewer harmonics",
                "known": f"known_changes is collinear: the {column.name} repeats another term, "
                "or has too few observations beside it",
            }[column.term],
        )
    return basis


def _standardise(sample: Sample, design: Design, basis: np.ndarray) -> tuple[np.ndarray, Any, Any]:
    values = sample.values[sample.observed]
    constant = np.atleast_1d(values.min(axis=0) == values.max(axis=0))
    if constant.any():
        raise UnfitError(
            "constant", f"{_subject(sample, constant)} is constant, so it has no change to find"
        )
    centre, scale = centre_and_scale(values, design, basis)
    if np.any(scale == 0):
        raise UnfitError(
            "perfect fit",
            f"the no-change model is a perfect fit to {_subject(sample, scale == 0)}, "
            "so there is no noise to judge a change against",
        )
    y = np.zeros(sample.values.shape)
    y[sample.observed] = (values - centre) / scale
    return y, centre, scale


def centre_and_scale(values: np.ndarray, design: Design, basis: np.ndarray) -> tuple[Any, Any]:
    """The mean, and the RMS residual about `basis`: 0 where that is rounding error alone."""
    magnitude = np.abs(values).max(axis=0)
    root = widen(design.root[design.observed], values.ndim - 1)
    centre = (root**2 * (values / magnitude)).mean(axis=0) * magnitude
    centred = root * (values - centre) / magnitude
    residuals = centred - basis @ (basis.T @ centred)
    scale = np.sqrt(np.mean(residuals**2, axis=0))
    rounding = 2 * np.finfo(float).eps + 1e-12 * np.abs(centred).max(axis=0)
    return centre, np.where(scale > rounding, scale, 0.0) * magnitude


def _subject(sample: Sample, faulty: np.ndarray) -> str:
    if sample.values.ndim == 1:
        return "y"
    return f"column {sample.names[int(np.argmax(faulty))]!r} of y"
