"""Mann and Kendall's statistic on a model: which rows are compared, and what is removed first."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxcp.core.statistic import Statistic
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model
from jaxcp.data.seasons import season_of
from jaxcp.kernels.errors.arma import make_errors
from jaxcp.kernels.numerics import AnyArray, Design, NoChangeFit, orthonormalise, pytree, static
from jaxcp.kernels.numerics.regression import make_regression
from jaxcp.kernels.statistics.corrected import CorrectedScan, Observed
from jaxcp.kernels.statistics.gehan import kaplan_meier, limit_probabilities
from jaxcp.kernels.statistics.kendall import (
    CensoredKendallScan,
    KendallScan,
    make_strata,
    rank_scores,
    ranks_within,
    textbook_variance,
)


@pytree
class MannKendall(Statistic):
    """S, summed over the seasons and over the stretches between known changes.

    Attributes
    ----------
    x : (n,) array
        The position of each row, from -1 to 1.
    stratum, occasion : (n,) int arrays
        Rows are compared within a stratum. Those of one occasion, which is one x or one season of
        one cycle, tie in time.
    removed : tuple of str
        The terms whose fit is removed before the ranking.
    """

    name = "trend"
    ranks = takes_censored = True
    locates = False
    two_sided = True
    cost = 8

    x: AnyArray = None
    stratum: AnyArray = None
    occasion: AnyArray = None
    n_strata: int = static(default=1)
    may_tie: bool = static(default=True)
    removed: tuple[str, ...] = static(default=())

    def min_size(self, n: Any, q: int) -> int:
        return 1

    def for_series(self, design: Design, axis: Axis, model: Model, observations: Any) -> Statistic:
        x, row = axis.position, np.arange(len(axis))
        known = sorted(axis.split_after("known_changes", label) for label in model.known_changes)
        stratum, later = np.searchsorted(known, row, "right"), np.diff(x) > 0
        if model.period is not None and not model.harmonics:
            season = season_of(axis, model.period)
            number = np.floor(season.phase).astype(int)
            stratum += number * (len(known) + 1)
            later = (np.diff(number) != 0) | (np.diff(x) > season.length / 2)
        distinct, stratum = np.unique(stratum, return_inverse=True)
        removed = ("covariate",) + ("season",) * bool(model.harmonics)
        return replace(
            self,
            x=2 * (x - x[0]) / np.ptp(x) - 1,
            stratum=stratum.astype(np.int32),
            occasion=np.r_[0, np.cumsum(later)].astype(np.int32),
            n_strata=len(distinct),
            may_tie=not later.all(),
            removed=tuple(term for term in removed if design.columns_of(term)),
        )

    def adjusted(self, design: Design, y: AnyArray) -> AnyArray:
        """y less its covariates and harmonics. They are fitted beside a line, so take no trend."""
        if not self.removed:
            return y
        lined = _with_column(design, self._rows(design)[0])
        basis, to_basis = orthonormalise(lined.weighted(lined.columns))
        own = list(lined.columns_of(*self.removed))
        return y - lined.columns[:, own] @ (to_basis @ (basis.T @ y))[np.array(own)]

    def scores(self, design: Design, y: AnyArray) -> AnyArray:
        if design.censored is None:
            return rank_scores(self._ranks(design, y), y.dtype)
        low, high = kaplan_meier(y, design)
        return ((low + high - 1) / 2 * design.observed).astype(y.dtype)

    def censored_scores(self, design: Design, shares: AnyArray, limits: AnyArray) -> AnyArray:
        return shares - 0.5

    def about_line(self, series: NoChangeFit) -> NoChangeFit:
        """The fit of the scores with one more column: the scores that a steady rise would have."""
        line = rank_scores(self._times(series.design), series.design.columns.dtype)
        design = _with_column(series.design, line)
        return replace(series, design=design, regression=make_regression(design)).of(series.y)

    def about_change(self, design: Design, y: np.ndarray, splits: Any) -> np.ndarray:
        line = _with_column(design, rank_scores(self._times(design), y.dtype))
        return Statistic.about_change(self, line, y, ()).round(12)  # ranks may fit perfectly

    def corrected(self, series: NoChangeFit) -> CorrectedScan:
        fit, (_, stratum, occasion) = self.about_line(series), self._rows(series.design)
        strata = make_strata(series.design, stratum, occasion, self.may_tie)
        errors = None if self.textbook else make_errors(series.design, self.errors)
        scan = KendallScan(None, fit.regression, errors, "scale", strata=strata, scores=series.y)  # type: ignore[arg-type]
        if series.design.censored is not None:
            limits = limit_probabilities(series.values, series.design) - 0.5
            return CensoredKendallScan(**vars(scan), limits=limits)
        if not self.removed:
            return scan
        basis, to_basis = orthonormalise(fit.design.weighted(fit.design.columns))
        return replace(scan, line=fit.design.columns[:, 1], to_slope=basis @ to_basis[1])

    def variance(self, series: NoChangeFit) -> AnyArray:
        """That of S for independent values."""
        design, stratum = series.design, self._rows(series.design)[1]
        member = (stratum[:, None] == np.arange(self.n_strata)[None]).astype(series.y.dtype)
        of_y = ranks_within(series.y, stratum, design.observed)
        return textbook_variance(self._times(design), of_y, member)

    def for_formula(self, series: NoChangeFit, observed: Observed) -> AnyArray:
        """|z|, with the customary correction for continuity."""
        return (abs(observed.values[0]) - 1).clip(0) / self.variance(series).clip(1e-9) ** 0.5

    def _ranks(self, design: Design, y: AnyArray) -> tuple[AnyArray, ...]:
        rounding = 1e-11 * abs(y).max() * bool(self.removed)
        return ranks_within(
            self.adjusted(design, y), self._rows(design)[1], design.observed, rounding
        )

    def _times(self, design: Design) -> tuple[AnyArray, ...]:
        _, stratum, occasion = self._rows(design)
        return ranks_within(occasion, stratum, design.observed)

    def _rows(self, design: Design) -> list[AnyArray]:
        """`x`, `stratum` and `occasion`, with any padding that the design has."""
        xp, extra = design.observed.__array_namespace__(), len(design.observed) - len(self.x)
        rows = self.x.astype(design.columns.dtype), self.stratum, self.occasion
        return [xp.pad(a, (0, extra)) for a in rows]


def _with_column(design: Design, line: AnyArray) -> Design:
    """The design with `line` as its trend, and no split to try."""
    xp, (level, *others) = design.observed.__array_namespace__(), design.terms
    columns = xp.concatenate([design.columns[:, :1], line[:, None], design.columns[:, 1:]], axis=1)
    closed = xp.zeros_like(design.admissible)
    return replace(design, columns=columns, terms=(level, "trend", *others), admissible=closed)
