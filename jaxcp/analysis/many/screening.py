"""What `screen` does for a block of series: all that a single call does, for each set of gaps."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcp.bayes.adequacy import doubts
from jaxcp.bayes.prior import Prior, split_weights
from jaxcp.bayes.request import posterior_min_size
from jaxcp.bayes.slope import SteadyTrend
from jaxcp.core.experiment import Test
from jaxcp.core.many import alike, run_each, weigh_each
from jaxcp.core.recipe import Recipe
from jaxcp.data.checks import UnfitError
from jaxcp.data.prepared import PreparedSeries, independent_basis, make_design
from jaxcp.data.regimes import residuals_about
from jaxcp.data.sample import Sample
from jaxcp.detectors.run import run_sample
from jaxcp.kernels.numerics.regression import standardise
from jaxcp.resampling.engine import Engine
from jaxcp.results import assumptions, influence
from jaxcp.results.posterior import from_log_odds
from jaxcp.runtime import devices, hosts, notices
from jaxcp.runtime.threads import in_turn
from jaxcp.warnings import muted

STATUSES = (
    *("ok", "empty", "too short", "infinite values", "constant"),
    *("collinear", "perfect fit", "no admissible split", "outside the support", "fit failed"),
    "interrupted",
)
# What is found for each series. It is all numbers, which can travel between hosts.
FOUND = np.dtype(
    [(name, float) for name in ("status", "statistic", "pvalue", "split", "size", "failed_fits")]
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
    """`sample` has the axis, covariates and weights. With no `prior` there is no posterior.

    That of a likelihood test is by `in_family`, from samples.
    """

    sample: Sample
    recipe: Recipe
    engine: Engine
    prior: Prior | None
    in_family: Callable[..., np.ndarray] | None = None

    def run(self, y: np.ndarray, check: bool = True) -> np.ndarray:
        """`FOUND` for each row of y.

        With `check`, "size" is filled in, "outlier" is a row that decides its answer, and "doubted"
        marks a change for which a single call would give some other warning.
        """
        found = np.full(len(y), np.nan, FOUND)
        ready: dict[int, _Ready] = {}
        groups = alike([gaps.tobytes() for gaps in np.isnan(y)])
        with in_turn():
            prepared = [self._prepare(y[members]) for members in groups]
        for members, own in zip(groups, prepared, strict=True):
            for i, one in zip(members, own, strict=True):
                found["status"][i] = STATUSES.index(one if isinstance(one, str) else "ok")
                ready |= {} if isinstance(one, str) else {i: one}
        if not ready:
            return found
        rows, seeds = list(ready), np.tile(self.engine.seed, (len(ready), 1))
        tests = [(one.test, one.prepared.design) for one in ready.values()]
        tested = run_each(tests, self.engine, y[rows], seeds)
        for i in np.compress(failed := np.isnan(tested[:, 0]), rows):
            found["status"][i] = STATUSES.index("fit failed")
            del ready[i]
        if not (rows := list(ready)):
            return found
        statistic, pvalue, failures, *peaks = tested[~failed].T
        each = zip(ready.values(), np.transpose(peaks).astype(int), strict=True)
        splits = [self.recipe.placed(one.prepared, own[own > 0].tolist()) for one, own in each]
        strongest = [next(iter(own), 0) for own in splits]
        columns = {
            "statistic": statistic,
            "pvalue": pvalue,
            "split": strongest,
            "failed_fits": failures,
        }
        if self.prior is not None:
            weighed = self._weigh(list(ready.values()), self.prior, y[rows]).T
            columns |= dict(zip(("log_factor", "prob_change", "likeliest"), weighed, strict=True))
        for name, values in columns.items():
            found[name][rows] = values
        if check:
            sized = zip(ready.values(), splits, strict=True)
            with in_turn() if self.recipe.least_squares else nullcontext():  # others run programs
                found["size"][rows] = [self.recipe.size(one.prepared, own) for one, own in sized]
                doubted = [self._is_doubted(ready[i].prepared, found[i]) for i in rows]
            found["doubted"][rows] = doubted
            self._check(y, found, {i: a.outliers for i, a in ready.items() if len(a.outliers)})
        return found

    def intervals(self, y: np.ndarray, rows: np.ndarray, found: dict[int, Any]) -> None:
        """For some `rows` of y, add to `found` a single call's 95% intervals for place and size."""
        # Of all the intervals, only that of Sen's slope looks at the test's own replicates.
        count = 1 if self.recipe.statistic.locates else self.engine.n_resamples
        engine = replace(self.engine, n_resamples=count, progress=False)

        def of_series(row: int) -> None:
            sample = replace(self.sample, values=y[row], observed=~np.isnan(y[row]))
            result = run_sample(self.recipe, sample, engine)
            dates = (None, None) if result.split is None else result.confidence_interval()
            table = result.effects() if self.recipe.sized else pd.DataFrame()
            if result.split is not None and len(table):
                table = result._sizes.of(result._strongest, table)
            sizes = table.iloc[0][["lower", "upper"]] if len(table) else [np.nan] * 2
            found[row] = *dates, *sizes

        with (
            muted(),
            hosts.alone(),
            notices.progress_bar(self.engine.progress, len(rows), "intervals") as bar,
        ):
            for _ in devices.on_workers(of_series, list(rows)):
                bar.update(1)

    def _weigh(self, ready: list[_Ready], prior: Prior, y: np.ndarray) -> np.ndarray:
        """As `weigh_each`; for a test of trend, of a trend."""
        if self.in_family is not None:
            return self.in_family(one.prepared.sample for one in ready)
        if self.recipe.statistic.locates:
            designs = [one.posterior for one in ready]
            return weigh_each(designs, self.sample.axis, self.recipe.model, prior, y)
        logs = np.array([SteadyTrend(one.prepared, prior).log_bayes_factor for one in ready])
        return np.c_[logs, from_log_odds(logs + np.log(prior.odds)), np.zeros(len(logs))]

    def _prepare(self, y: np.ndarray) -> list[_Ready | str]:
        """For series with the same gaps: each one ready, or why it cannot be tested."""
        seen, recipe = ~np.isnan(y[0]), self.recipe
        sample, model = replace(self.sample, observed=seen), recipe.model
        try:
            columns, design = make_design(sample, model, recipe.statistic.min_size)
            other, basis = design, independent_basis(columns, design)
            design, least = recipe.narrow(design, sample.axis), posterior_min_size(model)
            if self.prior is not None:
                size = sample.count, len(design.changing)
                if recipe.in_advance:
                    other = design
                elif least(*size) != recipe.statistic.min_size(*size):
                    other = make_design(sample, model, least)[1]
                split_weights(other, sample.axis, self.prior)
        except UnfitError as fault:
            return [fault.reason if seen.any() else "empty"] * len(y)
        test = recipe.test(design, sample.axis, y[0], self.engine.dtype)
        infinite, constant = np.isinf(y).any(axis=1), np.nanmax(y, axis=1) == np.nanmin(y, axis=1)
        standard, centre, scale = standardise(design, basis, np.where(infinite, 0, y.T))
        faults = {"infinite values": infinite, "constant": constant, "perfect fit": scale == 0}
        status = np.select(list(faults.values()), list(faults), "")
        weighted = design.weighted(standard)
        distances = influence.outlier_distances((weighted - basis @ (basis.T @ weighted))[seen]).T

        # The check for outliers is of least squares.
        distances *= recipe.least_squares and sample.censored is None

        def ready(i: int) -> _Ready | str:
            own = replace(sample, values=y[i])
            try:
                recipe.check_values(own)
            except UnfitError as fault:
                return fault.reason
            prepared = PreparedSeries(
                own, model, columns, design, standard[:, i], centre[i], scale[i]
            )
            return _Ready(
                recipe.marked(prepared),
                test,
                other,
                influence.furthest_outliers(distances[i], seen),
            )

        return [str(status[i]) or ready(i) for i in range(len(y))]

    def _is_doubted(self, one: PreparedSeries, found: np.void) -> bool:
        """Whether a change was found on an assumption that the residuals belie."""
        believed = found["prob_change"] > 0.5
        if not believed and found["pvalue"] > influence.ALPHA:
            return False
        split = int(found["likeliest" if believed else "split"])
        splits = (split,) if split else ()
        if not self.recipe.least_squares:
            return any(self.recipe.doubts(one, (int(found["split"]),)))  # type: ignore[attr-defined]
        if one.sample.censored is not None:
            e = self.recipe.statistic.about_change(
                one.design, self.recipe.statistic.scores(one.design, one.y), splits
            )
            return bool(assumptions.of_errors(e, one.sample.axis, one.model.errors))
        locates = self.recipe.statistic.locates
        fitted = self.recipe.as_fitted(one, splits) if one.design.continuous else one
        e = residuals_about(self.recipe.with_line(fitted).design, one.y, splits)
        return any(doubts(one.model, one.sample.axis, one.y, e, splits, believed and locates))

    def _check(self, y: np.ndarray, found: np.ndarray, outliers: dict[int, np.ndarray]) -> None:
        """Run the series that have outliers again without them, and note where that matters."""
        fewer = y[list(outliers)]
        for row, own in zip(fewer, outliers.values(), strict=True):
            row[own] = np.nan
        with muted():
            again = self.run(fewer, check=False)
        for (i, own), without in zip(outliers.items(), again, strict=True):
            pairs = zip(self._verdicts(found[i]), self._verdicts(without), strict=False)
            judged = list(pairs)[int(self.recipe.statistic.ranks) :]  # ranks resist outliers
            if any(influence.what_differs(*pair, ~np.isnan(y[i]), own) for pair in judged):
                found["outlier"][i] = own[0]

    def _verdicts(self, one: np.void) -> list[influence.Verdict]:
        if (status := STATUSES[int(one["status"])]) != "ok":
            return [influence.NOTHING_LEFT] * 2 * (status in influence.NO_VARIATION)
        verdicts = [influence.verdict_of_test(one["pvalue"], int(one["split"]))]
        if self.prior is not None:
            log_odds = one["log_factor"] + np.log(self.prior.odds)
            verdicts.append(influence.verdict_of_posterior(log_odds, (int(one["likeliest"]),)))
        return verdicts


def label_column(labels: pd.Index, rows: Any) -> pd.Series:
    """The labels of some rows. A nullable type keeps whole numbers whole beside rows with none."""
    return pd.Series(labels, rows, "Int64" if labels.dtype.kind in "iu" else None)
