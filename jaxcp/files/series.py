"""From a table to the series that were asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxcp.files import long, monthly
from jaxcp.files.cells import is_blank, is_gap, is_number, to_number
from jaxcp.files.codes import looks_like_code
from jaxcp.files.column import Column
from jaxcp.files.dates import month_number
from jaxcp.files.labels import holds_clock, read_labels, role, time_columns
from jaxcp.files.numbers import refuse_code
from jaxcp.files.table import Choice, Table

CENSORED = "censored"


@dataclass(frozen=True)
class Query:
    """The arguments of `jaxcp.read` that choose among a table's rows and columns.

    With no `y`, `default` says what to take: the "one" column of numbers, "any" number of them,
    "each" column that a screen could use, or one of "states". `extras` has further columns, by the
    flag that names them.
    """

    y: Choice | None = None
    x: Choice | None = None
    where: Mapping[Any, Any] = field(default_factory=dict)
    by: Choice | None = None
    dayfirst: bool | None = None
    pool: bool = False
    default: Literal["one", "any", "each", "states"] = "any"
    extras: Mapping[str, Choice] = field(default_factory=dict)


def take_series(table: Table, query: Query, name: str) -> tuple[Any, dict[str, pd.DataFrame]]:
    """y, and each of the extras. A series of months has this `name`.

    If non-detects are censored, the extra `CENSORED` marks them, in the shape of y.
    """
    table, notes = long.keep_where(table, query.where), table.notation.notes
    if query.x is not None or time_columns(table.columns):
        table = table.take(_filled(table))
    elif not (filled := _filled(table)).all():  # position is the only clock, so they stay
        line = table.columns[0].lines[~filled][0]
        notes.append(f"empty rows were read as gaps, from line {line}")
    x, ys = table.find(query.x, "--x"), _chosen(table, query.y)
    as_one = query.y is None and (query.default != "each" or query.by is not None)
    if melted := monthly.melt(table, x, name) if as_one else None:
        table, x, ys = melted, [melted.columns[0]], [melted.columns[1]]
    by, keys = table.find(query.by, "--by"), table.find(list(query.where), "--where")
    extras = {flag: table.find(choice, flag) for flag, choice in query.extras.items()}
    series, names = long.series_of(by, rows := len(table.columns[0].cells))
    x = x or time_columns([column for column in table.columns if column not in by], series)
    index = read_labels(x, table.notation, query.dayfirst) if x else pd.RangeIndex(rows, name="row")

    unused = [c for c in table.columns if c not in [*x, *by, *chain(*extras.values())]]
    spare = [c for c in unused if c not in keys and not _is_label(c, table)]
    ys = ys or _by_default(table, spare, "one" if by else query.default)
    if x and not query.pool and (role(x[0]) or isinstance(index, pd.DatetimeIndex)):
        others = [c for c in unused if not (c in ys or c.holds_dates or holds_clock(c))]
        long.check_pooling(index, series, others, notes)
        if melted:
            x[0].refuse(
                pd.MultiIndex.from_arrays([index, series]).duplicated(),
                "comes again, as if the file held two tables; keep one, or if they are "
                "replicates pass --pool",
            )

    def numbers(column: Column) -> np.ndarray:
        many = query.default == "each" and column in ys  # which the screen reports one by one
        values = table.notation.numbers(column, table.columns, infinite=many)
        if not many and np.isnan(values).all():
            raise ValueError(f"column {column.name!r} has no values; choose another")
        return values

    def frame(columns: list[Column]) -> pd.DataFrame:
        return pd.DataFrame({column.name: numbers(column) for column in columns}, index)

    def marks() -> dict[str, pd.DataFrame]:
        found = table.notation.censored
        for other in found.keys() - {column.name for column in ys}:
            raise ValueError(f"column {other!r} has non-detects, and only y can be censored")
        flags = {column.name: found.get(column.name, np.zeros(rows, bool)) for column in ys}
        return {CENSORED: pd.DataFrame(flags, index)} if table.notation.censors else {}

    if by:
        if not x or len(ys) > 1 or extras or query.default == "states":
            raise ValueError("--by needs labels for the rows, one column of numbers and no others")
        y = long.widen(numbers(ys[0]), index, series, names)
        return y, {
            flag: long.widen(a.to_numpy()[:, 0], index, series, names) == 1
            for flag, a in marks().items()
        }
    if query.default == "states":
        if len(ys) > 1:
            raise ValueError(f"one column is needed; pass --y with one of {table.listing(ys)}")
        states = _states(ys[0], table)
        y = frame(ys).iloc[:, 0] if states is None else pd.Series(states, index, object, ys[0].name)
    else:
        y = frame(ys) if len(ys) > 1 or query.default == "each" else frame(ys).iloc[:, 0]
    return y, {flag: frame(columns) for flag, columns in extras.items()} | marks()


def _filled(table: Table) -> np.ndarray:
    """Whether each row has any cell."""
    empty = np.ones(len(table.columns[0].cells), bool)
    for column in sorted(table.columns, key=lambda column: not column.parsed):
        empty = empty & column.blanks if empty.any() else empty
    return ~empty


def _chosen(table: Table, y: Choice | None) -> list[Column]:
    """The columns of `y`, which may name a month that has no header."""
    months = [month_number(str(item)) for item in long.as_list(y)]
    if y is not None and all(months) and (columns := monthly.month_columns(table)):
        return [columns[month or 0] for month in months]
    chosen = table.find(y, "--y")
    if len(chosen) == 1 and not chosen[0].named:
        for month, column in monthly.month_columns(table).items():
            if column is chosen[0]:
                table.notation.notes.append(
                    f"{column.name} looks like month {month} of each year; leave out --y to read "
                    "the twelve as one series"
                )
    return chosen


def _by_default(table: Table, spare: list[Column], default: str) -> list[Column]:
    text = [c for c in spare if c.examples and not c.holds_numbers]
    chosen = [c for c in spare if c.holds_numbers or (default == "each" and not c.examples)]
    if default == "states":
        chosen = text or chosen
    elif mixed := [c for c in text if any(is_number(a) and not is_gap(a) for a in c.distinct[1])]:
        listed = ", ".join(repr(column.name) for column in mixed)
        table.notation.notes.append(f"left out {listed}, with more text than numbers")
    if default != "each" and len(chosen) > 1:
        chosen = [c for c in chosen if not c.is_identifier or default == "states"] or chosen
    kind = "states" if default == "states" else "numbers"
    if not chosen:
        listing = table.listing(table.columns)
        raise ValueError(f"no column of {kind} is left for y; pass --y with one of {listing}")
    if len(chosen) > 1 and default in ("one", "states"):
        listing = table.listing(chosen)
        raise ValueError(f"several columns hold {kind}; pass --y with one of {listing}")
    return chosen


def _is_label(column: Column, table: Table) -> bool:
    """Whether a column gives times, or the row numbers that R and pandas write."""
    if role(column) or column.holds_dates:
        return True
    if column.named or column is not table.columns[0] or len(table.columns) == 1:
        return False
    numbers = pd.to_numeric(np.asarray(column.cells[~column.blanks]), errors="coerce")
    return bool(len(numbers) and 0 <= numbers[0] < 2 and np.all(np.diff(numbers) == 1))


def _states(column: Column, table: Table) -> np.ndarray | None:
    """The names in a column, each as it is first spelled; None if it holds numbers."""
    notation = table.notation
    cells = [cell for cell in column.distinct[1] if not (is_blank(cell) or notation.is_code(cell))]
    if column.holds_numbers and not any(cell[0].isalpha() for cell in cells):
        return None
    for cell in () if notation.trusted else cells:
        if looks_like_code(to_number(cell, ".") or 0):
            refuse_code(column, column.each(cell.__eq__))
    spelling = {cell.casefold(): cell for cell in reversed(cells)}
    return column.each(lambda cell: spelling.get(cell.casefold()), object)
