"""Find and judge changes by running a single-change test on stretches of one series."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.axis import Axis
from jaxcp.data.checks import UnfitError
from jaxcp.data.labels import by_label, row_labels
from jaxcp.data.model import Model
from jaxcp.data.numbers import as_pandas
from jaxcp.results.test import TestResult
from jaxcp.runtime import attended, hosts
from jaxcp.warnings import muted

# The share of alpha for the whole window, each of its 3 overlapping halves, and its 7 quarters.
# By Bonferroni's bound the parts add at most 0.44 alpha; larger shares find more hidden pairs.
_LOOK_AHEAD = {1: 1.0, 2: 0.1, 4: 0.02}
_LONG = 4096
_BY_ROW = ("covariates", "weights", "censored")


@dataclass(frozen=True)
class Windows:
    """Rows outside a window become gaps. The shape stays, so the test compiles only once.

    `data` has the caller's rows in x order, indexed by their labels. With `cut`, a long series'
    windows are cut out instead, which is quicker; their results then count splits from there.
    """

    test: Callable[..., TestResult]
    data: pd.Series | pd.DataFrame
    axis: Axis
    model: Model
    cut: bool = False
    results: dict[tuple[int, int], TestResult | None] = field(default_factory=dict)

    def within(self, start: int, stop: int) -> TestResult | None:
        """The test of grid rows `start` to `stop`; None if they are too few or too alike."""
        if (start, stop) not in self.results:
            try:
                with muted(), hosts.alone():
                    self.results[start, stop] = self._run(start, stop)
            except UnfitError:
                self.results[start, stop] = None
        return self.results[start, stop]

    def grid_split(self, result: TestResult) -> int:
        """Where `result` puts its change, on the grid."""
        rows = self.axis.rows[: result._intervals.recipe.cut(result)]
        seen = np.flatnonzero(result._prepared.design.observed[rows])
        return int(self.axis.rows[seen[-1]]) + 1

    def _run(self, start: int, stop: int) -> TestResult:
        outside = (self.axis.rows < start) | (self.axis.rows >= stop)
        kept = ~outside if self.cut and len(outside) > _LONG else np.ones(len(outside), bool)
        data = self.data[kept].copy()
        data.iloc[outside[kept]] = np.nan
        split = partial(self.axis.split_after, "known_changes")
        known = [label for label in self.model.known_changes if start < split(label) < stop]
        model = _without_constant_covariates(replace(self.model, known_changes=known), ~outside)
        rowwise = {name: getattr(model, name) for name in _BY_ROW}
        rowwise = {
            name: rows[kept].reset_index(drop=True)
            for name, rows in rowwise.items()
            if rows is not None
        }
        return self.test(data, replace(model, **rowwise))


def _without_constant_covariates(model: Model, inside: np.ndarray) -> Model:
    """A covariate that is constant in a window, such as a pulse elsewhere, is part of its level."""
    if model.covariates is None:
        return model
    varying = model.covariates.loc[:, model.covariates[inside].nunique() > 1]
    gone = {*model.covariates} - {*varying} | ({"covariates"} if varying.empty else set())
    changes = model.changes and tuple(term for term in model.changes if term not in gone)
    if changes == ():
        raise UnfitError("constant", "nothing that may change varies here")
    return replace(model, covariates=None if varying.empty else varying, changes=changes)


def make_windows(
    test: Callable[..., TestResult], y: Any, axis: Axis, model: Model, **options: Any
) -> Windows:
    """Put y and the covariates in x order, and bind the test's `options`."""
    if not isinstance(y, pd.Series | pd.DataFrame | pd.Categorical | list):
        y = np.asanyarray(y)
    data = pd.DataFrame(y) if np.ndim(y) == 2 else pd.Series(y)
    labels, data = row_labels(data.index, axis), data.iloc[axis.order].set_axis(axis.labels)
    if np.ndim(y) == 2 or pd.api.types.is_numeric_dtype(data):
        data = data.astype(float)
    for name in _BY_ROW:
        if (table := getattr(model, name)) is not None:
            with muted():  # the whole series has had any note
                table = by_label(name, table, labels, len(data))
            model = replace(model, **{name: table.iloc[axis.order].reset_index(drop=True)})
    if np.ndim(exposure := options.get("exposure", 1)):
        with muted():
            table = by_label("exposure", pd.Series(as_pandas(exposure)), labels, len(data))
        options["exposure"] = table.to_numpy()[axis.order]
    if callable(options.get("family")) and np.any(np.diff(axis.order) < 0):
        raise ValueError(
            "a regime gets its rows in x order from segment; sort y, and what goes with it"
        )
    return Windows(partial(test, **options), data, axis, model)


@attended
def between_neighbours(windows: Windows, splits: tuple[int, ...]) -> list[TestResult | None]:
    """The test of each change, on the stretch between the changes on either side of it."""
    edges = [0, *splits, len(windows.axis)]
    return [windows.within(start, stop) for start, stop in zip(edges, edges[2:], strict=False)]


def bisect(windows: Windows, alpha: float, most: int | None) -> dict[int, float]:
    """Binary segmentation: split the most significant regime until none is, or there are `most`."""
    pvalues: dict[int, float] = {}
    while len(pvalues) != most:
        regimes = pairwise([0, *sorted(pvalues), len(windows.axis)])
        found = [result for ends in regimes for result in _significant(windows, *ends, alpha)]
        if not found:
            break
        best = min(found, key=lambda result: (result.pvalue, -result.statistic))
        pvalues[windows.grid_split(best)] = best.pvalue
    return pvalues


def _significant(windows: Windows, start: int, stop: int, alpha: float) -> list[TestResult]:
    """The window's test if it rejects, or else those of its parts, at a stricter level.

    To a test for one change a second one looks like persistence, so the two can hide each other.
    The parts are fixed, since a boundary that the data chose would bias their tests.
    """
    for parts, share in _LOOK_AHEAD.items():
        edges = np.linspace(start, stop, 2 * parts + 1).round().astype(int).tolist()
        tests = [windows.within(*ends) for ends in zip(edges, edges[2:], strict=False)]
        found = [t for t in tests if t and t.split is not None and t.pvalue <= share * alpha]
        if found:
            return found
    return []
