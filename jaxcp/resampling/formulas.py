"""Null distributions given by a formula. Their fields may be arrays, an entry per series."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np


class Formula(Protocol):
    """The upper tail of a statistic, and its inverse."""

    def tail(self, statistic: Any) -> Any: ...

    def critical(self, alpha: float) -> Any: ...


@dataclass(frozen=True)
class FixedSplitF:
    """The F distribution of one split, with a Bonferroni correction for `tests` of them."""

    numerator: int
    denominator: Any
    tests: Any

    def tail(self, statistic: Any) -> Any:
        from scipy.special import fdtrc

        return np.minimum(self.tests * fdtrc(self.numerator, self.denominator, statistic), 1)

    def critical(self, alpha: float) -> Any:
        from scipy.special import fdtri

        return fdtri(self.numerator, self.denominator, 1 - alpha / self.tests)


@dataclass(frozen=True)
class FixedSplitScore:
    """The two-sided normal tail of one split, with a Bonferroni correction for `tests` of them."""

    tests: Any

    def tail(self, statistic: Any) -> Any:
        from scipy.special import ndtr

        return np.minimum(2 * self.tests * ndtr(-statistic), 1)

    def critical(self, alpha: float) -> Any:
        from scipy.special import ndtri

        return -ndtri(alpha / (2 * self.tests))


@dataclass(frozen=True)
class Horvath:
    """The extreme-value limit of a maximal likelihood ratio L in which `changing` parameters move.

    a sqrt(L) - b has the distribution function exp(-2 exp(-x)), where a = sqrt(2 ln ln n) and
    b = 2 ln ln n + (d/2) ln ln ln n - ln Gamma(d/2).
    """

    count: Any
    changing: int

    def _constants(self) -> tuple[Any, Any]:
        double, half = np.log(np.log(self.count)), self.changing / 2
        return np.sqrt(2 * double), 2 * double + half * np.log(double) - math.lgamma(half)

    def tail(self, statistic: Any) -> Any:
        a, b = self._constants()
        return -np.expm1(-2 * np.exp(b - a * np.sqrt(np.maximum(statistic, 0))))

    def critical(self, alpha: float) -> Any:
        """Formula (20) of Costa et al. (2016), before its penalty of d ln n is taken off."""
        a, b = self._constants()
        inner = -np.log1p(np.exp(-2 * np.exp(b)) - alpha) / 2
        return np.where(inner > 0, ((b - np.log(np.abs(inner))) / a) ** 2, np.inf)
