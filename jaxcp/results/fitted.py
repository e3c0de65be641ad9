"""Results with a fit to one series: the sizes of its changes, and each regime's estimates."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcp.data import checks
from jaxcp.data.prepared import PreparedSeries
from jaxcp.deferred import DeferredField
from jaxcp.glossary import documented
from jaxcp.results.base import Result, Section, show_on
from jaxcp.results.effects import Curves, Sizes, slopes_of
from jaxcp.results.prose import terms
from jaxcp.results.prose.levels import has_maxima, return_levels_of
from jaxcp.results.prose.memory import short_memory_says
from jaxcp.warnings import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SizedResult(Result):
    """Sizes with intervals, from the draws of a bootstrap or of a posterior."""

    _prepared: PreparedSeries
    _grid_splits: tuple[int, ...]
    _regimes: Any  # the `RegimeFit` at those splits
    _sizes: Any  # their `Sizes`
    _curves: Any  # the `Curves` about that fit
    _steady: Any  # the `SteadyTrend` of the series with no change, or None

    @documented
    def effects(self, level: float = 0.95, *, readable: bool = False) -> pd.DataFrame:
        """The size of each change in the units of y, with an interval.

        A test or a segmentation has a bootstrap interval, which allows for the model's errors and
        for the search for the location. It takes for granted that there is a change.

        A posterior has its median and a credible interval. Those are over every place that each
        change may have, given that there are as many as `splits` has.

        Returns
        -------
        DataFrame
            A row for each change and term, then for known changes: `location`, `term`, `estimate`,
            `lower` and `upper`. "level" is the jump in the mean, after less before. "slope" is per
            unit of x, or per year for dates. "variance" is the ratio of after to before.
        """
        if checks.flag("readable", readable):
            return terms.readable(self._prepared, self._sizes, self._grid_splits, level)[1]
        return self._sizes.table(self._prepared, self._grid_splits, level)

    @documented
    def slopes(self, level: float = 0.95) -> pd.DataFrame:
        """Each regime's own slope, with an interval like those of `effects`.

        It needs a model with a trend. For counts it is the slope of their mean, in mid-regime.

        Returns
        -------
        DataFrame
            A row for each regime: `start`, `end`, `estimate`, `lower` and `upper`, per unit of x or
            per year for dates. For a curve, or across a known change, it is the mean slope.
        """
        return slopes_of(
            self._prepared, self._grid_splits, lambda: self._sizes, self._steady, level
        )

    @documented
    def return_levels(self, periods: Any = (10, 100), level: float = 0.95) -> pd.DataFrame:
        """The level exceeded once in so many years, either side of the strongest change.

        Of the tests it needs `likelihood_test`, whose bootstrap gives the intervals, search
        included. A posterior has its medians, given that there is a change and wherever it is.

        Returns
        -------
        DataFrame
            A row for each period: `before`, `after` and their `ratio`, each with its `_lower` and
            `_upper` end. With a trend or covariates they are at the change, and at mean covariates.
        """
        number = None if self.split is None else self._strongest
        return return_levels_of(self._prepared, self._sizes, number, periods, level)

    @documented
    def plot_return_levels(
        self, ax: Any = None, *, title: str | None = None, units: str | None = None
    ) -> "Figure":
        """Draw `return_levels` against their periods, with the observations of both regimes."""
        from jaxcp.plots.canvas import Canvas
        from jaxcp.plots.frequency import plot_frequency

        return plot_frequency(self, Canvas(ax, title), units)

    @property
    def _strongest(self) -> int:
        return self.splits.index(self.split)

    @property
    def _sized(self) -> bool:
        """Whether the fit shows the change that was found, which a custom scan's need not."""
        return True

    @property
    def _other_verdict(self) -> tuple[str, str] | None:
        """The figures without and with slow memory, if their verdicts differ."""
        raise NotImplementedError

    def _caveats(self) -> list[Section]:
        return short_memory_says([self._other_verdict])

    @cached_property
    def _show(self) -> Any:
        return show_on(self._prepared.sample.axis)

    def _slopes_and_levels(self) -> dict[str, pd.DataFrame]:
        """For `to_dict`, those of the two tables that the model calls for."""
        slopes = {"slopes": self.slopes()} if self._prepared.model.trend else {}
        levels = {"return_levels": self.return_levels()} if has_maxima(self._prepared) else {}
        return slopes | levels


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FittedResult(SizedResult):
    """The estimates, fitted values and residuals at the result's splits."""

    _prepared: PreparedSeries
    _regimes: DeferredField = DeferredField()
    _grid_splits: tuple[int, ...]
    _intervals: Any  # the bootstraps about the fit, of `jaxcp.detectors.intervals`
    _steady: DeferredField = DeferredField()

    @property
    def _sized(self) -> bool:
        return self._intervals.recipe.sized

    @cached_property
    def _sizes(self) -> Sizes:
        return self._intervals.sizes(self._grid_splits)

    @property
    def _curves(self) -> Curves:
        return self._intervals.curves(self._grid_splits, self._regimes)

    @property
    def fit(self) -> pd.DataFrame:
        """A row per regime: its span, its least-squares estimates and its residual spread.

        `level` is the trend at the regime's first x, where covariates are 0, and `level at end`
        that at its last. `slope` is per unit of x (per year for dates). A known change's size
        stands in the regime where it falls. Seasonal terms sum to zero over the cycle, and in the
        calendar year season 1 comes first. With weights, `sigma` is that of the mean weight.
        For `likelihood_test` the estimates are by maximum likelihood, and a family's other
        parameters stand in place of `sigma`.
        """
        if not self._regimes.identified:
            warn(
                "a covariate or season that may change does not vary within one regime, so that "
                "regime's estimates are not unique, though its fitted values are; narrow changes"
            )
        return self._regimes.table.copy()

    @property
    def fitted(self) -> pd.Series | pd.DataFrame:
        """The fitted mean with the change, in x order."""
        return self._prepared.sample.labelled(self._regimes.fitted)

    @property
    def residuals(self) -> pd.Series | pd.DataFrame:
        """The data less `fitted`; NaN at gaps."""
        return self._prepared.sample.labelled(self._regimes.residuals)

    def adjusted(self) -> pd.Series | pd.DataFrame:
        """The series with earlier regimes moved onto the last one's fitted mean.

        This is equation (4.2) of Lund and Reeves (2002). Known changes stay in place.
        """
        if not self._intervals.recipe.least_squares:
            raise ValueError("a change of distribution is no shift to undo; use fmax_test")
        if self._regimes.to_last is None:
            raise ValueError("a series of states has no mean to adjust")
        sample = self._prepared.sample
        return sample.labelled(sample.values + self._regimes.to_last)

    def _fit_table(self) -> pd.DataFrame:
        """`fit`, on its side if it is wide."""
        table = self.fit
        if "level at end" in table:
            table = table.rename(columns={"level": "level at start"})
        return table if table.shape[1] <= 9 else table.T
