"""The result of a frequentist test."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.deferred import DeferredField
from jaxcp.glossary import documented
from jaxcp.results.base import Section, show
from jaxcp.results.diagnostics import Diagnostics, diagnose, innovations_of
from jaxcp.results.fitted import FittedResult
from jaxcp.results.influence import ALPHA
from jaxcp.results.prose.finding import describe, describe_place, would_find
from jaxcp.results.prose.levels import has_maxima, levels_say
from jaxcp.results.prose.memory import WEIGHED
from jaxcp.results.prose.trend import slopes_say, steady_says
from jaxcp.results.prose.wording import (
    TEST_NAMES,
    components_say,
    in_words,
    listed,
    model_facts,
    subject,
)
from jaxcp.results.spectrum import arma_density, spectrum_table, weighed_density

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TestResult(FittedResult):
    """A test of "no change".

    Attributes
    ----------
    method, null : str
        The test and the null distribution that it was referred to.
    statistic : float
    pvalue : float
        The chance of a statistic at least this large if nothing changed. It is not the
        probability that nothing changed.
    scan : Series
        The statistic at each admissible split, by the last label before it.
    null_distribution : array
        The replicates' statistics; empty where a formula gives the p-value.
    details : dict
        What is particular to the test; its docstring lists the entries. With dependent errors,
        "ar" and "ma" hold the coefficients of a short-memory fit to them.
    """

    __test__ = False  # for pytest

    method: str
    null: str
    statistic: float
    pvalue: float
    scan: pd.Series
    null_distribution: np.ndarray
    details: dict[str, Any]
    _in_advance: bool = False
    _noise: str | None = None  # what the default noise became, in words
    _short_pvalue: DeferredField = DeferredField()  # that with errors="ar", or None
    _detection: Any  # the `Detection` that finds the least detectable change
    _critical: Callable[[float], float] | None  # by level, where a formula gives the p-value

    @property
    def n_resamples(self) -> int:
        """The number of replicates behind the p-value."""
        return len(self.null_distribution)

    @property
    def pvalue_se(self) -> float:
        """The Monte Carlo standard error of the p-value; 0 where a formula gives it."""
        if self._critical is not None:
            return 0.0
        return math.sqrt(self.pvalue * (1 - self.pvalue) / self.n_resamples)

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value that the statistic must exceed for p <= `alpha`; inf if too few replicates.

        Parameters
        ----------
        alpha : float
            The significance level: how often a series with no change may exceed the value.
        """
        alpha = checks.probability("alpha", alpha)
        if self._critical is not None:
            return float(self._critical(alpha))
        return upper_quantile(self.null_distribution, alpha)

    @documented
    def confidence_set(self, level: float = 0.95) -> pd.Index:
        """The locations that a bootstrap likelihood-ratio test does not reject.

        The set takes for granted that there is a change, and need not be an interval. With
        several changes it is for the strongest, given the others.
        """
        alpha = 1 - checks.probability("level", level)
        if self.split is None:
            raise ValueError("no candidate change was found, so there is no location to bound")
        if self._in_advance:
            return self.scan.index
        observed, replicates = self._shortfalls
        inside = observed.to_numpy() <= upper_quantile(replicates, alpha) * (1 + 1e-9)
        return observed.index[inside | (observed.index == self.location)]

    @documented
    def confidence_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The first and last label of `confidence_set`."""
        first, last = self.confidence_set(level)[[0, -1]].tolist()
        return first, last

    def detectable(self, power: float = 0.8, at: Any = None) -> float:
        """The least change that this test would find at the 5% level, in this record.

        About a thousand series are simulated with the record's gaps and noise, and each is tested.

        Parameters
        ----------
        power : float
            How often a change of that size would be found.
        at : label, optional
            The last x before the change. By default it is equally likely at each split that the
            test tries. One near an end is harder to find than one in the middle.

        Returns
        -------
        float
            The size, up or down, of the first term in `effects`: a step in the units of y, a change
            of slope, or for the variance alone a ratio. For `trend_test` it is a slope. For
            `likelihood_test` it is a rise. It is inf if no change would be found so often.
        """
        return self._detection.least(power, at)

    def diagnostics(
        self, lags: int | None = None, *, whitened: bool = False, component: str | None = None
    ) -> Diagnostics:
        """ACF, PACF, spectrum, Ljung-Box and Shapiro-Wilk for the residuals.

        Parameters
        ----------
        lags : int, optional
            How many lags to check. By default 10 log10(n), or n / 4 if that is less.
        whitened : bool
            Check the innovations of the AR or ARMA in `details`, and so that model of the errors.
        component : str, optional
            Which component of a multivariate test; by default the first.
        """
        sample = self._prepared.sample
        name = sample.names[0] if component is None else component
        column = sample.names.index(checks.one_of("component", name, sample.names))
        e = self._prepared.design.weighted(self._regimes.residuals)
        e = e.reshape(len(sample.axis), -1)[:, column]
        if not np.nanmax(np.abs(e)) > 1e-10 * np.atleast_1d(self._prepared.scale)[column]:
            raise ValueError("the change is a perfect fit, so there are no residuals to check")
        fitted = (self.details.get(name, np.zeros(0)) for name in ("ar", "ma"))
        phi, theta = (np.trim_zeros(a[:, column] if a.ndim == 2 else a, "b") for a in fitted)
        orders, density = 0, partial(arma_density, phi, theta, np.nanvar(e))
        if checks.flag("whitened", whitened):
            if "ar" not in self.details:
                raise ValueError("whitened=True needs a test that fitted AR or ARMA errors")
            e, orders = innovations_of(e, phi, theta), len(phi) + len(theta)
            density = partial(arma_density, (), (), np.nanvar(e))
        elif self._noise == WEIGHED:
            density = partial(weighed_density, self._prepared, column)
        labelled = pd.Series(e[sample.axis.rows], index=sample.axis.labels, name=name)
        return diagnose(e, labelled, lags, orders, partial(spectrum_table, e, sample.axis, density))

    @documented
    def plot(
        self, ax: Any = None, *, title: str | None = None, units: str | None = None
    ) -> "Figure":
        """Draw the series with its fit and band, the scan with its critical value, and the null.

        One Axes as `ax` takes the series. A sequence takes every panel: series, scan and null,
        with Robbins's parts before the null, and a multivariate test's subsets or the two
        transition tables after it.
        """
        from jaxcp.plots.canvas import Canvas
        from jaxcp.plots.frequentist import plot_test

        return plot_test(self, Canvas(ax, title), units)

    @cached_property
    def _shortfalls(self) -> tuple[pd.Series, np.ndarray]:
        return self._intervals.shortfalls(self._grid_splits, self._strongest)

    @property
    def _rejects(self) -> bool:
        return self.pvalue <= ALPHA and self.split is not None

    @cached_property
    def _would_find(self) -> str:
        """A sentence on a rough `detectable`, where that is quick."""
        size = self._detection.roughly() if self._sized else None
        if size is None:
            return ""
        locates = self._intervals.recipe.statistic.locates
        return f" {would_find(self._prepared, size, locates, self._in_advance)}"

    def _finding(self) -> list[Section]:
        prepared = self._prepared
        if not self._rejects:
            trend = steady_says(self._steady)
            denial = f"No significant evidence that {subject(prepared)} changed"
            denial = "Beside that trend, no change is significant" if trend else denial
            doubt = f"That does not show that {'there was none' if trend else 'it did not'}."
            text = f"{denial} (p = {self.pvalue:.2g}). {doubt}{self._would_find}"
            return [" ".join([*trend, text]), *self._levels_if_changed(), *components_say(prepared)]
        interval = None if self._in_advance else self.confidence_interval()
        if not self._sized:
            return [describe_place(prepared, self.location, interval)]
        first, *notes = describe(
            prepared, self._sizes, self._grid_splits, self._strongest, interval
        )
        if count := len(self.details.get("drawn_in", ())):
            notes.append(f"The size gives {count} outlying value{'s' * (count > 1)} less weight.")
        if prepared.sample.censored is not None and prepared.family is None:
            notes.append("The size gives non-detects their expected values; see likelihood_test.")
        return [first, *slopes_say(prepared, self.slopes), *notes]

    def _levels_if_changed(self) -> list[str]:
        if not has_maxima(self._prepared):
            return []
        (text,) = levels_say(self._prepared, self._sizes, self._grid_splits, 0)
        return [f"At the best split, after {self._show(self.location)}, t{text[1:]}"]

    @property
    def _in_words(self) -> str:
        if self._intervals.recipe.least_squares or self._prepared.family:
            return in_words(self._prepared)
        but = f", but for {listed(shared)}" if (shared := self.details["shared"]) else ""
        return f"{self.details['family']}(y, x), whose parameters may all change{but}"

    @property
    def _model_facts(self) -> dict[str, str]:
        return model_facts(self._prepared) | {"in words": self._in_words}

    @property
    def _other_verdict(self) -> tuple[str, str] | None:
        alone = self._short_pvalue
        if alone is None or (alone <= ALPHA) == (self.pvalue <= ALPHA):
            return None
        return f"p = {alone:.2g}", f"p = {self.pvalue:.2g}"

    def _title(self) -> str:
        return f"{TEST_NAMES[self.method]} test of {subject(self._prepared)}"

    def _facts(self) -> dict[str, str]:
        source = self.null
        if self._critical is None:
            source += f", {self.n_resamples:,} replicates, standard error {self.pvalue_se:.2g}"
        facts = {"p-value": f"{show(self.pvalue)} ({source})", "statistic": show(self.statistic)}
        if not self._rejects:
            place = "tested after" if self._in_advance else "best split after"
            facts[place] = self._show(self.location) or "no candidate"
        elif len(self.locations) > 1:
            facts["all changes after"] = ", ".join(map(self._show, self.locations))
        if "family" in self.details:
            facts["family"] = self.details["family"]
            facts["failed fits"] = (
                f"{self.details['failed_fits']} of {self.n_resamples:,} replicates"
            )
        return facts | self._model_facts | ({"errors": self._noise} if self._noise else {})

    def _tables(self) -> list[pd.DataFrame]:
        tables = [self.details[name] for name in ("parts", "subsets") if name in self.details]
        return [self._fit_table(), *tables] if self._rejects and self._sized else tables

    def _contents(self) -> dict[str, Any]:
        names = ("method", "null", "statistic", "pvalue", "pvalue_se", "n_resamples", "fit")
        return (
            {name: getattr(self, name) for name in names}
            | {
                "confidence_interval": None if self.split is None else self.confidence_interval(),
                "effects": self.effects(),
                "model": self._in_words,
                "critical_value": self.critical_value(),
                "details": self.details,
            }
            | self._slopes_and_levels()
        )


def upper_quantile(replicates: np.ndarray, alpha: float) -> float:
    """The order statistic that a new draw exceeds with probability at most `alpha`."""
    rank = len(replicates) - math.floor(alpha * (len(replicates) + 1) + 1e-9)
    return float(np.partition(replicates, rank)[rank]) if rank < len(replicates) else math.inf
