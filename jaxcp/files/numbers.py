"""A column's cells to numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxcp.files.cells import is_gap, to_number
from jaxcp.files.codes import find_code
from jaxcp.files.column import Column


@dataclass(frozen=True)
class Notation:
    """How a file writes numbers and gaps.

    Attributes
    ----------
    na : frozenset
        The caller's codes for a gap, in lower case.
    trusted : bool
        Whether the caller says that no other number is a code.
    decimal : str or None
        The caller's decimal mark.
    columns, separator
        Evidence for a column that does not show its decimal mark itself.
    """

    na: frozenset[str]
    trusted: bool
    decimal: str | None
    columns: Sequence[Column]
    separator: str | None

    def is_code(self, cell: str) -> bool:
        """Whether the caller named this cell, as text or as a number, as a gap."""
        return cell.casefold() in self.na or to_number(cell, ".") in self._na_numbers

    def numbers(self, column: Column, infinite: bool = False) -> np.ndarray:
        """The column as floats, with NaN at gaps. Anything doubtful is an error."""
        cells = [
            c for c in dict.fromkeys(column.cells) if not (is_gap(c) or c.casefold() in self.na)
        ]
        mark = self.decimal or self._decimal_mark(column, cells)
        known = {cell: to_number(cell, mark) for cell in cells}
        for cell, value in known.items():
            if value is None:
                raise column.error(column.cells.index(cell), _not_a_number(cell, mark))
            if np.isinf(value) and not infinite and value not in self._na_numbers:
                problem = f"is infinite; correct it, or pass --na={cell} to make it a gap"
                raise column.error(column.cells.index(cell), problem)
        values = np.array([known.get(cell, np.nan) for cell in column.cells], dtype=float)
        values[np.isin(values, list(self._na_numbers))] = np.nan
        if not self.trusted and (code := find_code(values)) is not None:
            raise code_error(column, np.flatnonzero(values == code).tolist())
        return values

    @cached_property
    def _na_numbers(self) -> set[float]:
        values = set()
        for code in self.na:
            readings = [to_number(code, mark) for mark in (self.decimal or ".", ".", ",")]
            values.update([value for value in readings if value is not None][:1])
        return values

    @cached_property
    def _marks_in_file(self) -> set[str]:
        return {mark for c in self.columns if c.holds_numbers for mark in _marks_shown(c.cells)}

    def _decimal_mark(self, column: Column, cells: list[str]) -> str:
        if shown := _marks_shown(cells):
            return max(".,", key=shown.count)
        doubtful = [cell for cell in cells if to_number(cell, ".") != to_number(cell, ",")]
        if not doubtful:
            return "."
        commas = any("," in cell for cell in doubtful)
        if self._marks_in_file == {"."} and not (commas and self.separator == ";"):
            return "."
        if self._marks_in_file == {","} and commas:
            return ","
        if not commas and not self._marks_in_file and self.separator != ";":
            return "."
        point, comma = (to_number(doubtful[0], mark) for mark in ".,")
        raise column.error(
            column.cells.index(doubtful[0]),
            f"may be {point:g} or {comma:g}; pass --decimal . for the first or --decimal , "
            "for the second",
        )


def code_error(column: Column, rows: list[int]) -> ValueError:
    """The error for a missing-value code that the caller has not named."""
    times = "once" if len(rows) == 1 else f"{len(rows)} times"
    return column.error(
        rows[0],
        f"occurs {times} and looks like a missing-value code; "
        f"pass --na={column.cells[rows[0]]} if it is, or --na=none if it is data",
    )


def _marks_shown(cells: Sequence[str]) -> list[str]:
    """The decimal mark of each cell that can be read with only one."""
    marked = (cell for cell in cells if "." in cell or "," in cell)
    fits = ([mark for mark in ".," if to_number(cell, mark) is not None] for cell in marked)
    return [marks[0] for marks in fits if len(marks) == 1]


def _not_a_number(cell: str, mark: str) -> str:
    other = "," if mark == "." else "."
    if to_number(cell, other) is not None:
        return f"does not have the decimal mark {mark!r}; correct it, or pass --decimal {other}"
    return f"is not a number; correct it, or pass --na={cell[:60]!r} if it marks a gap"
