"""A file's columns, and the caller's ways to name them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from jaxcp.data.checks import some_of
from jaxcp.files.cells import SKIP, name_key, trim
from jaxcp.files.column import Column
from jaxcp.files.numbers import Notation

#: Columns by name or 1-based number: one, several separated by commas, or a list.
Choice = str | int | Sequence[str | int]
_FORMS: list[Callable[[str], str]] = [str, str.casefold, name_key]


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
        raise ValueError(f"{flag} {text!r} is not a column; choose from {listing}{SKIP}")

    def listing(self, columns: Sequence[Column]) -> str:
        """Columns with their numbers, for a message."""
        numbers = {column: number for number, column in enumerate(self.columns, 1)}
        return some_of([f"{numbers[column]}: {column.name}" for column in columns])

    @cached_property
    def _by_name(self) -> dict[tuple[Any, str], list[Column]]:
        """The columns that have each name, under each way to spell one."""
        found = defaultdict(list)
        for column in self.columns:
            for form, name in product(_FORMS, {column.name, column.name.split(" (column ")[0]}):
                found[form, form(name)].append(column)
        return found

    def _named(self, text: str, flag: str) -> Column | None:
        for form in _FORMS[: 2 if text.isdecimal() or "," in text else 3]:
            if len(matches := list(dict.fromkeys(self._by_name[form, form(text)]))) > 1:
                listing = self.listing(matches)
                raise ValueError(f"{flag} {text!r} fits several columns; give a number: {listing}")
            if matches and form(text):
                return matches[0]
        return None
