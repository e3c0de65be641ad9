"""Robbins's flexible test."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcp.core.experiment import Outcome
from jaxcp.core.presets import NULLS, choose_null, textbook
from jaxcp.core.recipe import Recipe
from jaxcp.core.statistic import Statistic
from jaxcp.data import checks
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model, as_model
from jaxcp.data.prepared import PreparedSeries, observations_per_cycle, share_of, usual_min_size
from jaxcp.data.seasons import season_of
from jaxcp.detectors.models import refuse_variance
from jaxcp.detectors.run import public_test, run_test
from jaxcp.kernels.numerics import Design, NoChangeFit, pytree, static
from jaxcp.kernels.statistics.corrected import CorrectedScan
from jaxcp.kernels.statistics.fmax import FScan, make_fscan
from jaxcp.kernels.statistics.robbins import RobbinsScan, changing_parts, make_robbins_scan
from jaxcp.nulls.limit import LimitProcess
from jaxcp.resampling.engine import make_engine
from jaxcp.results.cautions import Finding, assumes_independence, assumes_short_memory
from jaxcp.results.diagnostics import notable_autocorrelation
from jaxcp.results.prose.memory import SHORT
from jaxcp.results.test import TestResult
from jaxcp.warnings import warn

_SHORT = 100  # observations, below which an ARMA fitted under no change gets a warning
_TRIMMED = 0.05  # the share of the observations at each end, as in the paper


@public_test
def robbins_test(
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
    return run_test(configure(as_model(model), null, statistic, bandwidth), y, x, engine)


@pytree
class Robbins(Statistic):
    """One `form` of the statistic. Bartlett's estimate for the season first sums each `cycle`."""

    name = "robbins"

    form: str = static(default="arma")
    bandwidth: int | None = static(default=None)
    cycle: int = static(default=1)

    def scan(self, series: NoChangeFit) -> RobbinsScan:
        published = self.allowance(series.design) == "whiten_null"
        options = self.form, self.cycle, self.bandwidth, published
        return make_robbins_scan(series.design, series.regression, *options)

    def allowance(self, design: Design) -> str:
        published = self.textbook and self.form == "arma"
        return "whiten_null" if published else Statistic.allowance(self, design)

    def corrected(self, series: NoChangeFit) -> CorrectedScan:
        return replace(Statistic.corrected(self, series), locate_whitened=True)

    def min_size(self, n: Any, q: int) -> Any:
        return np.maximum(share_of(n, _TRIMMED), usual_min_size(n, q))

    def for_series(
        self, design: Design, axis: Axis, model: Model, observations: jax.ShapeDtypeStruct
    ) -> Statistic:
        seasonal = len(design.changing_of("season"))
        if self.form != "bartlett" or not seasonal:
            return self
        season, every = season_of(axis, model.period), np.ones(len(axis), bool)
        cycle = int(min(observations_per_cycle(season, axis, every), len(axis))) or len(axis)
        if (cycles := len(axis) // cycle) <= seasonal:
            raise ValueError(
                f"y is too short for statistic='bartlett': {cycles} seasonal cycles cannot give "
                f"the covariance of {seasonal} seasonal terms; use 'arma' or fewer harmonics"
            )
        return replace(self, cycle=cycle)

    def profile(self, series: NoChangeFit) -> FScan:
        return make_fscan(series.design, series.regression)


class _RobbinsRecipe(Recipe):
    def details(self, prepared: PreparedSeries, outcome: Outcome) -> dict[str, Any]:
        observed, axis = outcome.observed, prepared.sample.axis
        splits = observed.part_curves.argmax(axis=1) + 1
        parts = {
            "statistic": observed.values[1:],
            "pvalue": outcome.pvalues[1:],
            "split": axis.caller_splits(splits),
            "location": axis.labels_before(splits),
            "at_overall_split": observed.part_curves[:, observed.split - 1],
        }
        index = pd.Index(changing_parts(prepared.design), name="part")
        return {"statistic": self.statistic.form, "parts": pd.DataFrame(parts).set_index(index)}


def _doubts_of_the_form(found: Finding) -> Iterator[str]:
    """The published forms make their own allowance for dependence, but for "ols"."""
    if found.statistic.form == "bartlett":
        if rho := notable_autocorrelation(found.residuals):
            yield found.against_null(
                f"converges slowly for 'bartlett' at a lag-1 autocorrelation of {rho:.2f}"
            )
    elif found.statistic.form == "ols" or found.statistic.errors == "iid":
        yield from assumes_independence(found)
    elif found.scanned.sample.count < _SHORT:
        yield found.against_null(
            "mistakes a large shift in a series this short for persistence, and may miss it"
        )


def configure(
    model: Model, null: Any = "bootstrap", statistic: str = "arma", bandwidth: int | None = None
) -> Recipe:
    """The recipe for these arguments."""
    refuse_variance("robbins_test", model)
    form = checks.one_of("statistic", statistic, ("arma", "bartlett", "ols"))
    if model.continuous:
        raise ValueError("robbins_test cannot honour continuous=True; use fmax_test")
    if bandwidth is not None:
        bandwidth = checks.whole_number("bandwidth", bandwidth, 0)
        if form != "bartlett":
            raise ValueError("bandwidth applies only to statistic='bartlett'")
    name, preset = choose_null(null, NULLS | {"asymptotic": textbook(LimitProcess())})
    if assumes_independence in preset.checks:
        others = (check for check in preset.checks if check is not assumes_independence)
        preset = replace(preset, checks=(_doubts_of_the_form, *others), takes_orders=form != "ols")
        if form != "ols":
            preset = replace(preset, checks=(*preset.checks, assumes_short_memory), noise=SHORT)
        if isinstance(model.errors, tuple) and form == "bartlett":
            warn(
                f"statistic='bartlett' with null={name!r} fits no ARMA, so it does not use "
                f"errors={model.errors}; use statistic='arma'"
            )
    own = Robbins(model.errors, form=form, bandwidth=bandwidth)
    return _RobbinsRecipe(own, name, preset, model)
