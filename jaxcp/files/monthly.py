"""A table with a row for each year and a column for each month, as one long series."""

import re
from dataclasses import replace

import numpy as np

from jaxcp.files.cells import to_number
from jaxcp.files.column import Column
from jaxcp.files.dates import month_number
from jaxcp.files.labels import first_year, role
from jaxcp.files.table import Table

_NUMBERED = re.compile(r"(?:m|month|value)?[ _]?(0?[1-9]|1[0-2])", re.IGNORECASE)


def month_columns(table: Table) -> dict[int, Column]:
    """The column of each month in the file's order, if the table is laid out so."""
    columns = [column for column in table.columns if column.named]
    found = [(month, column) for column in columns if (month := _month_of(column.name))]
    if len(found) == len(dict(found)) == 12 and "month" not in map(role, table.columns):
        return dict(found)
    # With no header: the year, twelve values and perhaps their mean or total.
    year, *rest = table.columns
    if columns or role(year) != "year" or len(rest) not in (12, 13) or role(rest[0]):
        return {}
    once = len(year.distinct[1]) == len(year.cells) and year.each(_year_in, int).all()
    return dict(enumerate(rest[:12], 1)) if once and _sums_up(rest[:12], rest[12:]) else {}


def melt(table: Table, years: list[Column], name: str) -> Table | None:
    """The table with a row for each month; None unless it has a column for each, and years.

    Its first two columns are the date and the value. `years` are the caller's choice of x.
    """
    months = month_columns(table)
    others = [column for column in table.columns if column not in months.values()]
    years = years or [c for c in others if c.examples and all(map(_year_in, c.examples))][:1]
    if not months or len(years) != 1 or not years[0].mostly(_year_in):
        return None
    year, order, notes = years[0].each(_year_in, int), np.array(list(months)), table.notation.notes
    years[0].refuse(year == 0, "is not a year; correct it")
    note = "the columns of months were read as one series"
    if not months[1].named:
        note = "columns 2 to 13 were read as the months of one series; else choose with --y"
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
    parsed = all(column.parsed for column in months.values())
    by_month = [c.cells if parsed else c.each(lambda a: a, object) for c in months.values()]
    cells, lines = np.stack(by_month, axis=1).ravel(), years[0].lines[rows]
    kept = [c.take(rows) for c in others if c is not years[0]]
    return replace(table, columns=[Column("date", dates, lines), Column(name, cells, lines), *kept])


def _month_of(name: str) -> int | None:
    numbered = _NUMBERED.fullmatch(name)
    return int(numbered[1]) if numbered else month_number(re.sub(r" ?[(\[].*", "", name))


def _year_in(cell: str) -> int:
    return int(cell[:4]) if re.fullmatch(r"[12]\d{3}(\.0*)?", cell) else first_year(cell)


def _sums_up(months: list[Column], annual: list[Column]) -> bool:
    """Whether any further column is, in most rows, the mean or the total of the months."""
    if not annual:
        return True
    *values, last = (c.each(lambda a: to_number(a, "."), float) for c in months + annual)
    total, near = np.sum(values, axis=0), 0.05 * np.std(values, axis=0) + 0.01
    return bool(np.mean(np.minimum(abs(last - total / 12), abs(last - total) / 12) <= near) > 0.5)
