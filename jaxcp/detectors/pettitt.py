"""Pettitt's rank test."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxcp.core.experiment import Outcome
from jaxcp.core.imputation import with_non_detects_filled
from jaxcp.core.presets import NULLS, choose_null, textbook
from jaxcp.core.recipe import Recipe
from jaxcp.data.model import Model, as_model
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import RegimeFit, fit_regimes, with_outliers_drawn_in
from jaxcp.detectors.buishand import Buishand, BuishandRecipe
from jaxcp.detectors.models import level_alone
from jaxcp.detectors.run import public_test, run_test
from jaxcp.kernels.numerics import AnyArray, Design, NoChangeFit, pytree
from jaxcp.kernels.numerics.loops import row_of
from jaxcp.kernels.numerics.regression import make_regression, residuals_once
from jaxcp.kernels.numerics.scores import midranks
from jaxcp.kernels.statistics.gehan import gehan_scores, sum_of_signs
from jaxcp.kernels.statistics.partial_sums import PartialSumScan
from jaxcp.resampling.engine import make_engine
from jaxcp.resampling.pvalues import PettittTail
from jaxcp.results.cautions import Finding
from jaxcp.results.test import TestResult


@public_test
def pettitt_test(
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
    """Test for a shift in the level by ranks, so that outliers and skew do not matter.

    The statistic is K = max |2 (r_1 + ... + r_k) - k (n + 1)|, where tied values share their mean
    rank r. A season or covariates are removed before the ranking, as is a trend if `changes` is
    "level". The default `min_size` is 1.

    With ``errors="iid"`` K is the textbook one. Otherwise it allows for the ranks'
    autocorrelation, as `fmax_test` does for that of the values. Besides the nulls below there is
    "asymptotic", the textbook formula 2 exp(-6 K² / (n³ + n²)) for independent values.

    If the model has `censored` values, a pair counts only where its order is certain, whatever the
    limits. The sizes then give each non-detect its mean under a censored lognormal fit.

    Returns
    -------
    TestResult
        The fit and its sizes are of the mean, with far outliers drawn in to about four standard
        deviations. ``details["drawn_in"]`` has their labels.

    References
    ----------
    Pettitt (1979), Appl. Stat. 28, 126-135.

    Examples
    --------
    >>> import jaxcp
    >>> result = jaxcp.pettitt_test(jaxcp.datasets.nile(), null="asymptotic")
    >>> result.location, round(result.statistic), f"{result.pvalue:.3g}"
    (1898, 1617, '3.59e-07')
    """
    engine = make_engine(n_resamples, seed, batch, progress, dtype)
    return run_test(configure(as_model(model), null), y, x, engine)


@pytree
class Pettitt(Buishand):
    """Buishand's Q of the ranks, in other units."""

    name = "pettitt"
    ranks = takes_censored = True

    def scores(self, design: Design, y: AnyArray) -> AnyArray:
        xp, e, rounding = design.observed.__array_namespace__(), y, 0.0
        if design.censored is not None:  # the scan then removes the other terms from the scores
            return gehan_scores(y, design) / (2 * design.observed.sum(dtype=y.dtype))
        if len(design.terms) > 1 or design.precision is not None:
            e = residuals_once(design, make_regression(design), y)
            rounding = 1e-11 * xp.abs(design.weighted(y)).max()
        count = design.observed.sum(dtype=e.dtype)
        ranks = (midranks(e, design.observed, rounding) - (count + 1) / 2) / count
        return (ranks / xp.where(design.observed, design.root, 1)).astype(y.dtype)

    def censored_scores(self, design: Design, shares: Array, limits: Array) -> Array:
        def counted(s: Array, t: Array) -> Array:
            return (row_of(design.observed, s) & row_of(design.observed, t)).astype(shares.dtype)

        return sum_of_signs(shares, limits, counted, design.time) / (
            2 * design.observed.sum(dtype=shares.dtype)
        )

    def scan(self, series: NoChangeFit) -> PartialSumScan:
        e = series.residuals
        unit = 2 * series.design.observed.sum(dtype=e.dtype) * (e @ e) ** 0.5
        return replace(Buishand.scan(self, series), unit=unit)


class _PettittRecipe(BuishandRecipe):
    def as_fitted(self, prepared: PreparedSeries, splits: Sequence[int]) -> PreparedSeries:
        prepared = with_non_detects_filled(prepared, splits)
        return replace(prepared, y=with_outliers_drawn_in(prepared.design, prepared.y, splits))

    def regimes(self, prepared: PreparedSeries, splits: Sequence[int]) -> RegimeFit:
        drawn_in = self.as_fitted(prepared, splits)
        fit = fit_regimes(drawn_in, splits)
        return replace(fit, residuals=fit.residuals + (prepared.y - drawn_in.y) * prepared.scale)

    def details(self, prepared: PreparedSeries, outcome: Outcome) -> dict[str, Any]:
        drawn_in = self.as_fitted(prepared, splits := [int(outcome.observed.split)])
        moved = np.flatnonzero(drawn_in.y != with_non_detects_filled(prepared, splits).y)
        return {"drawn_in": prepared.sample.axis.labels_before(moved + 1).tolist()}


def _ignores_trend(found: Finding) -> Iterator[str]:
    if found.scanned.design.columns_of("trend", "known"):
        yield found.against_null(
            "ignores the trend or known change that was removed, so its p-value is too large"
        )


# The ranks of normal noise are a permutation.
_OWN = {"gaussian": NULLS["permutation"], "asymptotic": textbook(PettittTail(), _ignores_trend)}


def configure(model: Model, null: Any = "bootstrap") -> Recipe:
    """The recipe for these arguments."""
    chosen = choose_null(null, NULLS | _OWN)
    return _PettittRecipe(Pettitt(model.errors), *chosen, level_alone("pettitt_test", model))
