"""Data and model, checked and ready for a kernel."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.axis import Axis
from jaxcp.data.model import Model
from jaxcp.data.sample import Sample
from jaxcp.data.terms import Regressor, make_regressors
from jaxcp.kernels.numerics.design import Design
from jaxcp.kernels.numerics.linalg import orthonormalise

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
        no-change residuals.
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
    if sample.count < 3:
        raise ValueError(f"y is too short: it has {sample.count} observations")
    columns = make_regressors(model, sample.axis, sample.covariates, sample.observed)
    design = make_design(model, sample.axis, columns, sample.observed, min_size)
    basis = _independent_basis(columns, design)
    y, centre, scale = _standardise(sample, basis)
    return PreparedSeries(sample, model, columns, design, y, centre, scale)


def make_design(
    model: Model, axis: Axis, columns: list[Regressor], observed: np.ndarray, min_size: MinSize
) -> Design:
    """The design for one pattern of gaps."""
    changing = tuple(j for j, column in enumerate(columns) if column.changes)
    n, p, q = int(observed.sum()), len(columns), len(changing)
    if n < (needed := least_observations(model, p, q)):
        raise ValueError(
            f"y is too short: it has {n} observations, and this model needs at least {needed}"
        )
    if len(axis) * p * q > _MOST_DESIGN_CELLS:
        raise ValueError(
            f"the model is too large: {q} of {p} columns change, over {len(axis)} rows; "
            "describe the season with a few harmonics, or narrow changes"
        )
    least = resolve_min_size(model, n, q, min_size)
    admissible = admissible_splits(observed, axis.position, least)
    if not admissible.any():
        cause = f"y is too short ({n} observations)" if n < 2 * least else "x has too many ties"
        raise ValueError(
            f"no admissible split: {cause} for min_size={least} observations on each side"
        )
    return Design(
        columns=np.stack([column.values for column in columns], axis=1),
        observed=observed,
        admissible=admissible,
        pool=_pools(model, axis, n),
        length=np.int32(len(axis)),
        min_size=np.int32(least),
        terms=tuple(column.term for column in columns),
        changing=changing,
        continuous=model.continuous,
    )


def least_observations(model: Model, p: int, q: int) -> int:
    """How many observations leave a residual once p + q coefficients and the errors are fitted."""
    orders = {"iid": 0, "ar": 1}[model.errors] if isinstance(model.errors, str) else None
    return p + q + 1 + 2 * (sum(model.errors) if orders is None else orders)


def resolve_min_size(model: Model, n: int, q: int, default: MinSize) -> int:
    """The fewest observations in a regime, as a count."""
    if model.min_size is None:
        return default(n, q)
    return share_of(n, model.min_size) if model.min_size < 1 else int(model.min_size)


def share_of(n: int, fraction: float) -> int:
    """The least count that is at least `fraction` of n."""
    return max(1, math.ceil(fraction * n - 1e-9))


def admissible_splits(observed: np.ndarray, position: np.ndarray, min_size: Any) -> np.ndarray:
    """Splits that follow an observation, part no equal x, and leave `min_size` on each side.

    `observed` may have leading axes, one entry per series, and `min_size` the same ones.
    """
    before = np.cumsum(observed, axis=-1)
    after = before[..., -1:] - before
    upcoming = np.where(observed, position, np.inf)[..., ::-1]
    next_x = np.minimum.accumulate(upcoming, axis=-1)[..., ::-1]
    roomy = np.minimum(before, after) >= np.asarray(min_size)[..., None]
    return (observed & roomy)[..., :-1] & (next_x[..., 1:] > position[:-1])


def _pools(model: Model, axis: Axis, n: int) -> np.ndarray:
    if model.period is None:
        return np.zeros(len(axis), dtype=np.int32)
    pools = max(1, min(int(model.period), n // _LEAST_POOL))
    return np.floor(axis.phase(model.period) * pools / model.period + 1e-9).astype(np.int32)


def basis_of(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of the columns, and which of them add nothing to those before."""
    basis, _ = orthonormalise(matrix)
    added = np.einsum("nj,nj->j", basis, matrix)
    return basis, added <= 1e-9 * np.maximum(np.linalg.norm(matrix, axis=0), 1)


def _independent_basis(columns: list[Regressor], design: Design) -> np.ndarray:
    """An orthonormal basis of the observed rows; names the first column that adds nothing."""
    basis, redundant = basis_of(design.columns[design.observed])
    if redundant.any():
        column = columns[int(np.argmax(redundant))]
        raise ValueError(
            {
                "covariate": f"covariates are collinear: {column.name!r} is constant, or a "
                "combination of the trend, the season and the covariates before it; drop it",
                "trend": "the trend is collinear: x has too few distinct values for its degree",
                "season": "the season is collinear: too few parts of the cycle are observed; "
                "use fewer harmonics",
                "known": f"known_changes is collinear: the {column.name} repeats another term, "
                "or has too few observations beside it",
            }[column.term]
        )
    return basis


def _standardise(sample: Sample, basis: np.ndarray) -> tuple[np.ndarray, Any, Any]:
    values = sample.values[sample.observed]
    constant = np.atleast_1d(values.min(axis=0) == values.max(axis=0))
    if constant.any():
        raise ValueError(f"{_subject(sample, constant)} is constant, so it has no change to find")
    centre, scale = centre_and_scale(values, basis)
    if np.any(scale == 0):
        raise ValueError(
            f"the no-change model is a perfect fit to {_subject(sample, scale == 0)}, "
            "so there is no noise to judge a change against"
        )
    y = np.zeros(sample.values.shape)
    y[sample.observed] = (values - centre) / scale
    return y, centre, scale


def centre_and_scale(values: np.ndarray, basis: np.ndarray) -> tuple[Any, Any]:
    """The mean, and the RMS residual about `basis`: 0 where that is rounding error alone."""
    magnitude = np.abs(values).max(axis=0)
    centre = (values / magnitude).mean(axis=0) * magnitude
    centred = (values - centre) / magnitude
    residuals = centred - basis @ (basis.T @ centred)
    scale = np.sqrt(np.mean(residuals**2, axis=0))
    rounding = 2 * np.finfo(float).eps + 1e-12 * np.abs(centred).max(axis=0)
    return centre, np.where(scale > rounding, scale, 0.0) * magnitude


def _subject(sample: Sample, faulty: np.ndarray) -> str:
    if sample.values.ndim == 1:
        return "y"
    return f"column {sample.names[int(np.argmax(faulty))]!r} of y"
