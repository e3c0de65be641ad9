"""One value for each year or water year."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.data.axis import DAYS_PER_YEAR, Axis, make_axis
from jaxcp.data.numbers import as_floats, as_pandas
from jaxcp.warnings import DataNote, warn

_SUMMARIES = {"mean": "mean", "total": "sum", "max": "max", "min": "min"}


def annual(y: Any, summary: str = "mean", *, start: int = 1, coverage: float = 1.0) -> Any:
    """Each year's mean, total, maximum or minimum. An incomplete year is a gap, with a `DataNote`.

    Parameters
    ----------
    y : Series or DataFrame
        Values indexed by dates or decimal years. Replicates on one date are averaged first.
    summary : {"mean", "total", "max", "min"}
        What to take of each year.
    start : int
        The month in which a year starts, such as 10 for a water year. It is then labelled by the
        calendar year in which it ends.
    coverage : float
        The share of a year's steps that must have a value; for uneven dates, of its months. The
        total of a year that lacks some is scaled up for them.

    Examples
    --------
    >>> import jaxcp
    >>> round(float(jaxcp.annual(jaxcp.datasets.elnino(), "max")[1998]), 2)
    29.24
    """
    y, how = as_pandas(y), _SUMMARIES[checks.one_of("summary", summary, tuple(_SUMMARIES))]
    if checks.whole_number("start", start, 1) > 12:
        raise ValueError(f"the year must start in a month from 1 to 12, got {start}")
    if not 0 < checks.real_number("coverage", coverage) <= 1:
        raise ValueError(f"coverage must be above 0 and at most 1, got {coverage}")
    if not isinstance(y, pd.Series | pd.DataFrame):
        raise TypeError(f"y must be a Series or DataFrame with dates, got {type(y).__name__}")
    table = pd.DataFrame(as_floats("y", y), y.index).groupby(level=0).mean()
    axis = make_axis(None, table.index, len(table))
    table, months = table.iloc[axis.order], _months(axis) + (13 - start) % 12
    name = "water year" if start > 1 else "year"
    years = pd.RangeIndex(months[0] // 12, months[-1] // 12 + 1, name=name)
    if axis.step is None:
        held = table.notna().groupby(months).any()
        share = held.groupby(held.index // 12).sum().reindex(years, fill_value=0) / 12
    else:
        counts = table.groupby(months // 12).count().reindex(years, fill_value=0)
        share = counts.div(_steps(axis, years, start), axis=0).clip(upper=1)
    found = table.groupby(months // 12).agg(how).reindex(years)
    found = (found / share if how == "sum" else found).where(share >= coverage - 1e-9)
    if found.isna().all(axis=None):
        fullest = f"the fullest has {share.max(axis=None):.0%} of its values"
        raise ValueError(f"no year is complete: {fullest}; allow that with a lower coverage")
    partial = found.isna() & (share > 0)
    if lost := years[partial.any(axis=1)].astype(str).tolist():
        some = "" if y.ndim == 1 else f" in {partial.any().sum()} series"
        warn(f"incomplete years became gaps{some}: {checks.some_of(lost, most=6)}", DataNote)
    return found[0].rename(y.name) if y.ndim == 1 else found.set_axis(y.columns, axis=1)


def _months(axis: Axis) -> np.ndarray:
    """Each row's month, counted from the year 0."""
    if axis.dates is not None:
        return (12 * axis.dates.year + axis.dates.month - 1).to_numpy()
    years = axis.position[axis.rows]
    if not 1000 < years[0] <= years[-1] < 3000 or not np.any(years % 1):
        first = axis.labels[0]
        raise ValueError(f"annual values need dates or decimal years, but x is like {first}")
    # Monthly decimal years that are rounded, or counted in days, can fall 0.06 months early.
    return np.floor(12 * years + 0.06 * (np.diff(years).min(initial=1) > 0.07) + 1e-6).astype(int)


def _steps(axis: Axis, years: pd.Index, start: int) -> np.ndarray:
    """How many steps of a regular axis each year surely has."""
    in_a_year = (len(axis) - 1) / np.ptp(axis.position)
    if axis.dates is None or axis.monthly:
        return np.full(len(years), max(np.floor(in_a_year + 0.05), 1))
    months = 12 * (np.r_[years, years[-1] + 1] - 1970) - (13 - start) % 12
    days = np.diff(months.astype("M8[M]").astype("M8[D]")).astype(int)
    return np.maximum(np.floor(days * in_a_year / DAYS_PER_YEAR + 1e-3), 1)
