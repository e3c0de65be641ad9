"""A sheet of an xlsx workbook to rows."""

import io
import warnings
from datetime import datetime
from functools import cache
from itertools import zip_longest
from typing import Any
from zipfile import BadZipFile, ZipFile

from jaxcp.files.cells import Row, Stored, is_value, trim


def is_workbook(data: bytes) -> bool:
    """Whether the bytes are a spreadsheet file, of the present format or the old one."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def unpacked_size(data: bytes) -> int:
    """The bytes in a workbook's parts, or 0 if it is no archive."""
    try:
        return sum(part.file_size for part in ZipFile(io.BytesIO(data)).infolist())
    except BadZipFile:
        return 0


def split_workbook(data: bytes, sheet: str | int | None) -> list[Row]:
    """The rows of a sheet, given by name or 1-based number; by default the one with data."""
    from openpyxl import load_workbook  # slow to import

    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles
            stored, written = (
                load_workbook(io.BytesIO(data), read_only=True, data_only=only)
                for only in (True, False)
            )
            sheets = {a.title: _rows(a, written[a.title]) for a in stored.worksheets}
    except (BadZipFile, KeyError, OSError, SyntaxError, ValueError):
        problem = "the file is not a readable xlsx workbook; save it as xlsx or CSV"
        raise ValueError(problem) from None
    return sheets[_only_sheet(sheets) if sheet is None else _find(list(sheets), str(sheet))]


def _find(names: list[str], sheet: str) -> str:
    for name in names:
        if trim(name).casefold() == trim(sheet).casefold():
            return name
    if sheet.isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise ValueError(f"--sheet {sheet!r} is not in the workbook; choose from {', '.join(names)}")


def _only_sheet(sheets: dict[str, list[Row]]) -> str:
    filled = [name for name, rows in sheets.items() if rows]
    numeric = [n for n in filled if sum(any(map(is_value, r.cells)) for r in sheets[n][:200]) > 2]
    names = numeric or filled or list(sheets)[:1]
    if len(names) > 1:
        raise ValueError(f"several sheets hold data; pass --sheet with one of {', '.join(names)}")
    return names[0]


def _rows(stored: Any, written: Any) -> list[Row]:
    """A sheet's values. A formula that was never worked out has none, and stays as `written`."""
    stored.reset_dimensions()  # which some programs write wrongly
    written.reset_dimensions()
    rows, formulas = [], cache(lambda: list(written.values))
    for i, row in enumerate(stored.rows):
        unsaved = [a.value is None and a.data_type == "n" and hasattr(a, "row") for a in row]
        values = (formulas()[i][j] if unsaved[j] else a.value for j, a in enumerate(row))
        rows.append(list(map(_cell, values)))
    columns = [cells for cells in zip_longest(*rows, fillvalue="") if any(cells)]
    return [Row(i, "\t".join(a), list(a)) for i, a in enumerate(zip(*columns, strict=True), 1)]


def _cell(value: Any) -> str:
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(int(value) if value % 1 == 0 else value)
    return "" if value is None else trim(str(getattr(value, "text", value)))
