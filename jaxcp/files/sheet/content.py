"""A file's bytes, and from those its columns."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxcp.files.cells import Row
from jaxcp.files.codes import stated_codes
from jaxcp.files.numbers import Notation
from jaxcp.files.sheet import bulk
from jaxcp.files.sheet.delimited import LINE_END, SPACES, split_text
from jaxcp.files.sheet.encoding import decode
from jaxcp.files.sheet.header import make_columns
from jaxcp.files.sheet.layout import Layout, find_layout
from jaxcp.files.sheet.workbook import is_workbook, split_workbook, unpacked_size
from jaxcp.files.table import Table

MOST_BYTES = 500_000_000
_GHCN_DAILY = re.compile(r"[A-Z]{2}[\w-]{9}\d{6}[A-Z][\w*]{3}([ \d-]{4}\d...){30}")


def check_size(size: int, what: str) -> None:
    """Refuse what is too large to read."""
    if size > MOST_BYTES:
        problem = f"{what} is too large: jaxcp reads at most {MOST_BYTES // 10**6} MB"
        raise ValueError(f"{problem}; cut it down, or load it with pandas or xarray")


def content_of(source: Any) -> bytes:
    """The bytes at a path or in an open file."""
    if not hasattr(source, "read"):
        if not isinstance(source, str | os.PathLike):
            raise TypeError(f"path must be a path or an open file, got {type(source).__name__}")
        try:
            with Path(source).expanduser().open("rb") as file:
                check_size(size := os.fstat(file.fileno()).st_size, repr(os.fspath(source)))
                return file.read() if size else content_of(file)  # a pipe has no size
        except OSError as error:
            raise ValueError(f"cannot read {os.fspath(source)!r}: {error.strerror}") from None
    data = source.read(MOST_BYTES + 1)
    check_size(len(data), "the input")
    return data.encode() if isinstance(data, str) else data


def read_table(
    data: bytes, given: Notation, encoding: str | None, sheet: Any, skip: int | None
) -> Table:
    """Delimited or space-aligned text, or an xlsx workbook. `given` has the caller's choices.

    With `skip`, the table is the first that follows so many lines.
    """
    decimal, notes, skipped = given.decimal, given.notes, list[str]()

    def from_rows(rows: list[Row], separator: str | None) -> tuple[Layout, Table]:
        layout = find_layout(rows, given.na, separator == SPACES, skip is not None, notes)
        columns, stated = make_columns(layout, separator, notes), stated_codes(skipped)
        known = replace(given, stated=stated | layout.codes, columns=columns, separator=separator)
        return layout, Table(columns, known)

    if is_workbook(data):
        if encoding is not None:
            raise ValueError("--encoding is for text, but this file is a workbook; leave it out")
        check_size(unpacked_size(data), "the workbook, once unpacked,")
        rows = split_workbook(data, sheet)
        skipped = [row.text for row in rows[: skip or 0]]
        return from_rows(rows[skip:], "\t")[1]
    if sheet is not None:
        raise ValueError("--sheet is for xlsx workbooks, but this file is text; leave it out")
    text, noted = decode(data, encoding, notes), len(notes)
    if _GHCN_DAILY.match(text):
        raise ValueError(
            "the file has GHCN-Daily's fixed-width layout (.dly), with a row for each month and "
            "element, which is not read; use the station's CSV file, or pandas.read_fwf"
        )
    if skip:  # as blank lines, so that the rest keep their numbers
        *skipped, rest = re.split(LINE_END, text + "\n", maxsplit=min(skip, len(text)))
        text = "\n" * len(skipped) + rest[:-1]
    data = data if len(data) == len(text) and text.isascii() and not skip else text.encode()
    if ends := bulk.ends_of(data, text, decimal):
        with suppress(ValueError):  # a look at every row will name the fault
            layout, sample = from_rows(ends.rows, ends.separator)
            columns = bulk.read_body(data, text, ends, layout, sample)
            return Table(columns, replace(sample.notation, columns=columns))
        del notes[noted:]
    return from_rows(*split_text(text, decimal))[1]
