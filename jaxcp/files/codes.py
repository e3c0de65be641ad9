"""Numbers that stand for missing values.

The thresholds are rules of thumb. They change no value, since a suspected code is only reported.
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

_DIGITS = [
    *(sign + "9" * count for count in range(1, 11) for sign in ("-", "")[: 1 + (count > 1)]),
    *("-" + digit * count for digit in "78" for count in range(3, 11)),
    *(sign + "9" * count + "0" * k for sign in "-+" for count in (4, 5, 6) for k in (1, 2, 3)),
]
# With a decimal point after any digit; and the ends of the types of integer.
_CODES = np.unique(
    [float(f"{a}e-{places}") for a in _DIGITS for places in range(len(a.lstrip("-+")))]
    + [-32768, -32767, 32767, 65535, -2147483648, -2147483647]
)
_FILL_VALUE = 1e20
_ENOUGH_VALUES = 6  # fewer distinct values are classes, whose range says little
_OFTEN = 20
_OF_GAPS = re.compile(r"missing|no.?data|fill.?val|not available|undef|\bgaps?\b|fehl", re.I)
_IN_PROSE = re.compile(r"(?<![\w./-])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?![\w/-]|\.\d| ?%| days)", re.I)


def looks_like_code(values: np.ndarray | float) -> np.ndarray:
    """Whether each value is spelled like a code: -9, 99.9, -9999, -8888, -32768, 1e20."""
    values = np.atleast_1d(values).astype(float)
    listed = _CODES.take(_CODES.searchsorted(values), mode="clip") == values
    return listed | (abs(values) >= _FILL_VALUE)


def stated_codes(lines: Iterable[str]) -> set[float]:
    """The codes that lines of prose give, as in "Missing values are -99.99"."""
    said = {float(a) for line in lines if _OF_GAPS.search(line) for a in _IN_PROSE.findall(line)}
    return {value for value in said if looks_like_code(value)}


def find_code(values: np.ndarray) -> float | None:
    """A value that is far likelier a missing-value code than a measurement."""
    values = values if np.isfinite(values).all() else values[np.isfinite(values)]
    if not len(values):
        return None
    spelled = abs(values) >= 7  # a quick sieve
    spelled[spelled] = looks_like_code(values[spelled])
    if spelled.any():
        others = values[~spelled]
        ends = (others.min(), others.max()) if len(others) else ()
        for value, count in zip(*np.unique(values[spelled], return_counts=True), strict=True):
            if _stands_out(value, int(count), others, ends):
                return float(value)
    for end in (values.min(), values.max()):
        if end and not end % 1 and np.sum(values == end) > 1:
            rest = np.sort(pd.unique(values[values != end]))
            if len(rest) >= _ENOUGH_VALUES and _is_isolated_integer(end, rest):
                return float(end)
    return None


def ends_abruptly(values: np.ndarray) -> bool:
    """Whether one negative value is common among amounts. A tail of real values would thin out."""
    below = values[values < 0]
    return len(below) > _OFTEN and not np.ptp(below) and len(pd.unique(values)) > _OFTEN


def _gap(value: float, others: Any) -> float:
    return float(max(others[0] - value, value - others[-1], 0))


def _stands_out(value: float, count: int, others: np.ndarray, ends: Any) -> bool:
    """Whether a value spelled like a code lies apart from the others, or recurs as they don't."""
    long = len(re.sub(r"\D", "", f"{value:.10g}")) >= 4 or value <= -99
    if not ends:
        return bool(long and count > 1)
    gap, spread = _gap(value, ends), ends[1] - ends[0]
    if value <= -9 and ends[0] >= 0:
        return True
    if count == 1:
        far = gap > (1 if long else 5) * spread
        return bool(far and (long or len(pd.unique(others)) >= _ENOUGH_VALUES))
    if gap > (0.05 if long else 0.5) * spread:
        return True
    commonest = np.bincount(pd.factorize(others[others != 0])[0]).max(initial=1) if long else count
    return bool(count > (1 if value <= -99 else 2) * commonest)


def _is_isolated_integer(value: float, others: np.ndarray) -> bool:
    """Whether a repeated extreme is a code of another spelling, such as -1 among amounts."""
    if value < 0 <= others[0]:
        return bool(np.any(others % 1) or _gap(value, others) > 3 * np.median(np.diff(others)))
    return bool(_gap(value, others) > 10 * np.ptp(others))
