"""What a model's `period` means on an axis: steps of x, units of x, or the calendar year."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.axis import DAYS_PER_YEAR, Axis

_MONTH = 1 / 12
# Numbers in this range are taken for years.
_FIRST_YEAR, _LAST_YEAR = 1500, 2500
# A decimal year that is rounded, or counted in days, can fall this share of a season before it.
_EARLY = 0.07


@dataclass(frozen=True)
class Season:
    """A cycle of `parts` seasons that lasts `length` units of x; for dates the unit is the year.

    Attributes
    ----------
    phase : array
        Where each grid row lies, from 0 up to `parts`. Its whole part numbers the row's season.
    turn : array
        The same as a share of the cycle, which may be finer. Harmonics use it.
    words : str
        The length, such as "1 year" or "12 steps of x".
    """

    phase: np.ndarray
    turn: np.ndarray
    parts: float
    length: float
    words: str


def season_of(axis: Axis, period: Any) -> Season:
    """The season that `period` names. An axis works it out once."""
    if period not in axis.seasons:
        axis.seasons[period] = _read_period(axis, period)
    return axis.seasons[period]


def _read_period(axis: Axis, period: Any) -> Season:
    if period == "year" or period == 1:
        return _one_unit(axis, period)
    if _is_calendar(axis, period):
        return _calendar(axis, period)
    if period == 5 and axis.step is not None and _is_working_days(axis):
        phase = np.minimum(_grid_dates(axis).day_of_week.to_numpy(), 4).astype(float)
        return Season(phase, phase / 5, 5, 7 / DAYS_PER_YEAR, "1 week")
    if axis.step is not None and period >= 2:
        return _in_steps(axis, period, _in_decimal_years(axis))
    if axis.dates is not None:
        raise ValueError(
            f"period={period} has no meaning for unevenly spaced dates, or as part of a step; "
            "use 'year', or 4 (quarters), 12 (months), 52 (weeks) or 365 (days)"
        )
    phase = axis.position % period
    unit = "years" if counts_years(axis) else "units of x"
    return Season(phase, phase / period, period, period, f"{period:g} {unit}")


def _one_unit(axis: Axis, period: Any) -> Season:
    """A year, or one unit of x: a season for each step, or if they are short for each month."""
    if axis.dates is None and not np.any(axis.position % 1):
        raise ValueError(
            f"period={period!r} needs dates, or an x with fractions such as decimal years; for a "
            "cycle of so many rows, give their number, such as period=12"
        )
    if period == "year" and isinstance(axis.labels, pd.TimedeltaIndex):
        raise ValueError("period='year' needs dates or decimal years, and x holds durations")
    steps = 0 if axis.step is None else 1 / _step_length(axis)
    if 1.5 < steps < 12.5 and abs(steps - round(steps)) < 0.05:
        season = _in_steps(axis, round(steps), from_new_year=axis.dates is None)
    else:
        season = replace(_calendar(axis, 12), turn=share_of_year(axis))
    in_years = period == "year" or axis.dates is not None or counts_years(axis)
    return replace(season, words="1 year" if in_years else "1 unit of x")


def _in_steps(axis: Axis, period: float, from_new_year: bool) -> Season:
    assert axis.step is not None
    step, unit = axis.step, _step_length(axis)
    if from_new_year:  # so that the first season is January, as it is for dates
        step = step - step[0] + np.floor(axis.position[0] % 1 / unit + 0.25)
    dated = axis.dates is not None or counts_years(axis)
    words = _duration(period * unit) if dated else f"{period:g} steps of x"
    return Season(step % period, step % period / period, period, period * unit, words)


def _is_calendar(axis: Axis, period: float) -> bool:
    """Quarters, months, weeks and days come from the year, unless x steps by months or hours."""
    if not _names_a_year(period) or (axis.dates is None and not _in_decimal_years(axis)):
        return False
    if axis.step is None:
        return True
    unit = _step_length(axis)
    if axis.dates is None and abs(period * unit - 1) * np.ptp(axis.position) < unit / 2:
        return False  # counting steps keeps time with the year, and is safe from rounding
    in_months = axis.monthly or (axis.dates is None and unit > 0.08)  # a month is 0.083 years
    return unit * DAYS_PER_YEAR >= 0.99 and not in_months


def _calendar(axis: Axis, period: float) -> Season:
    if axis.dates is None:
        turn = share_of_year(axis)
        return Season((turn * period + _EARLY) % period, turn, period, 1.0, "1 year")
    dates = _grid_dates(axis)
    day = dates.day_of_year.to_numpy() - 1
    if period in (4, 12):
        phase = np.floor((dates.month.to_numpy() - 1) * period / 12)
    elif period == 365:  # 29 February shares a season with the 28th
        phase = (day - (dates.is_leap_year & (day >= 59))).astype(float)
    else:
        phase = day * period / np.where(dates.is_leap_year, 366, 365)
    return Season(phase, phase / period, period, 1.0, "1 year")


def doubt_about(axis: Axis, period: Any) -> str | None:
    """Why the season is probably not the one that was meant, and what to do; or None."""
    season = season_of(axis, period)
    spacing = np.diff(np.unique(axis.position))
    usual = float(np.median(spacing)) if len(spacing) else 1.0
    doubt = None
    if period != "year" and period >= 2 and season.words not in ("1 year", "1 day"):
        doubt = _other_reading(axis, period, spacing, usual)
    if doubt is None and np.ptp(axis.position) + 1.5 * usual < season.length:
        doubt = "which is longer than the record, and so can hide a change; check the period"
    return doubt and f"period={period!r} is read as a season of {season.words}, {doubt}"


def _other_reading(axis: Axis, period: float, spacing: np.ndarray, usual: float) -> str | None:
    """`period` counts steps of an even x and units of an uneven one. Was the other meant?"""
    even, in_days = axis.step is not None, 365 <= period <= 366
    in_years = axis.dates is not None or counts_years(axis) or (not even and usual < 0.5)
    if _names_a_year(period) and in_years:
        return "which is probably not the one meant; for the calendar year use period='year'"
    if even and in_days and usual > 1.5:
        return f"each {usual:g} long; if x is in days, use period={period / usual:.4g}"
    # A rule of thumb for a note alone: four steps in five lie within 15% of the usual one.
    nearly_even = not even and np.mean(np.abs(spacing / usual - 1) < 0.15) > 0.8
    if nearly_even and not in_days and abs(usual - 1) > 0.15:
        return f"as x is not quite even; for {period:g} usual steps use period={period * usual:.4g}"
    return None


def _names_a_year(period: float) -> bool:
    return period in (4, 12) or 52 <= period <= 53 or 365 <= period <= 366


def counts_years(axis: Axis) -> bool:
    """Whether x is taken for calendar years."""
    return bool(_FIRST_YEAR <= axis.position[0] <= axis.position[-1] <= _LAST_YEAR)


def _in_decimal_years(axis: Axis) -> bool:
    """Whether x is in years, with several values in each. Annual means may be stamped 1990.5."""
    return axis.dates is None and counts_years(axis) and bool(np.ptp(axis.position % 1) > 1e-6)


def _step_length(axis: Axis) -> float:
    assert axis.step is not None
    return float(np.ptp(axis.position) / np.ptp(axis.step))


def share_of_year(axis: Axis) -> np.ndarray:
    """How far through its year each grid row lies."""
    if axis.dates is None or axis.monthly:
        return axis.position % 1
    dates = _grid_dates(axis)
    day = dates.day_of_year - 1 + (dates - dates.normalize()) / pd.Timedelta(days=1)
    return np.asarray(day / np.where(dates.is_leap_year, 366, 365))


def _grid_dates(axis: Axis) -> pd.DatetimeIndex:
    dates = axis.dates
    if len(axis) == len(axis.rows):
        return dates
    return pd.DatetimeIndex(pd.Series(dates, axis.rows).reindex(range(len(axis))).interpolate())


def _is_working_days(axis: Axis) -> bool:
    weekdays = axis.dates is not None and set(axis.dates.day_of_week) == {0, 1, 2, 3, 4}
    return weekdays and not axis.monthly and _step_length(axis) * DAYS_PER_YEAR >= 0.99


def _duration(years: float) -> str:
    days = years * DAYS_PER_YEAR
    sizes = {"year": years, "month": years / _MONTH, "day": days, "hour": 24 * days}
    if abs(sizes["month"] - round(sizes["month"])) > 1e-3:
        del sizes["month"]
    name = next((name for name, size in sizes.items() if size > 0.995), "hour")
    size = f"{sizes[name]:.3g}"
    return f"{size} {name}{'s' * (size != '1')}"
