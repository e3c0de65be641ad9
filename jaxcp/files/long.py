"""Long tables, in which columns such as "site" say which series a row belongs to."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.checks import some_of
from jaxcp.files.cells import name_key, to_number, trim
from jaxcp.files.column import Column
from jaxcp.files.table import Table

_REPLICATE = re.compile(r"(rep(licate)?|dup(licate)?|(sub)?sample|bottle|trial)(id|no|num(ber)?)?")
_MOST_CELLS = 200_000_000


def keep_where(table: Table, where: Mapping[Any, Any]) -> Table:
    """The rows that have, in each named column, its value or one of its values."""
    kept = np.ones(len(table.columns[0].cells), bool)
    for name, wanted in where.items():
        column, *others = table.find(name, "--where")
        if others:
            raise ValueError(f"--where takes one column for each value, but has {name!r}")
        matches = [_equal_to(column, value) for value in as_list(wanted)]
        for value, rows in zip(as_list(wanted), matches, strict=True):
            if not rows.any():
                held = some_of([repr(cell) for cell in column.distinct[1]], 10)
                asked = f"--where asks for {value!r} in column {column.name!r}"
                raise ValueError(f"{asked}, which has only {held}")
        kept &= np.any(matches, axis=0)
    if not kept.any():
        raise ValueError("no row has all the values that --where asks for")
    return table.take(kept)


def as_list(values: Any) -> list[Any]:
    """One value or several."""
    return list(values) if pd.api.types.is_list_like(values) else [values]


def _equal_to(column: Column, value: Any) -> np.ndarray:
    """By the text in any letter case; failing that, by the number."""
    text = trim(str(value)).casefold()
    rows, number = column.each(lambda cell: cell.casefold() == text), to_number(text, ".")
    by_text = rows.any() or number is None
    return rows if by_text else column.each(lambda cell: to_number(cell, ".") == number)


def series_of(by: Sequence[Column], rows: int) -> tuple[np.ndarray, list[str]]:
    """The number of each row's series, and their names."""
    series, names = np.zeros(rows, int), [""]
    for column in by:
        places, cells = _levels(column)
        series, pairs = pd.factorize(series * len(cells) + places)
        both = ((names[a // len(cells)], cells[a % len(cells)] or "(blank)") for a in pairs)
        names = [" / ".join(filter(None, pair)) for pair in both]
    return series, names


def _levels(column: Column) -> tuple[np.ndarray, list[str]]:
    """`Column.distinct`, whatever the letter case."""
    places, cells = column.distinct
    same = pd.factorize(np.array([cell.casefold() for cell in cells], object))[0]
    return same[places], [cells[i] for i in np.unique(same, return_index=True)[1]]


def check_pooling(
    index: pd.Index, series: np.ndarray, others: Sequence[Column], notes: list[str]
) -> None:
    """Refuse to take as one series the rows of a date that one of the `others` tells apart."""
    named = [column for column in others if column.is_identifier]
    if not named and not series.any() and index.is_unique:
        return
    groups = _groups(index, series)
    if not (repeats := np.bincount(groups).max() > 1):
        if not named:
            return
        # Sites that were visited at different hours of a day are no more one series.
        others = named
        groups = _groups(index.normalize(), series) if hasattr(index, "normalize") else groups
    sizes, apart = np.bincount(groups), []
    for column in others:
        if column.parsed and not column.is_identifier and len(column.examples) > sizes.max():
            continue
        places, cells = _levels(column)
        recurs = 1 < len(cells) <= len(places) / 2 or (len(cells) > 1 and column.is_identifier)
        if not recurs or _REPLICATE.fullmatch(name_key(column.name)):
            continue
        varies = _varies(groups, places)[sizes > 1]
        # A flag differs on some dates, and a measurement takes more values than a date has rows.
        measured = column.holds_numbers and (len(cells) > sizes.max() or varies.mean() < 0.9)
        if varies.any() and (column.is_identifier or (not measured and varies.mean() >= 0.5)):
            apart.append((column.name, cells))
        elif column.is_identifier and len(set(cells) - {""}) > 1 and _varies(series, places).any():
            notes.append(
                f"rows that differ in {column.name!r} ({some_of(cells, 3)}) were taken as one "
                "series; to part them, pass --where or --by"
            )
    if apart:
        listed = some_of([f"{name!r} ({len(cells)} values)" for name, cells in apart], 6)
        name, cells = max(apart, key=lambda pair: len(pair[1]))
        raise ValueError(
            f"the file holds several series, whose rows on one {index.name} differ in {listed}; "
            f"keep one with --where {name + '=' + cells[0]!r}, take each with --by {name!r}, or "
            "if they are replicates pass --pool"
        )
    if repeats:
        first = index[np.argmax(sizes[groups] > 1)]
        first = first.date() if hasattr(first, "date") and first == first.normalize() else first
        which = f"rows with the same {index.name}, such as {first}"
        notes.append(f"{which}, were kept as replicates; is another --x meant?")


def end_of_first_table(
    index: pd.Index, series: np.ndarray, others: list[Column], lines: np.ndarray, own: np.ndarray
) -> int | None:
    """The first of the file's `lines` of data after which, past a break, the labels start again.

    `own` has the line of each row in the `index`.
    """
    ends = lines[:-1][np.diff(lines) > 1]
    if not len(ends) or any(_REPLICATE.fullmatch(name_key(column.name)) for column in others):
        return None
    labels = pd.Series(_groups(index, series)).groupby(np.searchsorted(ends, own)).agg(set)
    for (part, above), (_, below) in pairwise(labels.items()):
        if len(above & below) > max(min(len(above), len(below)) / 2, 2):
            return int(ends[part])
    return None


def _groups(index: pd.Index, series: np.ndarray) -> np.ndarray:
    places, labels = index.factorize()
    groups = places + series * len(labels)
    return groups if groups.max() < 4 * len(groups) else pd.factorize(groups)[0]


def _varies(groups: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Whether each group's rows differ in their place."""
    one = np.zeros(groups.max() + 1, int)
    one[groups] = places
    return np.bincount(groups, places != one[groups]) > 0


def widen(long: pd.DataFrame, series: np.ndarray, names: list[str]) -> pd.DataFrame:
    """A column for each series, and a row for each label, or several if it has replicates."""
    index, values = long.index, long.to_numpy()[:, 0]
    places, labels = index.factorize(sort=True)
    if (size := len(labels) * len(names)) > _MOST_CELLS:
        raise ValueError(f"--by gives a table of {size:,} cells, which is too many; add --where")
    cell, turn = places * len(names) + series, np.zeros(len(index), int)
    if np.bincount(cell).max() > 1:
        turn = pd.Series(cell).groupby(cell).cumcount().to_numpy()
    depth = np.zeros(len(labels), int)
    np.maximum.at(depth, places, turn + 1)
    wide = np.full((depth.sum(), len(names)), np.nan)
    wide[(np.cumsum(depth) - depth)[places] + turn, series] = values
    return pd.DataFrame(wide, labels.repeat(depth).rename(index.name), names)
