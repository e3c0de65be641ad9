"""A table with labelled rows, from which series are taken."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcp.files.cells import is_blank, is_gap, is_number, to_number
from jaxcp.files.codes import looks_like_code
from jaxcp.files.column import Column
from jaxcp.files.labels import read_labels, role, time_columns
from jaxcp.files.numbers import code_error
from jaxcp.files.table import Choice, Table


@dataclass(frozen=True)
class Labelled:
    """The data of a table under one choice of x. Whatever is taken from it shares `index`.

    In each method `exclude` names columns with another use, such as covariates, which a default
    must pass over.

    Attributes
    ----------
    index : Index
        A label for each row, in the file's order.
    notes : tuple of str
        What was skipped or assumed, from the bytes to the labels, to be shown to the user.
    """

    table: Table
    index: pd.Index
    notes: tuple[str, ...]
    _rows: Sequence[int]
    _spare: Sequence[Column]

    def series(self, y: Choice | None = None, *, exclude: Choice = ()) -> pd.Series:
        """One column of numbers; by default the only one that is left."""
        numeric = [column for column in self._left(exclude) if column.holds_numbers]
        return self._numbers(self._one(y, numeric, "numbers"))

    def frame(self, columns: Choice, *, flag: str = "--y") -> pd.DataFrame:
        """Several columns of numbers, which the command-line `flag` chose."""
        chosen = self.table.find(columns, flag)
        return pd.DataFrame({c.name: self._numbers(c).to_numpy() for c in chosen}, self.index)

    def panel(self, y: Choice | None = None, *, exclude: Choice = ()) -> pd.DataFrame:
        """Series to screen; by default every column left that holds numbers or nothing.

        Empty columns and infinite values are kept, for the screen to report series by series.
        """
        if y is None:
            chosen = [c for c in self._left(exclude) if c.holds_numbers or c.is_empty]
        else:
            chosen = self.table.find(y, "--y")
        if not chosen:
            raise self._none_left("numbers")
        read = self.table.notation.numbers
        values = {c.name: read(c.take(self._rows), infinite=True) for c in chosen}
        return pd.DataFrame(values, self.index)

    def states(self, y: Choice | None = None, *, exclude: Choice = ()) -> pd.Series:
        """One column of states; by default the only text that is left, else the only numbers."""
        left = [column for column in self._left(exclude) if not column.is_empty]
        column = self._one(y, [c for c in left if not c.holds_numbers] or left, "states")
        notation = self.table.notation
        cells = {c for c in column.cells if not (is_blank(c) or notation.is_code(c))}
        if column.holds_numbers and not any(cell[0].isalpha() for cell in cells):
            return self._numbers(column)
        column = column.take(self._rows)
        for cell in sorted(cells):
            value = to_number(cell, ".")
            if value is not None and looks_like_code(value) and not notation.trusted:
                raise code_error(column, [i for i, c in enumerate(column.cells) if c == cell])
        spelling = {cell.casefold(): cell for cell in reversed(column.cells) if cell in cells}
        states = [spelling.get(cell.casefold()) for cell in column.cells]
        return pd.Series(states, self.index, dtype=object, name=column.name)

    def passed_over(self, exclude: Choice = ()) -> list[str]:
        """The columns that a default takes for text, although they have some numbers."""
        text = [c for c in self._left(exclude) if not c.holds_numbers and not c.holds_dates]
        return [
            c.name
            for c in text
            if any(is_number(cell) and not is_gap(cell) for cell in set(c.cells))
        ]

    def _left(self, exclude: Choice) -> list[Column]:
        excluded = self.table.find(exclude, "the column")
        return [column for column in self._spare if column not in excluded]

    def _one(self, y: Choice | None, candidates: list[Column], kind: str) -> Column:
        chosen = candidates if y is None else self.table.find(y, "--y")
        if not chosen:
            raise self._none_left(kind)
        if len(chosen) > 1:
            problem = f"several columns hold {kind}" if y is None else "one column is needed"
            raise ValueError(f"{problem}; pass --y with one of {self.table.listing(chosen)}")
        return chosen[0]

    def _none_left(self, kind: str) -> ValueError:
        listing = self.table.listing(self.table.columns)
        return ValueError(f"no column of {kind} is left for y; pass --y with one of {listing}")

    def _numbers(self, column: Column) -> pd.Series:
        values = self.table.notation.numbers(column.take(self._rows))
        if np.isnan(values).all():
            raise ValueError(f"column {column.name!r} has no values; choose another")
        return pd.Series(values, self.index, name=column.name)


def label_rows(table: Table, x: Choice | None = None, *, dayfirst: bool | None = None) -> Labelled:
    """Choose the labels of a table's rows.

    Parameters
    ----------
    x : str, int or list, optional
        One column, or year, month and perhaps day. By default the file's dates or years,
        else 0..n-1.
    dayfirst : bool, optional
        Whether 01/02/2003 is in February, where the dates don't show it.
    """
    chosen = time_columns(table.columns) if x is None else table.find(x, "--x")
    notes = list(table.notes)
    lines = table.columns[0].lines
    filled = [any(cells) for cells in zip(*(c.cells for c in table.columns), strict=True)]
    if chosen:
        rows = [row for row in range(len(lines)) if filled[row]]
        index = read_labels([c.take(rows) for c in chosen], table.notation, dayfirst, notes)
        if x is None and index.has_duplicates:
            row = rows[int(np.argmax(index.duplicated()))]
            notes.append(
                f"line {lines[row]} repeats an earlier {index.name}; is another --x meant?"
            )
    else:
        # Position is the only clock, so an empty row must keep its place.
        rows, index = list(range(len(lines))), pd.RangeIndex(len(lines), name="row")
        if not all(filled):
            notes.append(f"empty rows were read as gaps, from line {lines[filled.index(False)]}")
    spare = [c for c in table.columns if c not in chosen and not _is_label(c, table)]
    return Labelled(table, index, tuple(notes), rows, spare)


def _is_label(column: Column, table: Table) -> bool:
    """Whether a column gives times, or the row numbers that R and pandas write."""
    if role(column) or column.holds_dates:
        return True
    if column.named or column is not table.columns[0] or len(table.columns) == 1:
        return False
    cells = [cell for cell in column.cells if cell]
    return any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))
