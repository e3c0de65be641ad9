"""One column of cells, with the lines they came from."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.files.cells import is_gap, is_number, name_key
from jaxcp.files.dates import match_date

_TIME_NAMES = {
    "date": "date dates datetime timestamp datum fecha yearmonth yyyymm yyyymmdd",
    "year": "year years yr yyyy wateryear jahr année annee año ano anno jaar år rok год",
    "month": "month mnth mon mo mm mn monat mois mes mês mese maand месяц",
    "quarter": "quarter qtr",
    "day": "day dd dy tag jour día dia giorno dag день",
    "time": "time decimaldate decimalyear decyear zeit",
}
_ROLES = {name: role for role, names in _TIME_NAMES.items() for name in names.split()}
# Names of what tells one series from another.
IDENTIFIER = re.compile(
    r"(site|station|stn|gauge|gage|well|location|species|region|country|param(eter)?|analyte"
    r"|characteristic|element|variable|unit)s?(id|identifier|no|number|name|code|cd)?$"
)
_MEANT_AS_NUMBER = re.compile(r"-?\d[\d.,]* [a-zµ°%][\w/]{0,4}|=\w.*")  # with a unit; a formula
_CELLS_TO_JUDGE_BY, _ROWS_TO_JUDGE_BY = 50, 2000


def time_role(name: str) -> str | None:
    """The part of a date that a column name stands for, if any."""
    return _ROLES.get(name_key(name))


@dataclass(frozen=True, eq=False)
class Column:
    """Cells as text, or as numbers if pandas has read them all. Not every one is `named`.

    Text that often repeats may come as a Categorical.
    """

    name: str
    cells: Any
    lines: np.ndarray
    named: bool = True

    @property
    def parsed(self) -> bool:
        """Whether the cells are no longer text."""
        return self.cells.dtype.kind != "O"

    @cached_property
    def distinct(self) -> tuple[np.ndarray, list[str]]:
        """Each row's place among the distinct cells, and those as text."""
        if isinstance(self.cells, pd.Categorical):
            places, codes = pd.factorize(self.cells.codes)
            return places, list(map(_as_text, self.cells.categories[codes]))
        places, cells = pd.factorize(self.cells, use_na_sentinel=False)
        return places, list(map(_as_text, cells))

    def each(self, function: Callable[[str], Any], dtype: Any = bool) -> np.ndarray:
        """The function of each cell, which is called once for each distinct one."""
        places, cells = self.distinct
        return np.array([function(cell) for cell in cells], dtype)[places]

    @cached_property
    def examples(self) -> list[str]:
        """Some distinct cells, none of them a gap."""
        few = self.cells[:: len(self.cells) // _ROWS_TO_JUDGE_BY + 1]
        found = [cell for cell in map(_as_text, pd.unique(few)[:200]) if not is_gap(cell)]
        return (found or [c for c in self.distinct[1] if not is_gap(c)])[:_CELLS_TO_JUDGE_BY]

    @cached_property
    def holds_numbers(self) -> bool:
        """Whether the column is meant as numbers, though some cells may not be."""
        if self.parsed:
            return not self.blanks.all()
        return self.mostly(lambda cell: is_number(cell) or _MEANT_AS_NUMBER.fullmatch(cell))

    @cached_property
    def holds_dates(self) -> bool:
        """Whether the column is meant as written dates, though some cells may not be."""
        return not self.parsed and self.mostly(match_date)

    @property
    def is_identifier(self) -> bool:
        """Whether its name is like "site" or "parameter_cd"."""
        return bool(IDENTIFIER.search(name_key(self.name)))

    @property
    def blanks(self) -> np.ndarray:
        """Whether each cell is empty."""
        return np.isnan(self.cells) if self.parsed else np.asarray(self.cells == "")

    def mostly(self, test: Callable[[str], object]) -> bool:
        """Whether at least half of the distinct cells, gaps aside, pass `test`."""
        passed = [bool(test(cell)) for cell in self.examples]
        return any(passed) and 2 * sum(passed) >= len(passed)

    def take(self, rows: np.ndarray) -> "Column":
        """The column with only these rows."""
        return replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def text(self, row: Any) -> str:
        """One cell."""
        return _as_text(self.cells[row])[:60]

    def refuse(self, rows: np.ndarray, problem: str) -> None:
        """Raise an error about the first cell at which `rows` is true, if there is one."""
        if rows.any():
            cell, line = self.text(rows.argmax()), self.lines[rows.argmax()]
            problem = problem.replace("CELL", cell)
            raise ValueError(f"line {line}: {cell!r} in column {self.name!r} {problem}")


def _as_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip() if cell[-1:].isspace() else cell  # which keeps a `Stored` as it is
    return "" if pd.isna(cell) else f"{cell:.15g}"
