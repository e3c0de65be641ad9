"""A steady trend, or each regime's slope, in a sentence."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.prepared import PreparedSeries
from jaxcp.results.effects import WITH_ENDS, slope_table, tails
from jaxcp.results.prose.figures import in_per_cent, rounded, signed, with_interval
from jaxcp.results.prose.terms import per_x, with_per_cent
from jaxcp.results.prose.wording import listed, subject

_MOST_SLOPES = 4


def in_time(prepared: PreparedSeries, slopes: pd.DataFrame) -> pd.DataFrame:
    """A table of slopes with time running forward, and for a logarithm in per cent too."""
    if prepared.sample.axis.counts_back:
        turned = {
            "estimate": -slopes["estimate"],
            "lower": -slopes["upper"],
            "upper": -slopes["lower"],
        }
        slopes = slopes.assign(**turned).iloc[::-1]
    return with_per_cent(prepared, slopes)


def shown_slope(prepared: PreparedSeries, slope: pd.DataFrame) -> str:
    """Such as "0.5 a year (0.4 to 0.6)"."""
    row = in_time(prepared, slope).iloc[0]
    return with_interval(row[WITH_ENDS], f" {per_x(prepared.sample.axis)}")


def trend_says(prepared: PreparedSeries, slope: pd.DataFrame, how: str) -> str:
    """Such as "y rose `how` by 0.5 a year (95% interval 0.4 to 0.6), or 50 over the record."."""
    row, axis = in_time(prepared, slope).iloc[0], prepared.sample.axis
    values, unit = row[WITH_ENDS].to_numpy(float), f" {per_x(axis)}"
    fell, size = signed(values, unit, "95% interval ")
    total = abs(values[0]) * np.ptp(axis.position[prepared.sample.observed])
    verb, in_all = "fell" if fell else "rose", rounded(total, 0.9 * total, 1.1 * total)[0]
    first = f"{subject(prepared)} {verb}{how} by {size}, or {in_all} over the record."
    return " ".join([first, *in_per_cent(prepared, row, unit)])


def steady_says(steady: Any) -> list[str]:
    """For a result with no change: its `SteadyTrend`, if there is one and it is clear."""
    if steady is None or not steady.is_clear:
        return []
    prepared = steady.prepared
    if prepared.y.ndim > 1:
        return [
            "The responses drifted steadily: straight lines explain them far better than levels "
            "do. screen with test='trend' gives the slope of each."
        ]
    bounds = steady.estimates, *np.quantile(steady.draws, tails(0.95), axis=0)
    how = " steadily," if steady.is_steady else " on average"
    return [trend_says(prepared, slope_table(prepared, [slice(None)], [bounds]), how)]


def slopes_say(prepared: PreparedSeries, slopes: Any) -> list[str]:
    """Each regime's own slope, if the slope of one series may change. `slopes()` has the table."""
    if prepared.y.ndim > 1 or not prepared.design.changing_of("trend"):
        return []
    if len(table := in_time(prepared, slopes())) > _MOST_SLOPES:
        return []
    unit = f" {per_x(prepared.sample.axis)}"
    each = [with_interval(row, unit * (not i)) for i, row in enumerate(table[WITH_ENDS].to_numpy())]
    text = f"{each[0]} before, and {each[1]} after" if len(each) == 2 else f"in turn {listed(each)}"
    if "percent" in table:
        text += f": {listed([f'{value:+.2g}%' for value in table['percent']])}{unit}"
    return [f"The {'mean ' * (prepared.model.trend > 1)}slope was {text}."]
