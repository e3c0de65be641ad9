"""The Schwarz information criterion test for a change in mean and variance."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcp.data.model import Model, as_model, changes_variance
from jaxcp.data.prepared import PreparedSeries
from jaxcp.detectors.recipe import Recipe, level_model
from jaxcp.detectors.run import run_test
from jaxcp.glossary import documented
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.regression import Regression, residuals_once
from jaxcp.kernels.numerics.rounding import rounding_variance
from jaxcp.kernels.statistics.moments import two_samples
from jaxcp.kernels.statistics.sic import SicScan
from jaxcp.kernels.statistics.statistic import Observed
from jaxcp.resampling.engine import make_engine
from jaxcp.resampling.pvalues import Horvath
from jaxcp.results.assumptions import non_normality
from jaxcp.results.test import TestResult
from jaxcp.runtime.hosts import in_step

_JARQUE_BERA_AT_ONE_PERCENT = 9.21


@documented
@in_step()
def sic_test(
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
    """Test for a change in mean and variance, or with ``changes="variance"`` in variance alone.

    The statistic is the largest n ln v - k ln v_1 - (n - k) ln v_2 over splits k, where the v are
    variances of the no-change model's residuals, so any season, trend or covariate is removed
    first. No variance goes below that of the data's rounding. The default `min_size` is 5.

    There is no "wild" null here. The paper's recipe is ``null="asymptotic"``: Horváth's
    limit for the p-value, and formula (20) plus the SIC penalty for `critical_value`.

    Returns
    -------
    TestResult
        `details` has "sic_no_change" and "sic_change", formula (20) for their difference at the
        5% level as "critical_difference", and "asymptotic_pvalue". The last two hold only for
        independent normal errors.

    References
    ----------
    Costa, Gonçalves and Teixeira (2016), Electron. J. Appl. Stat. Anal. 9, 267-296.

    Examples
    --------
    >>> import jaxcp
    >>> jaxcp.sic_test(jaxcp.datasets.nile(), n_resamples=199).location
    1898
    """
    engine = make_engine(n_resamples, seed, batch, progress, dtype)
    return run_test(*configure(as_model(model), null), y, x, engine)


@dataclass(frozen=True, kw_only=True)
class Sic(Recipe):
    """The recipe of `sic_test`."""

    name = "sic"
    # Random signs keep each residual's size, so "wild" could not see a change in variance.
    available_nulls = (*(null for null in Recipe.available_nulls if null != "wild"), "asymptotic")
    own_spread = True
    sees_spread = True
    tests_spread = True

    def min_size(self, n: int, q: int) -> int:
        return 5

    def scan(self, design: Design, regression: Regression, y: AnyArray) -> SicScan:
        e = residuals_once(design, regression, y)
        floors = self.hidden_share(design, y), rounding_variance(y, e, design.observed, added=False)
        return SicScan(*two_samples(design, regression), *floors, bool(design.changing))

    def formula(self, design: Design) -> Horvath | None:
        return _limit(design) if self.null == "asymptotic" else None

    def details(
        self, prepared: PreparedSeries, observed: Observed, pvalues: np.ndarray
    ) -> dict[str, Any]:
        n, limit, ratio = prepared.sample.count, _limit(prepared.design), float(observed.values[0])
        log_variance = math.log(np.sum(observed.scanned**2) / n) + 2 * math.log(prepared.scale)
        no_change = n * (math.log(2 * math.pi) + log_variance + 1) + 2 * math.log(n)
        penalty = limit.changing * math.log(n)
        return {
            "sic_no_change": no_change,
            "sic_change": no_change - ratio + penalty,
            "critical_difference": float(limit.critical(0.05)) - penalty,
            "asymptotic_pvalue": float(limit.tail(ratio)),
        }

    def cautions(self, prepared: PreparedSeries, residuals: np.ndarray) -> Iterator[str]:
        yield from Recipe.cautions(self, prepared, residuals)
        if self.null in ("asymptotic", "gaussian") and (
            shape := non_normality(prepared.y, residuals, _JARQUE_BERA_AT_ONE_PERCENT)
        ):
            yield f"takes the errors as normal, but {shape}, so its p-value is too small"


def _limit(design: Design) -> Horvath:
    return Horvath(design.observed.sum(axis=-1), 1 + len(design.changing))


def configure(model: Model, null: str = "bootstrap") -> tuple[Recipe, Model]:
    """The recipe, and the model as the test reads it."""
    read = level_model("sic_test", model, also=("variance",))
    if not changes_variance(read):
        raise ValueError("sic_test always lets the variance change; add 'variance' to changes")
    return Sic(null=null, errors=model.errors), read
