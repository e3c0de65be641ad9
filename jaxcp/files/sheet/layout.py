"""Which rows are the table, its header, and the text around it.

One rule finds them: the table is the longest run of rows of like shape, and its header stands just
above. A few stray lines do not end a run. They stay in it, so that no row is lost in silence.
"""

import re
from dataclasses import dataclass
from itertools import accumulate, groupby
from typing import Any

from jaxcp.files.cells import SKIP, Row, is_value, to_number, trim, two_tables
from jaxcp.files.codes import looks_like_code, stated_codes
from jaxcp.files.column import time_role
from jaxcp.files.sheet.shape import RUN, UNIT, Shape, find_shape, is_datum, is_prose

_RULE = re.compile(r"[\s|:+]*[-=_]{3}[-=_\s|:+]*")
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|avg|median|min|max|sd):?", re.IGNORECASE)
_MOST_NOTES, _LONGEST_HEADER = 5, 5
_A_TABLE = 10  # this many rows are more than a preamble's details, however far from the table


@dataclass(frozen=True)
class Layout:
    """A file's header, its data rows with any empty ones among them, and the comments above.

    `codes` are those for a gap that the text around the table states.
    """

    header: Row | None
    body: list[Row]
    comments: list[Row]
    codes: set[float]


def find_layout(
    rows: list[Row], na: frozenset[str], aligned: bool, first: bool, notes: list[str]
) -> Layout:
    """The file's one table, or its `first`. Lines left out are named in `notes`, comments aside."""
    rows = [Row(row.line, "", []) if _RULE.fullmatch(row.text) else row for row in rows]
    content = [row for row in rows if row.filled and not row.is_comment]
    comments, stated = [row for row in rows if row.is_comment], set[float]()
    if shape := find_shape(content, na, aligned, first):
        header, data = _with_header(content, _table(content, shape, first), shape, comments)
        data, stated = _without_footer(data, shape)
    else:
        header, data = _table_of_text(content)
    if not data:
        raise ValueError("the file has no data rows")

    kept, top = {row.line for row in data}, data[0].line if header is None else header.line + 1
    if shape is None or 0 not in shape.valued:  # #12 can name a site
        numbered = (a for a in comments if a.line >= top and re.match(r'"?#\w', a.text))
        kept |= {row.line for row in numbered if shape and shape.is_clean(row)}
    disabled = [a for a in comments if a.line >= top and re.match(r"\W*\d", a.text)]
    ordered = sorted(content + disabled, key=lambda row: row.line)
    runs = groupby(ordered, lambda row: row.line in kept or row is header)
    notes += _skipped([list(run) for is_read, run in runs if not is_read])
    end, prose = max(kept), [row.text for row in rows if row.line not in kept and row is not header]
    body = [r for r in rows if r.line in kept or (not r.filled and top <= r.line < end)]
    return Layout(header, body, [a for a in comments if a.line < top], stated | stated_codes(prose))


def _table(content: list[Row], shape: Shape, first: bool) -> range:
    """The longest run. A new header ends a run, as do more stray lines than it has rows."""
    lines = {row.line for row in content}
    clean = [0, *accumulate(map(shape.is_clean, content))]
    runs, seen = list[range](), set[str]()

    def size(run: range) -> int:
        return clean[run.stop] - clean[run.start]

    def is_header(row: Row, apart: bool) -> bool:
        named = (apart and len(shape.count(row)[1]) > 1) or any(map(time_role, row.cells))
        return named and shape.may_be_header(row)

    alike = [i for i, row in enumerate(content) if shape.is_row(row, row.line - 1 not in lines)]
    for places in (list(g) for _, g in groupby(enumerate(alike), lambda pair: pair[1] - pair[0])):
        run, last = range(places[0][1], places[-1][1] + 1), runs[-1] if runs else range(0)
        between, least = content[last.stop : run.start], min(size(last), size(run))
        apart = (i > 0 or row.line - 1 not in lines for i, row in enumerate(between))
        headers = {row.text for row in between if is_header(row, next(apart))}
        if headers & seen or (least and not headers and len(between) <= max(least, 2)):
            run = range(runs.pop().start, run.stop)
        runs, seen = [*runs, run], headers or seen
    if not runs:
        raise ValueError(f"the file has no data rows{SKIP}")
    table = max(runs, key=lambda a: [min(size(a), RUN)] if first else [size(a), len(a)])
    for other in () if first else (run for run in runs if run != table):
        end, start = min(table.stop, other.stop), max(table.start, other.start)
        if size(other) >= min(max(RUN, start - end), _A_TABLE):
            raise two_tables(content[start].line, content[end - 1].line)
    return table


def _with_header(
    content: list[Row], table: range, shape: Shape, comments: list[Row]
) -> tuple[Row | None, list[Row]]:
    """The likeliest header of those just above the first clean rows, and the rows below it."""
    rows, ranked, paragraph = content[table.start : table.stop], list[tuple[Any, Row]](), 0
    solid = next((i for i in table if all(map(shape.is_clean, content[i : i + RUN]))), table.stop)
    for i in range(max(table.start - _LONGEST_HEADER, 0), min(solid, table.stop)):
        row, inside = content[i], i >= table.start
        paragraph += row.line > content[i - 1].line + 1
        fits, plain = len(row.cells) == shape.width, not is_prose(row.cells[0])
        keyed, may = row.cells[0].endswith(":"), shape.may_be_header(row)
        if inside and not may and ranked and is_value(row.cells[0]) and shape.count(row)[0]:
            break
        if not inside and (keyed or (not may and any(map(is_datum, row.cells[:3])))):
            ranked.clear()  # a detail, so all above it is preamble
        commented = any(row.line < comment.line < rows[0].line for comment in comments)
        if may and ((fits and plain) or not commented):
            names = {a for a in row.cells if shape.is_text(a) and not UNIT.fullmatch(a)}
            timed, count = any(map(time_role, names)), min(len(names), shape.used)
            # Between equals the upper row wins, so that a bad first data row is an error later.
            rank = fits or not shape.aligned, timed, not keyed, count, paragraph, plain, -i
            ranked.append((rank, row))
    if not ranked:  # NOAA gives the first and last year above a table of months
        span = len(rows) > 1 and len(rows[0].filled) == 2 and rows[0].cells[0] == rows[1].cells[0]
        return None, rows[span and shape.used > 3 :]
    header = max(ranked, key=lambda pair: pair[0])[1]
    garbled = [row for row in content[: table.start] if re.match(r"\d{3}", row.cells[0])]
    rows, heading = garbled + rows, False
    for i, row in reversed(list(enumerate(rows))):  # each page may have a title, and the header
        if heading := row.cells == header.cells or (heading and not shape.is_row(row, False)):
            del rows[i]
    return header, [row for row in rows if row.line > header.line]


def _table_of_text(content: list[Row]) -> tuple[Row | None, list[Row]]:
    """Without numbers to go by, a header is a first row whose cells never recur."""
    while len(content) > 1 and ":" in content[-1].cells[0]:
        content = content[:-1]
    if not (below := [row for row in content if len(row.cells) == len(content[-1].cells)]):
        return None, []
    if len(below) > 1 and below[1].line > below[0].line + 1 and is_prose(below[0].text):
        below.pop(0)
    recurs = any(row.cells[-1].casefold() == below[0].cells[-1].casefold() for row in below[1:])
    rows = [a for a in content if a.line >= below[0].line and (recurs or a.cells != below[0].cells)]
    return None if recurs else below[0], rows


def _without_footer(data: list[Row], shape: Shape) -> tuple[list[Row], set[float]]:
    """The rows above any totals, or above a lone gap code that ends a wide table; and that code."""
    while len(data) > 1 and shape.width > 1 and _SUMMARY.fullmatch(data[-1].cells[0]):
        data = data[:-1]
    for end in range(len(data) - 1, 0, -1):
        if shape.used < 4 or shape.is_clean(row := data[end]):
            break
        code = to_number(row.cells[0], ".") if len(row.filled) == 1 else None
        if code is not None and (code < 0 or looks_like_code(code)):
            return data[:end], {code}
    return data, set()


def _skipped(runs: list[list[Row]]) -> list[str]:
    """A note for each of the first few runs of lines."""
    notes = []
    for first, *rest in runs[:_MOST_NOTES]:
        which = f"lines {first.line} to {rest[-1].line} are" if rest else f"line {first.line} is"
        skipped = "were skipped, starting with" if rest else "was skipped:"
        notes.append(f"{which} not data and {skipped} {trim(first.text)[:60]!r}")
    more = sum(map(len, runs[_MOST_NOTES:]))
    return notes + [f"{more} more lines are not data and were skipped"] * bool(more)
