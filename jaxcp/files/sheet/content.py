"""A file's bytes, and from those its columns."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxcp.files.codes import stated_codes
from jaxcp.files.column import Column
from jaxcp.files.numbers import Notation
from jaxcp.files.sheet import bulk
from jaxcp.files.sheet.delimited import SPACES, split_text
from jaxcp.files.sheet.encoding import decode
from jaxcp.files.sheet.header import make_columns
from jaxcp.files.sheet.layout import Layout, find_layout
from jaxcp.files.sheet.workbook import is_workbook, split_workbook, unpacked_size
from jaxcp.files.table import Table

MOST_BYTES = 500_000_000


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


def read_table(data: bytes, given: Notation, encoding: str | None, sheet: Any) -> Table:
    """Delimited or space-aligned text, or an xlsx workbook. `given` has the caller's choices."""
    decimal, notes = given.decimal, given.notes

    def table(layout: Layout, columns: list[Column], separator: str | None) -> Table:
        stated = frozenset(stated_codes(layout.prose) | layout.codes)
        return Table(columns, replace(given, stated=stated, columns=columns, separator=separator))

    def from_rows(rows: Any, separator: str | None) -> tuple[Layout, Table]:
        layout = find_layout(rows, given.na, separator == SPACES, notes)
        return layout, table(layout, make_columns(layout, separator, notes), separator)

    if is_workbook(data):
        if encoding is not None:
            raise ValueError("--encoding is for text, but this file is a workbook; leave it out")
        check_size(unpacked_size(data), "the workbook, once unpacked,")
        return from_rows(split_workbook(data, sheet), "\t")[1]
    if sheet is not None:
        raise ValueError("--sheet is for xlsx workbooks, but this file is text; leave it out")
    text, noted = decode(data, encoding, notes), len(notes)
    data = data if len(data) == len(text) and text.isascii() else text.encode()
    if ends := bulk.ends_of(data, text, decimal):
        with suppress(ValueError):  # a look at every row will name the fault
            layout, sample = from_rows(ends.rows, ends.separator)
            return table(layout, bulk.read_body(data, text, ends, layout, sample), ends.separator)
        del notes[noted:]
    return from_rows(*split_text(text, decimal))[1]
