"""One value for each year, water year or season."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.data.axis import DAYS_PER_YEAR, Axis, as_dates, make_axis
from jaxcp.data.numbers import as_floats, as_pandas
from jaxcp.data.seasons import share_of_year
from jaxcp.warnings import DataNote, warn

_SUMMARIES = {"mean": "mean", "total": "sum", "max": "max", "min": "min"}


def annual(
    y: Any,
    summary: str = "mean",
    *,
    start: int = 1,
    coverage: float = 1.0,
    months: Any = None,
    fill: bool = True,
) -> Any:
    """Each year's mean, total, maximum or minimum. An incomplete year is a gap, with a `DataNote`.

    Parameters
    ----------
    y : Series or DataFrame
        Values indexed by dates or decimal years. Replicates on one date are averaged first.
        A record that already has one maximum or minimum a year is returned as it is, by year.
    summary : {"mean", "total", "max", "min"}
        What to take of each year.
    start : int
        The month in which a year starts, such as 10 for a water year. It is then labelled by the
        calendar year in which it ends.
    coverage : float
        The share of a year's steps that must have a value; for uneven dates, of its months.
    months : sequence of int, optional
        Take only these months, such as (12, 1, 2). A season that spans the new year stays whole,
        and is labelled by the year in which it ends.
    fill : bool
        Whether to allow for the time of year of what is missing, which would otherwise make a step.
        A mean or total then takes the usual value in place of each missing one, and uneven dates
        count by month. A maximum or minimum needs the months in which `coverage` of the years have
        theirs. If False, the values that there are stand for the year, and a total is scaled up.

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
    if months is None and coverage == 1 and (yearly := _already_annual(y, how, start)) is not None:
        return yearly
    season, name = _season(months), "water year" if start > 1 else "year"
    start = season[0] if start == 1 and season[0] > season[-1] else start
    early = (13 - start) % 12  # the months that come before the year of its label
    dated = _in_order(y, season)
    (table, month, part), axis = _by_step(dated, how, season), dated.axis
    years = pd.RangeIndex((month[0] + early) // 12, (month[-1] + early) // 12 + 1, name=name)
    year, steps = (month + early) // 12, _steps(axis, years, early, season)

    def by_year(values: pd.DataFrame, how: str) -> pd.DataFrame:
        return values.groupby(year).agg(how).reindex(years)

    due = steps.sum(axis=1).round()
    share = by_year(table, "count").fillna(0).div(due, axis=0).clip(upper=1)
    found, held = by_year(table, how), share
    if not checks.flag("fill", fill):
        found = dated.table.groupby((dated.month + early) // 12).agg(how).reindex(years)
        found = found / share if how == "sum" else found
    elif how in ("mean", "sum"):
        usual = table.groupby(part).mean()
        departure = by_year(table - usual.loc[part].to_numpy(), "sum").div(due, axis=0)
        filled = (departure + usual.mean()).mul(due if how == "sum" else 1, axis=0)
        found = found.where(share == 1, filled)
    else:
        held = np.minimum(share, _share_of_extremes(table, found, year, month, steps, share))
    found = found.where(held >= coverage - 1e-9)
    if found.isna().all(axis=None):
        fullest = f"the fullest has {held.max(axis=None):.0%} of its values"
        raise ValueError(f"no year is complete: {fullest}; allow that with a lower coverage")
    partial = found.isna() & (share > 0)
    if lost := years[partial.any(axis=1)].astype(str).tolist():
        some = "" if y.ndim == 1 else f" in {partial.any().sum()} series"
        warn(f"incomplete years became gaps{some}: {checks.some_of(lost, most=6)}", DataNote)
    return found[0].rename(y.name) if y.ndim == 1 else found.set_axis(y.columns, axis=1)


def _already_annual(y: Any, how: str, start: int) -> Any:
    """y by year if it is of extremes, one to a year: labelled by years, or at uneven dates."""
    if how not in ("max", "min"):
        return None
    table, dates = pd.DataFrame(y), as_dates(y.index)
    if y.index.dtype.kind in "iu" and y.index.is_unique and y.index.min() > 1000 > np.ptp(y.index):
        warn("y already has one value a year, so those were taken as they are", DataNote)
        return y.sort_index()
    if dates is None or not 3 <= table.count().max() <= np.ptp(dates.year) + 2:
        return None
    # Agencies give the peak of each water year, and a calendar year may hold two of those or none.
    for first in [start] if start > 1 else (1, 10, *range(2, 13)):
        year = pd.Index(dates.year + ((dates.month >= first) & (first > 1)), dtype=int)
        if table.groupby(year).count().max(axis=None) == 1:
            if make_axis(None, dates.unique(), dates.nunique()).monthly:
                return None
            name, since = ("water year", f" from month {first}") if first > 1 else ("year", "")
            warn(f"y already has one value a year{since}, so each was taken as its {how}", DataNote)
            return y.groupby(year).max().reindex(pd.RangeIndex(min(year), max(year) + 1, name=name))
    return None


def _season(months: Any) -> np.ndarray:
    """The `months`, from the one that follows the longest break."""
    if months is None:
        return np.arange(1, 13)
    given = months if isinstance(months, Iterable) and not isinstance(months, str) else [months]
    season = np.array([checks.whole_number("each of months", month, 1) for month in given], int)
    if not len(season) or season.max() > 12 or len(set(season)) < len(season):
        raise ValueError(f"months must be different numbers from 1 to 12, got {months!r}")
    since = ((season[:, None] - season[None] - 1) % 12).min(axis=1)
    return np.roll(season, -since.argmax())


class _Dated(NamedTuple):
    """A row for each date in the season, with its month and its row on the axis of all dates."""

    table: pd.DataFrame
    month: np.ndarray
    rows: np.ndarray
    axis: Axis


def _by_step(
    dated: _Dated, how: str, season: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """A row for each step in the season, with its month from the year 0 and its time of year.

    Uneven dates have no step, so there each month becomes one.
    """
    table, month, rows, axis = dated
    if axis.step is None:
        table = table.groupby(month).agg(how).where(table.notna().groupby(month).any())
        month = table.index.to_numpy()
    elif _in_a_year(axis) < 11.5 and len(season) < 12:
        raise ValueError("months needs a value for each month or oftener, and y has fewer")
    part = month % 12
    if axis.step is not None and _in_a_year(axis) > 12.5:
        count = round(_in_a_year(axis))
        steps_in = share_of_year(axis)[rows] * count + 0.25
        part = np.minimum(steps_in, count - 1).astype(int)
    return table.reset_index(drop=True), month, part


def _in_order(y: Any, season: np.ndarray) -> _Dated:
    table = pd.DataFrame(as_floats("y", y), y.index).groupby(level=0).mean()
    axis = make_axis(None, table.index, len(table))
    if not (kept := np.isin((month := _months(axis)) % 12 + 1, season)).any():
        raise ValueError(f"y has no rows in the months {season.tolist()}")
    return _Dated(table.iloc[axis.order[kept]], month[kept], axis.rows[kept], axis)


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


def _in_a_year(axis: Axis) -> float:
    return 12.0 if axis.step is None else (len(axis) - 1) / np.ptp(axis.position)


def _steps(axis: Axis, years: pd.Index, early: int, season: np.ndarray) -> pd.DataFrame:
    """The steps that each year surely has, shared among the season's months of the calendar."""
    month = 12 * (years.to_numpy()[:, None] - 1970) + (season - 1 + early) % 12 - early
    lengths, slack = np.full(month.shape, 1 / 12), 0.05
    if axis.step is not None and axis.dates is not None and not axis.monthly:
        first, last = (a.astype("M8[M]").astype("M8[D]").astype(int) for a in (month, month + 1))
        lengths, slack = (last - first) / DAYS_PER_YEAR, 1e-3
    whole = lengths.sum(axis=1, keepdims=True)
    steps = np.maximum(np.floor(whole * _in_a_year(axis) + slack), 1)
    return pd.DataFrame(lengths / whole * steps, years, season - 1)


def _share_of_extremes(
    table: pd.DataFrame,
    extremes: pd.DataFrame,
    year: np.ndarray,
    month: np.ndarray,
    steps: pd.DataFrame,
    share: pd.DataFrame,
) -> pd.DataFrame:
    """How likely each year's own extreme is to have been seen, by when the fullest have theirs."""
    fullest = (share == share.max()).loc[year].to_numpy()
    reached = ((table == extremes.loc[year].to_numpy()) & fullest).groupby(month % 12).sum()
    chances = (reached / reached.sum().clip(lower=1)).reindex(steps.columns, fill_value=0)
    cells = pd.MultiIndex.from_product([steps.index, steps.columns])
    counts = table.groupby([year, month % 12]).count().reindex(cells, fill_value=0).to_numpy()
    missing = 1 - np.minimum(counts.reshape(*steps.shape, -1) / steps.to_numpy()[..., None], 1)
    return (1 - pd.DataFrame((missing * chances.to_numpy()).sum(axis=1), steps.index)).where(
        share < 1, 1
    )
