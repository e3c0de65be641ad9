"""A result's sizes, slopes and the band about its fit, from draws of either kind."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.data.effects import Effect, slope_contrast
from jaxcp.data.knots import Knot, knot_label
from jaxcp.data.prepared import PreparedSeries
from jaxcp.kernels.likelihood.distribution import Link

_CELLS_AT_ONCE = 2**22
WITH_ENDS = ["estimate", "lower", "upper"]

# The number of a change, (2, m, columns) maps from the coefficients before and after it, and
# whether persistence inflates their errors -> what they pick out, in the caller's units:
# estimates (2, m, responses), and draws with one more axis in front.
Sides = Callable[[int, np.ndarray, bool], tuple[np.ndarray, np.ndarray]]
# The number of a change, and probabilities of being exceeded -> the levels before and after it, in
# the caller's units: estimates (2, probabilities), and draws with one more axis in front.
Levels = Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Sizes:
    """`draws` has a column for each effect, whose quantiles are the ends of its intervals.

    With a `link`, `sides` are on its scale. `knots` has those between observations, by number.
    `levels` is there if the regimes have return levels.
    """

    effects: list[Effect]
    estimates: np.ndarray
    draws: np.ndarray
    sides: Sides | None = None
    knots: Mapping[int, Knot] = field(default_factory=dict)
    link: Link | None = None
    levels: Levels | None = None

    def of(self, number: int, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of `table` for one change."""
        return table[np.array([one.number == number for one in self.effects], bool)]

    def table(self, prepared: PreparedSeries, splits: Sequence[int], level: float) -> pd.DataFrame:
        """The table of `effects`, for changes at these grid splits."""
        places = [a.known_at if a.number is None else splits[a.number] for a in self.effects]
        labels = prepared.sample.axis.labels_before(places)
        if self.knots:
            knots: dict[Any, Any] = {
                i: knot_label(prepared, knot) for i, knot in self.knots.items()
            }
            labels = [knots.get(a.number, b) for a, b in zip(self.effects, labels, strict=True)]
        lower, upper = np.quantile(self.draws, tails(level), axis=0)
        columns = {
            "location": labels,
            "term": pd.Series([one.term for one in self.effects], dtype=object),
            "estimate": self.estimates,
        }
        return pd.DataFrame(columns | {"lower": lower, "upper": upper})


def between_observations(knots: Sequence[Knot]) -> dict[int, Knot]:
    """The `knots` of `Sizes`."""
    return {i: knot for i, knot in enumerate(knots) if knot.between}


def slopes_of(
    prepared: PreparedSeries,
    splits: Sequence[int],
    sizes: Callable[[], Sizes],
    steady: Any,
    level: float,
) -> pd.DataFrame:
    """The table of a result's `slopes`. With no split it is that of the `steady` trend."""
    tails(level)
    if not prepared.model.trend:
        raise ValueError(
            "slopes needs a model with a trend, and this one has none; use Model(trend=1), or for "
            "one slope through the whole record trend_test"
        )
    spans = [slice(*ends) for ends in pairwise([0, *splits, len(prepared.y)])]
    if not splits and steady is None:
        raise ValueError("no change was found; for the slope of censored values use trend_test")
    if not splits:
        found = [(steady.estimates, steady.draws)]
    else:
        found = [_slope(prepared, spans, sizes(), regime) for regime in range(len(spans))]
    bounds = [(estimate, *np.quantile(draws, tails(level), axis=0)) for estimate, draws in found]
    return slope_table(prepared, spans, bounds)


def slope_table(
    prepared: PreparedSeries, spans: Sequence[slice], slopes: Sequence[Any]
) -> pd.DataFrame:
    """A row for each span of the grid and response, from its estimates, lower and upper ends."""
    sample, tables = prepared.sample, []
    for regime, (span, values) in enumerate(zip(spans, slopes, strict=True)):
        rows = np.arange(len(prepared.y))[span][sample.observed[span]]
        start, end = sample.axis.labels_before(rows[[0, -1]] + 1)
        columns = {"regime": regime, "start": start, "end": end}
        if prepared.y.ndim > 1:
            columns["response"] = (
                list(sample.names) if sample.mixing is None else sample.mixing.index
            )
        columns |= dict(zip(WITH_ENDS, map(np.atleast_1d, values), strict=True))
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables).set_index("regime")


def _slope(
    prepared: PreparedSeries, spans: Sequence[slice], sizes: Sizes, regime: int
) -> tuple[np.ndarray, np.ndarray]:
    if sizes.sides is None:
        raise ValueError("a regime of your own has no slope that jaxcp knows of; see regimes")
    design, span, change = prepared.design, spans[regime], min(regime, len(spans) - 2)
    middle = design.columns[span][design.observed[span]].mean(axis=0)
    maps, link = np.array([[slope_contrast(prepared, span), middle]] * 2), sizes.link
    both = (
        a[..., regime - change, :, :] for a in sizes.sides(change, maps[:, : 1 + bool(link)], True)
    )
    estimate, draws = (a[..., 0, :] * (link.slope(a[..., 1, :]) if link else 1) for a in both)
    return estimate, draws


@dataclass(frozen=True)
class Curves:
    """Draws of the fitted mean, in the caller's units.

    ``at(rows, bare)`` gives (draws, rows, responses); `bare` leaves out the season and covariates.
    """

    at: Callable[[np.ndarray, bool], np.ndarray]

    def summary(self, rows: np.ndarray, level: float, bare: bool = False) -> np.ndarray:
        """The mean, and the ends of its band, at some grid rows: (3, rows, responses)."""
        ends, step = tails(level), max(_CELLS_AT_ONCE // self.at(rows[:1], bare).size, 1)
        parts = (self.at(rows[i : i + step], bare) for i in range(0, len(rows), step))
        return np.concatenate([[a.mean(axis=0), *np.quantile(a, ends, axis=0)] for a in parts], 1)


def tails(level: float) -> list[float]:
    """The probabilities below the two ends of an interval."""
    tail = (1 - checks.probability("level", level)) / 2
    return [tail, 1 - tail]
