"""The body of a long text file by pandas, once the lines at its two ends have shown its layout."""

import io
import re
import warnings
from dataclasses import replace
from itertools import accumulate, filterfalse
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcp.files.cells import Row, is_gap
from jaxcp.files.column import Column
from jaxcp.files.sheet.delimited import SPACES, split_text
from jaxcp.files.sheet.layout import Layout
from jaxcp.files.table import Table

# The head has so many lines. The tail, and a wide table's head, go by characters and a few lines.
_LINES, _HEAD, _TAIL, _FEW_LINES = 400, 24_000, 3_000, 2
_SHORT, _WIDE = 100_000, 200  # the characters in a text, and in a line
_GAPS = ["", "NA", "NaN", "nan", "N/A", "#N/A", "null", "NULL"]


class Ends(NamedTuple):
    """The rows at both ends of a text, and where each of those lines starts in it."""

    rows: list[Row]
    separator: str | None
    starts: dict[int, int]
    seam: int  # the last line of the head


def ends_of(data: bytes, text: str, decimal: str | None) -> Ends | None:
    """None for a short text. `data` is `text` in UTF-8."""
    count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))) + 1
    few = _FEW_LINES * (mean := len(text) // count)
    lined = re.match(rf"\n*(.*\n){{,{_LINES}}}", text) if mean < _WIDE else None
    stop = text.find("\n", lined.end() if lined else text.find("\n", _HEAD) + few)
    start = text.rfind("\n", 0, -max(_TAIL, few)) + 1
    if len(text) < _SHORT or not 0 < stop < start - 1:
        return None
    head, tail = text[:stop].split("\n"), text[start:].split("\n")
    try:
        rows, separator = split_text("\n".join(head + tail), decimal)
    except ValueError:
        return None
    left_out = count - len(head) - len(tail)
    rows = [replace(row, line=row.line + left_out * (row.line > len(head))) for row in rows]
    starts: dict[int, int] = {}
    for lines, first, at in (head, 1, 0), (tail, count - len(tail) + 1, start):
        starts |= enumerate(accumulate((len(line) + 1 for line in lines), initial=at), first)
    return Ends(rows, separator, starts, len(head))


def read_body(data: bytes, text: str, ends: Ends, layout: Layout, sample: Table) -> list[Column]:
    """The columns of `sample` in full. Raises ValueError unless every line is a plain row.

    `data` is `text` in UTF-8.
    """
    first, last, separator = layout.body[0].line, layout.body[-1].line, ends.separator
    (width,) = {len(row.cells) for row in layout.body if row.filled}
    if last + 1 not in ends.starts or not first < ends.seam < last:
        raise ValueError("the ends are not of one table")
    (start, stop), lines = (ends.starts[first], ends.starts[last + 1]), np.arange(first, last + 1)
    # Columns with neither a name nor a value were dropped, and are usually the last.
    opening = [column.cells[0] for column in sample.columns]
    header = [] if layout.header is None else [layout.header.text]
    present = (a for a in [*header, *"#%!"] if text.find(a.strip()[:1], start, stop) >= 0)
    foreign = any(text.find(f"\n{a}", start, stop) >= 0 for a in present)
    if opening != layout.body[0].cells[: len(opening)] or foreign:
        raise ValueError("not every line is a row")
    marks = {sample.notation.decimal} if sample.notation.decimal else sample.notation.marks_in_file
    mark = "," if marks == {","} else "."
    plain = re.compile(rf"-?(0|[1-9]\d*)([{mark}]\d+)?([eE][-+]?\d+)?")
    clear = len(marks) == 1 or not (marks or separator == ";")
    kinds: dict[int, Any] = dict.fromkeys(range(width), "category")
    for j, column in enumerate(sample.columns):
        numbers = all(map(is_gap, filterfalse(plain.fullmatch, column.cells)))
        if clear and numbers and not column.is_identifier:
            del kinds[j]
        elif text.count(opening[j] or "\n", start, start + stop // (2 * width)) < 3:  # seldom again
            kinds[j] = object
    offset = len(text[:start].encode())

    def parse(kinds: dict[int, Any]) -> pd.DataFrame:
        (file := io.BytesIO(data)).seek(offset)
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                file,
                nrows=len(lines),
                sep={SPACES: r"\s+", None: "\x1f"}.get(separator, separator),
                header=None,
                dtype=kinds or None,
                na_values={j: _GAPS for j in range(width) if j not in kinds} if kinds else _GAPS,
                keep_default_na=False,
                decimal=mark,
                skipinitialspace=data.find(b" ", offset) >= 0,  # which costs a third more
                skip_blank_lines=False,
            )

    frame = parse(kinds)
    if mixed := [j for j, a in enumerate(frame.dtypes) if j not in kinds and a.kind not in "if"]:
        frame = parse(kinds | dict.fromkeys(mixed, object))
    named = zip(sample.columns, frame.items(), strict=False)
    columns = [Column(c.name, cells.values, lines, c.named) for c, (_, cells) in named]
    # pandas fills up a short row in silence.
    short = width > 1 and bool(columns[-1].blanks.any())
    if short and separator != SPACES:
        short = text.count(str(separator), start, stop) < len(lines) * (width - 1)
    beyond = (frame.iloc[:, len(columns) :] != "").any(axis=None)
    # A line break within quotes would have brought in the lines after the table.
    unparsed = (c for c in columns if not c.parsed)
    texts = (c.distinct[1] if isinstance(c.cells, pd.Categorical) else c.cells for c in unparsed)
    broken = text.find('"', start, stop) >= 0 and any("\n" in "".join(cells) for cells in texts)
    if short or beyond or broken or frame.shape != (len(lines), width):
        raise ValueError("the rows are ragged")
    return columns
