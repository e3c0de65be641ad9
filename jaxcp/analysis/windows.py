"""Run a single-change test on stretches of one series."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.axis import Axis
from jaxcp.data.model import Model
from jaxcp.results.test import TestResult


@dataclass(frozen=True)
class Windows:
    """Rows outside a window become gaps. The shape stays, so the test compiles only once.

    `data` has the caller's rows in x order, indexed by their labels.
    """

    test: Callable[..., TestResult]
    data: pd.Series | pd.DataFrame
    axis: Axis
    model: Model
    results: dict[tuple[int, int], TestResult | None] = field(default_factory=dict)

    def within(self, start: int, stop: int) -> TestResult | None:
        """The test of grid rows `start` to `stop`; None if they are too few or too alike."""
        if (start, stop) not in self.results:
            try:
                self.results[start, stop] = self._run(start, stop)
            except ValueError:
                self.results[start, stop] = None
        return self.results[start, stop]

    def grid_split(self, result: TestResult) -> int:
        """Where `result` puts its change, on the grid."""
        seen = np.flatnonzero(result._problem.design.observed[self.axis.rows[: result.split]])
        return int(self.axis.rows[seen[-1]]) + 1

    def _run(self, start: int, stop: int) -> TestResult:
        outside = (self.axis.rows < start) | (self.axis.rows >= stop)
        data = self.data.copy()
        data.iloc[outside] = np.nan
        known = [
            label
            for label in self.model.known_changes
            if start < self.axis.split_after("known_changes", label) < stop
        ]
        return self.test(data, replace(self.model, known_changes=known))


def make_windows(
    test: Callable[..., TestResult], y: Any, axis: Axis, model: Model, **options: Any
) -> Windows:
    """Put y and the covariates in x order, and bind the test's `options`."""
    if not isinstance(y, pd.Series | pd.DataFrame | pd.Categorical | list):
        y = np.asanyarray(y)
    data = pd.DataFrame(y) if np.ndim(y) == 2 else pd.Series(y)
    data = data.iloc[axis.order].set_axis(axis.labels)
    if np.ndim(y) == 2 or pd.api.types.is_numeric_dtype(data):
        data = data.astype(float)
    if model.covariates is not None:
        model = replace(model, covariates=model.covariates.iloc[axis.order].reset_index(drop=True))
    return Windows(partial(test, **options), data, axis, model)
