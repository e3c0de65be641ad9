"""The Welch scan."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcp.data.model import Model, as_model
from jaxcp.data.prepared import PreparedSeries
from jaxcp.detectors.recipe import FIXED_SPLIT_NULLS, Recipe, level_alone, tests_made
from jaxcp.detectors.run import run_test
from jaxcp.glossary import documented
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.regression import Regression, make_regression, residuals_once
from jaxcp.kernels.statistics.moments import two_samples
from jaxcp.kernels.statistics.statistic import Observed
from jaxcp.kernels.statistics.welch import WelchScan
from jaxcp.resampling.engine import make_engine
from jaxcp.resampling.pvalues import FixedSplitScore
from jaxcp.results.test import TestResult
from jaxcp.runtime.hosts import in_step


@documented
@in_step()
def welch_test(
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
    """Test for a shift in the mean, allowing the two sides to differ in variance.

    Splits are ranked by the Satterthwaite p-value of Welch's t, and the statistic is the normal
    score with that p-value. A season or covariates are removed first, as is a trend if `changes`
    is "level". The default `min_size` is 3. The paper's recipe is ``null="cases"``. Besides the
    nulls below, there are "naive" and "bonferroni", as in `fmax_test`.

    A few similar values at one end have a tiny variance and can outrank a real shift, as the
    Nile's last three years do. A larger `min_size` prevents that.

    Returns
    -------
    TestResult
        `details` has "t" (after less before), "df" and "fixed_split_pvalue" at the scan's peak.

    References
    ----------
    Duggins (2010), Parametric resampling methods for retrospective changepoint analysis, ch. 4.

    Examples
    --------
    >>> import jaxcp
    >>> model = jaxcp.Model(min_size=10)
    >>> jaxcp.welch_test(jaxcp.datasets.nile(), model, n_resamples=199).location
    1898
    """
    engine = make_engine(n_resamples, seed, batch, progress, dtype)
    return run_test(*configure(as_model(model), null), y, x, engine)


@dataclass(frozen=True, kw_only=True)
class Welch(Recipe):
    """The recipe of `welch_test`."""

    name = "welch"
    available_nulls = Recipe.available_nulls + FIXED_SPLIT_NULLS
    own_spread = True
    sees_spread = True

    def scan(self, design: Design, regression: Regression, y: AnyArray) -> WelchScan:
        return WelchScan(*two_samples(design, regression), self.hidden_share(design, y))

    def formula(self, design: Design) -> FixedSplitScore | None:
        fixed = self.null in FIXED_SPLIT_NULLS
        return FixedSplitScore(tests_made(design, self.null)) if fixed else None

    def exact_statistic(self, prepared: PreparedSeries, observed: Observed) -> float:
        from scipy.special import ndtri

        return float(-ndtri(_t_test(prepared, observed)["fixed_split_pvalue"] / 2))

    def details(
        self, prepared: PreparedSeries, observed: Observed, pvalues: np.ndarray
    ) -> dict[str, Any]:
        return _t_test(prepared, observed)


def _t_test(prepared: PreparedSeries, observed: Observed) -> dict[str, Any]:
    from scipy.special import stdtr

    design = prepared.design
    seen, late = design.observed, np.arange(len(prepared.y)) > observed.curve.argmax()
    basis = make_regression(design, design.columns_of("level", "trend", "covariate", "known"))
    z = residuals_once(design, basis, late.astype(float)).astype(float)
    shift = z @ observed.scanned / (z @ z)
    about, sides = observed.scanned - shift * z, (seen & ~late, seen & late)
    a, b = (
        max(about[side] @ about[side] / (side.sum() - 1), np.finfo(float).eps)
        * (z[side] @ z[side] / (z @ z) ** 2)
        for side in sides
    )
    t = shift / np.sqrt(a + b)
    df = (a + b) ** 2 / (a**2 / (sides[0].sum() - 1) + b**2 / (sides[1].sum() - 1))
    return {"t": float(t), "df": float(df), "fixed_split_pvalue": float(2 * stdtr(df, -abs(t)))}


def configure(model: Model, null: str = "bootstrap") -> tuple[Recipe, Model]:
    """The recipe, and the model as the test reads it."""
    return Welch(null=null, errors=model.errors), level_alone("welch_test", model)
