"""Data and model, checked and ready for a kernel."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.axis import Axis
from jaxcp.data.checks import UnfitError
from jaxcp.data.model import Model
from jaxcp.data.sample import Sample
from jaxcp.data.seasons import Season, doubt_about, season_of
from jaxcp.data.terms import Regressor, make_regressors
from jaxcp.kernels.numerics import AnyArray, Design, is_traced, orthonormalise, widen
from jaxcp.kernels.numerics.regression import standardise
from jaxcp.warnings import warn

# A method's default min_size, from the number of observations (or an array of such numbers) and of
# changing columns.
MinSize = Callable[[Any, int], Any]

# Scans keep a matrix of (changing columns x all columns) for each row.
_MOST_DESIGN_CELLS = 60_000_000
# Resampling within a season needs enough residuals there, so finer seasons share a pool. The number
# is a judgement: larger pools blur a seasonal spread, and smaller ones repeat a few values.
_LEAST_POOL = 8


def usual_min_size(n: Any, q: int) -> int:
    """Three observations, and one more than the number of coefficients that change."""
    return max(3, q + 1)


def nan_at_gaps(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """`values`, with NaN in all of each row that is not `observed`."""
    return np.where(widen(observed, values.ndim - 1), values, np.nan)


@dataclass(frozen=True)
class PreparedSeries:
    """A `Sample` under one model, checked and standardised: where tests and posteriors start.

    Attributes
    ----------
    y : (n,) or (n, d) array
        (values - centre) / scale, with 0 at gaps. The scale is the root mean square of the
        no-change residuals. Both it and the centre are weighted; y itself is not.
    family : optional
        Where the series is described by a distribution's own parameters, the family that has it.
    """

    sample: Sample
    model: Model
    columns: list[Regressor]
    design: Design
    y: np.ndarray
    centre: Any
    scale: Any
    family: Any = None

    @property
    def min_size(self) -> int:
        """The fewest observations in a regime."""
        return int(self.design.min_size)

    @property
    def values(self) -> np.ndarray:
        """The sample's values, with NaN wherever the design has a gap."""
        return nan_at_gaps(self.sample.values, self.design.observed)

    def by_split(self, values: Any, name: str) -> pd.Series:
        """One value for each of the n - 1 grid splits, as a Series over the admissible ones."""
        splits = np.flatnonzero(self.design.admissible) + 1
        index = self.sample.axis.labels_before(splits)
        return pd.Series(np.asarray(values)[splits - 1], index=index, name=name)

    def finite_by_split(self, values: Any, name: str) -> pd.Series:
        """`by_split`, without the splits that a scan has ruled out."""
        series = self.by_split(values, name)
        return series[np.isfinite(series.to_numpy())]


def prepare_series(
    sample: Sample, model: Model, min_size: MinSize = usual_min_size
) -> PreparedSeries:
    """Build the design for `sample`, refusing data that the model cannot be fitted to."""
    check_season(model, sample.axis)
    return standardised(sample, model, *make_design(sample, model, min_size))


def standardised(
    sample: Sample, model: Model, columns: list[Regressor], design: Design
) -> PreparedSeries:
    """`prepare_series`, once the design is made."""
    y, centre, scale = _standardise(sample, design, independent_basis(columns, design))
    return PreparedSeries(sample, model, columns, design, y, centre, scale)


def under_trend(
    prepared: PreparedSeries, model: Model, min_size: MinSize = usual_min_size
) -> PreparedSeries:
    """The series under a `model` that differs in its trend. Known changes stay plain steps."""
    columns, design = make_design(prepared.sample, model, min_size)
    kept = [j for j, column in enumerate(columns) if column.term != "known" or not column.power]
    design = design.of_columns(tuple(kept))
    return replace(prepared, model=model, columns=[columns[j] for j in kept], design=design)


def check_season(model: Model, axis: Axis) -> None:
    """Warn of a season that is probably not the one meant."""
    if model.period is not None and (doubt := doubt_about(axis, model.period)):
        warn(doubt)


def make_design(sample: Sample, model: Model, min_size: MinSize) -> tuple[list[Regressor], Design]:
    """The regressors and the design, which depend on where the gaps are and not on the values."""
    axis, observed, n = sample.axis, sample.observed, sample.count
    if n < 3:
        raise UnfitError("too short", f"y is too short: it has {n} observations")
    if sample.censored is not None and (found := np.sum(observed & ~sample.censored)) < 3:
        raise UnfitError("too short", f"y is too short: only {found} of its values were detected")
    columns = make_regressors(model, axis, sample.covariates, observed)
    changing = tuple(j for j, column in enumerate(columns) if column.changes)
    p, q = len(columns), len(changing)
    if n < (needed := least_observations(model, p, q)):
        raise UnfitError(
            "too short",
            f"y is too short: it has {n} observations, and this model needs at least {needed}",
        )
    if len(axis) * p * q > _MOST_DESIGN_CELLS:
        raise ValueError(
            f"the model is too large: {q} of {p} columns change, over {len(axis)} rows; "
            "describe the season with a few harmonics, or narrow changes"
        )
    precision = None
    if sample.weights is not None:
        precision = np.sqrt(np.where(observed, sample.weights, 0) / sample.weights[observed].max())
    matrix = np.stack([column.values for column in columns], axis=1)
    kinds = tuple(column.term for column in columns), changing, model.continuous
    elapsed = axis.elapsed if model.errors == "auto" else None
    by_row = precision, elapsed, sample.censored, sample.exposure
    blank = Design(matrix, None, None, None, np.int32(len(axis)), None, *kinds, *by_row)
    design = with_gaps(blank, observed, axis, model, min_size)
    if not design.admissible.any():
        least = design.min_size
        cause = f"y is too short ({n} observations)" if n < 2 * least else "x has too many ties"
        raise UnfitError(
            "no admissible split",
            f"no admissible split: {cause} for min_size={least} observations on each side",
        )
    return columns, design


def with_gaps(
    design: Design, observed: AnyArray, axis: Axis, model: Model, min_size: MinSize
) -> Design:
    """All of a design that depends on which rows are `observed`. JAX may be tracing those."""
    xp, n, counts = observed.__array_namespace__(), observed.sum(), np.arange(len(axis) + 1)
    rule = min_size(counts, len(design.changing)) if model.min_size is None else model.min_size
    rule = share_of(counts, rule) if np.all(rule < 1) else np.broadcast_to(rule, counts.shape)
    least, pool, precision = xp.asarray(rule)[n], xp.zeros(len(axis)), design.precision
    if model.period is not None:
        season = season_of(axis, model.period)
        if model.min_size is None and design.changing_of("season"):
            least = xp.maximum(least, _whole_cycle(season, axis, observed))
        phase, parts = (season.phase, season.parts) if season.parts >= 2 else (12 * season.turn, 12)
        share = xp.asarray(phase) * xp.clip(n // _LEAST_POOL, 1, int(parts)) / parts
        pool = xp.floor(share + max(1e-9, 100 * xp.finfo(share.dtype).eps))
    if precision is not None:
        precision = xp.where(observed, precision, 0)
        precision = precision * xp.sqrt(n / (precision @ precision))
    pool, least = pool.astype(np.int32), least.astype(np.int32)
    design = replace(design, observed=observed, pool=pool, min_size=least, precision=precision)
    return replace(design, admissible=admissible_splits(observed, axis.position, least))


def _whole_cycle(season: Season, axis: Axis, observed: AnyArray) -> AnyArray:
    """The observations in a cycle, without which a regime cannot show its season."""
    cycle, n = observations_per_cycle(season, axis, observed), observed.sum()
    if not is_traced(n) and 2 * cycle > n:
        warn(
            f"the season may change, but y holds fewer than two cycles of {season.words}, so a "
            "regime covers only part of one; use changes='level' to keep the season fixed"
        )
    return observed.__array_namespace__().where(2 * cycle <= n, cycle, n // 3)


def observations_per_cycle(season: Season, axis: Axis, observed: AnyArray) -> AnyArray:
    """The median number in a cycle that starts at an observation; inf if they span no whole one."""
    xp, n, row = observed.__array_namespace__(), observed.sum(), np.arange(len(axis))

    def median(values: AnyArray, kept: AnyArray) -> AnyArray:
        ordered = xp.sort(xp.where(kept, values, np.inf))
        return (ordered[(kept.sum() - 1) // 2] + ordered[kept.sum() // 2]) / 2

    cycles = (axis.position - axis.position[0]) / season.length
    cycles = xp.sort(xp.where(observed, cycles, cycles[-1] + 2))
    slack = xp.minimum(median(xp.diff(cycles), row[1:] < n), 1) / 2 + 1e-9
    ends = xp.searchsorted(cycles, cycles + 1 - slack)
    return xp.round(median(ends - row, ends < n))


def least_observations(model: Model, p: int, q: int) -> int:
    """How many observations leave a residual once p + q coefficients and the errors are fitted."""
    orders = model.errors != "iid" if isinstance(model.errors, str) else sum(model.errors)
    return p + q + 1 + 2 * orders


def share_of(n: Any, fraction: float) -> Any:
    """The least count that is at least `fraction` of n."""
    return np.maximum(np.ceil(fraction * n - 1e-9), 1).astype(int)


def admissible_splits(observed: AnyArray, position: np.ndarray, min_size: AnyArray) -> AnyArray:
    """Splits that follow an observation, part no equal x, and leave `min_size` on each side."""
    xp, before = observed.__array_namespace__(), observed.cumsum()
    ends_tie: AnyArray = True
    if np.any(position[1:] == position[:-1]):
        ends_tie = before[np.searchsorted(position, position, side="right") - 1] == before
    return (observed & ends_tie & (xp.minimum(before, before[-1] - before) >= min_size))[:-1]


def admitting(design: Design, axis: Axis, name: str, labels: Iterable[Any]) -> Design:
    """The design with only the splits after `labels`, which the argument `name` gave."""
    before, chosen = design.observed.cumsum(), np.zeros(len(design.admissible), bool)
    for label in labels:
        own = design.admissible & (before[:-1] == before[axis.split_after(name, label) - 1])
        if not is_traced(own) and not own.any():
            raise UnfitError(
                "no admissible split",
                f"{name} has {label!r}, which leaves less than min_size={design.min_size} "
                "observations on one side",
            )
        chosen = own | chosen
    return replace(design, admissible=chosen)


def independent_basis(columns: list[Regressor], design: Design) -> np.ndarray:
    """An orthonormal basis of the weighted columns; names a column that adds nothing."""
    matrix = design.weighted(design.columns)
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
    y, centre, scale = standardise(design, basis, sample.values)
    if np.any(scale == 0):
        raise UnfitError(
            "perfect fit",
            f"the no-change model is a perfect fit to {_subject(sample, scale == 0)}, "
            "so there is no noise to judge a change against",
        )
    return y, centre, scale


def _subject(sample: Sample, faulty: np.ndarray) -> str:
    if sample.values.ndim == 1:
        return "y"
    return f"column {sample.names[int(np.argmax(faulty))]!r} of y"
