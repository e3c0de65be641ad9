"""A recipe: one test with its options, which can build an experiment for any design.

Recipes are hashable and hold no data, so a single call, a screen and a power study all run the
very same code.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jaxcp.data import checks
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model, changes_variance
from jaxcp.data.prepared import PreparedSeries, usual_min_size
from jaxcp.data.regimes import RegimeFit, fit_regimes
from jaxcp.kernels.errors.arma import Errors, make_errors
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.regression import Regression, make_regression, residuals_once
from jaxcp.kernels.statistics.scan import Scan
from jaxcp.kernels.statistics.statistic import Observed, Statistic
from jaxcp.resampling import nulls
from jaxcp.resampling.experiment import Experiment, Replicator
from jaxcp.resampling.location import Relocation
from jaxcp.resampling.pool import make_pool
from jaxcp.resampling.pvalues import Formula
from jaxcp.results.diagnostics import notable_autocorrelation

DEFAULT_NULLS = ("bootstrap", "smooth")
INDEPENDENT_NULLS = ("gaussian", "permutation", "cases", "wild")
FIXED_SPLIT_NULLS = ("naive", "bonferroni")


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The parts common to the tests on a regression's residuals."""

    name: ClassVar[str]
    title: ClassVar[str]
    available_nulls: ClassVar[tuple[str, ...]] = DEFAULT_NULLS + INDEPENDENT_NULLS
    # Whether each regime keeps its own variance in a confidence set's replicates.
    own_spread: ClassVar[bool] = False
    # How the default null treats the innovations' variance; see `Innovations`.
    volatility: ClassVar[str] = "garch"
    # Whether it finds several changes, so that the confidence set of one depends on the others.
    several: ClassVar[bool] = False
    # What the test's input holds at a gap.
    gap: ClassVar[float] = 0.0

    null: str
    errors: str | tuple[int, int]

    def __post_init__(self) -> None:
        checks.one_of("null", self.null, self.available_nulls)
        if isinstance(self.errors, tuple) and not self.allows_dependence():
            raise ValueError(
                f"null={self.null!r} cannot honour errors={self.errors}; use null='bootstrap'"
            )

    def allows_dependence(self) -> bool:
        """Whether the p-value allows for the model's errors."""
        return self.null in DEFAULT_NULLS

    def min_size(self, n: int, q: int) -> int:
        """The default least number of observations in a regime."""
        return usual_min_size(n, q)

    def narrow(self, design: Design, axis: Axis) -> Design:
        """The design with only the splits that the test tries. Masks may have a leading axis."""
        return design

    def for_many(self, y: np.ndarray) -> tuple["Recipe", np.ndarray, np.ndarray]:
        """For a stack of series with NaN at gaps: the recipe, its input, and the observed rows."""
        if y.ndim != 2:
            raise ValueError(f"the {self.name} test takes one response; use 'multivariate'")
        return self, np.nan_to_num(y), ~np.isnan(y)

    # What a test defines. These run in NumPy for one call, and under jit for many.

    def scan(self, design: Design, regression: Regression, y: AnyArray) -> Scan:
        """The test's scan."""
        raise NotImplementedError

    def treatment(self, design: Design) -> str:
        """How the statistic allows for dependent errors; see `Statistic`."""
        return "whiten" if self.null in DEFAULT_NULLS else "none"

    def formula(self, design: Design) -> Formula | None:
        """The null distribution, where a formula gives it. Masks may have a leading axis."""
        return None

    def experiment(self, design: Design, y: AnyArray) -> Experiment:
        """The experiment for a series `y` that is finite at gaps."""
        regression = make_regression(design)
        e = residuals_once(regression, y)
        statistic = self.statistic(design, regression, y)
        return Experiment(e, statistic, self.reference(design, statistic, y, e))

    def statistic(self, design: Design, regression: Regression, y: AnyArray) -> Statistic:
        """The scan with its allowance for dependence."""
        treatment = self.treatment(design)
        textbook = treatment == "whiten_null"
        errors = None if treatment == "none" else make_errors(design, self.errors, textbook)
        return Statistic(self.scan(design, regression, y), regression, errors, treatment)

    def reference(
        self, design: Design, statistic: Statistic, y: AnyArray, e: AnyArray
    ) -> nulls.Null | Replicator | None:
        """The null model; None where there is a formula."""
        match self.null:
            case "bootstrap" | "smooth":
                return self._innovations(design, e, statistic.errors)
            case "gaussian":
                return nulls.Gaussian(e, design.time)
            case "permutation":
                return nulls.Permute(e, make_pool(design))
            case "cases":
                return nulls.Resample(y, make_pool(design, by_season=False))
            case "wild":
                return nulls.Wild(e, design.time)
        return None

    def default_null(self, design: Design, y: AnyArray) -> nulls.Innovations:
        """The default null on its own, for another statistic."""
        e = residuals_once(make_regression(design), y)
        return self._innovations(design, e, make_errors(design, self.errors))

    def _innovations(self, design: Design, e: AnyArray, errors: Errors | None) -> nulls.Innovations:
        weight, smooth = design.observed.astype(design.columns.dtype), self.null == "smooth"
        slow = slow_columns(design)
        return nulls.Innovations(
            e, make_pool(design), weight, errors, slow, smooth, self.volatility
        )

    # What only a single call needs.

    def series(self, prepared: PreparedSeries) -> np.ndarray:
        """The prepared series in the units that the scan takes."""
        return prepared.y

    def profile(self, design: Design, regression: Regression, y: AnyArray) -> Scan:
        """The scan whose deviance bounds the location."""
        return self.scan(design, regression, y)

    def relocation(self, design: Design, y: AnyArray, splits: np.ndarray) -> Relocation:
        """The experiment for a confidence set; `splits` are the test's, strongest first."""
        regression = make_regression(design)
        e = residuals_once(regression, y)
        errors = make_errors(design, self.errors if self.allows_dependence() else "iid")
        # The change, and the search for it, each hide about as much persistence as its columns.
        slow = slow_columns(design) + 2 * len(design.changing_of("level", "trend"))
        noise = nulls.Innovations(
            e, make_pool(design), regression.weight, errors, slow, volatility="constant"
        )
        scaling = errors if changes_slowly(design) and y.ndim == 1 else None
        scan = self.profile(design, regression, y)
        return Relocation(e, scan, design.time, regression, noise, scaling, self.own_spread)

    def regimes(self, prepared: PreparedSeries, splits: np.ndarray) -> RegimeFit:
        """The fit at the test's splits."""
        return fit_regimes(prepared, sorted(splits))

    def unit(self, scale: Any) -> Any:
        """What turns the statistic of a series divided by `scale` into the reported one."""
        return 1.0

    def exact_statistic(self, prepared: PreparedSeries, observed: Observed) -> float:
        """The statistic to put in a formula, where the scan's is an approximation."""
        return float(observed.values[0])

    def details(
        self, prepared: PreparedSeries, observed: Observed, pvalues: np.ndarray
    ) -> dict[str, Any]:
        """The entries of the result's `details`; `pvalues` match ``observed.values``."""
        return {}

    def cautions(self, prepared: PreparedSeries, residuals: np.ndarray) -> Iterator[str]:
        """Why a named null may be off for these residuals about the fitted change."""
        if self.null == "naive":
            yield "ignores the search over splits, so its p-value is far too small"
        if self.null == "bonferroni":
            yield "counts neighbouring splits as separate tests, so its p-value is conservative"
        if not self.allows_dependence() and (rho := notable_autocorrelation(residuals)):
            yield (
                f"assumes independent errors, but their lag-1 autocorrelation is {rho:.2f},"
                " so its p-value is too small"
            )


def slow_columns(design: Design) -> AnyArray:
    """The number of regressors that vary slowly, and so absorb persistence. Blanks do not count."""
    slow = design.columns[:, list(design.columns_of("level", "trend", "known"))]
    return (slow != 0).any(axis=0).sum(dtype=slow.dtype)


def changes_slowly(design: Design) -> bool:
    """Whether only the level or trend changes, so that the long-run variance is what matters."""
    return bool(design.changing) and design.changing == design.changing_of("level", "trend")


def tests_made(design: Design, null: str) -> Any:
    """The Bonferroni factor of a fixed-split null."""
    return design.admissible.sum(axis=-1) if null == "bonferroni" else 1


def refuse_variance(test: str, model: Model) -> None:
    """For a test of the mean alone."""
    if changes_variance(model):
        raise ValueError(f"{test} cannot test a change in 'variance'; use sic_test")


def level_model(test: str, model: Model, *, also: tuple[str, ...] = ()) -> Model:
    """For a test of the residuals' level: `model`, with what changes spelled out."""
    if model.continuous:
        raise ValueError(f"{test} cannot honour continuous=True; use fmax_test")
    if "variance" not in also:
        refuse_variance(test, model)
    allowed = ("level", *also) + (("trend",) if model.trend == 0 else ())
    for term in model.changes or ():
        if term not in allowed:
            raise ValueError(
                f"{test} cannot test a change in {term!r}: it removes the model's other terms and "
                "scans the level of what is left; use fmax_test or robbins_test"
            )
    return model if model.changes is not None else replace(model, changes=("level", *also))
