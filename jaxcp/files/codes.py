"""Numbers that stand for missing values."""

import re

import numpy as np

_SPELLING = re.compile(r"-9+|99+|-7{3,}|-8{3,}|-?9999+0*")
_INTEGER_LIMITS = (-32768, -32767, 32767, 65535, -2147483648, -2147483647)
_FILL_VALUE = 1e20
_ENOUGH_VALUES = 6  # fewer distinct values are classes, whose range says little


def looks_like_code(value: float) -> bool:
    """Whether the value is spelled like a code: -9, 99.9, -9999, -8888, -32768, 1e20."""
    spelled = _SPELLING.fullmatch(f"{value:.10g}".replace(".", ""))
    return bool(spelled) or value in _INTEGER_LIMITS or abs(value) >= _FILL_VALUE


def find_code(values: np.ndarray) -> float | None:
    """A value that is far likelier a missing-value code than a measurement."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    spelled = np.array([looks_like_code(value) for value in distinct.tolist()], dtype=bool)
    for value, count in zip(distinct[spelled], counts[spelled], strict=True):
        if _stands_out(value, count, distinct[~spelled], counts[~spelled]):
            return float(value)
    if len(distinct) > _ENOUGH_VALUES:
        for end, others in ((0, distinct[1:]), (-1, distinct[:-1])):
            if counts[end] > 1 and _is_stray_integer(distinct[end], others):
                return float(distinct[end])
    return None


def _gap(value: float, others: np.ndarray) -> float:
    return float(max(others[0] - value, value - others[-1], 0))


def _stands_out(value: float, count: int, others: np.ndarray, counts: np.ndarray) -> bool:
    """Whether a value spelled like a code lies apart from the others, or recurs as they don't."""
    long = len(re.sub(r"\D", "", f"{value:.10g}")) >= 4 or value <= -99
    if others.size == 0:
        return bool(long and count > 1)
    gap, spread = _gap(value, others), np.ptp(others)
    if value <= -9 and others[0] >= 0:
        return True
    if count == 1:
        return bool(gap > (1 if long else 5) * spread and (long or others.size >= _ENOUGH_VALUES))
    if gap > (0.05 if long else 0.5) * spread:
        return True
    commonest = counts[others != 0].max(initial=1)
    return bool(long and count > (1 if value <= -99 else 2) * commonest)


def _is_stray_integer(value: float, others: np.ndarray) -> bool:
    """Whether a repeated extreme is a code of another spelling, such as -1 among amounts."""
    if value == 0 or value % 1:
        return False
    if value < 0 <= others[0]:
        return bool(np.any(others % 1) or _gap(value, others) > 3 * np.median(np.diff(others)))
    return bool(_gap(value, others) > 10 * np.ptp(others))
