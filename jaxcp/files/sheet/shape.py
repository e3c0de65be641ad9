"""What a row of the table looks like, going by the longest run of like rows."""

import re
from dataclasses import dataclass
from itertools import groupby, pairwise

from jaxcp.files.cells import Row, is_gap, is_value
from jaxcp.files.dates import match_date, year_in

UNIT = re.compile(
    r"[(\[].*[)\]]|[^\s_]*[/%°^²³][^\s_]*|[cmkµ]?[mgl]|pp[mbt]|deg ?[cf]?|[cfk]|h?pa|cfs|in|ft"
    r"|yrs?|y{4}\S*|units?|count|\d+[sdn]|-+",
    re.IGNORECASE,
)
_ID_NAME = re.compile(r"(site|station|sample|plot|name|id|species|region|country)s?", re.IGNORECASE)
_ROWS_TO_JUDGE_BY, _CELLS_TO_JUDGE_BY = 200, 24
RUN = 3  # this many rows on end are no accident


@dataclass(frozen=True)
class Shape:
    """A row has `width` cells, of which it may fill `used`, and numbers or dates at `valued`."""

    width: int
    used: int
    valued: list[int]
    na: frozenset[str]
    aligned: bool

    def is_text(self, cell: str) -> bool:
        """Whether the cell is neither a value nor a gap."""
        return not (is_datum(cell) or is_gap(cell) or cell.casefold() in self.na)

    def count(self, row: Row) -> tuple[int, list[str]]:
        """How many values the row has where values belong, and the texts that it has there."""
        cells = [row.cells[j] for j in self.valued if j < len(row.cells)]
        return sum(map(is_datum, cells)), list(filter(self.is_text, cells))

    def is_clean(self, row: Row) -> bool:
        """Whether the row is surely data, and not a detail such as "Latitude, 51.7"."""
        (values, texts), least = self.count(row), min(self.used, 2 + self.is_text(row.filled[0]))
        full = len(row.filled) >= least and 2 * len(row.cells) > self.width
        return values > 0 and not texts and full and not self._names_by_number(row)

    def is_row(self, row: Row, after_blank: bool) -> bool:
        """Whether the row may be data, though with a bad cell."""
        first, (values, texts), fits = row.cells[0], self.count(row), len(row.cells) == self.width
        if values:
            sentence = (":" in first and texts) or (self.aligned and 0 in self.valued and not fits)
            return not self.is_text(first) or not (sentence or len(texts) > values)
        if not any(map(self.is_text, row.filled)):
            return bool(first) or set(row.filled) != {"-"}  # which says that there is no unit
        units = any(len(text) > 1 and UNIT.fullmatch(text) for text in texts)
        remark = after_blank or units or (len(row.filled) == 1 and is_prose(first))
        fits = fits or (self.aligned and not is_prose(row.text))  # a blank cell moves the rest
        return fits and not remark and (self.used == 1 or self.valued[0] > 0)

    def may_be_header(self, row: Row) -> bool:
        """Whether the row names most columns, that of the first value among them."""
        named = 2 * len(row.filled) > self.used or not row.cells[0]
        if self.aligned:
            return named and self.is_text(row.cells[0]) and not self.is_clean(row)
        first = "".join(row.cells[self.valued[0] :][:1])
        values = is_value(first) or any(map(match_date, row.cells[self.used :]))
        return self._names_by_number(row) or (named and not values and bool(self.count(row)[1]))

    def _names_by_number(self, row: Row) -> bool:
        """Whether the row is a header like "site,10,20" or "Land,1990,1991,1992"."""
        if not self.valued[0] or len(row.filled) < max(self.used, 3):
            return False
        steps = [abs(b - a) for a, b in pairwise(filter(None, map(year_in, row.cells)))]
        yearly = steps and min(steps) > 0 and max(steps) <= (1 if len(steps) < 4 else 11)
        most = len(steps) > 1 and 2 * len(steps) >= len(self.valued)
        return bool(_ID_NAME.fullmatch(row.cells[0]) or (yearly and most))


def find_shape(content: list[Row], na: frozenset[str], aligned: bool, first: bool) -> Shape | None:
    """The shape of the run with most values, or of the `first`. None if no row has a value."""

    def kind(row: Row) -> tuple[int, bool] | None:
        return (len(row.cells), is_value(row.cells[0])) if any(map(is_value, row.filled)) else None

    def values(run: list[Row]) -> int:
        return len(run) * sum(map(is_value, run[len(run) // 2].filled[:_CELLS_TO_JUDGE_BY]))

    if not (runs := [list(run) for valued, run in groupby(content, kind) if valued]):
        return None
    run = next((run for run in runs if first and len(run) >= RUN), None) or max(runs, key=values)
    columns = list(zip(*(r.cells for r in run[:: len(run) // _ROWS_TO_JUDGE_BY + 1]), strict=True))
    filled = [j for j, cells in enumerate(columns) if any(cells)]
    shape = Shape(len(columns), filled[-1] + 1, [], na, aligned)
    for j in sorted({*filled[:_CELLS_TO_JUDGE_BY], *filled[:: len(filled) // 8 + 1]}):
        if sum(map(is_value, columns[j])) > sum(map(shape.is_text, columns[j])):
            shape.valued.append(j)
    return shape if shape.valued else None


def is_prose(text: str) -> bool:
    """Whether the text is more like a remark than a name."""
    return ":" in text or len(text.split()) > 2


def is_datum(cell: str) -> bool:
    """Whether the cell is a number or a date, and not the format of a USGS column, such as 10d."""
    return is_value(cell) and not (cell[-1] in "sdn" and cell[:-1].isdecimal())
