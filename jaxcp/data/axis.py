"""The x axis: labels, their real spacing, and the absent steps of a regular calendar."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.numbers import as_floats

DAYS_PER_YEAR = 365.2425
LATITUDE, LONGITUDE = ("lat", "latitude"), ("lon", "long", "lng", "longitude")
# Decimal years and month lengths in seconds lie up to this far from a whole number of steps.
_STEP_TOLERANCE = 0.15
# Rules of thumb. Sparser series are taken in row order: too few rows are adjacent to fit an AR.
_LEAST_SHARE_OF_NEIGHBOURS = 0.25
_MOST_GRID_ROWS_PER_ROW = 20
# A numerical guard: rows at one x are this far apart, or persistent noise would make them equal.
_LEAST_ELAPSED = 1e-3

# Words in the name of an x that counts back from the present. A plain "age" may be an animal's.
_AGES = re.compile(
    r"(?i)(?<![a-z])(k?(yr|y|a)?b\.?p|b2k|ago|before.present|[km]y[ar]s?|ka|(?-i:Ma))(?![a-z])"
)


@dataclass(frozen=True)
class Axis:
    """Rows in x order, on a grid that also has a row for each absent step of a regular x.

    Attributes
    ----------
    labels : Index
        The caller's labels, sorted.
    order : array
        The position in the caller's input of each sorted row.
    rows : array
        The grid row of each sorted row.
    position : array
        x at each grid row, as a number. Dates are in years.
    step : array or None
        For a regular x, how many steps each grid row lies after a calendar origin.
    seasons : dict
        What each period has been found to mean here; see `season_of`.
    """

    labels: pd.Index
    order: np.ndarray
    rows: np.ndarray
    position: np.ndarray
    step: np.ndarray | None
    seasons: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.position)

    @cached_property
    def dates(self) -> Any:
        """The labels as a `DatetimeIndex` of local dates, or None if they are not dates."""
        return as_dates(self.labels)

    @property
    def monthly(self) -> bool:
        """Whether the labels are dates that each stand for their month."""
        return self.dates is not None and is_monthly(self.dates)

    @property
    def counts_back(self) -> bool:
        """Whether x is named as ages, such as "years BP", so that time runs against it."""
        ages = self.labels.dtype.kind in "iuf" and self.position[-1] > 0
        return bool(ages and _AGES.search(str(self.labels.name)))

    @cached_property
    def elapsed(self) -> np.ndarray | None:
        """For an uneven or tied x, the time since the row before, in median spacings."""
        spacing = np.diff(self.position)
        if not spacing.any() or (self.step is not None and spacing.all()):
            return None
        return np.r_[1, np.maximum(spacing / np.median(spacing[spacing > 0]), _LEAST_ELAPSED)]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Put values given in the caller's row order on the grid, with NaN at absent rows."""
        grid = np.full((len(self), *values.shape[1:]), np.nan)
        grid[self.rows] = values[self.order]
        return grid

    def labels_before(self, grid_splits: Any) -> pd.Index:
        """The label of the row just before each split of the grid."""
        return self.labels[np.searchsorted(self.rows, np.asarray(grid_splits, dtype=int)) - 1]

    def caller_splits(self, grid_splits: Any) -> np.ndarray:
        """Each split of the grid as a count of the caller's rows."""
        last = self.position[np.asarray(grid_splits, dtype=int) - 1]
        return np.searchsorted(self.position[self.rows], last, side="right")

    def rows_between(self, name: str, first: Any, last: Any) -> np.ndarray:
        """The grid rows from label `first` to `last`, inclusive, which the argument `name` gave."""
        try:
            ends = [None if label is None else self._comparable(label) for label in (first, last)]
            return self.rows[slice(*self.labels.slice_locs(*ends))]
        except (TypeError, ValueError, KeyError) as error:
            given = last if first is None else (first, last)
            problem = f"{name} has {given!r}, but the labels are like {self.labels[0]}"
            raise ValueError(problem) from error

    def split_after(self, name: str, label: Any) -> int:
        """The split of the grid that follows `label`, which the argument `name` gave."""
        stop = len(self.rows_between(name, None, label))
        if not 0 < stop < len(self.labels):
            span = f"the labels run from {self.labels[0]} to {self.labels[-1]}"
            raise ValueError(f"{name} has {label!r}, which leaves no data on one side: {span}")
        return int(self.rows[stop - 1]) + 1

    def _comparable(self, label: Any) -> Any:
        if isinstance(label, str) and pd.api.types.is_numeric_dtype(self.labels):
            raise TypeError("text among numbers")
        if self.dates is None or isinstance(label, str):
            return label
        if isinstance(label, int | np.integer | pd.Period):
            return str(label)
        if isinstance(label, float | np.floating):  # pandas would read nanoseconds since 1970
            if not float(label).is_integer():
                raise TypeError("a fraction among dates")
            return str(int(label))
        stamp = pd.Timestamp(label)
        periods = isinstance(self.labels, pd.PeriodIndex)
        return stamp.to_period(self.labels.freq) if periods else stamp


def make_axis(x: Any, index: pd.Index | None, n: int) -> Axis:
    """The axis for `n` rows, from `x`, else the pandas `index`, else 0..n-1."""
    name, given = ("the index of y", index) if x is None else ("x", x)
    labels = pd.RangeIndex(n) if given is None else _read_labels(name, given, n)
    position, origin = _positions(labels, given=x is not None)
    order = np.argsort(position, kind="stable")
    labels, position = labels[order], position[order]
    step = _steps(position, origin)
    if step is None or np.any(np.diff(step) == 0):
        return Axis(labels, order, np.arange(n), position, step)
    rows = (step - step[0]).astype(int)
    grid = np.arange(rows[-1] + 1)
    return Axis(labels, order, rows, np.interp(grid, rows, position), grid + step[0])


def _read_labels(name: str, x: Any, n: int) -> pd.Index:
    if isinstance(x, pd.MultiIndex):
        raise TypeError(f"{name} is a MultiIndex; pass one level, or dates, as x")
    if np.ndim(x) != 1:
        raise ValueError(f"{name} must be one-dimensional, got shape {np.shape(x)}")
    if len(x) != n:
        raise ValueError(f"y and {name} have unequal lengths: {n} and {len(x)}")
    if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x):
        raise ValueError(f"{name} has masked values; every row needs a label")
    if getattr(x, "dtype", None) == np.float16:  # pandas has no such index
        x = x.astype(np.float64)
    native = isinstance(x, pd.Index | pd.Series | pd.api.extensions.ExtensionArray | list | tuple)
    labels = pd.Index(x if native else np.asarray(x), name=getattr(x, "name", None))
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels), name=labels.name)
    if labels.hasnans:
        row = int(np.argmax(labels.isna()))
        raise ValueError(f"{name} is missing in row {row}; every row needs a label")
    if hasattr(labels[0], "calendar"):
        return from_model_calendar(labels).rename(labels.name)
    kind = labels.inferred_type
    if kind in ("date", "datetime"):
        if len({str(getattr(label, "tzinfo", None)) for label in labels}) > 1:
            raise ValueError(f"{name} mixes time zones; convert it to one")
        return pd.DatetimeIndex(labels)
    if kind == "string" and labels.str.match(r"\d{4}-\d\d(-\d\d|$)").all():
        dates = pd.to_datetime(labels, format="ISO8601", errors="coerce")
        if not dates.hasnans:
            return dates
        if (bad := labels[dates.isna() & (labels.str.len() > 7)]).size:  # "1990-91" names a winter
            raise ValueError(f"{name} holds dates, but {bad[0]!r} is not one; correct it")
    return labels.infer_objects()


def from_model_calendar(dates: Any) -> pd.Index:
    """cftime's dates as ordinary ones if each stands for its month, and else as decimal years."""
    months = np.array([12 * (date.year - 1970) + date.month - 1 for date in dates])
    if len(set(months)) == len(months):
        return pd.DatetimeIndex(months.astype("M8[M]").astype("M8[s]"))

    def decimal_year(date: Any) -> float:
        start = date.replace(month=1, day=1, hour=0, minute=0, second=0)
        return date.year + (date - start) / (start.replace(year=start.year + 1) - start)

    return pd.Index([decimal_year(date) for date in dates])


def as_dates(labels: pd.Index) -> pd.DatetimeIndex | None:
    """The labels as local dates, or None if they are not dates."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    return labels.tz_localize(None) if isinstance(labels, pd.DatetimeIndex) else None


def is_monthly(dates: pd.DatetimeIndex) -> bool:
    """Whether each date stands for its month: one stamp a month, on much the same day."""
    distinct = dates.unique()
    months = distinct.year * 12 + distinct.month
    return bool(months.is_unique and np.ptp(distinct.day.to_numpy()) <= 3)


def _positions(labels: pd.Index, given: bool) -> tuple[np.ndarray, bool]:
    """x as numbers, and whether its zero is a calendar origin for seasons."""
    dates = as_dates(labels)
    if dates is not None:
        if is_monthly(dates):
            return dates.year.to_numpy() + (dates.month.to_numpy() - 1) / 12, True
        if getattr(labels, "tz", None) is not None and len(set(dates.time)) > 1:
            dates = labels.tz_convert(None)  # clock changes must not tie or skip hours
        return np.asarray((dates - dates.min()) / pd.Timedelta(days=DAYS_PER_YEAR)), False
    if isinstance(labels, pd.TimedeltaIndex):
        return np.asarray(labels / pd.Timedelta(days=1)), False
    if not given and labels.inferred_type in ("string", "mixed"):
        return np.arange(len(labels), dtype=float), False  # names, which have no order of their own
    numbers = as_floats("x", labels)
    if _is_year_and_month(numbers):
        return numbers // 100 + (numbers % 100 - 1) / 12, True
    return numbers, False


def _is_year_and_month(numbers: np.ndarray) -> bool:
    """Whether x is like 199011, 199012, 199101, where the new year is one step and not 89."""
    if not 100_000 < numbers.min() <= numbers.max() < 300_000:
        return False
    year, month = np.divmod(numbers, 100)
    return bool(np.ptp(year) > 0 and np.ptp(month) > 0 and np.isin(month, range(1, 13)).all())


def _steps(position: np.ndarray, calendar: bool) -> np.ndarray | None:
    """Whole steps along sorted x, or None if x is not regular."""
    spacing = np.diff(position)
    distinct = spacing[spacing > 0]
    if distinct.size == 0:
        return None
    shortest = distinct[distinct < 1.5 * distinct.min()]
    unit = shortest.mean()
    multiples = np.round(spacing / unit)
    whole = np.abs(spacing / unit - multiples).max() <= _STEP_TOLERANCE
    adjacent = len(shortest) >= _LEAST_SHARE_OF_NEIGHBOURS * len(distinct)
    if not (whole and adjacent and multiples.sum() <= _MOST_GRID_ROWS_PER_ROW * len(position)):
        return None
    first = round(position[0] * 12) // round(unit * 12) if calendar else 0
    return first + np.concatenate([[0.0], np.cumsum(multiples)])
