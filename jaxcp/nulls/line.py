"""The null of a test for trend: normal series with the dependence that the data have about a line.

Fitted about a level, a real trend would pass for persistence. A statistic of ranks does not see
the values' distribution, so the replicates can be normal.
"""

from dataclasses import replace
from typing import Any

from jaxtyping import Array

from jaxcp.kernels.numerics import AnyArray, NoChangeFit, Timeline, pytree
from jaxcp.nulls.base import Null
from jaxcp.nulls.innovations import errors_of_null
from jaxcp.nulls.latent import normal_errors
from jaxcp.resampling.streams import Streams


@pytree
class AboutLine(Null):
    """`statistic.about_line(series)` gives the fit whose residuals the `errors` describe."""

    statistic: Any
    residuals: AnyArray = None
    slow_columns: AnyArray = None
    time: Timeline = None  # type: ignore[assignment]
    errors: Any = None

    def fit(self, series: NoChangeFit) -> Null:
        line = self.statistic.about_line(series)
        design, e = line.design, line.residuals
        errors = errors_of_null(design, self.statistic.errors, e)
        return AboutLine(None, e, design.slow_columns, design.time, errors)

    def estimate(self, split: Array | None) -> Null:
        return replace(self, errors=self.errors.fit(self.residuals[:, None], self.slow_columns))

    def draw(self, streams: Streams) -> Array:
        return normal_errors(self.errors, self.residuals, self.time, streams)
