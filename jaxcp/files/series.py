"""From a table to the series that were asked for."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxcp.data.checks import some_of
from jaxcp.files import across, long
from jaxcp.files.cells import SKIP, is_blank, is_gap, is_number, to_number, two_tables
from jaxcp.files.codes import looks_like_code
from jaxcp.files.column import Column
from jaxcp.files.dates import month_number
from jaxcp.files.labels import holds_clock, read_labels, role, signs_of_time, time_columns
from jaxcp.files.numbers import refuse_code
from jaxcp.files.remarks import Beside
from jaxcp.files.table import Choice, Table

CENSORED = "censored"


@dataclass(frozen=True)
class Query:
    """The arguments of `jaxcp.read` that choose among a table's rows and columns.

    With no `y`, `default` says what to take: the "one" column of numbers, "any" number of them,
    "each" column that a screen could use, or one of "states". `extras` has further columns, by the
    flag that names them. With `skip_rows`, the table is the first that follows so many lines.
    """

    y: Choice | None = None
    x: Choice | None = None
    where: Mapping[Any, Any] = field(default_factory=dict)
    by: Choice | None = None
    dayfirst: bool | None = None
    pool: bool = False
    default: Literal["one", "any", "each", "states"] = "any"
    extras: Mapping[str, Choice] = field(default_factory=dict)
    skip_rows: int | None = None


def take_series(table: Table, query: Query, name: str) -> tuple[Any, dict[str, pd.DataFrame]]:
    """y, and each of the extras. A series of months has this `name`.

    If non-detects are censored, the extra `CENSORED` marks them, in the shape of y.
    """
    whole, notes = table, table.notation.notes
    table = long.keep_where(table, query.where)
    if turned := _by_year(table, query):
        table, query = turned, replace(query, where={}, by=None, x=1)
    elif not (filled := _filled(table)).all():
        if query.x is not None or time_columns(table.columns):
            table = table.take(filled)
        else:  # position is the only clock, so they stay
            line = table.columns[0].lines[~filled][0]
            notes.append(f"empty rows were read as gaps, from line {line}")
    x, ys, by = table.find(query.x, "--x"), _chosen(table, query.y), table.find(query.by, "--by")
    keys = {column.name for column in table.find(list(query.where), "--where")}
    as_one = query.y is None and not turned and (query.default != "each" or query.by is not None)
    if melted := across.melt(table, x, name) if as_one else None:
        table, x, ys = melted, [melted.columns[0]], [melted.columns[1]]
        by = table.find([column.name for column in by], "--by")
    extras = {flag: table.find(choice, flag) for flag, choice in query.extras.items()}
    series, names = long.series_of(by, rows := len(table.columns[0].cells))
    x = x or time_columns([column for column in table.columns if column not in by], series)
    index = read_labels(x, table.notation, query.dayfirst) if x else pd.RangeIndex(rows, name="row")

    used = {*x, *by, *chain(*extras.values())}
    unused = [column for column in table.columns if column not in used]
    for column in islice((c for c in unused if not x and signs_of_time(c)[0]), 1):
        notes.append(f"the rows have no dates; if column {column.name!r} has them, pass it as --x")
    spare = [c for c in unused if c.name not in keys and not _is_label(c, table)]
    ys = ys or _by_default(table, spare, "one" if by else query.default, bool(turned))
    if x and not query.pool:
        used, lines = {*ys}, whole.columns[0].lines[_filled(whole)]
        others = [c for c in unused if not (c in used or c.holds_dates or holds_clock(c))]
        end = long.end_of_first_table(index, series, others, lines, x[0].lines)
        if end and query.skip_rows is not None:
            return take_series(whole.take(whole.columns[0].lines <= end), query, name)
        if role(x[0]) or isinstance(index, pd.DatetimeIndex):
            long.check_pooling(index, series, others, notes)
        if end:
            raise two_tables(lines[lines > end][0], end, ", or --pool for replicates")
        if melted:
            again = pd.MultiIndex.from_arrays([index, series]).duplicated()
            x[0].refuse(again, "comes again, as if the file held two tables; keep one, or --pool")
    beside, many = Beside(table.columns), query.default == "each"

    def frame(columns: list[Column], many: bool = False) -> pd.DataFrame:
        """What is amiss with one of `many` is for the screen to report."""
        values = np.array([table.notation.numbers(column, beside, many) for column in columns])
        for j in () if many else np.flatnonzero(np.isnan(values).all(axis=1)):
            raise ValueError(f"column {columns[j].name!r} has no values; choose another")
        return pd.DataFrame(values.T, index, [column.name for column in columns], copy=False)

    def marks() -> dict[str, pd.DataFrame]:
        if not table.notation.censors:
            return {}
        found = table.notation.censored
        for other in found.keys() - {column.name for column in ys}:
            raise ValueError(f"column {other!r} has non-detects, and only y can be censored")
        flags = {column.name: found.get(column.name, np.zeros(rows, bool)) for column in ys}
        return {CENSORED: pd.DataFrame(flags, index)}

    if by:
        if not x or len(ys) > 1 or extras or query.default == "states":
            raise ValueError("--by needs labels for the rows, one column of numbers and no others")
        y = long.widen(frame(ys, many), series, names)
        return y, {flag: long.widen(a, series, names) == 1 for flag, a in marks().items()}
    if query.default == "states":
        if len(ys) > 1:
            raise ValueError(f"one column is needed; pass --y with one of {table.listing(ys)}")
        states = _states(ys[0], table)
        y = frame(ys).iloc[:, 0] if states is None else pd.Series(states, index, object, ys[0].name)
    else:
        y = frame(ys, many) if len(ys) > 1 or many else frame(ys).iloc[:, 0]
    return y, {flag: frame(columns) for flag, columns in extras.items()} | marks()


def _by_year(table: Table, query: Query) -> Table | None:
    """A table with a column for each year, turned; unless the query names x, or a column as y."""
    if query.x is not None or not across.year_columns(table):
        return None
    with suppress(ValueError):
        if table.find(query.y, "--y"):
            return None
    table = table.take(_filled(table))
    return across.transpose(table, table.find(query.by, "--by"))


def _filled(table: Table) -> np.ndarray:
    """Whether each row has any cell."""
    empty = np.ones(len(table.columns[0].cells), bool)
    for column in sorted(table.columns, key=lambda column: not column.parsed):
        empty = empty & column.blanks if empty.any() else empty
    return ~empty


def _chosen(table: Table, y: Choice | None) -> list[Column]:
    """The columns of `y`, which may name a month that has no header."""
    months = [month_number(str(item)) for item in long.as_list(y)]
    if y is not None and all(months) and (columns := across.month_columns(table)):
        return [columns[month or 0] for month in months]
    chosen = table.find(y, "--y")
    if len(chosen) == 1 and not chosen[0].named:
        for month, column in across.month_columns(table).items():
            if column is chosen[0]:
                table.notation.notes.append(
                    f"{column.name} looks like month {month} of each year; leave out --y to read "
                    "the twelve as one series"
                )
    return chosen


def _by_default(table: Table, spare: list[Column], default: str, turned: bool) -> list[Column]:
    text = [c for c in spare if not c.holds_numbers and c.examples]
    chosen = [c for c in spare if c.holds_numbers or (default == "each" and not c.examples)]
    if default == "states":
        chosen = text or chosen
    elif mixed := [c for c in text if any(is_number(a) and not is_gap(a) for a in c.distinct[1])]:
        listed = ", ".join(repr(column.name) for column in mixed)
        table.notation.notes.append(f"left out {listed}, with more text than numbers")
    if default != "each" and len(chosen) > 1:
        chosen = [c for c in chosen if not table.notation.only_codes(c)] or chosen
        if not turned and default != "states":
            chosen = [c for c in chosen if not c.is_identifier] or chosen
    kind = "states" if default == "states" else "numbers"
    if not chosen:
        listing = table.listing(table.columns)
        raise ValueError(f"no column of {kind} is left for y; pass --y with one of {listing}{SKIP}")
    if len(chosen) > 1 and default in ("one", "states"):
        # A number would mean a column of the file as it stands.
        listing = some_of([c.name for c in chosen]) if turned else table.listing(chosen)
        parts = "rows" if turned else "columns"
        raise ValueError(f"several {parts} hold {kind}; pass --y with one of {listing}")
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
