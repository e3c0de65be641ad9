"""From a file's layout to named columns."""

import re
from itertools import pairwise

import numpy as np

from jaxcp.files.cells import SKIP, Row, is_value, trim
from jaxcp.files.column import Column
from jaxcp.files.dates import YEARS
from jaxcp.files.sheet.aligned import align, names_above
from jaxcp.files.sheet.delimited import SPACES, cut
from jaxcp.files.sheet.layout import Layout

_MOST_HEADER_LINES = 3


def make_columns(layout: Layout, separator: str | None, notes: list[str]) -> list[Column]:
    """The columns of the table, each with a name of its own."""
    header, data = layout.header, [row for row in layout.body if row.filled]
    if separator == SPACES:
        header, data = align(header, data)
    names = _names_in_comments(layout.comments, data, separator) if header is None else header.cells
    if names and all(len(row.cells) == len(names) + 1 and row.cells[-1] for row in data):
        firsts = [row.cells[0] for row in data]
        if data[0].text.startswith('"') or firsts == [str(i + 1) for i in range(len(data))]:
            names = ["", *names]  # R names no column for its row names
    width = len(names) or len(data[0].cells)
    if not names:  # some rows may end in a flag
        width = max(len(row.cells) for row in data if not any(map(is_value, row.cells[width:])))
    _check_widths(data, width, notes)
    rows = sorted(data + _empty_rows(layout.body, width, notes), key=lambda row: row.line)
    lines = np.array([row.line for row in rows])
    grid = zip(*((row.cells + [""] * width)[:width] for row in rows), strict=True)
    named = zip(names or [""] * width, grid, strict=True)
    pairs = [(name, cells) for name, cells in named if name or any(cells)]
    # The years of a second table would start again.
    first = next((i + 1 for i in np.flatnonzero(np.diff(lines) > 1) if i > 5), None)
    calendar = _calendar_names([cells[:first] for _, cells in pairs], [name for name, _ in pairs])
    columns, taken = [], set()
    for number, (given, cells) in enumerate(pairs, 1):
        name = given or calendar.get(number) or f"column {number}"
        name = f"{name} (column {number})" if name in taken else name
        taken.add(name)
        columns.append(Column(name, np.array(cells, object), lines, named=bool(given)))
    return columns


def _check_widths(data: list[Row], width: int, notes: list[str]) -> None:
    for row in data:
        if any(row.cells[width:]):
            raise ValueError(
                f"line {row.line}: {trim(row.text)[:60]!r} has {len(row.cells)} cells but the "
                f"table has {width}; name each column, and quote cells with a separator{SKIP}"
            )
    usual = min(width, max(len(row.cells) for row in data))
    if short := [row.line for row in data if len(row.cells) < usual]:
        notes.append(f"rows that end early, as on line {short[0]}, were filled up with gaps")


def _empty_rows(body: list[Row], width: int, notes: list[str]) -> list[Row]:
    """Rows that may be gaps: those of bare separators, and a single column's blank lines."""
    if len(body) > 4 and all(bool(a.filled) != bool(b.filled) for a, b in pairwise(body)):
        notes.append("every other line is empty, and was skipped")
        return []
    return [row for row in body if not row.filled and (width == 1 or len(row.cells) > 1)]


def _names_in_comments(comments: list[Row], data: list[Row], separator: str | None) -> list[str]:
    """Names from the last paragraph of the comments, if it fits the columns."""
    paragraph: list[str] = []
    for row in reversed(comments):
        line = re.sub(r"#", " ", row.text)
        if re.search(r"[^\W_]", line):
            paragraph.insert(0, line)
        elif paragraph:
            break
    paragraph = paragraph[-_MOST_HEADER_LINES:]
    for line in reversed(paragraph):
        for mark in (separator, SPACES):
            names = [name.rstrip(",") for name in cut(line, mark)]
            units = names[-1].startswith(("(", "["))
            prose = ":" in line or any(map(is_value, names)) or len(names[0].split()) > 3
            if len(names) == len(data[0].cells) and not units and not prose:
                return names
    spaced = [line for line in paragraph if "  " in line.strip()]
    if separator != SPACES or not spaced:
        return []
    return [re.sub(r" \(.*\)$", "", name) for name in names_above(spaced, data)]


def _calendar_names(columns: list[tuple[str, ...]], names: list[str]) -> dict[int, str]:
    """Names for leading columns that have none and run like years, months and days."""
    found: dict[int, str] = {}
    parts: list[list[float]] = []
    ranges = {"year": YEARS, "month": (1, 12), "day": (1, 31)}
    for (role, (low, high)), cells, name in zip(ranges.items(), columns[:-1], names, strict=False):
        filled = [cell for cell in cells if cell]
        if name or not all(re.fullmatch(r"\d+(\.\d+)?", cell) for cell in filled):
            break
        parts.append([float(cell) for cell in filled])
        stamps = list(zip(*parts, strict=False))
        in_order = stamps in (sorted(stamps), sorted(stamps, reverse=True))
        if not (in_order and all(low <= value <= high for value in parts[-1])):
            break
        found[len(parts)] = role
        if len(set(stamps)) == len(stamps):
            break
    return found
