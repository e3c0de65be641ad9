"""From a statistic to its p-value, by replicates or by a formula."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


def exceeds(observed: Any, replicates: Any, dtype: Any) -> Any:
    """1 for each replicate at least as large as `observed`, up to rounding in `dtype`; else 0.

    The replicates are on the first axis, in NumPy or in JAX. A NaN among them stays NaN.
    """
    xp = replicates.__array_namespace__()
    tolerance = float(np.finfo(dtype).eps) ** (2 / 3) * abs(observed)
    return xp.where(xp.isnan(replicates), xp.nan, replicates >= (observed - tolerance)[None])


def resampled_pvalue(exceeding: Any, n_resamples: int) -> Any:
    """The p-value, which counts the data as one more replicate."""
    return (1 + exceeding) / (1 + n_resamples)


def pvalue_among(observed: Any, replicates: np.ndarray, dtype: Any) -> Any:
    """The p-value of `observed`, where all its replicates are at hand."""
    return resampled_pvalue(exceeds(observed, replicates, dtype).sum(axis=0), len(replicates))


class Formula:
    """A null distribution in closed form. Its fields may be arrays, an entry per series."""

    def tail(self, statistic: Any) -> Any:
        """The probability of a statistic at least this large."""
        raise NotImplementedError

    def critical(self, alpha: float) -> Any:
        """The inverse of `tail`."""
        raise NotImplementedError

    def pvalue(self, statistic: Any) -> Any:
        """`tail`, kept from underflowing to 0."""
        return np.maximum(self.tail(statistic), np.finfo(float).tiny)


@dataclass(frozen=True)
class FixedSplitF(Formula):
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
class FixedSplitScore(Formula):
    """The two-sided normal tail of one split, with a Bonferroni correction for `tests` of them."""

    tests: Any

    def tail(self, statistic: Any) -> Any:
        from scipy.special import ndtr

        return np.minimum(2 * self.tests * ndtr(-statistic), 1)

    def critical(self, alpha: float) -> Any:
        from scipy.special import ndtri

        return -ndtri(alpha / (2 * self.tests))


@dataclass(frozen=True)
class PettittTail(Formula):
    """Pettitt's approximation for K from `count` independent values: 2 exp(-6 K² / (n³ + n²))."""

    count: Any

    def tail(self, statistic: Any) -> Any:
        return np.minimum(2 * np.exp(-6 * (statistic / self.count) ** 2 / (self.count + 1)), 1)

    def critical(self, alpha: float) -> Any:
        return self.count * np.sqrt((self.count + 1) * math.log(2 / alpha) / 6)


@dataclass(frozen=True)
class Horvath(Formula):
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
