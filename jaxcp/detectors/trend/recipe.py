"""The trend test's nulls, its models, and the line that it reports."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxcp.core.experiment import Outcome
from jaxcp.core.imputation import with_non_detects_filled
from jaxcp.core.presets import NULLS, choose_null, textbook
from jaxcp.core.recipe import Recipe
from jaxcp.core.testing import run_checked
from jaxcp.data.axis import Axis
from jaxcp.data.checks import UnfitError
from jaxcp.data.model import Model
from jaxcp.data.prepared import PreparedSeries, under_trend
from jaxcp.data.regimes import RegimeFit, fit_regimes, least_squares
from jaxcp.detectors.trend.sen import CensoredSlopes, PairSlopes
from jaxcp.detectors.trend.statistic import MannKendall
from jaxcp.kernels.numerics import Design, is_traced
from jaxcp.nulls.base import Null
from jaxcp.nulls.censored import CensoredRanks
from jaxcp.nulls.independent import Permutation
from jaxcp.nulls.line import AboutLine
from jaxcp.resampling.pvalues import FixedSplitScore, Formula
from jaxcp.results.cautions import Finding, assumes_the_models_errors
from jaxcp.results.test import TestResult, upper_quantile
from jaxcp.results.trend import TrendResult
from jaxcp.runtime import hosts

_RESAMPLES = 1999  # for the slope's interval, as for the size of a change
NORMAL = FixedSplitScore(bonferroni=False, tests=1)


class TrendRecipe(Recipe):
    """A test of trend has no split, and its size is a slope."""

    def narrow(self, design: Design, axis: Axis) -> Design:
        if not is_traced(design):
            own = self.statistic.for_series(design, axis, self.model, None)
            seen, x = design.observed, axis.position
            if not PairSlopes(x[seen], x[seen], own.stratum[seen], own.occasion[seen]).count:
                problem = "no season, or stretch between known changes, is seen twice"
                raise UnfitError("too short", f"y is too short: {problem}")
        return design

    def slopes(self, prepared: PreparedSeries) -> PairSlopes:
        """The slopes between pairs, of the standardised y."""
        design, axis = prepared.design, prepared.sample.axis
        own = self.statistic.for_series(design, axis, self.model, None)
        rows = axis.position, own.adjusted(design, prepared.y), own.stratum, own.occasion
        if design.censored is not None:
            return CensoredSlopes(*(a[design.observed] for a in (*rows, design.censored)))
        return PairSlopes(*(a[design.observed] for a in rows))

    def size(self, prepared: PreparedSeries, found: Sequence[int]) -> float:
        return self.slopes(prepared).median * float(prepared.scale)

    def details(self, prepared: PreparedSeries, outcome: Outcome) -> dict[str, Any]:
        own = self.statistic.for_series(prepared.design, prepared.sample.axis, self.model, None)
        score = float(outcome.observed.values[0])
        if prepared.sample.censored is not None:  # for which the textbook's variance is wrong
            return {"tau": score / self.slopes(prepared).count}
        z = own.for_formula(outcome.series, outcome.observed)
        return {
            "tau": score / self.slopes(prepared).count,
            "variance": float(own.variance(outcome.series)),
            "z": math.copysign(z, score),
            "asymptotic_pvalue": float(NORMAL.pvalue(np.float64(z))),
        }

    def with_line(self, prepared: PreparedSeries) -> PreparedSeries:
        return under_trend(prepared, replace(self.model, trend=1), self.statistic.min_size)

    def finished(self, result: TestResult) -> TrendResult:
        fields: dict[str, Any] = dict(vars(result))
        fields["null_distribution"] = result.null_distribution.round(6)  # so that ties with S show
        return TrendResult(**fields, _slope=SenSlope(self, result))

    def regimes(self, prepared: PreparedSeries, splits: Sequence[int]) -> RegimeFit:
        """Sen's line, at the level that leaves half the residuals above it."""
        lined = with_non_detects_filled(self.with_line(prepared), ())
        slope = self.slopes(prepared).median * lined.columns[1].scale

        def solve(matrix: np.ndarray, y: np.ndarray) -> np.ndarray:
            others, rest = np.delete(matrix, 1, axis=1), y - slope * matrix[:, 1:2]
            coefficients = least_squares(others, rest)
            coefficients[0] += np.median(rest - others @ coefficients)
            return np.insert(coefficients, 1, slope, axis=0)

        return fit_regimes(lined, (), solve)


@dataclass(frozen=True)
class SenSlope:
    """Sen's slope in the caller's units, with the interval that inverts the test."""

    recipe: TrendRecipe
    tested: TestResult

    @property
    def prepared(self) -> PreparedSeries:
        """The series."""
        return self.tested._prepared

    @property
    def estimate(self) -> float:
        """The slope."""
        return self._pairs.median * float(self.prepared.scale)

    def interval(self, level: float) -> tuple[float, float]:
        """The slopes whose removal leaves an S that the test would not reject."""
        if isinstance(self.recipe.preset.null, Formula):
            critical = NORMAL.critical(1 - level) * math.sqrt(self.tested.details["variance"])
            ends = self._pairs.interval(critical)
        else:
            ends = self._by_bootstrap(1 - level)
        lower, upper = np.array(ends) * self.prepared.scale
        return float(lower), float(upper)

    def _by_bootstrap(self, alpha: float) -> tuple[float, float]:
        """The critical value is that at Sen's slope, unless it would contradict the test at 0."""
        lower, upper = self._pairs.interval(upper_quantile(self._replicates, alpha))
        score, rejects = self.tested.statistic, self.tested.pvalue <= round(alpha, 12)
        at_zero = upper_quantile(np.abs(self.tested.null_distribution), alpha)
        if math.isinf(at_zero) or rejects == (lower > 0 or upper < 0):
            return lower, upper
        # S moves in steps of 2, and the end must not be rounded back across 0.
        own = self._pairs.interval(min(at_zero, abs(score) - 2) if rejects else at_zero)
        return (own[0], upper) if score > 0 else (lower, own[1])

    @cached_property
    def _pairs(self) -> PairSlopes:
        return self.recipe.slopes(self.prepared)

    @cached_property
    def _replicates(self) -> np.ndarray:
        """|S| under the null for the series less its trend, which would distort its ranks."""
        design, axis = self.prepared.design, self.prepared.sample.axis
        x = axis.position - axis.position[design.observed].mean()
        values = self.prepared.values - self.estimate * x
        if np.nanmax(values) - np.nanmin(values) < 1e-9 * self.prepared.scale:  # a perfect line
            return np.zeros(_RESAMPLES)
        engine = replace(self.tested._intervals.engine, n_resamples=_RESAMPLES)
        test = self.recipe.test(design, axis, values, engine.dtype)
        with hosts.alone():
            return np.abs(run_checked(test, design, values, axis, engine).replicates[:, 0])


def _default_null(statistic: MannKendall, design: Design, _: Any = None) -> Null:
    """Independent ranks are shuffled, which is exact. Drawn with replacement, they would tie."""
    if design.censored is not None:
        return CensoredRanks(statistic)
    return Permutation() if statistic.errors == "iid" else AboutLine(statistic)


def _ignores_covariates(found: Finding) -> Iterator[str]:
    if found.scanned.design.columns_of("covariate"):
        yield found.against_null(
            "ignores that the covariates' effects were estimated, so if they have a trend of their "
            "own its p-value is too small"
        )


_NULLS = NULLS | {
    "bootstrap": replace(
        NULLS["bootstrap"], null=_default_null, checks=(assumes_the_models_errors,)
    ),
    "asymptotic": textbook(NORMAL, _ignores_covariates),
}


def configure(model: Model, null: Any = "bootstrap") -> TrendRecipe:
    """The recipe for these arguments."""
    unusable = {
        f"trend={model.trend}, as it tests for a rise or fall of any shape": model.trend > 1,
        "continuous=True, as it looks for no change; use fmax_test": model.continuous,
        "changes, as it looks for no change; use fmax_test": model.changes is not None,
        "min_size, as it has no regimes": model.min_size is not None,
        "weights, as each pair of values counts once; use explain": model.weights is not None,
        "covariates or harmonics beside censored values, which cannot be adjusted for them; use "
        "a period alone, or likelihood_test": model.censored is not None
        and (model.covariates is not None or bool(model.harmonics)),
    }
    for reason in (reason for reason, given in unusable.items() if given):
        raise ValueError(f"trend_test cannot honour {reason}")
    own = replace(model, trend=0, changes="level")
    return TrendRecipe(MannKendall(model.errors), *choose_null(null, _NULLS), own)
