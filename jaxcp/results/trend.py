"""The result of `jaxcp.trend_test`."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.glossary import documented
from jaxcp.results.base import Report, Section, show, show_probability
from jaxcp.results.effects import slope_table, tails
from jaxcp.results.influence import ALPHA
from jaxcp.results.posterior import from_log_odds
from jaxcp.results.prose.trend import in_time, shown_slope, trend_says
from jaxcp.results.prose.wording import subject
from jaxcp.results.test import TestResult, upper_quantile

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class TrendPosterior(Report):
    """What the data and the prior say about a straight trend, with normal errors."""

    _steady: Any

    @property
    def log_bayes_factor(self) -> float:
        """The natural logarithm of the Bayes factor of a trend against none."""
        return self._steady.log_bayes_factor

    @property
    def prob_trend(self) -> float:
        """The probability that there is a trend."""
        return from_log_odds(self.log_bayes_factor + math.log(self._steady.prior.odds))

    @documented
    def slopes(self, level: float = 0.95) -> pd.DataFrame:
        """The slope's posterior median and credible interval, under a flat prior."""
        bounds = np.quantile(self._steady.draws, [0.5, *tails(level)], axis=0)
        return slope_table(self._steady.prepared, [slice(None)], [bounds])

    def _contents(self) -> dict[str, Any]:
        own = {"prob_trend": self.prob_trend, "log_bayes_factor": self.log_bayes_factor}
        return own | {"slopes": self.slopes()}

    def _title(self) -> str:
        return f"Posterior for a straight trend in {subject(self._steady.prepared)}"

    def _facts(self) -> dict[str, str]:
        return {
            "probability of a trend": show_probability(self.prob_trend),
            "posterior slope": shown_slope(self._steady.prepared, self.slopes()),
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TrendResult(TestResult):
    """A test of "no trend". It has no `split` or `scan`, and its fit is Sen's line.

    `statistic` is Mann and Kendall's S, which is negative for a fall, and the p-value is two-sided.
    Each replicate in `null_distribution` is rescaled to the data's ties and dependence.
    """

    _slope: Any  # the `SenSlope`

    @cached_property
    def posterior(self) -> TrendPosterior:
        """The posterior for the same model: `prob_trend`, `log_bayes_factor` and `slopes()`."""
        if self._steady is None:
            raise ValueError(
                "the posterior of a steady trend has normal errors, and cannot honour censored "
                "values; see posterior with Model(trend=1) and a family such as 'lognormal'"
            )
        return TrendPosterior(self._steady)

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value that S must exceed, in either direction, for p <= `alpha`.

        Parameters
        ----------
        alpha : float
            The significance level: how often a series with no trend may exceed the value.
        """
        alpha = checks.probability("alpha", alpha)
        if self._critical is not None:
            return 1 + float(self._critical(alpha)) * math.sqrt(self.details["variance"])
        return upper_quantile(np.abs(self.null_distribution), alpha)

    @documented
    def slopes(self, level: float = 0.95) -> pd.DataFrame:
        """Sen's slope, per unit of x or per year for dates, as one row.

        Its interval holds the slopes that the test would not reject, were they removed. It is
        infinite if the record is too short to reject any.
        """
        ends = self._slope.interval(checks.probability("level", level))
        return slope_table(self._prepared, [slice(None)], [(self._slope.estimate, *ends)])

    @documented
    def effects(self, level: float = 0.95, *, readable: bool = False) -> pd.DataFrame:
        """The same, as the `term` "slope" with no `location`."""
        table = self.slopes(level).drop(columns=["start", "end"]).reset_index(drop=True)
        table = in_time(self._prepared, table) if checks.flag("readable", readable) else table
        return pd.DataFrame({"location": [None], "term": "slope"}).join(table)

    @documented
    def confidence_set(self, level: float = 0.95) -> pd.Index:
        """Refused, as a trend has no location."""
        raise ValueError("a trend has no location to bound; slopes() has the interval of its slope")

    def adjusted(self) -> pd.Series:
        """The series with Sen's line removed, at the level that the line reaches at its end."""
        sample = self._prepared.sample
        x = sample.axis.position
        return sample.labelled(sample.values + self._slope.estimate * (x[sample.observed][-1] - x))

    @documented
    def plot(
        self, ax: Any = None, *, title: str | None = None, units: str | None = None
    ) -> "Figure":
        """Draw the series with Sen's line and its interval, and the null distribution of S.

        One Axes as `ax` takes the series, and a sequence takes both panels.
        """
        from jaxcp.plots.canvas import Canvas
        from jaxcp.plots.frequentist import plot_trend

        return plot_trend(self, Canvas(ax, title), units)

    def _finding(self) -> list[Section]:
        if self.pvalue <= ALPHA and self._slope.estimate:
            return [trend_says(self._prepared, self.slopes(), "")]
        if self.pvalue <= ALPHA:
            fell = (self.statistic < 0) != self._prepared.sample.axis.counts_back
            other = "; see the posterior slope" * bool(self._steady)
            return [
                f"{subject(self._prepared)} tended to {'fall' if fell else 'rise'}, but so many "
                f"values tie that Sen's slope is 0{other}."
            ]
        return [
            f"No significant evidence of a trend in {subject(self._prepared)} (p = "
            f"{self.pvalue:.2g}). That does not show that there is none.{self._would_find}"
        ]

    def _title(self) -> str:
        model = self._prepared.model
        return "Seasonal " * bool(model.period and not model.harmonics) + super()._title()

    def _facts(self) -> dict[str, str]:
        return (
            {"p-value": super()._facts()["p-value"]}
            | {"S": f"{self.statistic:.0f} (Kendall's tau {show(self.details['tau'])})"}
            | {"Sen's slope": shown_slope(self._prepared, self.slopes())}
            | (self.posterior._facts() if self._steady else {})
            | {name: text for name, text in self._model_facts.items() if name != "model"}
            | ({"errors": self._noise} if self._noise else {})
        )

    @property
    def _in_words(self) -> str:
        return super()._in_words.partition(";")[0] + "; there may be a trend"

    def _contents(self) -> dict[str, Any]:
        return super()._contents() | {
            "slopes": self.slopes(),
            "posterior": self._steady and self.posterior,
        }
