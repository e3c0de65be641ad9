"""A sheet of an xlsx workbook to rows."""

import io
import warnings
from datetime import datetime
from typing import Any
from zipfile import BadZipFile, ZipFile

import pandas as pd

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
    as_stored: dict[str, Any] = {"header": None, "dtype": object, "na_filter": False}
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles
            frames = pd.read_excel(io.BytesIO(data), None, engine="openpyxl", **as_stored)
    except (BadZipFile, KeyError, OSError, SyntaxError, ValueError):
        problem = "the file is not a readable xlsx workbook; save it as xlsx or CSV"
        raise ValueError(problem) from None
    sheets = {str(name): _rows(frame) for name, frame in frames.items()}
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


def _rows(frame: pd.DataFrame) -> list[Row]:
    frame = frame.loc[:, (frame != "").any()]
    rows = [[_cell(value) for value in values] for values in frame.to_numpy()]
    return [Row(line, "\t".join(cells), cells) for line, cells in enumerate(rows, 1)]


def _cell(value: Any) -> str:
    if pd.isna(value):
        return "#N/A"
    if isinstance(value, datetime):
        return value.isoformat(" ")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(value)
    return trim(str(value))
