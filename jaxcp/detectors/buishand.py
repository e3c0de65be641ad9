"""Buishand's tests."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcp.data import checks
from jaxcp.data.model import Model, as_model
from jaxcp.data.prepared import PreparedSeries
from jaxcp.detectors.recipe import DEFAULT_NULLS, Recipe, level_alone
from jaxcp.detectors.run import run_test
from jaxcp.glossary import documented
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.regression import Regression
from jaxcp.kernels.statistics.fmax import FScan, make_level_scan
from jaxcp.kernels.statistics.partial_sums import PartialSumScan
from jaxcp.kernels.statistics.statistic import Observed
from jaxcp.resampling.engine import make_engine
from jaxcp.results.test import TestResult
from jaxcp.runtime.hosts import in_step


@documented
@in_step()
def buishand_test(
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
    statistic: str = "u",
) -> TestResult:
    """Test for a shift in the mean by the partial sums S_k of the deviations from it.

    It has more power than `fmax_test` for a change near the middle, and less near an end. The
    location is where |S_k| peaks. A season or covariates are removed first, as is a trend if
    `changes` is "level". The default `min_size` is 1.

    With ``errors="iid"`` the statistic is the textbook one, and ``null="gaussian"`` is the
    textbook test. Otherwise it allows for autocorrelation, as that of `fmax_test` does.

    Parameters
    ----------
    statistic : {"u", "q", "range"}
        With s the standard deviation: the sum of S_k² / (s² n (n + 1)); max |S_k| / (s √n); or
        (max S_k - min S_k) / (s √n), which also sees a shift that is later reversed.

    Returns
    -------
    TestResult
        `scan` is |S_k|, rescaled to peak at the statistic.

    References
    ----------
    Buishand (1982), J. Hydrol. 58, 11-27.

    Examples
    --------
    >>> import jaxcp
    >>> result = jaxcp.buishand_test(jaxcp.datasets.nile(), null="gaussian", n_resamples=199)
    >>> result.location, round(result.statistic, 3)
    (1898, 2.501)
    """
    engine = make_engine(n_resamples, seed, batch, progress, dtype)
    return run_test(*configure(as_model(model), null, statistic), y, x, engine)


@dataclass(frozen=True, kw_only=True)
class Buishand(Recipe):
    """The recipe of `buishand_test`."""

    name = "buishand"

    form: str

    def min_size(self, n: int, q: int) -> int:
        return 1

    def scan(self, design: Design, regression: Regression, y: AnyArray) -> PartialSumScan:
        return PartialSumScan(self.profile(design, regression, y), np.ones(()), self.form)

    def treatment(self, design: Design) -> str:
        return "likelihood" if self.null in DEFAULT_NULLS else "none"

    def profile(self, design: Design, regression: Regression, y: AnyArray) -> FScan:
        return make_level_scan(design, regression)

    def cut(self, result: TestResult) -> int:
        # Between two steps the same way |S_k| is flat, whereas the F of a step peaks at one.
        design, axis = result._prepared.design, result._prepared.sample.axis
        weight, rows = design.root**2 * design.observed, np.flatnonzero(design.admissible)
        share = np.cumsum(weight)[rows] / weight.sum()
        best = rows[np.argmax(result.scan.to_numpy() ** 2 / (share * (1 - share)))]
        return int(axis.caller_splits(best + 1))

    def details(
        self, prepared: PreparedSeries, observed: Observed, pvalues: np.ndarray
    ) -> dict[str, Any]:
        return {"statistic": self.form}


def configure(model: Model, null: str = "bootstrap", statistic: str = "u") -> tuple[Recipe, Model]:
    """The recipe, and the model as the test reads it."""
    form = checks.one_of("statistic", statistic, ("u", "q", "range"))
    return Buishand(null=null, errors=model.errors, form=form), level_alone("buishand_test", model)
