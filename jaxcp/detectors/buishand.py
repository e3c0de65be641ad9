"""Buishand's tests."""

from typing import Any

import numpy as np

from jaxcp.core.experiment import Outcome
from jaxcp.core.presets import NULLS, choose_null
from jaxcp.core.recipe import Recipe
from jaxcp.core.statistic import Statistic
from jaxcp.data import checks
from jaxcp.data.model import Model, as_model
from jaxcp.data.prepared import PreparedSeries
from jaxcp.detectors.models import level_alone
from jaxcp.detectors.run import public_test, run_test
from jaxcp.kernels.numerics import Design, NoChangeFit, pytree, static
from jaxcp.kernels.statistics.fmax import FScan, make_level_scan
from jaxcp.kernels.statistics.partial_sums import PartialSumScan
from jaxcp.resampling.engine import make_engine
from jaxcp.results.test import TestResult


@public_test
def buishand_test(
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
    return run_test(configure(as_model(model), null, statistic), y, x, engine)


@pytree
class Buishand(Statistic):
    """One `form` of the statistics of partial sums."""

    name = "buishand"

    form: str = static(default="q")

    def scan(self, series: NoChangeFit) -> PartialSumScan:
        return PartialSumScan(self.profile(series), np.ones(()), self.form)

    def allowance(self, design: Design) -> str:
        return "none" if self.textbook else "likelihood"

    def min_size(self, n: Any, q: int) -> int:
        return 1

    def profile(self, series: NoChangeFit) -> FScan:
        return make_level_scan(series.design, series.regression)


class BuishandRecipe(Recipe):
    """What a test of partial sums shows."""

    def details(self, prepared: PreparedSeries, outcome: Outcome) -> dict[str, Any]:
        return {"statistic": self.statistic.form}

    def cut(self, result: TestResult) -> int:
        # Between two steps the same way |S_k| is flat, whereas the F of a step peaks at one.
        design, axis = result._prepared.design, result._prepared.sample.axis
        weight, rows = design.root**2 * design.observed, np.flatnonzero(design.admissible)
        share = np.cumsum(weight)[rows] / weight.sum()
        best = rows[np.argmax(result.scan.to_numpy() ** 2 / (share * (1 - share)))]
        return int(axis.caller_splits(best + 1))


def configure(model: Model, null: Any = "bootstrap", statistic: str = "u") -> Recipe:
    """The recipe for these arguments."""
    own = Buishand(model.errors, form=checks.one_of("statistic", statistic, ("u", "q", "range")))
    return BuishandRecipe(own, *choose_null(null, NULLS), level_alone("buishand_test", model))
