"""What a row of the table looks like, going by the longest run of like rows."""

import re
from dataclasses import dataclass
from itertools import groupby, pairwise
from statistics import multimode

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
        (values, texts), filled = self.count(row), len(row.filled)
        whole = len(row.cells) == self.width and len(self.valued) == 1
        most = filled > 1 + self.is_text(row.filled[0]) and 2 * len(row.cells) > self.width
        return values > 0 and not texts and (whole or most) and not self._names_by_number(row)

    def is_row(self, row: Row, after_blank: bool) -> bool:
        """Whether the row may be data, though with a bad cell."""
        first, (values, texts), fits = row.cells[0], self.count(row), len(row.cells) == self.width
        wordy = len(texts) > values or (texts and self.is_text(first))
        if first.endswith(":") or (after_blank and (wordy or len(row.cells) == 1 < self.width)):
            return False
        if values:
            sentence = (":" in first and texts) or (self.aligned and 0 in self.valued and not fits)
            return not self.is_text(first) or not (sentence or len(texts) > values)
        if not any(map(self.is_text, row.filled)):
            return bool(first) or set(row.filled) != {"-"}  # which says that there is no unit
        units = any(len(text) > 1 and UNIT.fullmatch(text) for text in texts)
        remark = units or (len(row.filled) == 1 and (after_blank or is_prose(first)))
        # Among spaces, a blank cell or a name of two words moves the rest.
        fits = fits or (self.aligned and ("  " in row.text.strip() or not is_prose(row.text)))
        return fits and not remark and (not texts or self.used == 1 or self.valued[0] > 0)

    def may_be_header(self, row: Row) -> bool:
        """Whether the row names most columns, that of the first value among them."""
        named = 2 * len(row.filled) > self.used or not row.cells[0]
        if self.aligned:
            return named and self.is_text(row.cells[0]) and not self.is_clean(row)
        first = "".join(row.cells[self.valued[0] :][:1])
        values = is_value(first) or any(map(match_date, row.cells[self.valued[-1] + 1 :]))
        return self._names_by_number(row) or (named and not values and bool(self.count(row)[1]))

    def _names_by_number(self, row: Row) -> bool:
        """Whether the row is a header like "site,10,20", "Land,1990,1991,1992" or ",0,1"."""
        if not row.cells[0] and row.filled == list(map(str, range(self.used - 1))):
            return True
        corner = not row.cells[0] or any(map(self.is_text, row.cells))
        if not corner or len(row.filled) + (not row.cells[0]) < max(self.used, 3):
            return False
        steps = [abs(b - a) for a, b in pairwise(filter(None, map(year_in, row.cells)))]
        yearly = steps and min(steps) > 0 and max(steps) <= (1 if len(steps) < 4 else 11)
        most = len(steps) > 1 and 2 * len(steps) >= len(self.valued)
        return bool((self.valued[0] and _ID_NAME.fullmatch(row.cells[0])) or (yearly and most))


def longest_run(rows: list[Row], first: bool = False) -> tuple[float, list[Row]]:
    """About how many values the fullest run of like rows has, and its rows; or the `first` run."""

    def kind(row: Row) -> str | None:
        valued = any(map(is_value, row.filled)) and not row.cells[0].endswith(":")
        return ("dated" if is_value(row.cells[0]) else "named") if valued else None

    found: list[tuple[float, list[Row]]] = []
    for run in (list(run) for valued, run in groupby(rows, kind) if valued):
        few = run[:: len(run) // _ROWS_TO_JUDGE_BY + 1]
        width = max(multimode(len(row.cells) for row in few))
        like = [row for row in few if len(row.cells) == width]
        values = sum(is_value(cell) for row in like for cell in row.filled[:_CELLS_TO_JUDGE_BY])
        found.append((values * len(run) / len(few), like))
        if first and len(like) >= RUN:
            return found[-1]
    return max(reversed(found), key=lambda pair: pair[0], default=(0, []))


def find_shape(content: list[Row], na: frozenset[str], aligned: bool, first: bool) -> Shape | None:
    """The shape of the longest run, or of the `first`. None if no row has a value."""
    if not (run := longest_run(content, first)[1]):
        return None
    columns = list(zip(*(row.cells for row in run), strict=True))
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
