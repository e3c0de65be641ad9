"""What `screen` does for a block of series: all that a single call does, for each set of gaps."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxcp.analysis.many.shared import alike, run_each, weigh_each
from jaxcp.bayes.adequacy import doubts
from jaxcp.bayes.prior import Prior, split_weights
from jaxcp.bayes.request import posterior_min_size
from jaxcp.data.checks import UnfitError
from jaxcp.data.effects import first_effect
from jaxcp.data.model import Model
from jaxcp.data.prepared import PreparedSeries, centre_and_scale, independent_basis, make_design
from jaxcp.data.regimes import residuals_about
from jaxcp.data.sample import Sample
from jaxcp.data.terms import Regressor
from jaxcp.detectors.recipe import Recipe
from jaxcp.kernels.numerics.design import Design
from jaxcp.resampling.engine import Engine
from jaxcp.resampling.streams import streams_from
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
    """One series, standardised; `outliers` are grid rows."""

    y: np.ndarray
    scale: float
    columns: list[Regressor]
    test: tuple[Recipe, Design]
    design: Design | None
    outliers: np.ndarray


@dataclass(frozen=True)
class Screening:
    """`sample` has the axis, covariates and weights. With no `prior` there is no posterior."""

    sample: Sample
    model: Model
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
        rows, (standard, scales, _, tests, designs, _) = (
            list(ready),
            zip(*ready.values(), strict=True),
        )
        streams = streams_from(np.repeat(self.engine.seed[:, None], len(rows), axis=1))
        scale, series = np.array(scales), np.array(standard)
        given = self.recipe.series(np.nan_to_num(series), scale[:, None])
        statistic, pvalue, *splits = run_each(tests, self.engine, given, streams).T
        columns = {
            "statistic": statistic * self.recipe.unit(scale),
            "pvalue": pvalue,
            "split": splits[0],
        }
        if self.prior is not None:
            weighed = weigh_each(designs, self.sample.axis, self.model, self.prior, series).T
            columns |= dict(zip(("log_factor", "prob_change", "likeliest"), weighed, strict=True))
        for name, values in columns.items():
            found[name][rows] = values
        if check:
            each = zip(ready.values(), np.transpose(splits).astype(int), strict=True)
            found["size"][rows] = [self._size(one, own[own > 0]) for one, own in each]
            found["doubted"][rows] = [self._is_doubted(ready[i], found[i]) for i in rows]
            self._check(
                y, found, {i: one.outliers for i, one in ready.items() if len(one.outliers)}
            )
        return found

    def _prepare(self, y: np.ndarray) -> list[_Ready | str]:
        """For series with the same gaps: each one ready, or why it cannot be tested."""
        seen = ~np.isnan(y[0])
        sample, values, other = replace(self.sample, observed=seen), y[:, seen].T, None
        try:
            columns, design = make_design(sample, self.model, self.recipe.min_size)
            basis = independent_basis(columns, design)
            test = self.recipe.narrow(design, sample.axis, self.model)
            if self.prior is not None:
                other = make_design(sample, self.model, posterior_min_size(self.model))[1]
                other = test[1] if self.recipe.in_advance() else other
                split_weights(other, sample.axis, self.prior)
        except UnfitError as fault:
            return [fault.reason if seen.any() else "empty"] * len(y)
        infinite, constant = np.isinf(values).any(axis=0), (values == values[0]).all(axis=0)
        values[:, infinite | constant] = np.arange(len(values))[:, None]
        centre, scale = centre_and_scale(values, design, basis)
        faults = {"infinite values": infinite, "constant": constant, "perfect fit": scale == 0}
        status = np.select(list(faults.values()), list(faults), "")
        standard = np.full(y.shape, np.nan)
        standard[:, seen] = ((values - centre) / np.where(scale > 0, scale, 1)).T
        weighted = design.weighted(standard.T)[seen]
        distances = influence.outlier_distances(weighted - basis @ (basis.T @ weighted)).T
        return [
            str(status[i])
            or _Ready(
                standard[i],
                scale[i],
                columns,
                test,
                other,
                influence.furthest_outliers(distances[i], seen),
            )
            for i in range(len(y))
        ]

    def _size(self, one: _Ready, splits: np.ndarray) -> float:
        """The first effect of the first of `splits`, which is the strongest."""
        if not len(splits):
            return np.nan
        (recipe, design), ordered = one.test, sorted(splits)
        sample = replace(self.sample, observed=design.observed)
        prepared = PreparedSeries(
            sample, self.model, one.columns, design, np.nan_to_num(one.y), 0, one.scale
        )
        return first_effect(recipe.as_fitted(prepared, ordered), ordered, ordered.index(splits[0]))

    def _is_doubted(self, one: _Ready, found: np.void) -> bool:
        """Whether a change was found on an assumption that the residuals belie."""
        believed = found["prob_change"] > 0.5
        if not believed and found["pvalue"] > influence.ALPHA:
            return False
        split = int(found["likeliest" if believed else "split"])
        y = np.nan_to_num(one.y)
        e = residuals_about(one.test[1], y, (split,))
        return any(doubts(self.model, self.sample.axis, y, e, (split,), believed))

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
