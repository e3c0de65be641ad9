"""The result of `jaxcp.compare`."""

import html
import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcp.glossary import documented
from jaxcp.results.base import Result, show, show_probability, show_runs
from jaxcp.results.deferred import DeferredField
from jaxcp.results.posterior import Posterior
from jaxcp.results.summary import summarise
from jaxcp.results.test import TestResult
from jaxcp.results.wording import in_words, model_facts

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
    """

    tests: dict[str, TestResult]
    posterior: Posterior
    bayes_factor_pvalue: DeferredField = DeferredField()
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
        p = self._lead.pvalue
        return -math.e * p * math.log(p) if p < 1 / math.e else 1.0

    @documented
    def confidence_set(self, level: float = 0.95) -> pd.Index:
        """The first test's confidence set for the location."""
        return self._lead.confidence_set(level)

    @documented
    def credible_set(self, level: float = 0.95) -> pd.Index:
        """The posterior's credible set for the location."""
        return self.posterior.credible_set(level)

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
            rows[next(iter(rows))]["set"] = show_runs(self.confidence_set(), lead.scan.index)
        with np.errstate(over="ignore"):
            factor = float(np.exp(belief.log_bayes_factor))
        rows["posterior"] = {
            "statistic": belief.log_bayes_factor,
            "pvalue": factor_pvalue or np.nan,
            "prob_change": belief.prob_change,
            "bayes_factor": factor,
            "location": belief.location,
            "set": show_runs(self.credible_set(), belief.location_probs.index),
        }
        table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="method"))
        return table[list(rows["posterior"])].fillna({"set": ""})

    @property
    def _printed(self) -> dict[str, TestResult]:
        return {label: self.tests[label] for label in self._shown}

    def _sentences(
        self, tests: dict[str, TestResult], factor_pvalue: Callable[[], float | None]
    ) -> list[str]:
        overlap = None if self.split is None else self.overlap()
        return summarise(tests, self.posterior, factor_pvalue, self.pvalue_bound, overlap)

    @cached_property
    def _prose(self) -> list[str]:
        return self._sentences(self._printed, lambda: None)

    def summary(self) -> str:
        """What each side concludes and, if they disagree, what was measured that bears on it.

        Unlike the printed result, it draws on all the `tests` and on `bayes_factor_pvalue`.
        """
        return "\n".join(self._sentences(self.tests, lambda: self.bayes_factor_pvalue))

    @documented
    def plot(self, ax: Any = None) -> "Figure":
        """Draw the first test and the posterior on one axis, with the 95% sets of both.

        One Axes as `ax` takes the series. A sequence of six takes the series, the scan, the
        location posterior, the sets, the null distribution and the probability of a change.
        """
        from jaxcp.plots.comparison import plot_comparison

        return plot_comparison(self, ax)

    def _title(self) -> str:
        return f"Did {self._lead._subject()} change?"

    def _facts(self) -> dict[str, str]:
        belief = self.posterior
        how = "exact" if belief.method == "exact" else f"NUTS, ± {belief.prob_change_se:.2g}"
        model, other = model_facts(self._lead._prepared), in_words(belief.problem)
        return (
            model
            | ({} if other == model["in words"] else {"in the posterior": other})
            | {
                "observations": show(belief.problem.sample.count),
                "tests": f"{self._lead.null} null, {self._lead.n_resamples:,} replicates",
                "posterior": f"{how}, {belief.family} family, {belief.errors} errors",
            }
        )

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
        return [table.rename(index={"fmax": "F-max", "posterior": "posterior (ln BF)"})]

    def __repr__(self) -> str:
        prose = "\n".join(textwrap.fill(sentence, 88) for sentence in self._prose)
        return f"{Result.__repr__(self)}\n\n{prose}"

    def _repr_html_(self) -> str:
        prose = "".join(f"<p>{html.escape(sentence)}</p>" for sentence in self._prose)
        return f"<div>{Result._repr_html_(self)}{prose}</div>"

    def _contents(self) -> dict[str, Any]:
        names = ("table", "tests", "posterior", "bayes_factor_pvalue", "pvalue_bound")
        contents = {name: getattr(self, name) for name in names}
        if self.split is not None:
            contents |= {"confidence_set": self.confidence_set(), "overlap": self.overlap()}
        return contents | {"summary": self.summary()}
