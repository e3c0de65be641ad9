"""The body of a long text file by pandas, once the lines at its two ends have shown its layout."""

import io
import re
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcp.files.cells import Row
from jaxcp.files.column import Column
from jaxcp.files.sheet.delimited import SPACES, split_text
from jaxcp.files.sheet.layout import Layout
from jaxcp.files.table import Table

# The head and the tail each end at so many lines, or at so many characters and a few lines.
_LINES, _CHARACTERS, _FEW_LINES = (400, 60), (40_000, 6_000), 4
_LEAST_CHARACTERS = 100_000
_GAPS = ["", "NA", "NaN", "nan", "N/A", "#N/A", "null", "NULL"]


class Ends(NamedTuple):
    """The rows at both ends of a text, and where each of those lines starts in it."""

    rows: list[Row]
    separator: str | None
    head: dict[int, int]
    tail: dict[int, int]


def ends_of(data: bytes, text: str, decimal: str | None) -> Ends | None:
    """None for a short text. `data` is `text` in UTF-8."""
    count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))) + 1
    if len(text) < _LEAST_CHARACTERS or count < 4 * _FEW_LINES:
        return None
    head, tail = [0], [len(text) + 1]
    while len(head) <= _FEW_LINES or (len(head) <= _LINES[0] and head[-1] < _CHARACTERS[0]):
        head.append(text.find("\n", head[-1]) + 1 or len(text))
    while len(tail) <= _FEW_LINES or (
        len(tail) <= _LINES[1] and tail[-1] - tail[0] < _CHARACTERS[1]
    ):
        tail.insert(0, text.rfind("\n", 0, tail[0] - 1) + 1)
    if head[-1] >= tail[0]:
        return None
    try:
        rows, separator = split_text(text[: head[-1]] + text[tail[0] :], decimal)
    except ValueError:
        return None
    left_out = count + 2 - len(head) - len(tail)
    rows = [replace(row, line=row.line + left_out * (row.line >= len(head))) for row in rows]
    return Ends(
        rows, separator, dict(enumerate(head, 1)), dict(enumerate(tail, count + 2 - len(tail)))
    )


def read_body(data: bytes, text: str, ends: Ends, layout: Layout, sample: Table) -> list[Column]:
    """The columns of `sample` in full. Raises ValueError unless every line is a plain row.

    `data` is `text` in UTF-8.
    """
    first, last, separator = layout.body[0].line, layout.body[-1].line, ends.separator
    (width,) = {len(row.cells) for row in layout.body if row.filled}
    if first not in ends.head or last not in ends.tail:
        raise ValueError("the ends are not of one table")
    (start, stop), lines = (ends.head[first], ends.tail[last + 1]), np.arange(first, last + 1)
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
        if clear and not column.is_identifier and all(map(plain.fullmatch, column.examples)):
            del kinds[j]
        elif (
            text.count(opening[j] or "\n", start, start + stop // (2 * width)) < 3
        ):  # it seldom repeats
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
                dtype=kinds,
                na_values={j: _GAPS for j in range(width) if j not in kinds},
                keep_default_na=False,
                decimal=mark,
                skipinitialspace=data.find(b" ", offset) >= 0,  # which costs a third more
                skip_blank_lines=False,
            )

    frame = parse(kinds)
    if mixed := [j for j in frame if j not in kinds and frame[j].dtype.kind not in "if"]:
        frame = parse(kinds | dict.fromkeys(mixed, object))
    columns = [replace(c, cells=frame[j].values, lines=lines) for j, c in enumerate(sample.columns)]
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
