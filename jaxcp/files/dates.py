"""The spellings of dates, and whole columns of them.

Cells that differ only in their digits have one spelling. So a pattern is matched once for each
spelling, and says at which places of all those cells the year, month and day stand.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from datetime import date

import numpy as np

YEARS = (1500, 2300)  # where a number without a name may be taken for a year
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.(?P<fraction>\d{1,6})\d*)?)?"
    r"(?: ?(?P<half>[ap])m)?"
    r"(?: ?(?:z|utc|gmt|(?P<sign>[-+])(?P<zone>\d\d)(?::?(?P<zone_minute>\d\d))?))?"
)
_PLAIN_NUMBER = re.compile(r"-?\d*\.?\d*")
_A_YEAR = re.compile(r"(?:[xyf]|yr|year)?[ _]?([12]\d{3})(?:\.0*| \[yr\1\])?", re.IGNORECASE)
_YEAR = r"(?P<year>\d{4})"
_ANY_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_SPELLINGS = [
    re.compile(rf"(?:[a-z]{{3,9}}, )??{date}(?:(?:t|,? ){CLOCK})?", re.ASCII)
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
_LONGEST, _HOUR = 64, 3600 * 10**6
_MICROSECONDS = {"hour": _HOUR, "minute": _HOUR // 60, "second": 10**6}

# Raises for the first row at which a mask is true, if any, with the problem in words.
Refuse = Callable[[np.ndarray, str], None]


def month_number(name: str) -> int | None:
    """The month that an English name or abbreviation stands for."""
    name = name.lower().rstrip(".")
    matches = (i for i, month in enumerate(_MONTHS, 1) if month.startswith(name))
    return next(matches, None) if len(name) >= 3 else None


def first_year(cell: str) -> int:
    """The first year of a label like 2001/02, which is then no February; else 0."""
    match = re.fullmatch(r"(\d{4})[-/–](?:\d\d)?(\d\d)", cell)
    return int(match[1]) if match and (int(match[1]) + 1) % 100 == int(match[2]) else 0


def year_in(cell: str) -> int:
    """The year in a label like 1990 or 1990/91, or a name like X1990 or 1990 [YR1990]; else 0."""
    match = _A_YEAR.fullmatch(cell)
    return int(match[1]) if match else first_year(cell)


def match_date(cell: str) -> re.Match[str] | None:
    """The parts of a cell that is spelled like a date, whether or not that date exists."""
    if _PLAIN_NUMBER.fullmatch(cell):
        return None
    matches = filter(None, (spelling.fullmatch(cell.lower()) for spelling in _SPELLINGS))
    return next((m for m in matches if month_number(m.groupdict().get("name", "may"))), None)


def written_dates(
    cells: np.ndarray, dayfirst: bool | None, refuse: Refuse, notes: list[str]
) -> np.ndarray:
    """Dates from text. All have one order of day and month."""
    parts = _parts(cells, refuse)
    year, month, day, either = (parts[name] for name in ("year", "month", "day", "swappable"))
    if (short := parts["short"] > 0).any():  # in the hundred years that end now
        now, row = date.today().year, short.argmax()
        year = np.where(short, now - (now - year) % 100, year)
        jumps = np.abs(np.diff(year, prepend=year[0])) > 90
        refuse(jumps, "has an unclear century; write years in four digits")
        notes.append(f"two-digit years: {cells[row]!r} was read as in {year[row]}")
    problem = "is not a real date; correct it"
    if either.any():
        if dayfirst is None:
            telling = (either > 0) & (np.maximum(month, day) > 12)
            doubtful = (either > 0) & (month != day) & ~telling.any()
            refuse(doubtful, "may have the day or the month first; pass --dayfirst or --monthfirst")
            dayfirst = bool(month[telling.argmax()] > 12)
        month, day = np.where((either > 0) & dayfirst, (day, month), (month, day))
        order = f"with the {'day' if dayfirst else 'month'} first"
        problem = f"is not a real date {order}; correct it, or check --dayfirst and --monthfirst"
    if (unknown := ((day == 0) | (month == 0)) & (year > 0) & (either == 0)).any():
        notes.append(f"a day or month of 0, as in {cells[unknown.argmax()]!r}, was read as 1")
        month, day = np.maximum(month, unknown), np.maximum(day, unknown)
    days = compose(year, month, day, refuse, problem)
    clock, offset = parts["clock"], parts["offset"]
    refuse((clock > 24 * _HOUR) | (parts["minute"] > 59), "is not a real time of day; correct it")
    # Local time, unless a clock change would tie or skip hours: then UTC.
    if np.ptp(offset) and (np.ptp(clock) or days.min() == days.max()):
        clock = clock - offset
    return days + clock.astype("timedelta64[us]")


def compose(
    year: np.ndarray, month: np.ndarray, day: np.ndarray, refuse: Refuse, problem: str
) -> np.ndarray:
    """Dates from whole numbers."""
    count = 12 * (year - 1970) + month - 1
    firsts = np.arange(count.min(), count.max() + 2).astype("datetime64[M]").astype("datetime64[D]")
    count = count - count.min()
    lengths = np.diff(firsts).astype(int)[count]
    refuse((year < 1) | (month < 1) | (month > 12) | (day < 1) | (day > lengths), problem)
    return (firsts[count] + (day - 1).astype("timedelta64[D]")).astype("datetime64[us]")


def _parts(cells: np.ndarray, refuse: Refuse) -> dict[str, np.ndarray]:
    width = min(max(map(len, cells)), _LONGEST) or 1
    codes = cells.astype(f"U{width}").view(np.uint32).astype(np.uint8).reshape(-1, width)
    digits = codes - np.uint8(ord("0"))
    digits *= digits < 10
    spellings = (codes - digits).view(f"S{width}").ravel()
    parts: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(cells), int))
    left = np.ones(len(cells), bool)
    while left.any():
        first = left.argmax()
        same = spellings == spellings[first]
        if (match := match_date(cells[first].rstrip())) is None:
            refuse(same, "is not a date; write it like 2001-12-31, or check --skip-rows")
        assert match is not None
        rows = slice(None) if same.all() else same
        for name, values in _numbers(match, digits[rows]).items():
            parts[name][rows] = values
        left &= ~same
    return parts


def _numbers(match: re.Match[str], digits: np.ndarray) -> dict[str, np.ndarray | int]:
    """The parts of cells that are all spelled like the one matched."""
    text = {name: part for name, part in match.groupdict().items() if part}

    def number(name: str, absent: int = 0) -> np.ndarray | int:
        if name not in text:
            return absent
        value = np.zeros(len(digits), np.int32)
        for place in range(*match.span(name)):
            value = 10 * value + digits[:, place]
        return value.astype(int)

    month = number("month", month_number(text.get("name", "")) or 0) + number("either")
    month = 3 * number("quarter") - 2 if "quarter" in text else month
    parts = {"year": number("year"), "month": month, "day": number("day", 1)}
    if "hour" in text:
        clock = sum(number(name) * unit for name, unit in _MICROSECONDS.items())
        clock += number("fraction") * 10 ** (6 - len(text.get("fraction", "")))
        if "half" in text:
            clock = clock % (12 * _HOUR) + 12 * _HOUR * (text["half"] == "p")
        offset = (60 * number("zone") + number("zone_minute")) * _MICROSECONDS["minute"]
        sign = -1 if text.get("sign") == "-" else 1
        parts |= {"clock": clock, "minute": number("minute"), "offset": sign * offset}
    return parts | {"short": len(text["year"]) == 2, "swappable": "either" in text}
