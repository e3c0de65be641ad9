"""From a statistic to its p-value, by replicates or by a formula."""

import math
from dataclasses import replace
from importlib import import_module
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcp.kernels.numerics import NoChangeFit, is_traced, pytree, static


def resampled_pvalue(observed: Any, replicates: Any, n_resamples: Any, dtype: Any) -> Any:
    """The share of `replicates` at least as large as `observed`, counting the data as one more.

    Values that differ by rounding in `dtype` are equal. A NaN among them gives NaN.
    """
    xp = replicates.__array_namespace__()
    least = observed - float(np.finfo(dtype).eps) ** (2 / 3) * abs(observed)
    exceeding = xp.where(xp.isnan(replicates + 0 * least[None]), xp.nan, replicates >= least[None])
    return (1 + exceeding.sum(axis=0)) / (1 + n_resamples)


def libraries(*values: Any) -> tuple[Any, Any]:
    """NumPy and SciPy's special functions, or JAX's if it is tracing any of `values`."""
    xp, special = (jnp, "jax.scipy.special") if is_traced(values) else (np, "scipy.special")
    return xp, import_module(special)  # which is slow to import


class Formula:
    """A null distribution in closed form."""

    def fit(self, series: NoChangeFit) -> "Formula":
        """The distribution for a series of this design."""
        raise NotImplementedError

    def tail(self, statistic: Any) -> Any:
        """The probability of a statistic at least this large."""
        raise NotImplementedError

    def critical(self, alpha: float) -> Any:
        """The inverse of `tail`."""
        raise NotImplementedError

    def pvalue(self, statistic: Any) -> Any:
        """`tail`, kept from passing 1 or underflowing to 0."""
        return (tail := self.tail(statistic)).clip(np.finfo(tail.dtype).tiny, 1)


@pytree
class FixedSplitF(Formula):
    """The F distribution of one split; with `bonferroni`, corrected for the number of `tests`."""

    bonferroni: bool = static()
    numerator: int = static(default=1)
    denominator: Any = None
    tests: Any = None

    def fit(self, series: NoChangeFit) -> "FixedSplitF":
        design, q = series.design, len(series.design.changing)
        tests = design.admissible.sum() if self.bonferroni else 1
        return FixedSplitF(self.bonferroni, q, design.observed.sum() - len(design.terms) - q, tests)

    def tail(self, statistic: Any) -> Any:
        share = self.denominator / (self.denominator + self.numerator * statistic)
        beta = libraries(share)[1].betainc
        return self.tests * beta(self.denominator / 2, self.numerator / 2, share)

    def critical(self, alpha: float) -> Any:
        return libraries()[1].fdtri(self.numerator, self.denominator, 1 - alpha / self.tests)


@pytree
class FixedSplitScore(Formula):
    """The two-sided normal tail of one split, corrected likewise."""

    bonferroni: bool = static()
    tests: Any = None

    def fit(self, series: NoChangeFit) -> "FixedSplitScore":
        return replace(self, tests=series.design.admissible.sum() if self.bonferroni else 1)

    def tail(self, statistic: Any) -> Any:
        return 2 * self.tests * libraries(statistic)[1].ndtr(-statistic)

    def critical(self, alpha: float) -> Any:
        return -libraries()[1].ndtri(alpha / (2 * self.tests))


@pytree
class PettittTail(Formula):
    """Pettitt's approximation for K from `count` independent values: 2 exp(-6 K² / (n³ + n²))."""

    count: Any = None

    def fit(self, series: NoChangeFit) -> "PettittTail":
        return PettittTail(series.design.observed.sum())

    def tail(self, statistic: Any) -> Any:
        return 2 * math.e ** (-6 * (statistic / self.count) ** 2 / (self.count + 1))

    def critical(self, alpha: float) -> Any:
        return self.count * np.sqrt((self.count + 1) * math.log(2 / alpha) / 6)


@pytree
class Horvath(Formula):
    """The extreme-value limit of a maximal likelihood ratio L in which `changing` parameters move.

    a sqrt(L) - b has the distribution function exp(-2 exp(-x)), where a = sqrt(2 ln ln n) and
    b = 2 ln ln n + (d/2) ln ln ln n - ln Gamma(d/2).
    """

    count: Any = None
    changing: int = static(default=2)

    def fit(self, series: NoChangeFit) -> "Horvath":
        return Horvath(series.design.observed.sum(), 1 + len(series.design.changing))

    def _constants(self) -> tuple[Any, Any]:
        xp, half = jnp if is_traced(self) else np, self.changing / 2
        double = xp.log(xp.log(self.count))
        return xp.sqrt(2 * double), 2 * double + half * xp.log(double) - math.lgamma(half)

    def tail(self, statistic: Any) -> Any:
        (a, b), xp = self._constants(), jnp if is_traced(statistic) else np
        return -xp.expm1(-2 * xp.exp(b - a * xp.sqrt(xp.maximum(statistic, 0))))

    def critical(self, alpha: float) -> Any:
        """Formula (20) of Costa et al. (2016), before its penalty of d ln n is taken off."""
        a, b = self._constants()
        inner = -np.log1p(np.exp(-2 * np.exp(b)) - alpha) / 2
        return np.where(inner > 0, ((b - np.log(np.abs(inner))) / a) ** 2, np.inf)
