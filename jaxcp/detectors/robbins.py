"""Robbins's flexible test."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model, as_model
from jaxcp.data.prepared import PreparedSeries, share_of, usual_min_size
from jaxcp.data.seasons import season_of
from jaxcp.detectors.recipe import DEFAULT_NULLS, Recipe, refuse_variance
from jaxcp.detectors.run import run_test
from jaxcp.glossary import documented
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.regression import Regression
from jaxcp.kernels.numerics.sweep import make_sides
from jaxcp.kernels.statistics.fmax import FScan, make_fscan
from jaxcp.kernels.statistics.robbins import (
    RobbinsScan,
    changing_parts,
    make_robbins_scan,
    make_trend_scan,
)
from jaxcp.kernels.statistics.statistic import Observed, Statistic
from jaxcp.resampling.engine import make_engine
from jaxcp.resampling.limit import LimitProcess
from jaxcp.results.diagnostics import notable_autocorrelation
from jaxcp.results.test import TestResult
from jaxcp.runtime.hosts import in_step
from jaxcp.warnings import warn

_SHORT = 100


@documented
@in_step()
def robbins_test(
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
    statistic: str = "arma",
    bandwidth: int | None = None,
) -> TestResult:
    """Test for a change in any of trend, season and covariates, with a part for each.

    The default null fits the model's errors around the best split, and scans their innovations.
    The paper's recipe is ``null="asymptotic"``, which simulates the limit process `n_resamples`
    times and fits the errors under no change. The location is the peak of the scan. The default
    `min_size` is 5% of the observations, and no less than for `fmax_test`.

    Parameters
    ----------
    statistic : {"arma", "bartlett", "ols"}
        How the statistic allows for autocorrelation: by scanning ARMA residuals (the paper's
        equation 4.9), by Bartlett's long-run variances (4.4), or not at all (3.2).
    bandwidth : int, optional
        The lags in the Bartlett estimates. By default the cube root of n.

    Returns
    -------
    TestResult
        ``details["parts"]`` has a row for each part that changes: its own maximum, location and
        p-value (not adjusted for there being several), and its value at the overall split.

    References
    ----------
    Robbins (2020), A fully flexible changepoint test for regression models with stationary errors.

    Examples
    --------
    >>> import jaxcp
    >>> model = jaxcp.Model(trend=2, period=12, harmonics=2, errors=(2, 0))
    >>> result = jaxcp.robbins_test(jaxcp.datasets.co2(), model, n_resamples=199)
    >>> result.details["parts"].index.tolist()
    ['trend', 'season']
    """
    engine = make_engine(n_resamples, seed, batch, progress, dtype)
    return run_test(*configure(as_model(model), null, statistic, bandwidth), y, x, engine)


@dataclass(frozen=True, kw_only=True)
class Robbins(Recipe):
    """The recipe of `robbins_test`."""

    name = "robbins"
    available_nulls = (*Recipe.available_nulls, "asymptotic")

    form: str
    bandwidth: int | None
    cycle: int = 1  # the rows that Bartlett's estimate for the season sums first

    def allows_dependence(self) -> bool:
        fitted = self.form == "arma" and self.errors != "iid"
        return self.null in DEFAULT_NULLS or self.form == "bartlett" or fitted

    def min_size(self, n: int, q: int) -> int:
        return max(share_of(n, 0.05), usual_min_size(n, q))

    def narrow(self, design: Design, axis: Axis, model: Model) -> tuple[Recipe, Design]:
        seasonal = len(design.changing_of("season"))
        if self.form != "bartlett" or not seasonal:
            return self, design
        cycle = season_of(axis, model.period).rows_per_cycle(axis.position) or len(axis)
        if (cycles := len(axis) // cycle) <= seasonal:
            raise ValueError(
                f"y is too short for statistic='bartlett': {cycles} seasonal cycles cannot give "
                f"the covariance of {seasonal} seasonal terms; use 'arma' or fewer harmonics"
            )
        return replace(self, cycle=cycle), design

    def scan(self, design: Design, regression: Regression, y: AnyArray) -> RobbinsScan:
        published = self.treatment(design) == "whiten_null"
        return make_robbins_scan(
            design, regression, self.form, self.cycle, self.bandwidth, published
        )

    def treatment(self, design: Design) -> str:
        if self.null in DEFAULT_NULLS:
            return "whiten"
        return "whiten_null" if self.form == "arma" else "none"

    def statistic(self, design: Design, regression: Regression, y: AnyArray) -> Statistic:
        return replace(Recipe.statistic(self, design, regression, y), locate_whitened=True)

    def reference(self, design: Design, statistic: Statistic, y: AnyArray, e: AnyArray) -> Any:
        if self.null != "asymptotic":
            return Recipe.reference(self, design, statistic, y, e)
        parts = changing_parts(design)
        trend = make_trend_scan(design) if parts.pop("trend", None) else None
        return LimitProcess(make_sides(design), design.root, trend, tuple(map(len, parts.values())))

    def profile(self, design: Design, regression: Regression, y: AnyArray) -> FScan:
        return make_fscan(design, regression)

    def details(
        self, prepared: PreparedSeries, observed: Observed, pvalues: np.ndarray
    ) -> dict[str, Any]:
        curves, axis = observed.part_curves, prepared.sample.axis
        splits = curves.argmax(axis=1) + 1
        parts = {
            "statistic": observed.values[1:],
            "pvalue": pvalues[1:],
            "split": axis.caller_splits(splits),
            "location": axis.labels_before(splits),
            "at_overall_split": curves[:, observed.split - 1],
        }
        index = pd.Index(changing_parts(prepared.design), name="part")
        return {"statistic": self.form, "parts": pd.DataFrame(parts).set_index(index)}

    def cautions(self, prepared: PreparedSeries, residuals: np.ndarray) -> Iterator[str]:
        yield from Recipe.cautions(self, prepared, residuals)
        if self.form == "bartlett" and (rho := notable_autocorrelation(residuals)):
            yield f"converges slowly for 'bartlett' at a lag-1 autocorrelation of {rho:.2f}"
        if self.form == "arma" and self.errors != "iid" and prepared.sample.count < _SHORT:
            yield "mistakes a large shift in a series this short for persistence, and may miss it"


def configure(
    model: Model, null: str = "bootstrap", statistic: str = "arma", bandwidth: int | None = None
) -> tuple[Recipe, Model]:
    """The recipe, and the model as the test reads it."""
    refuse_variance("robbins_test", model)
    form = checks.one_of("statistic", statistic, ("arma", "bartlett", "ols"))
    if model.continuous:
        raise ValueError("robbins_test cannot honour continuous=True; use fmax_test")
    if bandwidth is not None:
        bandwidth = checks.whole_number("bandwidth", bandwidth, 0)
        if form != "bartlett":
            raise ValueError("bandwidth applies only to statistic='bartlett'")
    if isinstance(model.errors, tuple) and form == "bartlett" and null not in DEFAULT_NULLS:
        warn(
            f"statistic='bartlett' with null={null!r} fits no ARMA, so it does not use "
            f"errors={model.errors}; use statistic='arma'"
        )
    recipe = Robbins(null=null, errors=model.errors, form=form, bandwidth=bandwidth)
    return recipe, model
