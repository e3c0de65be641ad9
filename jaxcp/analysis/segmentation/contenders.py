"""Find the least criterion of a long series without judging every count of changes.

The deviance is a smooth function of the log of a partition's sum of squares, which is known for
all. So it is interpolated between the counts that have been judged, and more are judged around each
dip of that curve, until every dip is known exactly.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_REACH = 2  # counts on each side of a dip; a brief excursion takes two changes, so gains alternate


def judge_contenders(
    deviances: Callable[[np.ndarray], np.ndarray], plain: np.ndarray, penalties: np.ndarray
) -> np.ndarray:
    """Deviance plus penalty by count, or inf if not judged. `plain` is n ln(sum of squares)."""
    counts, found = np.arange(len(plain)), np.full(len(plain), np.nan)
    doubling = (counts & (counts - 1) == 0) | (counts == counts[-1])
    wanted = doubling | _around_dips(plain + penalties)
    while len(fresh := np.flatnonzero(wanted & np.isnan(found))):
        found[fresh] = deviances(fresh)
        judged = np.flatnonzero(~np.isnan(found))
        guess = np.interp(-plain, -plain[judged], found[judged])
        wanted = _around_dips(np.where(np.isnan(found), guess, found) + penalties)
        # A dip beside a wide stretch that is not yet judged may lie anywhere in it.
        open_ends = wanted[judged[:-1] + 1] & wanted[judged[:-1]] & np.isnan(found[judged[:-1] + 1])
        open_ends |= wanted[judged[1:] - 1] & wanted[judged[1:]] & np.isnan(found[judged[1:] - 1])
        wanted[(judged[:-1] + judged[1:])[open_ends] // 2] = True
    return np.where(np.isnan(found), np.inf, found + penalties)


def _around_dips(values: np.ndarray) -> np.ndarray:
    def windows(a: np.ndarray) -> np.ndarray:
        return sliding_window_view(np.pad(a, _REACH, "edge"), 2 * _REACH + 1)

    return windows(values <= windows(values).min(axis=1)).any(axis=1)
