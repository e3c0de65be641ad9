"""The result of `jaxcp.segment`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcp.data.checks import some_of
from jaxcp.deferred import DeferredField
from jaxcp.glossary import documented
from jaxcp.results.base import Section, show
from jaxcp.results.fitted import FittedResult
from jaxcp.results.prose.finding import describe_all, describe_places
from jaxcp.results.prose.trend import slopes_say, steady_says
from jaxcp.results.prose.wording import components_say, in_words, model_facts, subject

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Segmentation(FittedResult):
    """A series split into regimes. With no change, `split` and `location` are None.

    Attributes
    ----------
    method : {"optimal", "binary"}
    changes : DataFrame
        Each change's `split` and `location`, the `first` and `last` labels of its 95% interval, and
        the `pvalue` of a test of it, unless the count or `min_share` was given. The data chose the
        stretch that each test saw, so take these p-values as a guide.
    path : DataFrame
        By number of changes, the best `splits`, their `rss` and the `criterion` that was minimised.
        For binary segmentation the criterion is the p-value of the latest change.
    notes : tuple of str
        What else the search found, such as skew, or a smooth trend that fits better.
    """

    method: str
    changes: DeferredField = DeferredField()
    path: DeferredField = DeferredField()
    notes: tuple[str, ...]
    _short_count: DeferredField = DeferredField()  # the number of changes with errors="ar", or None
    _outliers: Any = ()  # grid rows
    _curve: np.ndarray | None = None  # the smooth trend that fits better, on the grid

    @property
    def outliers(self) -> pd.Series:
        """The values that the search and the fit gave no weight, by label."""
        sample, rows = self._prepared.sample, np.array(self._outliers, int)
        values = sample.values.reshape(len(sample.axis), -1)[rows, 0]
        return pd.Series(values, sample.axis.labels_before(rows + 1), name="outlier")

    @property
    def n_changes(self) -> int:
        """The number of changes."""
        return len(self.splits)

    @property
    def rss(self) -> float:
        """The residual sum of squares, with any weights and without `outliers`."""
        e = self._prepared.design.weighted(self._regimes.residuals)
        return float(np.nansum(np.delete(e, np.array(self._outliers, int), axis=0) ** 2))

    @documented
    def plot(
        self, ax: Any = None, *, title: str | None = None, units: str | None = None
    ) -> "Figure":
        """Draw the series with its changes, their intervals, the fit, its band and any outliers."""
        from jaxcp.plots.canvas import Canvas
        from jaxcp.plots.segmentation import plot_segmentation

        return plot_segmentation(self, Canvas(ax, title), units)

    @documented
    def plot_path(self, ax: Any = None) -> "Figure":
        """Draw `path`: each count's changes on one Axes, and its criterion on a second."""
        from jaxcp.plots.segmentation import plot_path

        return plot_path(self, ax)

    def _finding(self) -> list[Section]:
        if not self.splits:
            trend, name = steady_says(self._steady), subject(self._prepared)
            denial = (
                "Beside that trend, no change was found."
                if trend
                else f"No change was found in {name}."
            )
            return [" ".join([*trend, denial]), *components_say(self._prepared), *self.notes]
        if not self._sized:
            return describe_places(self._prepared, self.changes)
        changes = describe_all(self._prepared, self.changes, self._sizes, self._grid_splits)
        return [*changes, *slopes_say(self._prepared, self.slopes), *self.notes]

    @property
    def _other_verdict(self) -> tuple[str, str] | None:
        if self._short_count in (None, self.n_changes):
            return None
        alone, weighed = (
            f"{n} change{'s' * (n != 1)}" for n in (self._short_count, self.n_changes)
        )
        return alone, weighed

    def _title(self) -> str:
        return f"Segmentation of {subject(self._prepared)} ({self.method})"

    def _facts(self) -> dict[str, str]:
        facts, pvalues = {}, self.changes["pvalue"].dropna()
        if self.n_changes == len(pvalues) == 1:
            facts["p-value"] = show(pvalues.iloc[0])
        facts |= model_facts(self._prepared)
        if len(self._outliers):
            named = [self._show(label) for label in self.outliers.index]
            facts["outliers set aside"] = some_of(named, most=8)
        return facts

    def _tables(self) -> list[pd.DataFrame]:
        return [self._fit_table()] if self._sized else []

    def _contents(self) -> dict[str, Any]:
        names = ("method", "n_changes", "rss", "changes", "path", "outliers", "fit", "notes")
        own = {name: getattr(self, name) for name in names}
        own |= {"slopes": self.slopes()} if self._prepared.model.trend else {}
        return own | {"effects": self.effects(), "model": in_words(self._prepared)}
