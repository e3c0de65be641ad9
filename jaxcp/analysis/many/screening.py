"""What `screen` does for a block of series: all that a single call does, for each set of gaps."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxcp.bayes.adequacy import doubts
from jaxcp.bayes.prior import Prior, split_weights
from jaxcp.bayes.request import posterior_min_size
from jaxcp.core.experiment import Test
from jaxcp.core.many import alike, run_each, weigh_each
from jaxcp.core.recipe import Recipe
from jaxcp.data.checks import UnfitError
from jaxcp.data.effects import first_effect
from jaxcp.data.prepared import PreparedSeries, independent_basis, make_design
from jaxcp.data.regimes import residuals_about
from jaxcp.data.sample import Sample
from jaxcp.kernels.numerics.regression import standardise
from jaxcp.resampling.engine import Engine
from jaxcp.results import influence
from jaxcp.warnings import muted

STATUSES = (
    *("ok", "empty", "too short", "infinite values", "constant"),
    *("collinear", "perfect fit", "no admissible split"),
)
# What is found for each series. It is all numbers, which can travel between hosts.
FOUND = np.dtype(
    [(name, float) for name in ("status", "statistic", "pvalue", "split", "size")]
    + [(name, float) for name in ("log_factor", "prob_change", "likeliest", "outlier", "doubted")]
)


class _Ready(NamedTuple):
    """One series that can be tested. `posterior` is the design of that, and `outliers` are rows."""

    prepared: PreparedSeries
    test: Test
    posterior: Any
    outliers: np.ndarray


@dataclass(frozen=True)
class Screening:
    """`sample` has the axis, covariates and weights. With no `prior` there is no posterior."""

    sample: Sample
    recipe: Recipe
    engine: Engine
    prior: Prior | None

    def run(self, y: np.ndarray, check: bool = True) -> np.ndarray:
        """`FOUND` for each row of y.

        With `check`, "size" is filled in, "outlier" is a row that decides its answer, and "doubted"
        marks a change for which a single call would give some other warning.
        """
        found = np.full(len(y), np.nan, FOUND)
        ready: dict[int, _Ready] = {}
        for members in alike([gaps.tobytes() for gaps in np.isnan(y)]):
            for i, one in zip(members, self._prepare(y[members]), strict=True):
                found["status"][i] = STATUSES.index(one if isinstance(one, str) else "ok")
                ready |= {} if isinstance(one, str) else {i: one}
        if not ready:
            return found
        rows, seeds = list(ready), np.tile(self.engine.seed, (len(ready), 1))
        tests = [(one.test, one.prepared.design) for one in ready.values()]
        statistic, pvalue, *splits = run_each(tests, self.engine, y[rows], seeds).T
        columns = {"statistic": statistic, "pvalue": pvalue, "split": splits[0]}
        if self.prior is not None:
            designs = [one.posterior for one in ready.values()]
            axis, model = self.sample.axis, self.recipe.model
            weighed = weigh_each(designs, axis, model, self.prior, y[rows]).T
            columns |= dict(zip(("log_factor", "prob_change", "likeliest"), weighed, strict=True))
        for name, values in columns.items():
            found[name][rows] = values
        if check:
            each = zip(ready.values(), np.transpose(splits).astype(int), strict=True)
            found["size"][rows] = [self._size(one.prepared, own[own > 0]) for one, own in each]
            found["doubted"][rows] = [self._is_doubted(ready[i].prepared, found[i]) for i in rows]
            self._check(y, found, {i: a.outliers for i, a in ready.items() if len(a.outliers)})
        return found

    def _prepare(self, y: np.ndarray) -> list[_Ready | str]:
        """For series with the same gaps: each one ready, or why it cannot be tested."""
        seen, recipe, other = ~np.isnan(y[0]), self.recipe, None
        sample, model = replace(self.sample, observed=seen), recipe.model
        try:
            columns, design = make_design(sample, model, recipe.statistic.min_size)
            basis, design = independent_basis(columns, design), recipe.narrow(design, sample.axis)
            if self.prior is not None:
                other = make_design(sample, model, posterior_min_size(model))[1]
                other = design if recipe.in_advance else other
                split_weights(other, sample.axis, self.prior)
        except UnfitError as fault:
            return [fault.reason if seen.any() else "empty"] * len(y)
        test = recipe.test(design, sample.axis, y[0], self.engine.dtype)
        infinite, constant = np.isinf(y).any(axis=1), np.nanmax(y, axis=1) == np.nanmin(y, axis=1)
        standard, _, scale = standardise(design, basis, np.where(infinite, 0, y.T))
        faults = {"infinite values": infinite, "constant": constant, "perfect fit": scale == 0}
        status = np.select(list(faults.values()), list(faults), "")
        weighted = design.weighted(standard)
        distances = influence.outlier_distances((weighted - basis @ (basis.T @ weighted))[seen]).T

        def ready(i: int) -> _Ready:
            prepared = PreparedSeries(sample, model, columns, design, standard[:, i], 0, scale[i])
            return _Ready(prepared, test, other, influence.furthest_outliers(distances[i], seen))

        return [str(status[i]) or ready(i) for i in range(len(y))]

    def _size(self, prepared: PreparedSeries, splits: np.ndarray) -> float:
        """The first effect of the first of `splits`, which is the strongest."""
        if not (len(splits) and self.recipe.sized):
            return np.nan
        ordered = sorted(splits)
        fitted = self.recipe.as_fitted(prepared, ordered)
        return first_effect(fitted, ordered, ordered.index(splits[0]))

    def _is_doubted(self, one: PreparedSeries, found: np.void) -> bool:
        """Whether a change was found on an assumption that the residuals belie."""
        believed = found["prob_change"] > 0.5
        if not believed and found["pvalue"] > influence.ALPHA:
            return False
        split = int(found["likeliest" if believed else "split"])
        e = residuals_about(one.design, one.y, (split,))
        return any(doubts(one.model, one.sample.axis, one.y, e, (split,), believed))

    def _check(self, y: np.ndarray, found: np.ndarray, outliers: dict[int, np.ndarray]) -> None:
        """Run the series that have outliers again without them, and note where that matters."""
        fewer = y[list(outliers)]
        for row, own in zip(fewer, outliers.values(), strict=True):
            row[own] = np.nan
        with muted():
            again = self.run(fewer, check=False)
        for (i, own), without in zip(outliers.items(), again, strict=True):
            pairs = zip(self._verdicts(found[i]), self._verdicts(without), strict=False)
            if any(influence.what_differs(*pair, ~np.isnan(y[i]), own) for pair in pairs):
                found["outlier"][i] = own[0]

    def _verdicts(self, one: np.void) -> list[influence.Verdict]:
        if (status := STATUSES[int(one["status"])]) != "ok":
            return [influence.NOTHING_LEFT] * 2 * (status in influence.NO_VARIATION)
        verdicts = [influence.verdict_of_test(one["pvalue"], int(one["split"]))]
        if self.prior is not None:
            log_odds = one["log_factor"] + np.log(self.prior.odds)
            verdicts.append(influence.verdict_of_posterior(log_odds, (int(one["likeliest"]),)))
        return verdicts
