"""One column of cells, with the lines they came from."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from jaxcp.files.cells import is_gap, is_number, name_key
from jaxcp.files.dates import split_date

_TIME_NAMES = {
    "date": "date dates datetime timestamp datum fecha yearmonth yyyymm yyyymmdd",
    "year": "year years yr yyyy wateryear jahr année annee año ano anno jaar år rok год",
    "month": "month mon mo mm mn monat mois mes mês mese maand месяц",
    "quarter": "quarter qtr",
    "day": "day dd dy tag jour día dia giorno dag день",
    "time": "time decimaldate decimalyear decyear zeit",
}
_ROLES = {name: role for role, names in _TIME_NAMES.items() for name in names.split()}
_WITH_UNIT = re.compile(r"-?\d[\d.,]* [a-zµ°%][\w/]{0,4}")
_CELLS_TO_JUDGE_BY = 50


def time_role(name: str) -> str | None:
    """The part of a date that a column name stands for, if any."""
    return _ROLES.get(name_key(name))


@dataclass(frozen=True, eq=False)
class Column:
    """Cells as text. `named` is False where the file gives the column no name."""

    name: str
    cells: Sequence[str]
    lines: Sequence[int]
    named: bool = True

    @cached_property
    def is_empty(self) -> bool:
        """Whether every cell is a gap."""
        return all(map(is_gap, self.cells))

    @cached_property
    def holds_numbers(self) -> bool:
        """Whether the column is meant as numbers, though some cells may not be."""
        return self.mostly(lambda cell: is_number(cell) or _WITH_UNIT.fullmatch(cell))

    @cached_property
    def holds_dates(self) -> bool:
        """Whether the column is meant as written dates, though some cells may not be."""
        return self.mostly(split_date)

    def mostly(self, test: Callable[[str], object]) -> bool:
        """Whether at least half of the distinct cells, gaps aside, pass `test`."""
        distinct = list(dict.fromkeys(self.cells))[:_CELLS_TO_JUDGE_BY]
        passed = [bool(test(cell)) for cell in distinct if not is_gap(cell)]
        return any(passed) and 2 * sum(passed) >= len(passed)

    def take(self, rows: Sequence[int]) -> "Column":
        """The column with only these rows."""
        cells, lines = [self.cells[i] for i in rows], [self.lines[i] for i in rows]
        return replace(self, cells=cells, lines=lines)

    def error(self, row: int, problem: str) -> ValueError:
        """An error about one cell."""
        cell = self.cells[row][:60]
        return ValueError(f"line {self.lines[row]}: {cell!r} in column {self.name!r} {problem}")
