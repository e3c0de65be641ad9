"""Tables in which time runs across: a column for each month, or for each year."""

import re
from collections.abc import Collection
from dataclasses import replace
from itertools import starmap

import numpy as np

from jaxcp.files.cells import to_number
from jaxcp.files.column import Column
from jaxcp.files.dates import first_year, month_number, year_in
from jaxcp.files.labels import role
from jaxcp.files.long import series_of
from jaxcp.files.table import Table

_NUMBERED = re.compile(r"(?:m|month|value)?[ _]?(0?[1-9]|1[0-2])", re.IGNORECASE)


def month_columns(table: Table) -> dict[int, Column]:
    """The column of each month in the file's order, if the table is laid out so."""
    columns = [column for column in table.columns if column.named]
    found = [(month, column) for column in columns if (month := _month_of(column.name))]
    if len(found) == len(dict(found)) == 12 and "month" not in map(role, table.columns):
        return dict(found)
    # With no header: perhaps a station, then the year, twelve values and perhaps their total.
    for start in () if columns else (len(table.columns) - 12, len(table.columns) - 13):
        labels, rest = table.columns[: max(start, 0)], list(table.columns[start:])
        if labels and labels[-1].each(year_in, int).all() and not role(rest[0]):
            once = len(series_of(labels, rows := len(rest[0].cells))[1]) == rows
            return dict(enumerate(rest[:12], 1)) if once and _sums_up(rest[:12], rest[12:]) else {}
    return {}


def melt(table: Table, years: list[Column], name: str) -> Table | None:
    """The table with a row for each month; None unless it has a column for each, and years.

    Its first two columns are the date and the value. `years` are the caller's choice of x.
    """
    if not (months := month_columns(table)):
        return None
    others = [column for column in table.columns if column not in months.values()]
    yearly = [c for c in others if c.examples and all(map(year_in, c.examples))]
    at = table.columns.index
    yearly = yearly if months[1].named else [c for c in yearly if at(c) == at(months[1]) - 1]
    # A station's number may look like a year.
    yearly.sort(key=lambda column: (role(column) != "year", column.is_identifier))
    years = years or yearly[:1]
    if len(years) != 1 or not years[0].mostly(year_in):
        return None
    year, order, notes = years[0].each(year_in, int), np.array(list(months)), table.notation.notes
    years[0].refuse(year == 0, "is not a year; correct it")
    note = "the columns of months were read as one series"
    if not months[1].named:
        note = f"columns {at(months[1]) + 1} to {at(months[12]) + 1} were read as the months of "
        note += "one series; else choose with --y"
    # A row may run from October to September.
    later = (order < order[0]) & np.all(np.diff(order) % 12 == 1)
    if later.any():
        starts = first_year(years[0].text(0)) or re.search("start|begin|from", years[0].name, re.I)
        year = year - (not starts)
        note += f", in which the row of {years[0].text(0)} starts in {year[0]}-{order[0]:02}"
    else:
        months, order = dict(sorted(months.items())), np.sort(order)
    notes.append(note)
    rows = np.repeat(np.arange(len(year)), 12)
    dates = (100 * (year[:, None] + later) + order).ravel()
    cells, lines = _stacked(months.values()).ravel(), years[0].lines[rows]
    kept = [c.take(rows) for c in others if c is not years[0]]
    return replace(table, columns=[Column("date", dates, lines), Column(name, cells, lines), *kept])


def year_columns(table: Table) -> list[Column]:
    """The column of each year, if most columns of numbers are such and the rows have no dates."""
    years = [column for column in table.columns if column.named and year_in(column.name)]
    others = [column for column in table.columns if years and not year_in(column.name)]
    dated = any(role(c) or c.holds_dates or c.mostly(month_number) for c in others)
    return [] if dated or len(years) < max(2, sum(c.holds_numbers for c in others)) else years


def transpose(table: Table, by: list[Column]) -> Table | None:
    """The years, and then a column for each row, named by its cells in `by`; if rows have names."""
    years, lines = year_columns(table), table.columns[0].lines
    others = [column for column in table.columns if not year_in(column.name)]
    naming = [c for c in others if c.is_identifier or (c.examples and not c.holds_numbers)]
    distinct = [[c] for c in naming if len(c.distinct[1]) == len(lines)]
    if not (by := by or next(iter(distinct), [c for c in naming if len(c.distinct[1]) > 1])):
        return None
    series, names = series_of(by, len(lines))
    by[0].refuse(series != np.arange(len(lines)), "comes again; tell the rows apart with --by")
    table.notation.notes.append(f"each row was read as a series of years, named by {by[0].name!r}")
    labels = np.array([year_in(column.name) for column in years])
    rows = zip(names, _stacked(years), np.repeat(lines[:, None], len(years), axis=1), strict=True)
    columns = [Column("year", labels, np.full(len(years), lines[0] - 1)), *starmap(Column, rows)]
    return replace(table, columns=columns)


def _stacked(columns: Collection[Column]) -> np.ndarray:
    parsed = all(column.parsed for column in columns)
    return np.stack([c.cells if parsed else c.each(lambda a: a, object) for c in columns], axis=1)


def _month_of(name: str) -> int | None:
    numbered = _NUMBERED.fullmatch(name)
    return int(numbered[1]) if numbered else month_number(re.sub(r" ?[(\[].*", "", name))


def _sums_up(months: list[Column], annual: list[Column]) -> bool:
    """Whether any further column is, in most rows, the mean or the total of the months."""
    if not annual:
        return True
    *values, last = (c.each(lambda a: to_number(a, "."), float) for c in months + annual)
    total, near = np.sum(values, axis=0), 0.05 * np.std(values, axis=0) + 0.01
    return bool(np.mean(np.minimum(abs(last - total / 12), abs(last - total) / 12) <= near) > 0.5)
