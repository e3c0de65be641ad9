"""Text to rows, by the separator that it uses."""

import csv
import re
from itertools import takewhile

from jaxcp.files.cells import SKIP, Row, is_number, is_value, to_number, trim
from jaxcp.files.dates import YEARS
from jaxcp.files.sheet.aligned import words
from jaxcp.files.sheet.shape import longest_run

SPACES, LINE_END = " ", r"\r*\n|\r"
_LINES_TO_JUDGE_BY, _ENOUGH_OF_A_LINE = 200, 1000


def split_text(text: str, decimal: str | None) -> tuple[list[Row], str | None]:
    """Every line as a row, and the separator, which is None for a single column."""
    lines = re.split(LINE_END, text)
    lines = _with_plain_comments(["" if line.startswith("```") else line for line in lines])
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        return _rows(["", *lines[1:]], declared[1]), declared[1]
    content = [line for line in lines if line.strip() and not Row(0, line, []).is_comment]
    separator = _separator(content, decimal)
    return _rows(lines, separator), separator


def _with_plain_comments(lines: list[str]) -> list[str]:
    """The lines with # for any other prefix, such as % or HDR, that opens the first few."""
    filled = [line for line in lines if line.strip()]
    opening = re.match(r"\s*([%!;*>@$'/:~^&\\]+?|--|[A-Z]{1,7}(?!\S))", "".join(filled[:1]))
    if not opening:
        return lines
    mark = opening[1]
    prefix = re.compile(rf"\s*{re.escape(mark)}" + (r"(?!\S)" if mark.isalpha() else "+"))
    run = list(takewhile(prefix.match, filled))
    below = filled[len(run) :][:_LINES_TO_JUDGE_BY]
    # A site's name starts its rows too, and a separator any row whose first cell is empty.
    rows = _share_of_values([re.split(r"[\s,;|]+", line)[1:] for line in run]) >= 0.5
    inside = mark == ";" and 2 * sum(mark in line for line in below) > len(below)
    if len(run) < 1 + mark.isalpha() or not below or inside or (rows and mark.isalpha()):
        return lines
    return ["#".ljust(m.end()) + a[m.end() :] if (m := prefix.match(a)) else a for a in lines]


def cut(line: str, separator: str | None) -> list[str]:
    """The cells of one line."""
    if separator == SPACES:
        return [word.text for word in words(line)]
    if separator is None:
        return [trim(line).strip('"')]
    if '"' not in line:
        return [trim(cell) for cell in line.split(separator)]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [trim(cell) for cell in cells]


def _rows(lines: list[str], separator: str | None) -> list[Row]:
    rows, at = [], 0
    while at < len(lines):
        row, length = Row(at + 1, lines[at], cut(lines[at], separator)), 1
        if separator not in (None, SPACES) and not row.is_comment:
            closed = re.sub(r'"[^"]*"', "q", row.text)
            if re.search(rf'(^|{re.escape(separator or "")}) *"', closed):
                row, length = _row_with_line_breaks(lines, at, str(separator))
        rows.append(row)
        at += length
    return rows


def _row_with_line_breaks(lines: list[str], at: int, separator: str) -> tuple[Row, int]:
    rest = (lines[i] + "\n" for i in range(at, len(lines)))
    reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        cells = []
    # Two unmatched quotes would swallow the whole rows between them.
    ends = lines[at], lines[at + reader.line_num - 1]
    if not cells or min(line.count(separator) for line in ends) >= max(len(cells) - 1, 1):
        start = lines[at][:60]
        raise ValueError(f"line {at + 1}: a quote in {start!r} is not closed; close it{SKIP}")
    return Row(at + 1, lines[at], [trim(cell) for cell in cells]), reader.line_num


def _separator(lines: list[str], decimal: str | None) -> str | None:
    """Judged on the longest run of like rows, as prose has a punctuation of its own."""
    few = lines[:: len(lines) // _LINES_TO_JUDGE_BY + 1]
    marks = ("\t", ";", "|", ",", SPACES)
    cuts = {a: [Row(i, b, cut(b[:_ENOUGH_OF_A_LINE], a)) for i, b in enumerate(few)] for a in marks}
    run = max(map(longest_run, cuts.values()), key=lambda pair: pair[0])[1]
    chosen = [row.line for row in run] if 20 * len(run) > len(few) else range(len(few))
    splits = {mark: [cuts[mark][i].cells for i in chosen] for mark in marks}
    usual = [a for a, rows in splits.items() if 2 * sum(len(row) > 1 for row in rows) > len(rows)]
    share = {mark: _share_of_values(splits[mark]) for mark in usual}
    if "\t" in share and _pads_with_tabs(few[max(chosen[0] - 1, 0) :][:20]):
        return SPACES
    for mark in "\t;|":
        if share.get(mark):
            return mark
    if not share.get(SPACES) and (decimal == "," or "," in share) and _one_column(lines, decimal):
        return None
    best = max(share, key=share.__getitem__, default=None)
    if best == SPACES and not share[SPACES]:
        return None  # states whose names have several words
    if best is None and lines and len(cut(lines[0], ",")) > 1 and not is_value(trim(lines[0])):
        return "," if not any(is_value(trim(line)) for line in lines) else None
    return best


def _share_of_values(rows: list[list[str]]) -> float:
    cells = [cell for row in rows for cell in row if cell]
    values = sum(is_value(cell) and not (" " in cell and is_number(cell)) for cell in cells)
    return values / max(len(cells), 1)


def _pads_with_tabs(lines: list[str]) -> bool:
    """Whether tabs only line the columns up: some are doubled, or spaces separate cells too."""
    rows = [cut(line, "\t") for line in lines]
    filled = {sum(map(bool, cells)) for cells in rows}
    if len(filled) == 1 and len({len(cut(line.rstrip(), "\t")) for line in lines}) > 1:
        return True
    pairs = (cell for cells in rows for cell in cells if re.fullmatch(r"[-\d.]+( [-\d.]+)+", cell))
    return any(not is_value(cell) for cell in pairs)


def _one_column(lines: list[str], decimal: str | None) -> bool:
    """Whether lines such as 12,5 are one number each, and not two."""
    lines = [line.strip() for line in lines]
    numbers = [line for line in lines if is_number(line)]
    digits = {line: re.sub(r"[^\d.,]", "", line).strip(".") for line in numbers if "," in line}
    commas = [a for a in numbers if any(to_number(digits.get(a, ""), m) is not None for m in ".,")]
    if not commas:
        return False
    above = lines[: lines.index(numbers[0])]
    rows = [line for line in lines if re.match(r"[-\d]", line) and not is_number(line)]
    if any(len(cut(line, ",")) > 1 for line in above[-1:] + rows):
        return False
    if decimal == ",":
        return True
    if _counts_up([line.split(",")[0] for line in numbers]):
        return False
    if len(commas) < len(numbers):
        return True
    if decimal == ".":
        return bool(above) and all(to_number(line, ".") is not None for line in numbers)
    remedy = "pass --decimal , if the comma is a decimal mark, else --decimal ."
    raise ValueError(f"lines such as {commas[0]!r} may hold one number or two; {remedy}")


def _counts_up(cells: list[str]) -> bool:
    """Whether the cells are rising years, or row numbers."""
    if len(cells) < 3 or not all(map(str.isdecimal, cells)):
        return False
    values = [int(cell) for cell in cells]
    years = values == sorted(set(values)) and values[0] >= YEARS[0] and values[-1] <= YEARS[1]
    return years or (len(values) > 5 and values == list(range(values[0], values[-1] + 1)))
