"""A `Segmentation` from the splits that were chosen. What takes time waits to be asked for."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.analysis.segmentation.choice import Choice
from jaxcp.analysis.segmentation.criterion import Criterion, residuals_of
from jaxcp.analysis.segmentation.intervals import bounds
from jaxcp.analysis.segmentation.transformation import leaving_out
from jaxcp.analysis.segmentation.windows import Windows, between_neighbours
from jaxcp.bayes.slope import steady_trend
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import RegimeFit, Splits, fit_regimes
from jaxcp.data.states import fit_chains
from jaxcp.detectors import fmax
from jaxcp.detectors.intervals import Intervals
from jaxcp.resampling.engine import Engine
from jaxcp.results.base import changes_table, place
from jaxcp.results.segmentation import Segmentation
from jaxcp.results.test import TestResult


def of_choice(
    prepared: PreparedSeries, choice: Choice, engine: Engine, windows: Callable[[], Windows] | None
) -> Segmentation:
    """The result of the optimal search. With `windows`, each change gets a test's p-value."""
    series, sample, fitted = choice.series, prepared.sample, prepared
    if len(series.outliers):
        fitted = replace(prepared, design=leaving_out(prepared.design, series.outliers))
    recipe, kept = fmax.configure(prepared.model), _as_gaps(fitted)
    choice = choice._replace(splits=(splits := recipe.placed(kept, choice.splits)))
    strongest = next(iter(splits), None)
    if len(splits) > 1:
        without = (splits[:i] + splits[i + 1 :] for i in range(len(splits)))
        squares = [e @ e for e in residuals_of(series.design, series.y, without)]
        strongest = splits[np.argmax(squares)]
    return Segmentation(
        **place(sample.axis, splits, strongest),
        method="optimal",
        changes=partial(_changes, prepared, choice, windows),
        path=partial(_path, fitted, choice.partitions, choice.values),
        notes=choice.notes,
        _outliers=series.outliers,
        _curve=choice.curve,
        _prepared=prepared,
        _regimes=partial(recipe.regimes, fitted, splits),
        _grid_splits=splits,
        _intervals=Intervals(recipe, kept, engine),
        _steady=steady_trend(kept),
    )


def _as_gaps(prepared: PreparedSeries) -> PreparedSeries:
    """Rows that have no weight as gaps, so that they are no part of the noise either."""
    design = prepared.design
    seen = design.root > 0
    design = replace(design, observed=seen, admissible=design.admissible & seen[:-1])
    return replace(prepared, design=design)


def of_bisection(whole: TestResult, windows: Windows, pvalues: dict[int, float]) -> Segmentation:
    """The result of binary segmentation, which found the changes in the order of `pvalues`."""
    prepared, splits, order = whole._prepared, tuple(sorted(pvalues)), list(pvalues)
    partitions = [tuple(sorted(order[:count])) for count in range(len(order) + 1)]
    return Segmentation(
        **place(prepared.sample.axis, splits, next(iter(order), None)),
        method="binary",
        changes=partial(_tested_changes, windows, pvalues),
        path=partial(_path, prepared, partitions, np.array([np.nan, *pvalues.values()]).copy),
        notes=(),
        _prepared=prepared,
        _regimes=partial(whole._intervals.recipe.regimes, prepared, splits),
        _grid_splits=splits,
        _intervals=whole._intervals,
        _steady=whole._steady,
    )


def _fit(prepared: PreparedSeries, splits: Splits) -> RegimeFit:
    sample = prepared.sample
    return fit_chains(sample, splits) if sample.states else fit_regimes(prepared, splits)


def _changes(
    prepared: PreparedSeries, choice: Choice, windows: Callable[[], Windows] | None
) -> pd.DataFrame:
    series, splits = choice.series, choice.splits
    design, ends, pvalues = series.design, np.zeros((0, 2), int), [np.nan] * len(splits)
    if splits:
        (e,) = residuals_of(design, series.y, [splits])
        # Each change, and the search for it, hides about as much persistence as its columns.
        added = len(splits) * len(design.changing_of("level", "trend"))
        slow = design.slow_columns + 2 * added
        ratio = Criterion(series, prepared.model.errors).of_fits(iter([e]), [added], slow)[1, 0]
        freedom = prepared.sample.count - len(design.terms)
        freedom -= len(splits) * (len(design.changing) + 1)
        ends = bounds(design, series.y, splits, max(ratio, 1) * (e @ e) / max(freedom, 1))
    if splits and windows is not None:
        pvalues = [np.nan if a is None else a.pvalue for a in between_neighbours(windows(), splits)]
    return changes_table(prepared.sample.axis, splits, ends).assign(pvalue=np.array(pvalues))


def _tested_changes(windows: Windows, pvalues: dict[int, float]) -> pd.DataFrame:
    """An interval is that of the test between a change's neighbours, or else that stretch."""
    splits, axis, ends = tuple(sorted(pvalues)), windows.axis, []
    edges = [0, *splits, len(axis)]
    for i, result in enumerate(between_neighbours(windows, splits)):
        inside = [edges[i] + 1, edges[i + 2] - 1]
        if result is not None and result.split is not None:
            tried = np.flatnonzero(result._prepared.design.admissible) + 1
            inside = [splits[i], *tried[axis.labels_before(tried).isin(result.confidence_set())]]
        ends.append((min(inside), max(inside)))
    return changes_table(axis, splits, ends).assign(pvalue=np.array([pvalues[k] for k in splits]))


def _path(
    prepared: PreparedSeries, partitions: list[Splits], values: Callable[[], Any]
) -> pd.DataFrame:
    design, axis = prepared.design, prepared.sample.axis
    if prepared.sample.states or prepared.y.ndim > 1:
        squares = [np.nansum(design.weighted(_fit(prepared, a).residuals) ** 2) for a in partitions]
    else:
        squares = [e @ e * prepared.scale**2 for e in residuals_of(design, prepared.y, partitions)]
    splits = [tuple(axis.caller_splits(a).tolist()) for a in partitions]
    table = pd.DataFrame({"splits": splits, "rss": squares, "criterion": values()})
    return table.rename_axis("changes")
