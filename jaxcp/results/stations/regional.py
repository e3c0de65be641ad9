"""The result of `jaxcp.regional_test`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcp.deferred import DeferredField
from jaxcp.glossary import documented
from jaxcp.results.base import Result, Section, show, show_on, show_probability
from jaxcp.results.influence import ALPHA
from jaxcp.results.posterior import equal_tails
from jaxcp.results.prose.figures import with_interval
from jaxcp.results.prose.summary import drift_says

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PRINTED = 20  # series


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegionalResult(Result):
    """Whether a region changed. `split` and `location` are its likeliest date, if it did.

    Attributes
    ----------
    pvalue : float
        Of no change in any series.
    pvalues : Series
        The two that it combines: of the regional "mean", and of the "departures" from it.
    cautious_pvalue : float
        `pvalue` judges the noise beside a common step, and takes the mean's as most likely that of
        the departures. This does neither, and so allows more for slow swings, at a cost in power.
        It is computed when first asked for.
    prob_change, log_bayes_factor : float
        For a change at one date, in some of the series or in all.
    location_probs : Series
        Given one, the probability that each label is the last before it.
    trend_log_bayes_factor : float
        For the regional mean, that of one more degree of trend against a step. Past 0, a gradual
        drift explains it better. It is computed when first asked for.
    series : DataFrame
        For each series, its least-squares step at `location` in its own units (`size`), with a 95%
        interval from `lower` to `upper`; the `probability` that there was a change and it took
        part; and its count `n`. If `status` is not "ok", it says why a series has no figures.
    """

    pvalue: float
    pvalues: pd.Series
    cautious_pvalue: DeferredField = DeferredField()
    n_resamples: int
    prob_change: float
    log_bayes_factor: float
    location_probs: pd.Series
    trend_log_bayes_factor: DeferredField = DeferredField()
    series: DeferredField = DeferredField()
    _model: Any
    _axis: Any
    _splits: np.ndarray  # those of `location_probs`, on the grid
    _mean: np.ndarray  # of the series' residuals, each in its standard deviations

    @documented
    def credible_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The labels that leave at most (1 - level) / 2 of `location_probs` on either side."""
        return equal_tails(self.location_probs, level)

    @documented
    def plot(
        self, ax: Any = None, *, title: str | None = None, units: str | None = None
    ) -> "Figure":
        """Draw the regional mean, the posterior of the date, and each series' step there."""
        from jaxcp.plots.canvas import Canvas
        from jaxcp.plots.stations.regional import plot_regional

        return plot_regional(self, Canvas(ax, title), units)

    def _show(self, value: Any) -> str:
        return show_on(self._axis)(value)

    def _finding(self) -> list[Section]:
        figures = f"p = {show(self.pvalue)}, and P(change) is {show_probability(self.prob_change)}"
        if self.pvalue > ALPHA:
            return [f"No significant evidence that the region changed ({figures})."]
        first, last = map(self._show, self.credible_interval())
        text = (
            f"The region changed after {self._show(self.location)} (95% interval {first} to {last})"
        )
        sizes = self.series.loc[self.series["probability"] > 0.5, "size"]
        ways = [
            f"{n} {way}" for n, way in [(sum(sizes > 0), "rose"), (sum(sizes < 0), "fell")] if n
        ]
        count = self.series["probability"].count()
        who = f"Of {count} series that span that date, {' and '.join(ways)}, more likely than not."
        return [
            f"{text}; {figures}. {who if ways else 'No one series is likely to have taken part.'}"
        ]

    def _caveats(self) -> list[Section]:
        caveats: list[Section] = []
        if max(self.pvalue, self.pvalues["mean"]) <= ALPHA:
            drift = drift_says(self.trend_log_bayes_factor, self._model, True, "the regional mean")
            caveats += [drift] if drift else []
        if self.pvalue <= ALPHA < self.cautious_pvalue:
            caveats.append(
                "The verdict depends on the noise. If the region or its series may swing slowly, "
                f"as with an ocean or a large aquifer, p = {show(self.cautious_pvalue)}."
            )
        return caveats

    def _title(self) -> str:
        return f"Regional test of {len(self.series)} series"

    def _facts(self) -> dict[str, str]:
        facts = {f"p-value, {name}": show(value) for name, value in self.pvalues.items()}
        return facts | {
            "replicates": str(self.n_resamples),
            "ln Bayes factor": show(self.log_bayes_factor),
        }

    def _tables(self) -> list[pd.DataFrame]:
        if self.pvalue > ALPHA:
            return []
        shown = self.series.dropna().nlargest(_MOST_PRINTED, "probability")
        steps = [with_interval(a) for a in shown[["size", "lower", "upper"]].to_numpy()]
        chances = shown["probability"].map("{:.2f}".format).to_numpy()
        return [pd.DataFrame({"step (95% interval)": steps, "P(took part)": chances}, shown.index)]

    def _contents(self) -> dict[str, Any]:
        names = ["pvalue", "cautious_pvalue", "n_resamples", "prob_change", "location_probs"]
        names += ["log_bayes_factor", "trend_log_bayes_factor"]
        own = {name: getattr(self, name) for name in names} | {"pvalues": self.pvalues.to_dict()}
        return own | {"credible_interval": self.credible_interval(), "series": self.series}
