"""A result with a least-squares fit in each regime."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from jaxcp.data.prepared import PreparedSeries
from jaxcp.deferred import DeferredField
from jaxcp.results.effects import Curves, Sizes
from jaxcp.results.sized import SizedResult
from jaxcp.warnings import warn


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
