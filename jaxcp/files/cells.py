"""What one cell holds: a gap, a number, a date or text."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property, lru_cache

from jaxcp.files.dates import match_date

SKIP = "; if the table starts further down, pass --skip-rows"
SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
_BLANKS = frozenset(("", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", *SPREADSHEET_ERRORS))
# Gaps among numbers, but possible names of states.
_PLACEHOLDERS = re.compile(r"none|missing|[-–—.?*]+( ?[#$])?")
_PLAIN = re.compile(r"-?\d+(\.\d+)?")
_INFINITY = re.compile(r"[-+]?inf(inity)?")
_GROUPED = r"[1-9]\d{{0,2}}(?:[ '’{}]\d{{3}})+"
_NUMBER = r"[-+]?(?:(?:\d+|{0})(?:[{1}]\d*)?|[{1}]\d+)(?:e[-+]?\d+)?"
_NUMBERS = {a: re.compile(_NUMBER.format(_GROUPED.format(b), a)) for a, b in (".,", ",.")}
_TO_ASCII = str.maketrans("−–－＋．，", "---+.,")
# A flag is a few marks or a letter, but not k or m, which could multiply.
_QUALIFIED = re.compile(
    r"(?P<before>[<≤>≥]=?|[~e*]?) ?(?P<number>[-+−]?[.,]?\d(?:[\d.,' ]*\d)?(?:e[-+]?\d+)?)"
    r" ?(?P<after>[*#$†‡!?^]{1,3}|[a-jln-z]|[(\[][a-z*]{1,3}[)\]])?",
    re.IGNORECASE,
)
_WITH_SYMBOL = re.compile(r"[($€£]?\s*[-+]?\d[\d.,]*\s*[^\d\s]?")


class Stored(str):
    """A number that a workbook holds as a number, so that no decimal mark is in doubt."""


@dataclass(frozen=True)
class Row:
    """A line of a file, cut into trimmed cells."""

    line: int
    text: str
    cells: list[str]

    @cached_property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell]

    @property
    def is_comment(self) -> bool:
        """Whether the line starts with #, other than as a spreadsheet's error value."""
        start = self.text.lstrip(' \t"').casefold()
        return start.startswith("#") and not start.startswith(SPREADSHEET_ERRORS)


def trim(cell: str) -> str:
    """The cell with its accents composed and its white space reduced to single spaces."""
    return " ".join(unicodedata.normalize("NFC", cell).split())


def is_blank(cell: str) -> bool:
    """Whether the cell is a gap in any column."""
    return cell.casefold() in _BLANKS


def is_gap(cell: str) -> bool:
    """Whether the cell is a gap in a column of numbers."""
    return is_blank(cell) or bool(_PLACEHOLDERS.fullmatch(cell.casefold()))


def to_number(cell: str, decimal: str) -> float | None:
    """The cell's value under a decimal mark, or None if it is not such a number."""
    if isinstance(cell, Stored) or (decimal == "." and _PLAIN.fullmatch(cell)):
        return float(cell)
    text = cell.lower()
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    if _NUMBERS[decimal].fullmatch(text):
        return float(re.sub(rf"[^-+\de{decimal}]", "", text).replace(",", "."))
    return float(text) if _INFINITY.fullmatch(text) else None


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark, perhaps a flagged one like <0.5."""
    readable = _PLAIN.fullmatch(cell) or any(to_number(cell, mark) is not None for mark in ".,")
    return bool(readable or qualifiers(cell)[1] or _WITH_SYMBOL.fullmatch(cell))


def qualifiers(cell: str) -> tuple[str, str]:
    """The cell's bare number, and what qualifies it: "<", ">", a flag or nothing."""
    match = _QUALIFIED.fullmatch(cell)
    if match is None or not (flag := match["before"] + (match["after"] or "")):
        return cell, ""
    below = flag[0] in "<≤" or flag == "U"  # a laboratory's flag for "undetected"
    return match["number"], "<" if below else ">" if flag[0] in ">≥" else flag


@lru_cache(maxsize=2**16)
def is_value(cell: str) -> bool:
    """Whether the cell is a number or a date."""
    return is_number(cell) or match_date(cell) is not None


@lru_cache(maxsize=2**16)
def name_key(name: str) -> str:
    """A column name without its letter case, spacing, punctuation or bracketed unit."""
    bare = re.sub(r"\s*[(\[].*[)\]]$", "", trim(name)) or name
    return re.sub(r"[\W_]", "", bare.casefold())


def two_tables(line: int, skip: int, more: str = "") -> ValueError:
    """The error for a second table, which starts at `line` and after `skip` lines."""
    remedy = f"pass --skip-rows 0 for the first, or --skip-rows {skip} for the second{more}"
    return ValueError(f"line {line}: the file holds two tables, of which one starts here; {remedy}")
