"""A file to a table of text cells."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from jaxcp.files.cells import name_key, trim
from jaxcp.files.column import Column
from jaxcp.files.delimited import SPACES, split_text
from jaxcp.files.encoding import decode
from jaxcp.files.header import make_columns
from jaxcp.files.layout import find_layout
from jaxcp.files.numbers import Notation
from jaxcp.files.workbook import is_workbook, split_workbook

#: Columns by name or 1-based number: one, several separated by commas, or a list.
Choice = str | int | Sequence[str | int]

_MOST_NAMES_LISTED = 20


@dataclass(frozen=True)
class Table:
    """The columns of a file. Cells stay text until used, so an unused column can hold anything.

    Attributes
    ----------
    notes : tuple of str
        What was skipped or assumed in reading, a line each, to be shown to the user.
    """

    columns: Sequence[Column]
    notation: Notation
    notes: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        """The name of each column."""
        return [column.name for column in self.columns]

    def find(self, choice: Choice, flag: str) -> list[Column]:
        """The columns that the command-line `flag` chose. A name goes before a number."""
        if not isinstance(choice, str | int):
            return [column for item in choice for column in self.find(item, flag)]
        text = trim(str(choice))
        if isinstance(choice, str) and (named := self._named(text, flag)):
            return [named]
        if text.isdecimal() and 1 <= int(text) <= len(self.columns):
            return [self.columns[int(text) - 1]]
        if "," in text:
            return self.find(text.split(","), flag)
        raise ValueError(
            f"{flag} {text!r} is not a column; choose from {self.listing(self.columns)}"
        )

    def listing(self, columns: Sequence[Column]) -> str:
        """Columns with their numbers, for a message."""
        shown = [f"{self.columns.index(c) + 1}: {c.name}" for c in columns[:_MOST_NAMES_LISTED]]
        more = len(columns) - len(shown)
        return ", ".join(shown) + (f" and {more} more" if more else "")

    def _named(self, text: str, flag: str) -> Column | None:
        forms: list[Callable[[str], str]] = [str, str.casefold]
        if not text.isdecimal() and "," not in text:
            forms.append(name_key)
        for form in forms:
            matches = [c for c in self.columns if form(text) and form(c.name) == form(text)]
            twins = [
                c for m in matches for c in self.columns if c.name.startswith(f"{m.name} (column ")
            ]
            if len(matches + twins) > 1:
                listing = self.listing(list(dict.fromkeys(matches + twins)))
                raise ValueError(f"{flag} {text!r} fits several columns; give a number: {listing}")
            if matches:
                return matches[0]
        return None


def read_table(
    source: str | os.PathLike[str] | bytes,
    *,
    na: str | Iterable[str | float] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Read delimited or space-aligned text, or an xlsx workbook.

    Parameters
    ----------
    source : path or bytes
        The file, or its content. The format is told from the content.
    na : str or iterable
        Codes for a gap, besides blank and NA. "none" says that no other number is a code.
    decimal : {".", ","}, optional
        The decimal mark, where the numbers don't show it.
    encoding : str, optional
        The encoding of text. By default it is detected.
    sheet : str or int, optional
        A workbook's sheet, by name or 1-based number. By default the only one with data.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be . or , but is {decimal!r}")
    codes = frozenset(trim(str(code)).casefold() for code in ([na] if isinstance(na, str) else na))
    data = source if isinstance(source, bytes) else _content(Path(source))
    notes: list[str] = []
    separator: str | None
    if is_workbook(data):
        rows, separator = split_workbook(data, sheet), "\t"
    elif sheet is not None:
        raise ValueError("--sheet is for xlsx workbooks, but this file is text; leave it out")
    else:
        rows, separator = split_text(decode(data, encoding, notes), decimal)
    columns = make_columns(find_layout(rows, codes, separator == SPACES, notes), separator, notes)
    notation = Notation(codes - {"none"}, "none" in codes, decimal, columns, separator)
    return Table(columns, notation, tuple(notes))


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {str(path)!r}: {error.strerror}") from None
