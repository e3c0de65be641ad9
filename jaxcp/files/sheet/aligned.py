"""Columns that are lined up with spaces."""

import re
from dataclasses import replace
from typing import NamedTuple

from jaxcp.files.cells import SKIP, Row, is_number, trim
from jaxcp.files.dates import CLOCK

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = rf"(?:\d\d? )?{_MONTH} (?:\d\d?, )?[12]\d{{3}}|\d+[-/.]\d+[-/.]\d+"
# A negative number that fills its column touches the one before, as in 0.9-999.9.
_TOUCHED = r"(?:-?\d*\.\d+|[12]\d{3})(?=(?:-\d*\.\d+)+(?![^ ]))"
_FLAGGED = r"[^ ]+(?: #(?![^ ]))?"  # a lone # is a flag on the word before it
_WORD = re.compile(rf'"[^"]*"|(?:{_DATE})(?: {CLOCK})?(?![^ ])|{_TOUCHED}|{_FLAGGED}', re.I)

Span = tuple[int, int]


class Word(NamedTuple):
    """A run of characters, a quoted text or a date, and where it stands in its line."""

    text: str
    start: int
    end: int


def words(line: str) -> list[Word]:
    """The words of a line."""
    matches = _WORD.finditer(line.expandtabs())
    return [Word(trim(match[0].strip('"')), *match.span()) for match in matches]


def align(header: Row | None, body: list[Row]) -> tuple[Row | None, list[Row]]:
    """Cut rows by position where counting words fails: at blank cells, or names with spaces."""
    counts = {len(row.cells) for row in body}
    if len(counts) == 1 and (header is None or len(header.cells) in counts):
        return header, body
    if header is not None:
        wide = [_cut_at_wide_gaps(row) for row in (header, *body)]
        if len({len(row.cells) for row in wide}) == 1 and len(wide[0].cells) > 1:
            return wide[0], wide[1:]
    if len(counts) == 1:
        assert header is not None
        # R names no column for its row names.
        from_r = len(header.cells) + 1 in counts and header.text.startswith('"')
        if from_r or (len(header.cells) < min(counts) and "  " not in header.text):
            return header, body
        return replace(header, cells=names_above([header.text], body)), body
    spans = _spans(body)
    cells = [_place(words(row.text), spans) for row in body]
    if any(sum(map(is_number, cell)) > 1 for row in cells for cell in row):
        odd = next(row for row in body if len(row.cells) != len(body[0].cells))
        raise ValueError(
            f"line {odd.line}: {trim(odd.text)[:60]!r} has {len(odd.cells)} values but line "
            f"{body[0].line} has {len(body[0].cells)}; write NA for a missing value, "
            f"or start a note with #{SKIP}"
        )
    body = [replace(row, cells=list(map(" ".join, c))) for row, c in zip(body, cells, strict=True)]
    if header is not None and len(header.cells) != len(spans):
        header = replace(header, cells=_names([header.text], spans))
    return header, body


def names_above(lines: list[str], body: list[Row]) -> list[str]:
    """Column names from the words that stand above each column, on one line or several."""
    if len({len(row.cells) for row in body}) > 1 or len(_spans(body)) == len(body[0].cells):
        return _names(lines, _spans(body))
    return _names(lines, [(word.start, word.end) for word in words(body[0].text)])


def _names(lines: list[str], spans: list[Span]) -> list[str]:
    placed = [_place(words(line), spans) for line in lines]
    return [" ".join(word for line in placed for word in line[j]) for j in range(len(spans))]


def _cut_at_wide_gaps(row: Row) -> Row:
    return replace(row, cells=[trim(cell) for cell in re.split(r"\s{2,}", row.text.strip())])


def _spans(body: list[Row]) -> list[Span]:
    """The stretches of a line between the gaps that run down every row."""
    spans: list[Span] = []
    for start, end in sorted({(w.start, w.end) for row in body for w in words(row.text)}):
        if spans and start <= spans[-1][1]:
            spans[-1] = spans[-1][0], max(end, spans[-1][1])
        else:
            spans.append((start, end))
    return spans


def _place(line: list[Word], spans: list[Span]) -> list[list[str]]:
    """Give each word to the span that it overlaps most, or else lies nearest."""
    cells: list[list[str]] = [[] for _ in spans]
    for word in line:
        overlaps = [min(word.end, end) - max(word.start, start) for start, end in spans]
        cells[overlaps.index(max(overlaps))].append(word.text)
    return cells
