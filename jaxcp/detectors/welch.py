"""The Welch scan."""

from typing import Any

import numpy as np

from jaxcp.core.experiment import Outcome
from jaxcp.core.presets import NULLS, choose_null, fixed_split
from jaxcp.core.recipe import Recipe
from jaxcp.core.statistic import Statistic
from jaxcp.data.axis import Axis
from jaxcp.data.checks import UnfitError
from jaxcp.data.model import Model, as_model
from jaxcp.data.prepared import PreparedSeries
from jaxcp.detectors.models import level_alone
from jaxcp.detectors.run import public_test, run_test
from jaxcp.kernels.numerics import AnyArray, Design, NoChangeFit, is_traced, pytree
from jaxcp.kernels.numerics.regression import make_regression, residuals_once
from jaxcp.kernels.statistics.corrected import Observed
from jaxcp.kernels.statistics.moments import two_samples
from jaxcp.kernels.statistics.welch import WelchScan
from jaxcp.resampling.engine import make_engine
from jaxcp.resampling.pvalues import FixedSplitScore, libraries
from jaxcp.results.test import TestResult


@public_test
def welch_test(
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
    return run_test(configure(as_model(model), null), y, x, engine)


@pytree
class Welch(Statistic):
    """The normal score of Welch's t."""

    name = "welch"
    own_spread = True
    sees_spread = True

    def scan(self, series: NoChangeFit) -> WelchScan:
        return WelchScan(*two_samples(series.design, series.regression), self.hidden_share(series))

    def for_formula(self, series: NoChangeFit, observed: Observed) -> AnyArray:
        pvalue = _t_test(series, observed)["fixed_split_pvalue"]
        return -libraries(pvalue)[1].ndtri(pvalue / 2)


class TwoSampleRecipe(Recipe):
    """For a statistic that estimates each side's variance."""

    def narrow(self, design: Design, axis: Axis) -> Design:
        if self.model.min_size == 1 or (not is_traced(design) and design.min_size < 2):
            message = "needs min_size of at least 2, to estimate each variance"
            raise UnfitError("too short", f"{self.statistic.name}_test {message}")
        return design


class _WelchRecipe(TwoSampleRecipe):
    def details(self, prepared: PreparedSeries, outcome: Outcome) -> dict[str, Any]:
        return {name: float(a) for name, a in _t_test(outcome.series, outcome.observed).items()}


def _t_test(series: NoChangeFit, observed: Observed) -> dict[str, Any]:
    (xp, special), design, e = libraries(observed), series.design, observed.scanned
    seen, late = design.observed, xp.arange(len(e)) > observed.curve.argmax()
    basis = make_regression(design, design.columns_of("level", "trend", "covariate", "known"))
    z = residuals_once(design, basis, late.astype(e.dtype)).astype(e.dtype)
    shift, sides = z @ e / (z @ z), xp.stack([seen & ~late, seen & late])
    freedom = sides.sum(axis=1) - 1
    variances = xp.maximum(sides @ (e - shift * z) ** 2 / freedom, np.finfo(e.dtype).eps)
    errors = variances * (sides @ z**2) / (z @ z) ** 2
    t, df = shift / xp.sqrt(errors.sum()), errors.sum() ** 2 / (errors**2 / freedom).sum()
    return {"t": t, "df": df, "fixed_split_pvalue": special.betainc(df / 2, 0.5, df / (df + t**2))}


def configure(model: Model, null: Any = "bootstrap") -> Recipe:
    """The recipe for these arguments."""
    chosen = choose_null(null, NULLS | fixed_split(FixedSplitScore))
    return _WelchRecipe(Welch(model.errors), *chosen, level_alone("welch_test", model))
