"""The columns that label the rows, and their labels."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcp.files.calendar import (
    PACKED,
    dates_from_parts,
    numbered_dates,
    straddling_years,
    written_dates,
)
from jaxcp.files.cells import is_gap, name_key
from jaxcp.files.column import Column, time_role
from jaxcp.files.dates import CLOCK, month_number
from jaxcp.files.numbers import Notation


def role(column: Column) -> str | None:
    """The part of a date that a column holds, going by its name."""
    if name_key(column.name) in ("mm", "mn", "mo", "dd", "dy", "tag"):
        # Also millimetres, manganese, degree days, a fish's tag: the cells must agree.
        high = 12 if time_role(column.name) == "month" else 31
        if not all(_counts_to(cell, high) for cell in column.cells if cell):
            return None
    return time_role(column.name)


def time_columns(columns: Sequence[Column]) -> list[Column]:
    """The columns that plainly give each row's time; none if there are no such."""
    roles = {role(column): column for column in reversed(columns) if not column.is_empty}
    if dated := [column for column in columns if column.holds_dates]:
        named = [column for column in dated if role(column)] or dated
        if len(named) > 1:
            names = ", ".join(column.name for column in named)
            raise ValueError(f"several columns hold dates; pass --x with one of {names}")
        return named + [column for column in columns if _holds_clock(column)][:1]
    for parts in (("year", "month", "day"), ("year", "month"), ("year", "quarter")):
        if all(part in roles for part in parts):
            return [roles[part] for part in parts]
    if "month" in roles and roles["month"].mostly(PACKED.fullmatch):
        return [roles["month"]]
    return [roles[part] for part in ("date", "year", "time") if part in roles][:1]


def read_labels(
    columns: Sequence[Column], notation: Notation, dayfirst: bool | None, notes: list[str]
) -> pd.Index:
    """One label a row: dates, numbers or names."""
    for column in columns:
        for row, cell in enumerate(column.cells):
            if is_gap(cell):
                raise _unlabelled(column, row)
    first = columns[0]
    if len(columns) == 2 and first.holds_dates and _holds_clock(columns[1]):
        cells = [f"{day} {clock}" for day, clock in zip(first.cells, columns[1].cells, strict=True)]
        return written_dates(replace(first, cells=cells), dayfirst, notes)
    if len(columns) > 3:
        raise ValueError(f"--x names {len(columns)} columns; give one, or year,month[,day]")
    if len(columns) > 1:
        order = ["year", "quarter", "month", "day"]
        if all(role(column) in order for column in columns):
            columns = sorted(columns, key=lambda column: order.index(str(role(column))))
        return dates_from_parts(columns)
    if (years := straddling_years(first)) is not None:
        notes.append(f"years such as {first.cells[0]!r} are labelled by their first, {years[0]}")
        return years
    if first.holds_dates or (role(first) == "date" and not first.holds_numbers):
        return written_dates(first, dayfirst, notes)
    if not first.holds_numbers:
        return pd.Index(list(first.cells), name=first.name)
    values = notation.numbers(first)
    if np.isnan(values).any():
        raise _unlabelled(first, int(np.argmax(np.isnan(values))))
    if role(first) and (dates := numbered_dates(first, values, notes)) is not None:
        return dates
    whole = not np.any(values % 1) and np.abs(values).max() < 2**53
    return pd.Index(values.astype(np.int64) if whole else values, name=first.name)


def _unlabelled(column: Column, row: int) -> ValueError:
    return column.error(row, "leaves the row without a label; fill it in, or choose another --x")


def _counts_to(cell: str, high: int) -> bool:
    return month_number(cell) is not None or (cell.isdecimal() and 1 <= int(cell) <= high)


def _holds_clock(column: Column) -> bool:
    return column.mostly(lambda cell: re.fullmatch(CLOCK, cell.lower()))
