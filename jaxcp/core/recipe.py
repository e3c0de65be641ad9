"""A test as the caller asked for it, before it has seen a series."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import jax
import numpy as np

from jaxcp.core.experiment import Outcome, Test
from jaxcp.core.presets import Preset
from jaxcp.core.statistic import Statistic
from jaxcp.data.axis import Axis
from jaxcp.data.effects import first_effect
from jaxcp.data.knots import Knot, knots_of, placed, with_knots_between
from jaxcp.data.model import Model, refuse_censored
from jaxcp.data.prepared import PreparedSeries, admitting
from jaxcp.data.regimes import RegimeFit, fit_regimes
from jaxcp.data.sample import Sample
from jaxcp.kernels.numerics import AnyArray, Design, is_traced
from jaxcp.resampling.engine import Engine
from jaxcp.results.prose.memory import WEIGHED
from jaxcp.results.test import TestResult


@dataclass(frozen=True, eq=False)
class Recipe:
    """A statistic, the name and preset of its null, and the model as the test reads it.

    `only` has the name and the labels of an argument that lists the splits to try. Counts may
    have an `exposure`, as the caller gave it.
    """

    # Whether the least-squares fit shows the change that the statistic measures.
    sized: ClassVar[bool] = True
    # Whether its fit is by least squares at all, and not by a likelihood of its own.
    least_squares: ClassVar[bool] = True
    # What finds the least detectable change, unless that adds one to resampled noise.
    detection: ClassVar[Any] = None

    statistic: Any
    null: str
    preset: Preset
    model: Model
    only: tuple[str, Sequence[Any]] | None = None
    exposure: Any = None
    _parts: dict[Any, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "statistic", replace(self.statistic, **self.preset.options))
        if isinstance(errors := self.model.errors, tuple) and not self.preset.takes_orders:
            raise ValueError(
                f"null={self.null!r} cannot honour errors={errors}; use null='bootstrap'"
            )
        if not self.statistic.takes_censored:
            refuse_censored(self.model, f"{self.statistic.name}_test")
        if self.model.censored is not None and not self.preset.censors:
            raise ValueError(f"null={self.null!r} cannot honour censored values; use the default")

    @property
    def in_advance(self) -> bool:
        """Whether the caller chose the split, and the test does not search for it."""
        return self.only is not None and self.only[0] == "at"

    @property
    def noise(self) -> str | None:
        """In words, what the default noise became in this test; None if other errors were named."""
        return self.preset.noise or WEIGHED if self.model.errors == "auto" else None

    def with_short_memory(self) -> "Recipe":
        """The same test with ``errors="ar"``."""
        model, statistic = (replace(part, errors="ar") for part in (self.model, self.statistic))
        return replace(self, model=model, statistic=statistic)

    def narrow(self, design: Design, axis: Axis) -> Design:
        """The design with only the splits to try. Refuses one that the test cannot take."""
        return design if self.only is None else admitting(design, axis, *self.only)

    def check_values(self, sample: Sample) -> None:
        """Refuse values that the test cannot take."""

    def marked(self, prepared: PreparedSeries) -> PreparedSeries:
        """The series, with the family that the test has fitted to it, if any."""
        return prepared

    def test(self, design: Design, axis: Axis, values: AnyArray, dtype: Any) -> Test:
        """The test for such a series. A user's function is traced once for each of their shapes."""
        statistic, null = self.statistic_for(design, axis, values, dtype), self.preset.null
        if callable(null):
            null = self._once("null", partial(null, statistic, design), design, values, dtype)
        return Test(statistic, null)

    def statistic_for(self, design: Design, axis: Axis, values: AnyArray, dtype: Any) -> Statistic:
        """Its statistic alone."""
        if values.ndim > 1 and not self.statistic.multivariate:
            raise ValueError(
                f"the {self.statistic.name} test takes one response; use 'multivariate'"
            )
        make = partial(self.statistic.for_series, design, axis, self.model)
        return self._once("statistic", make, design, values, dtype)

    def _once(self, part: str, make: Any, design: Design, values: AnyArray, dtype: Any) -> Any:
        gaps = 0 if is_traced(values) else np.isnan(values.reshape(len(values), -1)[:, 0]).sum()
        shape = len(values) - int(gaps), *values.shape[1:]
        if (key := (part, shape, design.changing)) not in self._parts:
            with jax.enable_x64(dtype == np.float64):
                self._parts[key] = make(jax.ShapeDtypeStruct(shape, dtype))
        return self._parts[key]

    def for_many(self, values: np.ndarray) -> tuple["Recipe", np.ndarray]:
        """The recipe for a stack of simulated series, and which rows of each are observed."""
        return self, ~np.isnan(values.reshape(*values.shape[:2], -1)).any(axis=2)

    # What a result shows, besides its p-value. Splits are on the grid, and sorted.

    def details(self, prepared: PreparedSeries, outcome: Outcome) -> dict[str, Any]:
        """The entries of the result's `details`."""
        return {}

    def knots(self, prepared: PreparedSeries, splits: Sequence[int]) -> list[Knot]:
        """Where joined pieces cross, unless the caller said."""
        return [] if self.in_advance else knots_of(prepared, splits)

    def placed(self, prepared: PreparedSeries, found: Sequence[int]) -> tuple[int, ...]:
        """The splits to report, for those that the scan `found`, in that order."""
        return placed(found, self.knots(prepared, sorted(found)))

    def as_fitted(self, prepared: PreparedSeries, splits: Sequence[int]) -> PreparedSeries:
        """The series under the model that is fitted at `splits`."""
        return prepared if self.in_advance else with_knots_between(prepared, splits)

    def size(self, prepared: PreparedSeries, found: Sequence[int]) -> float:
        """The first effect of the first of the changes `found`, which is the strongest."""
        if not (found and self.sized):
            return np.nan
        ordered = sorted(found)
        return first_effect(self.as_fitted(prepared, ordered), ordered, ordered.index(found[0]))

    def regimes(self, prepared: PreparedSeries, splits: Sequence[int]) -> RegimeFit:
        """That fit."""
        return fit_regimes(self.as_fitted(prepared, splits), splits)

    def bootstraps(self, prepared: PreparedSeries, engine: Engine, outcome: Outcome) -> Any:
        """What gives the result's intervals, unless that is the bootstrap of `least_squares`."""
        return None

    def with_line(self, prepared: PreparedSeries) -> PreparedSeries:
        """The series with the trend that the test looks for, if it is one of trend."""
        return prepared

    def finished(self, result: TestResult) -> TestResult:
        """The result in the form that is returned."""
        return result

    def cut(self, result: TestResult) -> int | None:
        """The split at which binary segmentation parts a series that the test rejects."""
        return result.split
