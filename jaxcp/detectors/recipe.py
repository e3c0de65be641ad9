"""A recipe: one test with its options, which can build an experiment for any design.

Recipes are hashable and hold no data, so a single call, a screen and a power study all run the
very same code.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jaxcp.data import checks
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model, changes_variance
from jaxcp.data.prepared import PreparedSeries, usual_min_size
from jaxcp.data.regimes import RegimeFit, fit_regimes, residuals_about
from jaxcp.kernels.errors.arma import ArmaErrors, Errors, make_errors
from jaxcp.kernels.errors.autoregression import ArErrors
from jaxcp.kernels.errors.drift import local_scale
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.regression import Regression, make_regression, residuals_once
from jaxcp.kernels.numerics.rounding import piled_share
from jaxcp.kernels.statistics.scan import Scan
from jaxcp.kernels.statistics.statistic import Observed, Statistic
from jaxcp.resampling import nulls
from jaxcp.resampling.copula import Copula
from jaxcp.resampling.experiment import Experiment, Replicator
from jaxcp.resampling.location import Relocation, summed_columns
from jaxcp.resampling.pool import make_pool
from jaxcp.resampling.pvalues import Formula
from jaxcp.results import assumptions
from jaxcp.results.diagnostics import notable_autocorrelation
from jaxcp.results.influence import ALPHA
from jaxcp.results.test import TestResult

# Those that allow for the model's errors. The last takes their spread as steady and their
# dependence as linear, whatever the data show.
DEFAULT_NULLS = ("bootstrap", "smooth", "innovations")
INDEPENDENT_NULLS = ("gaussian", "permutation", "cases", "wild")
FIXED_SPLIT_NULLS = ("naive", "bonferroni")


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The parts common to the tests on a regression's residuals."""

    name: ClassVar[str]
    available_nulls: ClassVar[tuple[str, ...]] = DEFAULT_NULLS + INDEPENDENT_NULLS
    # Whether each regime keeps its own variance in a confidence set's replicates.
    own_spread: ClassVar[bool] = False
    # Whether the statistic weighs each regime by its own spread. A drifting noise then does it no
    # harm, but skew and piled values do.
    sees_spread: ClassVar[bool] = False
    # Whether a change of spread is what it looks for, and so is no part of its null.
    tests_spread: ClassVar[bool] = False
    # Whether its input is in the units of y, and not divided by its spread.
    in_own_units: ClassVar[bool] = False
    # Whether it sees the values only through their ranks.
    ranks: ClassVar[bool] = False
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

    @property
    def most_splits(self) -> int:
        """How many changes the test may find."""
        return 1

    def allows_dependence(self) -> bool:
        """Whether the p-value allows for the model's errors."""
        return self.null in DEFAULT_NULLS

    def min_size(self, n: int, q: int) -> int:
        """The default least number of observations in a regime."""
        return usual_min_size(n, q)

    def narrow(self, design: Design, axis: Axis, model: Model) -> tuple["Recipe", Design]:
        """This recipe as it applies to one series, and the design with only the splits to try."""
        if self.sees_spread and design.min_size < 2:
            raise checks.UnfitError(
                "too short",
                f"{self.name}_test needs min_size of at least 2, to estimate each variance",
            )
        return self, design

    def for_many(self, y: np.ndarray) -> tuple["Recipe", np.ndarray, np.ndarray]:
        """For a stack of series with NaN at gaps: the recipe, its input, and the observed rows."""
        if y.ndim != 2:
            raise ValueError(f"the {self.name} test takes one response; use 'multivariate'")
        return self, np.nan_to_num(y), ~np.isnan(y)

    def series(self, y: np.ndarray, scale: Any) -> np.ndarray:
        """A series that was divided by `scale`, in the units that the scan takes."""
        return y * scale if self.in_own_units else y

    # What a test defines. These run in NumPy for one call, and under jit for many.

    def scan(self, design: Design, regression: Regression, y: AnyArray) -> Scan:
        """The test's scan."""
        raise NotImplementedError

    def scores(self, design: Design, y: AnyArray) -> AnyArray:
        """The series that is scanned in place of y."""
        return y

    def treatment(self, design: Design) -> str:
        """How the statistic allows for dependent errors; see `Statistic`."""
        return "whiten" if self.null in DEFAULT_NULLS else "none"

    def formula(self, design: Design) -> Formula | None:
        """The null distribution, where a formula gives it. Masks may have a leading axis."""
        return None

    def experiment(self, design: Design, y: AnyArray) -> Experiment:
        """The experiment for a series `y` that is finite at gaps."""
        regression, y = make_regression(design), self.scores(design, y)
        e = residuals_once(design, regression, y)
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
            case "bootstrap" | "smooth" | "innovations":
                errors = statistic.errors
                if statistic.treatment == "likelihood" and isinstance(errors, ArErrors):
                    errors = replace(errors, lenient=True)
                return self._dependent_null(design, statistic.regression, y, e, errors)
            case "gaussian":
                return nulls.Gaussian(e, design.time)
            case "permutation":
                return nulls.Permute(e, make_pool(design))
            case "cases":
                return nulls.Resample(design.weighted(y), make_pool(design, by_season=False))
            case "wild":
                return nulls.Wild(e, design.time)
        return None

    def default_null(self, design: Design, y: AnyArray) -> nulls.Null:
        """The default null on its own, for another statistic."""
        regression = make_regression(design)
        e = residuals_once(design, regression, y)
        return self._dependent_null(design, regression, y, e, make_errors(design, self.errors))

    def hidden_share(self, design: Design, y: AnyArray) -> AnyArray:
        """The share of the variance that lies hidden in values piled at a limit."""
        return piled_share(y, design.observed) ** 2 * float(self.null != "innovations")

    def _noise_scale(self, design: Design, e: AnyArray) -> AnyArray:
        return None if self.null == "innovations" or self.sees_spread else local_scale(e, design)

    def _dependent_null(
        self, design: Design, regression: Any, y: AnyArray, e: AnyArray, errors: Errors | None
    ) -> nulls.Null:
        volatility = "garch_besides_step" if self.tests_spread else "garch"
        kind = self.null == "smooth", volatility, self._noise_scale(design, e)
        usual = nulls.Innovations(
            e, make_pool(design), regression.weight, errors, slow_columns(design), *kind
        )
        ranks = self.ranks and errors is not None and self.null == "bootstrap"
        if self.null == "innovations" or not (self.sees_spread or ranks):
            return usual
        latent = make_errors(design, "ar") if isinstance(errors, ArmaErrors) else errors
        return Copula(usual, y, design.root, regression, latent, ranks)  # type: ignore[arg-type]

    # What only a single call needs.

    def profile(self, design: Design, regression: Regression, y: AnyArray) -> Scan:
        """The scan whose deviance bounds the location."""
        return self.scan(design, regression, y)

    def cut(self, result: TestResult) -> int | None:
        """The split at which binary segmentation parts a series that the test rejects."""
        return result.split

    def relocation(self, design: Design, y: AnyArray) -> Relocation:
        """The experiment for the intervals of one change."""
        regression = make_regression(design)
        e = residuals_once(design, regression, y)
        errors = make_errors(design, self.errors)
        # The change, and the search for it, each hide about as much persistence as its columns.
        slow = slow_columns(design) + 2 * len(design.changing_of("level", "trend"))
        noise = nulls.Innovations(
            e,
            make_pool(design),
            regression.weight,
            errors,
            slow,
            volatility="constant",
            scale=None if self.own_spread else self._noise_scale(design, e),
        )
        scaled, scan = changes_slowly(design) and y.ndim == 1, self.profile(design, regression, y)
        columns = regression.basis, design.weighted(design.columns)[:, summed_columns(design)]
        return Relocation(
            e, scan, design.time, regression, noise, *columns, errors, scaled, self.own_spread
        )

    def as_fitted(self, prepared: PreparedSeries, splits: Sequence[int]) -> PreparedSeries:
        """The series under the model that is fitted at the sorted `splits`."""
        return prepared

    def regimes(self, prepared: PreparedSeries, splits: np.ndarray) -> RegimeFit:
        """The fit at the test's splits."""
        return fit_regimes(self.as_fitted(prepared, sorted(splits)), sorted(splits))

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

    def in_advance(self) -> bool:
        """Whether the caller chose the split, and the test did not search for it."""
        return False

    def doubts(
        self, prepared: PreparedSeries, result: TestResult, splits: np.ndarray
    ) -> Iterator[str]:
        """The warnings that this result calls for."""
        e, axis = residuals_about(prepared.design, prepared.y, sorted(splits)), prepared.sample.axis
        noise = None if self.sees_spread or self.ranks else assumptions.uneven_noise(e, axis)
        drifts, rejects = self.null in ("bootstrap", "smooth", "wild"), result.pvalue <= ALPHA
        cautions = [] if self.null in DEFAULT_NULLS else list(self.cautions(prepared, e))
        if noise and rejects and not drifts:
            cautions.append(f"takes the noise as steady, but {noise}, so its p-value is too small")
        for caution in cautions:
            yield self.cautioning(caution)
        if noise and drifts and not rejects:
            yield (
                f"{noise}. The p-value allows for that, but a change in the quieter part can be "
                "missed; give the Model weights, or use welch_test for a level"
            )
        for j in prepared.design.changing_of("covariate") if rejects else ():
            column = prepared.columns[j]
            if self.null != "wild" and (uneven := assumptions.noise_along(e, column.values)):
                yield (
                    f"the noise is taken as unrelated to {column.name!r}, but {uneven} of that "
                    "covariate, so the p-value is too small; give the Model weights, take "
                    "logarithms, or for independent errors use null='wild'"
                )
        if self.null in DEFAULT_NULLS and (doubt := assumptions.of_errors(e, axis, self.errors)):
            yield doubt

    def cautioning(self, caution: str) -> str:
        """The warning for what a named null gets wrong."""
        return f"null={self.null!r} {caution}; the default null='bootstrap' is calibrated"

    def cautions(self, prepared: PreparedSeries, residuals: np.ndarray) -> Iterator[str]:
        """Why a named null may be off for these residuals about the fitted change."""
        if self.null == "naive" and not self.in_advance():
            yield "ignores the search over splits, so its p-value is far too small"
        if self.null == "bonferroni" and not self.in_advance():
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
                "scans the level of what is left; for one series, use fmax_test or robbins_test"
            )
    return model if model.changes is not None else replace(model, changes=("level", *also))


def level_alone(test: str, model: Model) -> Model:
    """`level_model`, for a test that would pass over a trend's change in silence."""
    if model.trend and model.changes is None and not model.continuous:
        raise ValueError(
            f"{test} cannot test a change in 'trend'; pass changes='level' to remove the trend "
            "and scan the level, or for one series use fmax_test"
        )
    return level_model(test, model)
