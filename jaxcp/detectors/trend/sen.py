"""Sen's slope: the median of the slopes between the pairs of rows that Mann and Kendall compare.

References: Sen (1968), J. Am. Stat. Assoc. 63, 1379-1389.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_MOST_LISTED = 2**22  # pairs; past so many, the slopes are found without listing them
_HALVINGS = 52


@dataclass(frozen=True)
class PairSlopes:
    """The slopes within each stratum, between rows of different occasions. Rows are in x order."""

    x: np.ndarray
    y: np.ndarray
    stratum: np.ndarray
    occasion: np.ndarray

    @cached_property
    def count(self) -> int:
        """How many there are."""
        return sum(_untied_pairs(self.occasion[rows]) for rows in self._strata)

    @cached_property
    def median(self) -> float:
        """Sen's slope."""
        return float(np.mean(self._ordered(sorted({(self.count - 1) // 2, self.count // 2}))))

    def interval(self, critical: float) -> tuple[float, float]:
        """The slopes whose removal leaves |S| no larger than `critical`."""
        if critical >= self.count:
            return -math.inf, math.inf
        low, high = (round((self.count + side * critical) / 2) for side in (-1, 1))
        lower, upper = self._ordered([max(low - 1, 0), min(high, self.count - 1)])
        return lower, upper

    @cached_property
    def _strata(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.stratum == one) for one in np.unique(self.stratum)]

    def _ordered(self, ranks: Sequence[int]) -> list[float]:
        """The slopes with so many others below them."""
        if sum(len(rows) ** 2 for rows in self._strata) > 2 * _MOST_LISTED:
            return [self._search(rank) for rank in ranks]
        return np.partition(self._pairs()[2], ranks)[list(ranks)].tolist()

    def _pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The earlier and the later row of each, and its slope."""
        pairs = np.hstack([rows[np.array(np.triu_indices(len(rows), 1))] for rows in self._strata])
        first, second = pairs[:, self.occasion[pairs[0]] != self.occasion[pairs[1]]]
        return first, second, (self.y[second] - self.y[first]) / (self.x[second] - self.x[first])

    def _search(self, rank: int) -> float:
        """The slope at which S, which falls by 2 at each of them, passes that of this `rank`."""
        from scipy.optimize import brentq  # which is slow to import

        def excess(slope: float, tied: int = 0) -> float:
            return self._score(slope, tied) - (self.count - 2 * rank - 1)

        if excess(0, -1) < 0 < excess(0, 1):  # so that it is exactly 0 among tied values
            return 0.0
        reach = usual = np.ptp(self.y) / np.ptp(self.x)
        while not excess(reach) < 0 < excess(-reach):
            reach *= 4
        return brentq(excess, -reach, reach, xtol=usual * 2.0**-_HALVINGS, maxiter=500)

    def _score(self, slope: float, tied: int) -> float:
        """S once a `slope` is removed, if each pair that is then level counts as `tied`."""
        from scipy.stats import kendalltau

        total, e = 0.0, self.y - slope * (self.x - self.x[0])
        for rows in self._strata:
            times, values = self.occasion[rows], e[rows]
            of_times, of_values = _untied_pairs(times), _untied_pairs(values)
            if of_times and of_values:
                total += round(
                    kendalltau(times, values).statistic * math.sqrt(of_times * of_values)
                )
            if tied:
                total += tied * (_untied_pairs(times + 1j * values) - of_values)
        return total


@dataclass(frozen=True)
class CensoredSlopes(PairSlopes):
    """The slope whose removal leaves S at 0, among the pairs whose order is then certain.

    As the slope that is removed passes a pair's own, S falls by 1 for each of its two values that
    was detected. This is the estimator of Akritas, Theil and Sen.
    """

    censored: np.ndarray

    @cached_property
    def _steps(self) -> tuple[np.ndarray, int]:
        """The slopes at which S falls, in order, and its value below them all."""
        if sum(len(rows) ** 2 for rows in self._strata) > 16 * _MOST_LISTED:
            raise ValueError(
                "y has too many censored rows for Sen's slope; give a period, or thin it"
            )
        first, second, slopes = self._pairs()
        rises, falls = slopes[~self.censored[second]], slopes[~self.censored[first]]
        return np.r_[-math.inf, np.sort(np.r_[rises, falls]), math.inf], len(rises)

    @cached_property
    def median(self) -> float:
        steps, start = self._steps
        return float(steps[np.clip([start, start + 1], 1, len(steps) - 2)].mean())

    def interval(self, critical: float) -> tuple[float, float]:
        (steps, start), reach = self._steps, math.floor(min(critical, 2 * self.count) + 1e-6)
        lower, upper = steps[np.clip([start - reach, start + reach + 1], 0, len(steps) - 1)]
        return lower, upper


def _untied_pairs(values: np.ndarray) -> int:
    ties = np.unique(values, return_counts=True)[1]
    return (len(values) ** 2 - int(ties @ ties)) // 2
