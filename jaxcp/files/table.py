"""A file's columns, and the caller's ways to name them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxcp.data.checks import some_of
from jaxcp.files.cells import name_key, trim
from jaxcp.files.column import Column
from jaxcp.files.numbers import Notation

#: Columns by name or 1-based number: one, several separated by commas, or a list.
Choice = str | int | Sequence[str | int]


@dataclass(frozen=True)
class Table:
    """The columns of a file. Cells stay text until used, so an unused column can hold anything."""

    columns: Sequence[Column]
    notation: Notation

    def take(self, rows: np.ndarray) -> "Table":
        """The table with only the rows at which `rows` is true."""
        return self if rows.all() else replace(self, columns=[c.take(rows) for c in self.columns])

    def find(self, choice: Choice | None, flag: str) -> list[Column]:
        """The columns that the command-line `flag` chose. A name goes before a number."""
        if not isinstance(choice, str | int | np.integer):
            return [column for item in choice or () for column in self.find(item, flag)]
        text = trim(str(choice))
        if isinstance(choice, str) and (named := self._named(text, flag)):
            return [named]
        if text.isdecimal() and 1 <= int(text) <= len(self.columns):
            return [self.columns[int(text) - 1]]
        if "," in text:
            return self.find(text.split(","), flag)
        listing = self.listing(self.columns)
        raise ValueError(f"{flag} {text!r} is not a column; choose from {listing}")

    def listing(self, columns: Sequence[Column]) -> str:
        """Columns with their numbers, for a message."""
        return some_of([f"{self.columns.index(c) + 1}: {c.name}" for c in columns])

    def _named(self, text: str, flag: str) -> Column | None:
        forms: list[Callable[[str], str]] = [str, str.casefold]
        if not text.isdecimal() and "," not in text:
            forms.append(name_key)
        for form in forms:
            matches = [c for c in self.columns if form(text) and form(c.name) == form(text)]
            repeats = [f"{match.name} (column " for match in matches]
            twins = [c for start in repeats for c in self.columns if c.name.startswith(start)]
            if len(matches + twins) > 1:
                listing = self.listing(list(dict.fromkeys(matches + twins)))
                raise ValueError(f"{flag} {text!r} fits several columns; give a number: {listing}")
            if matches:
                return matches[0]
        return None
