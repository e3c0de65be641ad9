"""The result of `jaxcp.compare`."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcp.deferred import DeferredField
from jaxcp.glossary import documented
from jaxcp.results.base import Result, Section, show, show_probability, show_runs
from jaxcp.results.posterior import METHOD_NAMES, VERDICT, Posterior
from jaxcp.results.prose.levels import has_maxima
from jaxcp.results.prose.memory import WEIGHED, short_memory_says
from jaxcp.results.prose.summary import drift_says, summarise
from jaxcp.results.prose.trend import steady_says
from jaxcp.results.prose.wording import printed_name, subject
from jaxcp.results.test import TestResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Result):
    """Tests and a posterior for one series. The place of the change is the first test's.

    Attributes
    ----------
    tests : dict of TestResult
        Those that are not printed are run when first looked up.
    posterior : Posterior
    bayes_factor_pvalue : float or None
        How often the default null gives a Bayes factor at least as large, from 199 to 1,999
        replicates. None unless the family is normal and the Bayes factor has an exact form.
        It is computed when first asked for.
    trend_log_bayes_factor : float or None
        The log Bayes factor of a plain trend against the change; if the model has a trend, of one
        of a degree higher. Past 0, a gradual drift explains the series better. None unless the
        level or trend may change. It is computed when first asked for.
    """

    tests: dict[str, TestResult]
    posterior: Posterior
    bayes_factor_pvalue: DeferredField = DeferredField()
    trend_log_bayes_factor: DeferredField = DeferredField()
    _shown: tuple[str, ...]  # the tests that are printed

    @property
    def _lead(self) -> TestResult:
        return self.tests[self._shown[0]]

    @property
    def pvalue_bound(self) -> float:
        """-e p ln p for the first test's p < 1/e, else 1.

        For a broad class of alternatives, the Bayes factor of no change against a change that the
        p-value alone can support is at least this.
        """
        return float(least_factor(self._lead.pvalue))

    @documented
    def confidence_set(self, level: float = 0.95) -> pd.Index:
        """The first test's confidence set for the location."""
        return self._lead.confidence_set(level)

    @documented
    def credible_set(self, level: float = 0.95) -> pd.Index:
        """The posterior's credible set for the location."""
        return self.posterior.credible_set(level)

    @documented
    def effects(self, level: float = 0.95, *, readable: bool = False) -> pd.DataFrame:
        """The `effects` of the first test and of the posterior, with a column `method`."""
        sides = self._lead, self.posterior
        return self._of_both([a.effects(level, readable=readable) for a in sides]).reset_index(
            drop=True
        )

    @documented
    def slopes(self, level: float = 0.95) -> pd.DataFrame:
        """The `slopes` of the first test and of the posterior, with a column `method`."""
        return self._of_both([self._lead.slopes(level), self.posterior.slopes(level)])

    @documented
    def return_levels(self, periods: Any = (10, 100), level: float = 0.95) -> pd.DataFrame:
        """The `return_levels` of the first test and of the posterior, with a column `method`.

        A side that has no fitted distribution, such as a rank test, has no rows.
        """
        return self._of_both(
            [
                a.return_levels(periods, level) if a in self._with_levels else []
                for a in (self._lead, self.posterior)
            ]
        )

    @documented
    def plot_return_levels(
        self, ax: Any = None, *, title: str | None = None, units: str | None = None
    ) -> "Figure":
        """Draw the first test's frequency plot, or if it has none the posterior's."""
        return self._with_levels[0].plot_return_levels(ax, title=title, units=units)

    @property
    def _with_levels(self) -> list[Any]:
        sides: list[Any] = [self._lead, self.posterior]
        return [a for a in sides if a._sizes.levels] or sides

    def detectable(self, power: float = 0.8, at: Any = None) -> float:
        """The least change that the first test would find; see `TestResult.detectable`.

        Parameters
        ----------
        power : float
            How often a change of that size would be found.
        at : label, optional
            The last x before the change. By default it may be anywhere.
        """
        return self._lead.detectable(power, at)

    def _of_both(self, tables: list[Any]) -> pd.DataFrame:
        named = zip((self._shown[0], "posterior"), tables, strict=True)
        table = pd.concat([table.assign(method=name) for name, table in named if len(table)])
        return table[["method", *table.columns[:-1]]]

    @documented
    def overlap(self, level: float = 0.95) -> float:
        """The locations in both sets, as a share of those in either."""
        confidence, credible = self.confidence_set(level), self.credible_set(level)
        return len(confidence.intersection(credible)) / len(confidence.union(credible))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each test, then for the posterior.

        The posterior's `statistic` is the log Bayes factor, and its `pvalue` is
        `bayes_factor_pvalue`. `set` is the 95% confidence set of the first test, or credible set.
        """
        return self._table(self.tests, self.bayes_factor_pvalue)

    def _table(self, tests: dict[str, TestResult], factor_pvalue: float | None) -> pd.DataFrame:
        belief, lead = self.posterior, self._lead
        rows: dict[str, dict[str, Any]] = {
            label: {"statistic": test.statistic, "pvalue": test.pvalue, "location": test.location}
            for label, test in tests.items()
        }
        if lead.split is not None:
            shown = show_runs(self.confidence_set(), lead.scan.index, self._show)
            rows[next(iter(rows))]["set"] = shown
        with np.errstate(over="ignore"):
            factor = float(np.exp(belief.log_bayes_factor))
        rows["posterior"] = {
            "statistic": belief.log_bayes_factor,
            "pvalue": factor_pvalue or np.nan,
            "prob_change": belief.prob_change,
            "bayes_factor": factor,
            "location": belief.location,
            "set": belief._shown_set(),
        }
        table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="method"))
        return table[list(rows["posterior"])].fillna({"set": ""})

    @property
    def _printed(self) -> dict[str, TestResult]:
        return {label: self.tests[label] for label in self._shown}

    @property
    def _show(self) -> Any:
        return self._lead._show

    @cached_property
    def _drift(self) -> str | None:
        """The caveat on a change that a trend explains as well."""
        if not self._lead._rejects and self.posterior.prob_change < VERDICT:
            return None
        problem = self.posterior.problem
        return drift_says(self.trend_log_bayes_factor, problem.model, problem.y.ndim > 1)

    def _finding(self) -> list[Any]:
        believed = not self._lead._rejects and self.posterior.prob_change >= VERDICT
        first, *rest = (self.posterior if believed else self._lead)._finding()
        if self._drift is not None:
            steady = [] if self.posterior.problem.model.trend else steady_says(self._lead._steady)
            drift = [
                f"If it drifted, {text}" for text in steady if self._lead._prepared.y.ndim == 1
            ]
            return [self._drift, f"If it was abrupt, {first}", *drift]
        return [f"By the posterior alone, {first}" if believed else first, *rest]

    def _caveats(self) -> list[Any]:
        return short_memory_says([self._lead._other_verdict, self.posterior._other_verdict])

    @cached_property
    def _prose(self) -> list[str]:
        return summarise(self, in_full=False)

    def summary(self) -> str:
        """What each side concludes and, if they disagree, what was measured that bears on it.

        Unlike the printed result, it draws on all the `tests` and on `bayes_factor_pvalue`.
        """
        return "\n".join([*self._finding(), *self._caveats(), *summarise(self, in_full=True)])

    @documented
    def plot(
        self, ax: Any = None, *, title: str | None = None, units: str | None = None
    ) -> "Figure":
        """Draw the first test and the posterior on one axis, with the 95% sets of both.

        One Axes as `ax` takes the series. A sequence takes the series, the scan, the location
        posterior, the sets and the null distribution; a sixth takes the probability of a change.
        """
        from jaxcp.plots.canvas import Canvas
        from jaxcp.plots.comparison import plot_comparison

        return plot_comparison(self, Canvas(ax, title), units)

    def _title(self) -> str:
        return f"Did {subject(self._lead._prepared)} change?"

    def _facts(self) -> dict[str, str]:
        belief, facts = self.posterior, self._lead._model_facts
        how = METHOD_NAMES[belief.method]
        how += f", ± {belief.prob_change_se:.2g}" * (belief.method != "exact")
        if belief._model["in words"] != facts["in words"]:
            facts["in the posterior"] = belief._model["in words"]
        noise = f", {self._lead._noise}" if self._lead._noise else ""
        if failed := self._lead.details.get("failed_fits"):
            noise += f", {failed} failed fits"
        errors = belief._shown_errors + " errors" * (belief.errors != WEIGHED)
        return facts | {
            "observations": show(belief.problem.sample.count),
            "tests": f"{self._lead.null} null, {self._lead.n_resamples:,} replicates{noise}",
            "posterior": f"{how}, {belief.family} family, {errors}",
        }

    def _tables(self) -> list[pd.DataFrame]:
        headings = {
            "pvalue": "p-value",
            "prob_change": "P(change)",
            "bayes_factor": "Bayes factor",
            "location": "last before",
            "set": "95% set",
        }
        table = self._table(self._printed, None).rename(columns=headings).rename_axis(None)
        table["P(change)"] = table["P(change)"].map(show_probability)
        table["Bayes factor"] = table["Bayes factor"].map("{:.4g}".format, na_action="ignore")
        return [table.rename(index=printed_name).rename(index={"posterior": "Posterior (ln BF)"})]

    def _sections(self) -> list[Section]:
        return [*self._finding(), *self._caveats(), *self._tables(), *self._prose, self._facts()]

    def _contents(self) -> dict[str, Any]:
        names = ("table", "tests", "posterior", "bayes_factor_pvalue", "pvalue_bound")
        contents = {name: getattr(self, name) for name in names}
        if self.split is not None:
            contents |= {"confidence_set": self.confidence_set(), "overlap": self.overlap()}
        contents["effects"] = self.effects()
        if self._lead._prepared.model.trend and self.posterior.problem.model.trend:
            contents["slopes"] = self.slopes()
        if has_maxima(self.posterior.problem):
            contents["return_levels"] = self.return_levels()
        contents["trend_log_bayes_factor"] = self.trend_log_bayes_factor
        return contents | {"summary": self.summary()}


def least_factor(pvalue: Any) -> Any:
    """-e p ln p for p < 1/e, else 1."""
    return np.where(pvalue < 1 / np.e, -np.e * pvalue * np.log(pvalue), 1.0)
