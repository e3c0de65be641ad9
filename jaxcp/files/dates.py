"""The spellings of one date."""

import re
from typing import NamedTuple

YEARS = (1500, 2300)  # where a number without a name may be taken for a year
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?))?"
_PLAIN_NUMBER = re.compile(r"-?\d*\.?\d*")
_YEAR = r"(?P<year>\d{4})"
_ANY_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_SPELLINGS = [
    re.compile(rf"(?:[a-z]{{3,9}}, )??{date}(?:(?:t|,? )(?P<clock>{CLOCK}))?")
    for date in (
        rf"{_YEAR}(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark){_DAY}",
        rf"{_YEAR}[-/m](?P<month>\d\d?)",
        rf"{_YEAR}年(?P<month>\d\d?)月(?:{_DAY}日)?",
        rf"(?P<either>\d\d?)(?P<mark>[-/.]) ?{_DAY}(?P=mark) ?{_ANY_YEAR}",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?{_ANY_YEAR}",
        rf"{_NAME}[-/ ]{_DAY},?[-/ ]{_ANY_YEAR}",
        rf"{_NAME},?[-/ ]?{_ANY_YEAR}",
        rf"{_YEAR}[-/ ]?{_NAME}(?:[-/ ]{_DAY})?",
        rf"{_YEAR}[- ]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[- ]{_YEAR}",
    )
]


class DateParts(NamedTuple):
    """A date as written. If `swappable`, its month and day may be the other way round."""

    year: str
    month: int
    day: int
    clock: str | None = None
    swappable: bool = False


def month_number(name: str) -> int | None:
    """The month that an English name or abbreviation stands for."""
    name = name.lower().rstrip(".")
    matches = (i for i, month in enumerate(_MONTHS, 1) if month.startswith(name))
    return next(matches, None) if len(name) >= 3 else None


def split_date(cell: str) -> DateParts | None:
    """The parts of a cell that is spelled like a date, whether or not that date exists."""
    if _PLAIN_NUMBER.fullmatch(cell):
        return None
    text = cell.lower()
    for spelling in _SPELLINGS:
        if not (match := spelling.fullmatch(text)):
            continue
        parts = match.groupdict()
        if "name" in parts:
            month = month_number(parts["name"])
        elif "quarter" in parts:
            month = 3 * int(parts["quarter"]) - 2
        else:
            month = int(parts.get("month") or parts["either"])
        if month is not None:
            day = int(parts.get("day") or 1)
            return DateParts(parts["year"], month, day, parts["clock"], "either" in parts)
    return None
