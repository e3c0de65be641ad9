"""The F-max test."""

from typing import Any

import numpy as np
from jaxtyping import Array

from jaxcp.core.experiment import Outcome
from jaxcp.core.presets import NULLS, choose_null, fixed_split
from jaxcp.core.recipe import Recipe
from jaxcp.core.statistic import Statistic
from jaxcp.data import checks
from jaxcp.data.model import Model, as_model
from jaxcp.data.prepared import PreparedSeries
from jaxcp.detectors.models import refuse_variance
from jaxcp.detectors.run import public_test, run_test
from jaxcp.kernels.numerics import Design, NoChangeFit, pytree, static
from jaxcp.kernels.statistics.corrected import CorrectedScan, Observed
from jaxcp.kernels.statistics.fmax import make_fscan
from jaxcp.kernels.statistics.scan import Scan
from jaxcp.noise.factor import make_factor_scan
from jaxcp.resampling.engine import make_engine
from jaxcp.resampling.pvalues import FixedSplitF
from jaxcp.results.test import TestResult


@public_test
def fmax_test(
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
    at: Any = None,
    dependence: str | None = None,
) -> TestResult:
    """Test for one change in any terms of a regression, by the largest F over all splits.

    With p coefficients of which q change, F_k = ((SSE_0 - SSE_k) / q) / (SSE_k / (n - p - q)).
    Under the default null and dependent errors, it allows for their autocorrelation; see
    `dependence`. The default `min_size` is max(3, q + 1).

    Lund and Reeves's null is "gaussian", and Duggins's is "cases". Besides the nulls below, "naive"
    takes the F distribution of one split chosen in advance, and "bonferroni" multiplies that
    p-value by the number of splits.

    Parameters
    ----------
    at : label, optional
        The last x before a change whose date is known in advance, such as a dam's. Only that split
        is tested, which finds a smaller change. A date picked by looking at y makes p too small.
    dependence : {"bayes", "likelihood", "plugin"}, optional
        How a change of level or trend is weighed against autocorrelation. "plugin" divides F by
        the long-run variance ratio of an AR fitted around the best split. "likelihood" also
        compares that fit with one under no change, and is the default for named errors. "bayes"
        is for ``errors="auto"``, and the default there: the statistic is then not an F, but a log
        Bayes factor over several noises. It has the most power in a short, persistent series. If a
        season or covariate changes, all three scan the AR's innovations.

    Returns
    -------
    TestResult
        ``details["dependence"]`` is "bayes" where the statistic is that Bayes factor.

    References
    ----------
    Lund and Reeves (2002), J. Climate 15, 2547-2554.

    Examples
    --------
    >>> import jaxcp
    >>> result = jaxcp.fmax_test(jaxcp.datasets.nile(), jaxcp.Model(errors="iid"))
    >>> result.location, round(result.statistic, 2), result.pvalue
    (1898, 75.93, 0.0001)
    """
    engine = make_engine(n_resamples, seed, batch, progress, dtype)
    return run_test(configure(as_model(model), null, at, dependence), y, x, engine)


@pytree
class Fmax(Statistic):
    """`dependence` is as for `fmax_test`."""

    name = "fmax"

    dependence: str | None = static(default=None)

    def scan(self, series: NoChangeFit) -> Scan:
        return make_fscan(series.design, series.regression)

    def allowance(self, design: Design) -> str:
        if self.textbook or not design.changes_slowly:
            return Statistic.allowance(self, design)
        return "scale" if self.dependence == "plugin" else "likelihood"

    def is_factor(self, design: Design) -> bool:
        """Whether the Bayes factor stands in for F."""
        asked = self.errors == "auto" and self.dependence in (None, "bayes")
        return asked and self.allowance(design) == "likelihood"

    def corrected(self, series: NoChangeFit) -> CorrectedScan:
        usual = Statistic.corrected(self, series)
        if not self.is_factor(series.design):
            return usual
        return _ByFactor(make_factor_scan(series), series.regression, usual.errors, fit=usual.scan)


@pytree
class _ByFactor(CorrectedScan):
    """The Bayes factor needs no allowance. The `errors` only describe the data about its `fit`."""

    fit: Any = None

    def for_replicates(self, residuals: Array) -> CorrectedScan:
        return _ByFactor(self.scan, self.regression)

    def values(self, y: Array) -> Array:
        return self.scan.largest(self.residuals(y))[None]

    def observe(self, residuals: Array) -> Observed:
        found = CorrectedScan(self.scan, self.regression).observe(residuals)
        assert self.errors is not None
        process = self.errors.fit(self.fit.remove_change(residuals[:, None], found.split[None]))
        return found._replace(arma=(process.coefficients()[:, 0], process.theta()[:, 0]))


class _FmaxRecipe(Recipe):
    def details(self, prepared: PreparedSeries, outcome: Outcome) -> dict[str, Any]:
        return {"dependence": "bayes"} if self.statistic.is_factor(prepared.design) else {}


def configure(
    model: Model, null: Any = "bootstrap", at: Any = None, dependence: str | None = None
) -> Recipe:
    """The recipe for these arguments."""
    refuse_variance("fmax_test", model)
    if dependence is not None:
        checks.one_of("dependence", dependence, ("bayes", "likelihood", "plugin"))
    if dependence == "bayes" and model.errors != "auto":
        raise ValueError(f"dependence='bayes' needs errors='auto', and not {model.errors!r}")
    if np.ndim(at):
        raise TypeError(
            f"at must be one label, got {at!r}; for several, see mcusum_test's candidates"
        )
    chosen, only = choose_null(null, NULLS | fixed_split(FixedSplitF)), ("at", [at])
    own = Fmax(model.errors, dependence=dependence)
    return _FmaxRecipe(own, *chosen, model, None if at is None else only)
