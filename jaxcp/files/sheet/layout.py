"""Which rows are the header, the data, and the text around them."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import groupby

from jaxcp.files.cells import Row, is_gap, is_value, to_number, trim
from jaxcp.files.codes import looks_like_code
from jaxcp.files.column import time_role

_RULE = re.compile(r"[\s|:+]*[-=_]{3}[-=_\s|:+]*")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[^\s_]*[/%°^²³][^\s_]*|[cmkµ]?[mgl]|pp[mbt]|deg ?[cf]?|[cfk]|h?pa|cfs|in|ft"
    r"|yrs?|y{4}\S*|units?|count|\d+[sdn]|-+",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|avg|median|min|max|sd):?", re.IGNORECASE)
_ID_NAME = re.compile(r"(site|station|sample|plot|name|id|species|region|country)s?", re.IGNORECASE)
_ROWS_TO_JUDGE_BY = 200
_MOST_NOTES, _LONGEST_FOOTER = 5, 50
_RUN = 3  # this many clean rows on end mark the data


@dataclass(frozen=True)
class Layout:
    """A file's header, its data rows with any empty ones among them, and the comments above.

    `prose` has every line that is not data, and `codes` any gap code that stands on a line alone.
    """

    header: Row | None
    body: list[Row]
    comments: list[Row]
    prose: list[str]
    codes: set[float]


@dataclass(frozen=True)
class _Shape:
    """What a data row looks like: its width, and the positions that hold numbers or dates."""

    width: int
    valued: list[int]
    na: frozenset[str]
    aligned: bool

    def is_text(self, cell: str) -> bool:
        return not (is_gap(cell) or cell.casefold() in self.na or is_value(cell))

    def has_values(self, row: Row) -> bool:
        return any(is_value(cell) for cell in self._at_values(row))

    def is_clean(self, row: Row) -> bool:
        """Whether the row is surely data, and not a detail such as "Latitude, 51.7"."""
        detail = self.width > 2 and len(row.filled) <= 2 and self.is_text(row.filled[0])
        if detail or _names_ids(row) or not self.has_values(row):
            return False
        return not any(map(self.is_text, self._at_values(row)))

    def may_be_header(self, row: Row) -> bool:
        if self.valued[0] > 0 and _names_ids(row) and len(row.filled) == self.width:
            return True
        first = row.cells[self.valued[0]] if self.valued[0] < len(row.cells) else ""
        named = 2 * len(row.filled) > self.width or not row.cells[0]
        if self.aligned:
            return named and self.is_text(row.cells[0]) and not self.is_clean(row)
        return named and not is_value(first) and any(map(self.is_text, self._at_values(row)))

    def _at_values(self, row: Row) -> list[str]:
        return [row.cells[j] for j in self.valued if j < len(row.cells)]


def find_layout(rows: list[Row], na: frozenset[str], aligned: bool, notes: list[str]) -> Layout:
    """Tell the parts of a file apart. Lines left out are named in `notes`, plain comments aside."""
    rows = [Row(row.line, "", []) if _RULE.fullmatch(row.text) else row for row in rows]
    content = [row for row in rows if row.filled and not row.is_comment]
    if not content:
        raise ValueError("the file has no data rows")
    shape = _shape(content, na, aligned)
    header = _header(content, shape) if shape.valued else _header_of_text(content)
    data = [row for row in content if header is None or row.line > header.line]
    if header is None:
        while len(data) > 1 and (_is_title(data[0], shape) or _is_span(*data[:2])):
            data.pop(0)
    while header is not None and data and shape.valued and _is_units(data[0], shape):
        data.pop(0)
    data, codes = _up_to_a_code(data, shape)
    while len(data) > 1 and _is_footer(data[-1], shape):
        data.pop()
    data = [row for row in data if header is None or row.cells != header.cells]
    if not data:
        raise ValueError("the file has no data rows")

    kept = {row.line for row in data}
    top = data[0].line if header is None else header.line + 1
    if 0 not in shape.valued:  # #12 can name a site
        numbered = (row for row in rows if row.is_comment and re.match(r'"?#\w', row.text))
        kept |= {row.line for row in numbered if row.line >= top and shape.is_clean(row)}
    disabled = [a for a in rows if a.is_comment and a.line >= top and re.match(r"\W*\d", a.text)]
    ordered = sorted(content + disabled, key=lambda row: row.line)
    runs = groupby(ordered, lambda row: row.line in kept or row is header)
    notes += _skipped([list(run) for is_read, run in runs if not is_read])
    end, prose = max(kept), [row.text for row in rows if row.line not in kept and row is not header]
    body = [r for r in rows if r.line in kept or (not r.filled and top <= r.line < end)]
    return Layout(header, body, [a for a in rows if a.is_comment and a.line < top], prose, codes)


def _skipped(runs: list[list[Row]]) -> list[str]:
    """A note for each of the first few runs of lines."""
    notes = []
    for first, *rest in runs[:_MOST_NOTES]:
        which = f"lines {first.line} to {rest[-1].line} are" if rest else f"line {first.line} is"
        skipped = "were skipped, starting with" if rest else "was skipped:"
        notes.append(f"{which} not data and {skipped} {trim(first.text)[:60]!r}")
    more = sum(map(len, runs[_MOST_NOTES:]))
    return notes + [f"{more} more lines are not data and were skipped"] * bool(more)


def _shape(content: list[Row], na: frozenset[str], aligned: bool) -> _Shape:
    sample = content[:: len(content) // _ROWS_TO_JUDGE_BY + 1]
    numeric = [row for row in sample if any(map(is_value, row.cells))]
    widths = Counter(len(row.cells) for row in reversed(numeric or sample))
    shape = _Shape(widths.most_common(1)[0][0], [], na, aligned)
    for j in range(shape.width):
        cells = [row.cells[j] for row in numeric if j < len(row.cells)]
        if sum(map(is_value, cells)) > sum(map(shape.is_text, cells)):
            shape.valued.append(j)
    return shape


def _header(content: list[Row], shape: _Shape) -> Row | None:
    first = content[0].cells
    if len(first) > 1 and first == ["", *map(str, range(len(first) - 1))]:
        return content[0]  # pandas' names for a frame that has none
    runs = (content[i : i + _RUN] for i in range(len(content)))
    start = next((i for i, run in enumerate(runs) if all(map(shape.is_clean, run))), len(content))
    ranked, block = [], 0
    for i, row in enumerate(content[:start]):
        block += i > 0 and row.line > content[i - 1].line + 1
        if shape.may_be_header(row):
            names = {a for a in row.cells if shape.is_text(a) and not _UNIT.fullmatch(a)}
            # Between equals the upper row wins, so that a bad first data row is an error later.
            rank = (
                not shape.aligned or len(row.cells) == shape.width,
                any(map(time_role, names)),
                min(len(names), shape.width),
                block,
                not _is_prose(row.cells[0]),
                -i,
            )
            ranked.append((rank, row))
        elif shape.has_values(row) and is_value(row.cells[0]) and ranked:
            break
    return max(ranked, key=lambda pair: pair[0])[1] if ranked else None


def _header_of_text(content: list[Row]) -> Row | None:
    """Without numbers to go by, a header is a first row whose cells never recur."""
    width = len(content[-1].cells)
    below = [row for row in content if len(row.cells) == width]
    if len(below) > 1 and below[1].line > below[0].line + 1 and _is_prose(below[0].text):
        below.pop(0)
    recurs = any(row.cells[-1].casefold() == below[0].cells[-1].casefold() for row in below[1:])
    return None if recurs else below[0]


def _is_title(row: Row, shape: _Shape) -> bool:
    narrow = len(row.filled) < shape.width or (shape.aligned and len(row.cells) != shape.width)
    return narrow and shape.is_text(row.cells[0]) and not shape.has_values(row)


def _is_span(row: Row, below: Row) -> bool:
    """Whether the row gives the first and last year of the table below it."""
    years = len(row.filled) == 2 and all(re.fullmatch(r"[12]\d{3}", cell) for cell in row.filled)
    return years and len(below.filled) > 3 and row.cells[0] == below.cells[0]


def _up_to_a_code(data: list[Row], shape: _Shape) -> tuple[list[Row], set[float]]:
    """The rows above a lone gap code that ends a wide table, and that code."""
    for end in range(len(data) - 1, max(len(data) - _LONGEST_FOOTER, 0), -1):
        row = data[end]
        if shape.width < 4 or (len(row.cells) == shape.width and shape.is_clean(row)):
            break
        code = to_number(row.cells[0], ".") if len(row.filled) == 1 else None
        if code is not None and (code < 0 or looks_like_code(code)):
            return data[:end], {code}
    return data, set()


def _is_units(row: Row, shape: _Shape) -> bool:
    if len(row.cells) > 1 and not row.cells[0] and set(row.filled) == {"-"}:
        return True
    units = [cell for cell in row.filled if _UNIT.fullmatch(cell)]
    values = [cell for cell in row.filled if is_value(cell) and not cell[-1].isalpha()]
    telling = any(len(cell) > 1 and not is_gap(cell) for cell in units)  # M also means missing
    # Even a row of gaps has its label, so one with text in every place of a value is no data.
    wordy = len(shape.valued) > 1 and not shape.has_values(row)
    return telling and (wordy or (not values and 2 * len(units) >= len(row.filled)))


def _names_ids(row: Row) -> bool:
    """Whether the row starts like "site,2001,2002", a header whose other names are numbers."""
    return len(row.filled) > 2 and bool(_ID_NAME.fullmatch(row.cells[0]))


def _is_prose(text: str) -> bool:
    return ":" in text or len(text.split()) > 2


def _is_footer(row: Row, shape: _Shape) -> bool:
    if not shape.is_text(row.cells[0]):
        return False
    if not shape.valued:
        return ":" in row.cells[0]
    if shape.width > 1 and _SUMMARY.fullmatch(row.cells[0]):
        return True
    sentence = shape.aligned and len(row.cells) != shape.width
    if shape.width > 1 and 0 in shape.valued:
        return not shape.has_values(row) or (sentence and not re.search(r"\d", row.cells[0]))
    return (len(row.filled) == 1 or sentence) and _is_prose(row.text) and not shape.has_values(row)
