"""Pettitt's rank test."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcp.data.model import Model, as_model
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import RegimeFit, fit_regimes, with_outliers_drawn_in
from jaxcp.detectors.buishand import Buishand
from jaxcp.detectors.recipe import Recipe, level_alone
from jaxcp.detectors.run import run_test
from jaxcp.glossary import documented
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.regression import Regression, make_regression, residuals_once
from jaxcp.kernels.numerics.scores import midranks
from jaxcp.kernels.statistics.partial_sums import PartialSumScan
from jaxcp.kernels.statistics.statistic import Observed, Statistic
from jaxcp.resampling.engine import make_engine
from jaxcp.resampling.pvalues import PettittTail
from jaxcp.results.test import TestResult
from jaxcp.runtime.hosts import in_step


@documented
@in_step()
def pettitt_test(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    null: str = "bootstrap",
    n_resamples: int = 9999,
    seed: Any = 0,
    batch: int | None = None,
    progress: bool | None = None,
    dtype: str = "float64",
) -> TestResult:
    """Test for a shift in the level by ranks, so that outliers and skew do not matter.

    The statistic is K = max |2 (r_1 + ... + r_k) - k (n + 1)|, where tied values share their mean
    rank r. A season or covariates are removed before the ranking, as is a trend if `changes` is
    "level". The default `min_size` is 1.

    With ``errors="iid"`` K is the textbook one. Otherwise it allows for the ranks'
    autocorrelation, as `fmax_test` does for that of the values. Besides the nulls below there is
    "asymptotic", the textbook formula 2 exp(-6 K² / (n³ + n²)) for independent values.

    Returns
    -------
    TestResult
        The fit and its sizes are of the mean, with far outliers drawn in to about four standard
        deviations. ``details["drawn_in"]`` has their labels.

    References
    ----------
    Pettitt (1979), Appl. Stat. 28, 126-135.

    Examples
    --------
    >>> import jaxcp
    >>> result = jaxcp.pettitt_test(jaxcp.datasets.nile(), null="asymptotic")
    >>> result.location, round(result.statistic), f"{result.pvalue:.3g}"
    (1898, 1617, '3.59e-07')
    """
    engine = make_engine(n_resamples, seed, batch, progress, dtype)
    return run_test(*configure(as_model(model), null), y, x, engine)


@dataclass(frozen=True, kw_only=True)
class Pettitt(Buishand):
    """The recipe of `pettitt_test`: Buishand's Q of the ranks, in other units."""

    name = "pettitt"
    available_nulls = (*Recipe.available_nulls, "asymptotic")
    ranks = True

    form: str = "q"

    def scores(self, design: Design, y: AnyArray) -> AnyArray:
        xp, e, rounding = design.observed.__array_namespace__(), y, 0.0
        if len(design.terms) > 1 or design.precision is not None:
            e = residuals_once(design, make_regression(design), y)
            rounding = 1e-11 * xp.abs(design.weighted(y)).max()
        count = design.observed.sum(dtype=e.dtype)
        ranks = (midranks(e, design.observed, rounding) - (count + 1) / 2) / count
        return (ranks / xp.where(design.observed, design.root, 1)).astype(y.dtype)

    def scan(self, design: Design, regression: Regression, y: AnyArray) -> PartialSumScan:
        e = residuals_once(design, regression, y)
        unit = 2 * design.observed.sum(dtype=e.dtype) * (e @ e) ** 0.5
        return replace(Buishand.scan(self, design, regression, y), unit=unit)

    def formula(self, design: Design) -> PettittTail | None:
        return PettittTail(design.observed.sum(axis=-1)) if self.null == "asymptotic" else None

    def reference(self, design: Design, statistic: Statistic, y: AnyArray, e: AnyArray) -> Any:
        # The ranks of normal noise are a permutation.
        own = replace(self, null="permutation") if self.null == "gaussian" else self
        return Recipe.reference(own, design, statistic, y, e)

    def as_fitted(self, prepared: PreparedSeries, splits: Sequence[int]) -> PreparedSeries:
        return replace(prepared, y=with_outliers_drawn_in(prepared.design, prepared.y, splits))

    def regimes(self, prepared: PreparedSeries, splits: np.ndarray) -> RegimeFit:
        drawn_in = self.as_fitted(prepared, sorted(splits))
        fit = fit_regimes(drawn_in, sorted(splits))
        return replace(fit, residuals=fit.residuals + (prepared.y - drawn_in.y) * prepared.scale)

    def details(
        self, prepared: PreparedSeries, observed: Observed, pvalues: np.ndarray
    ) -> dict[str, Any]:
        moved = np.flatnonzero(self.as_fitted(prepared, [int(observed.split)]).y != prepared.y)
        return {"drawn_in": prepared.sample.axis.labels_before(moved + 1).tolist()}

    def cautions(self, prepared: PreparedSeries, residuals: np.ndarray) -> Iterator[str]:
        yield from Recipe.cautions(self, prepared, residuals)
        if self.null == "asymptotic" and prepared.design.columns_of("trend", "known"):
            yield "ignores the trend or known change that was removed, so its p-value is too large"


def configure(model: Model, null: str = "bootstrap") -> tuple[Recipe, Model]:
    """The recipe, and the model as the test reads it."""
    return Pettitt(null=null, errors=model.errors), level_alone("pettitt_test", model)
