"""Columns of cells to dates."""

import re
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta

import numpy as np
import pandas as pd

from jaxcp.files.cells import to_number
from jaxcp.files.column import Column, time_role
from jaxcp.files.dates import DateParts, month_number, split_date

_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
# Smaller numbers are years, and larger ones are no day of this century or the next.
_SERIALS = (3000, 110_000)
PACKED = re.compile(r"([12]\d{3})(?:\.(?=..$))?(0[1-9]|1[0-2])(\d\d)?(?:\.0+)?")


def written_dates(column: Column, dayfirst: bool | None, notes: list[str]) -> pd.DatetimeIndex:
    """Dates from text. The whole column has one order of day and month."""
    parts = []
    for row, cell in enumerate(column.cells):
        if (part := split_date(cell)) is None:
            raise column.error(row, "is not a date; write it like 2001-12-31")
        parts.append(part)
    parts = _with_centuries(column, parts, notes)
    if dayfirst is None:
        dayfirst = _is_dayfirst(column, parts)
    stamps = []
    for row, part in enumerate(parts):
        if (stamp := _stamp(part, dayfirst)) is None:
            order = f" with the {'day' if dayfirst else 'month'} first" if part.swappable else ""
            flags = ", or check --dayfirst and --monthfirst" if part.swappable else ""
            raise column.error(row, f"is not a real date{order}; correct it{flags}")
        stamps.append(stamp)
    return _index(stamps, column.name)


def numbered_dates(column: Column, values: np.ndarray, notes: list[str]) -> pd.DatetimeIndex | None:
    """Dates from numbers like 20011231, 200112, 2001.12 or a spreadsheet's day count, if any."""
    if column.mostly(PACKED.fullmatch):
        cells = [PACKED.sub(lambda m: f"{m[1]}-{m[2]}-{m[3] or 1}", c) for c in column.cells]
        return written_dates(Column(column.name, cells, column.lines), None, notes)
    if time_role(column.name) == "date" and _SERIALS[0] < values.max() < _SERIALS[1]:
        stamps = [_SPREADSHEET_EPOCH + timedelta(seconds=round(day * 86400)) for day in values]
        notes.append(
            f"column {column.name!r} was read as a spreadsheet's day numbers: "
            f"{column.cells[0]} is {stamps[0].date()}"
        )
        return _index(stamps, column.name)
    return None


def straddling_years(column: Column) -> pd.Index | None:
    """The first year of each label, if all are like 2001/02, which is then no February."""
    years = []
    for cell in column.cells:
        match = re.fullmatch(r"(\d{4})[-/–](?:\d\d)?(\d\d)", cell)
        if match is None or (int(match[1]) + 1) % 100 != int(match[2]):
            return None
        years.append(int(match[1]))
    return pd.Index(years, name=column.name)


def dates_from_parts(columns: Sequence[Column]) -> pd.DatetimeIndex:
    """Dates from columns of years, months or quarters, and perhaps days."""
    years = _whole(columns[0], "four-digit year", 1000, 9999)
    if time_role(columns[1].name) == "quarter":
        months = [3 * quarter - 2 for quarter in _whole(columns[1], "quarter", 1, 4)]
    else:
        months = _whole(columns[1], "month", 1, 12)
    days = _whole(columns[2], "day", 1, 31) if len(columns) > 2 else [1] * len(years)
    stamps = []
    for row, (year, month, day) in enumerate(zip(years, months, days, strict=True)):
        try:
            stamps.append(datetime(year, month, day))
        except ValueError:
            raise columns[2].error(row, f"is not a day of {year}-{month:02}; correct it") from None
    return _index(stamps, "date")


def _whole(column: Column, what: str, low: int, high: int) -> list[int]:
    values = []
    for row, cell in enumerate(column.cells):
        named = month_number(cell) if what == "month" else None
        value = named or to_number(cell.lstrip("Qq"), "," if "," in cell else ".")
        if value is None or not low <= value <= high or value % 1:
            raise column.error(row, f"is not a {what}; correct it, or choose columns with --x")
        values.append(int(value))
    return values


def _with_centuries(column: Column, parts: list[DateParts], notes: list[str]) -> list[DateParts]:
    """Put two-digit years in the hundred years that end now."""
    short = [row for row, part in enumerate(parts) if len(part.year) == 2]
    if not short:
        return parts
    now = date.today().year
    years = [int(p.year) if len(p.year) == 4 else now - (now - int(p.year)) % 100 for p in parts]
    if (jumps := np.flatnonzero(np.abs(np.diff(years)) > 90)).size:
        raise column.error(int(jumps[0]) + 1, "has an unclear century; write years in four digits")
    notes.append(f"two-digit years: {column.cells[short[0]]!r} was read as in {years[short[0]]}")
    return [part._replace(year=str(year)) for part, year in zip(parts, years, strict=True)]


def _is_dayfirst(column: Column, parts: list[DateParts]) -> bool:
    doubtful = [row for row, p in enumerate(parts) if p.swappable and p.month != p.day]
    for row in doubtful:
        if max(parts[row].month, parts[row].day) > 12:
            return parts[row].month > 12
    if doubtful:
        problem = "may have the day or the month first; pass --dayfirst or --monthfirst"
        raise column.error(doubtful[0], problem)
    return False


def _stamp(part: DateParts, dayfirst: bool) -> datetime | None:
    month, day = (part.day, part.month) if part.swappable and dayfirst else (part.month, part.day)
    try:
        stamp = datetime(int(part.year), month, day)
        if part.clock is None:
            return stamp
        if part.clock in ("24:00", "24:00:00"):
            return stamp + timedelta(days=1)
        return datetime.combine(stamp, _clock(part.clock))
    except ValueError:
        return None


def _clock(text: str) -> time:
    try:
        return time.fromisoformat(text.upper())
    except ValueError:
        return pd.Timestamp(f"2000-01-01 {text.upper()}").timetz()


def _index(stamps: list[datetime], name: str) -> pd.DatetimeIndex:
    """Local time, unless a clock change would tie or skip hours: then UTC."""
    daily = len({s.time() for s in stamps}) == 1 and len({s.date() for s in stamps}) > 1
    if len({s.utcoffset() for s in stamps}) > 1 and not daily:
        stamps = [stamp - (stamp.utcoffset() or timedelta()) for stamp in stamps]
    naive = [stamp.replace(tzinfo=None) for stamp in stamps]
    return pd.DatetimeIndex(np.array(naive, dtype="datetime64[us]"), name=name)
