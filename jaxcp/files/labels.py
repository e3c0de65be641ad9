"""The columns that label the rows, and their labels."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcp.files.cells import SKIP, is_gap, name_key, to_number
from jaxcp.files.column import Column, time_role
from jaxcp.files.dates import CLOCK, YEARS, compose, first_year, month_number, written_dates
from jaxcp.files.numbers import Notation

_PACKED = re.compile(r"[12]\d{3}(?:\.(?=..$))?(0[1-9]|1[0-2])(\d\d){0,3}(?:\.0+)?")
_OF_DATES = re.compile("dat(e|um)|yyyy", re.IGNORECASE)
_COMMON_ERA, _AGO = re.compile(r"(?<![A-Z])(CE|AD|_ce|_ad)(?![A-Za-z])"), re.compile("(?i)bp|b2k")
_OF_TIME = re.compile(
    rf"(?i:date|datum|year|yyyy|time|(?<![a-z])(age|yr))|Yr|{_COMMON_ERA.pattern}"
)
_ROWS_TO_JUDGE_BY = 500
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
# Smaller numbers are years, and larger ones are no day of this century or the next.
_SERIALS = (3000, 110_000)
_LIMITS = {"year": (1000, 9999), "quarter": (1, 4), "month": (1, 12), "day": (1, 31)}
_UNLABELLED = f"leaves the row without a label; fill it in, or choose another --x{SKIP}"


def role(column: Column) -> str | None:
    """The part of a date that a column holds, going by its name."""
    part = time_role(column.name)
    if part and name_key(column.name) in ("mm", "mn", "mo", "dd", "dy", "tag"):
        # Also millimetres, manganese, degree days, a fish's tag: the cells must agree.
        counts = (_whole(cell, part) for cell in column.distinct[1] if cell)
        return part if all(counts) else None
    return part


def holds_clock(column: Column) -> bool:
    """Whether the column is of times of day."""
    return not column.parsed and column.mostly(lambda cell: re.fullmatch(CLOCK, cell.lower()))


def time_columns(columns: Sequence[Column], series: np.ndarray | int = 0) -> list[Column]:
    """The columns that plainly give each row's time; none if there are no such."""
    found = _dates(columns)
    daily = found and (found[0].holds_dates or role(found[-1]) in ("date", "day"))
    for clock in (c for c in columns if daily and _is_clock(c) and not c.each(is_gap).any()):
        days = np.broadcast_arrays(*(column.distinct[0] for column in found), series)
        if (role(clock) and found[0].holds_dates) or pd.MultiIndex.from_arrays(days).has_duplicates:
            return [*found, clock]
    return found


def _is_clock(column: Column) -> bool:
    hours = name_key(column.name) in ("hour", "hr", "hh") and column.mostly(str.isdecimal)
    return hours or holds_clock(column)


def _dates(columns: Sequence[Column]) -> list[Column]:
    if dated := [column for column in columns if column.holds_dates]:
        dated = [column for column in dated if role(column)] or dated
        dated = [c for c in dated if len(dated) == 1 or not c.blanks.any()] or dated
        if len(dated) > 1:
            names = ", ".join(column.name for column in dated)
            raise ValueError(f"several columns hold dates; pass --x with one of {names}")
        return dated
    roles = {role(c): c for c in reversed(columns) if role(c) and c.examples}
    for parts in (("year", "month", "day"), ("year", "month"), ("year", "quarter")):
        if all(part in roles for part in parts):
            return [roles[part] for part in parts]
    if "month" in roles and roles["month"].mostly(_PACKED.fullmatch):
        return [roles["month"]]
    found = [roles[part] for part in ("date", "year", "time") if part in roles]
    found = [column for column in found if not holds_clock(column) or len(roles) < 2]
    return (found or [c for c in columns if len(columns) > 1 and all(signs_of_time(c))])[:1]


def signs_of_time(column: Column) -> tuple[bool, bool]:
    """Whether a column of numbers runs like times, and whether it is named like a calendar's."""
    named, few = _OF_TIME.search(column.name), column.cells[:_ROWS_TO_JUDGE_BY]
    values = few if column.parsed else pd.to_numeric(np.asarray(few), errors="coerce")
    if not named and not (YEARS[0] <= values[0] <= YEARS[1] or 1e5 < values[0] < 3e11):
        return False, False
    steps, dated = np.sign(np.diff(values)), bool(_OF_DATES.search(column.name))
    in_order = abs(steps.sum()) > max(0.8 * np.count_nonzero(steps), 2)
    if values[0] > 1e5 and column.mostly(_PACKED.fullmatch):
        return in_order or dated, bool(named)
    years = YEARS[0] <= values.min() and values.max() <= YEARS[1]
    calendar = _COMMON_ERA.search(column.name) or (years and named and not _AGO.search(column.name))
    return bool(dated or (in_order and (named or years))), bool(in_order and calendar)


def read_labels(columns: Sequence[Column], notation: Notation, dayfirst: bool | None) -> pd.Index:
    """One label a row: dates, numbers or names."""
    first, last, notes = columns[0], columns[-1], notation.notes
    for column in columns:
        column.refuse(column.blanks, _UNLABELLED)
    if len(columns) > 1 and _is_clock(last):
        if not isinstance(days := read_labels(columns[:-1], notation, dayfirst), pd.DatetimeIndex):
            raise ValueError(f"--x needs dates before {last.name!r}, which has times of day")
        times = last.each(lambda cell: f"1970-01-01 {cell}{':00' * cell.isdecimal()}", object)
        since = _written(replace(last, cells=pd.Categorical(times)), None, notes)
        return days.normalize() + (since - np.datetime64(0, "us"))
    if len(columns) > 1:
        return pd.DatetimeIndex(_from_parts(columns), name="date")
    if all(map(first_year, first.examples)) and (years := first.each(first_year, int)).all():
        notes.append(f"years such as {first.text(0)!r} are labelled by their first, {years[0]}")
        return pd.Index(years, name=first.name)
    if first.holds_dates or (role(first) == "date" and not first.holds_numbers):
        return pd.DatetimeIndex(_written(first, dayfirst, notes), name=first.name)
    if not first.holds_numbers:
        first.refuse(first.each(is_gap), _UNLABELLED)
        return pd.Index(list(first.each(str, object)), name=first.name)
    counts_up = first.cells.dtype.kind == "i" and np.all(np.diff(first.cells) == 1)
    values = first.cells if counts_up else notation.numbers(first)
    first.refuse(np.isnan(values), _UNLABELLED)
    dated = role(first) or _OF_TIME.search(first.name)
    if dated and (numbered := _numbered_dates(first, values, notes)) is not None:
        return pd.DatetimeIndex(numbered, name=first.name)
    whole = np.abs(values).max() < 2**53 and np.array_equal(values.astype(np.int64), values)
    return pd.Index(values.astype(np.int64) if whole else values, name=first.name)


def _written(column: Column, dayfirst: bool | None, notes: list[str]) -> np.ndarray:
    repeats = isinstance(column.cells, pd.Categorical)
    places, cells = column.distinct if repeats else (slice(None), column.cells)

    def refuse(faulty: np.ndarray, problem: str) -> None:
        if faulty.any():
            column.refuse(faulty[places], problem)

    return written_dates(np.asarray(cells, object), dayfirst, refuse, notes)[places]


def _numbered_dates(column: Column, values: np.ndarray, notes: list[str]) -> np.ndarray | None:
    """Dates from numbers like 2001123118, 200112, 2001.12 or a spreadsheet's day count, if any."""
    if 1e9 <= values[0] < 1e10 and not _OF_DATES.search(column.name):
        return None  # seconds since 1970 have as many digits as a date with its hour
    if column.mostly(_PACKED.fullmatch) and (np.median(values) > 1e4 or np.max(values % 1) < 0.125):
        stamps = np.round(np.where(values < 1e4, 100 * values, values)).astype(int)
        stamps = np.where(stamps < 1e6, 100 * stamps + 1, stamps)
        stamps = stamps * np.select([stamps < 1e8, stamps < 1e10], [10_000, 100], 1)
        year, month, day, hour, minute = (stamps // 100**k for k in (4, 3, 2, 1, 0))
        problem, hour, minute = "is not a real date; correct it", hour % 100, minute % 100
        column.refuse((year > 9999) | (hour > 24) | (minute > 59), problem)
        days = compose(year, month % 100, day % 100, column.refuse, problem)
        return days + (60 * hour + minute).astype("m8[m]")
    if time_role(column.name) == "date" and _SERIALS[0] < values.max() < _SERIALS[1]:
        dates = _SPREADSHEET_EPOCH + np.round(values * 86400).astype("timedelta64[s]")
        example = f"{column.text(0)} is {dates[0].astype('datetime64[D]')}"
        notes.append(f"column {column.name!r} was read as a spreadsheet's day numbers: {example}")
        return dates
    return None


def _from_parts(columns: Sequence[Column]) -> np.ndarray:
    """Dates from columns of years, months or quarters, and perhaps days."""
    if len(columns) > 3:
        raise ValueError(f"--x names {len(columns)} columns; give one, or year,month[,day]")
    if all(role(column) in _LIMITS for column in columns):
        columns = sorted(columns, key=lambda column: list(_LIMITS).index(str(role(column))))
    names = "year", "quarter" if time_role(columns[1].name) == "quarter" else "month", "day"
    parts = {"day": np.ones(len(columns[0].cells), int)}
    for name, column in zip(names, columns, strict=False):
        parts[name] = column.each(lambda cell, name=name: _whole(cell, name), int)  # type: ignore[misc]
        what = "four-digit year" if name == "year" else name
        column.refuse(parts[name] == 0, f"is not a {what}; correct it, or choose columns with --x")
    month = parts["month"] if "month" in parts else 3 * parts["quarter"] - 2
    problem = "is not a day of its month; correct it"
    return compose(parts["year"], month, parts["day"], columns[-1].refuse, problem)


def _whole(cell: str, part: str) -> int:
    """The year, quarter, month or day in a cell; 0 if there is none."""
    named, (low, high) = month_number(cell) if part == "month" else None, _LIMITS[part]
    value = named or to_number(cell.lstrip("Qq"), "," if "," in cell else ".")
    return int(value) if value and low <= value <= high and not value % 1 else 0
