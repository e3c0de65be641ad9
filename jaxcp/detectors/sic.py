"""The Schwarz information criterion test for a change in mean and variance."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcp.core.experiment import Outcome
from jaxcp.core.presets import NULLS, choose_null, textbook
from jaxcp.core.recipe import Recipe
from jaxcp.core.statistic import Statistic
from jaxcp.data.model import Model, as_model, changes_variance
from jaxcp.data.prepared import PreparedSeries
from jaxcp.detectors.models import level_model
from jaxcp.detectors.run import public_test, run_test
from jaxcp.detectors.welch import TwoSampleRecipe
from jaxcp.kernels.numerics import NoChangeFit, pytree
from jaxcp.kernels.numerics.rounding import rounding_variance
from jaxcp.kernels.statistics.moments import two_samples
from jaxcp.kernels.statistics.sic import SicScan
from jaxcp.nulls.independent import Gaussian, Wild
from jaxcp.resampling.engine import make_engine
from jaxcp.resampling.pvalues import Horvath
from jaxcp.results.assumptions import non_normality
from jaxcp.results.cautions import Finding
from jaxcp.results.test import TestResult

_JARQUE_BERA_AT_ONE_PERCENT = 9.21


@public_test
def sic_test(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    null: Any = "bootstrap",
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
    return run_test(configure(as_model(model), null), y, x, engine)


@pytree
class Sic(Statistic):
    """The normal likelihood ratio for a change of variance, and perhaps of mean."""

    name = "sic"
    own_spread = True
    sees_spread = True
    tests_spread = True

    def scan(self, series: NoChangeFit) -> SicScan:
        design, y = series.design, series.y
        floor = rounding_variance(y, series.residuals, design.observed, added=False)
        sides = two_samples(design, series.regression)
        return SicScan(*sides, self.hidden_share(series), floor, bool(design.changing))

    def min_size(self, n: Any, q: int) -> int:
        return 5


class _SicRecipe(TwoSampleRecipe):
    def details(self, prepared: PreparedSeries, outcome: Outcome) -> dict[str, Any]:
        n, limit, observed = prepared.sample.count, Horvath().fit(outcome.series), outcome.observed
        log_variance = math.log(np.sum(observed.scanned**2) / n) + 2 * math.log(prepared.scale)
        no_change = n * (math.log(2 * math.pi) + log_variance + 1) + 2 * math.log(n)
        ratio, penalty = float(observed.values[0]), limit.changing * math.log(n)
        return {
            "sic_no_change": no_change,
            "sic_change": no_change - ratio + penalty,
            "critical_difference": float(limit.critical(0.05)) - penalty,
            "asymptotic_pvalue": float(limit.tail(ratio)),
        }


def _assumes_normality(found: Finding) -> Iterator[str]:
    if shape := non_normality(found.scanned.y, found.residuals, _JARQUE_BERA_AT_ONE_PERCENT):
        yield found.against_null(
            f"takes the errors as normal, but {shape}, so its p-value is too small"
        )


# Random signs keep each residual's size, so "wild" could not see a change in variance.
_NULLS = {name: preset for name, preset in NULLS.items() if not isinstance(preset.null, Wild)} | {
    "gaussian": textbook(Gaussian(), _assumes_normality),
    "asymptotic": textbook(Horvath(), _assumes_normality),
}


def configure(model: Model, null: Any = "bootstrap") -> Recipe:
    """The recipe for these arguments."""
    read = level_model("sic_test", model, also=("variance",))
    if not changes_variance(read):
        raise ValueError("sic_test always lets the variance change; add 'variance' to changes")
    return _SicRecipe(Sic(model.errors), *choose_null(null, _NULLS), read)
