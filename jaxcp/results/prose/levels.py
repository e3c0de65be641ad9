"""Return levels, as a table and as a sentence; and a change in per cent."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.effects import contrasts
from jaxcp.data.numbers import as_floats
from jaxcp.data.prepared import PreparedSeries
from jaxcp.kernels.likelihood.distribution import LOG
from jaxcp.results.effects import Sizes, tails
from jaxcp.results.prose.figures import signed, with_interval
from jaxcp.results.prose.terms import in_years

_PRINTED = 100


def per_year(prepared: PreparedSeries) -> int:
    """How many values a year has. Unless x is dates or years, each row is taken for a year."""
    axis = prepared.sample.axis
    spacing = np.median(np.diff(np.unique(axis.position)))
    return max(round(1 / spacing), 1) if in_years(axis) else 1


def return_levels_of(
    prepared: PreparedSeries, sizes: Sizes, number: int | None, periods: Any, level: float
) -> pd.DataFrame:
    """The table of a result's `return_levels`, about the change with this `number`."""
    ends, years = tails(level), as_floats("periods", np.atleast_1d(periods))
    if years.ndim != 1 or not years.size or not np.all(years > 1):
        raise ValueError(f"periods must be numbers of years above 1, got {periods!r}")
    if sizes.levels is None:
        raise ValueError(
            "return levels need a fitted distribution of measurements; use likelihood_test, "
            "posterior or compare with family='gev', 'gumbel', 'gamma' or 'lognormal'"
        )
    if prepared.model.period is not None:
        raise ValueError(
            "with a season, a level's chance of being exceeded varies through the year; take "
            "annual(y, 'max'), and fit that with no period"
        )
    if number is None:
        raise ValueError("no change was found, so there is no before and after")
    estimates, draws = sizes.levels(number, -np.expm1(np.log1p(-1 / years) / per_year(prepared)))
    both = np.vstack([estimates[None], draws])
    columns: dict[str, np.ndarray] = {}
    for name, values in (
        ("before", both[:, 0]),
        ("after", both[:, 1]),
        ("ratio", both[:, 1] / both[:, 0]),
    ):
        names = name, f"{name}_lower", f"{name}_upper"
        columns |= dict(
            zip(names, (values[0], *np.quantile(values[1:], ends, axis=0)), strict=True)
        )
    return pd.DataFrame(columns, pd.Index(np.atleast_1d(periods), name="period"))


def has_maxima(prepared: PreparedSeries) -> bool:
    """Whether a result gives its return levels unasked."""
    return (
        bool(prepared.family and prepared.family.distribution.of_maxima)
        and not prepared.model.period
    )


def levels_say(prepared: PreparedSeries, sizes: Sizes, splits: Any, number: int) -> list[str]:
    """What a change in a distribution comes to: for maxima, in the 100-year level."""
    if has_maxima(prepared):
        row = return_levels_of(prepared, sizes, number, [_PRINTED], 0.95).iloc[0]
        before, after, ratio = row.to_numpy().reshape(3, 3)
        if prepared.sample.axis.counts_back:
            before, after, ratio = after, before, 1 / ratio[[0, 2, 1]]
        first, second, factor = map(with_interval, (before, after, ratio))
        times = f", a ratio of {factor}" * bool(min(*before, *after) > 0)
        return [f"The {_PRINTED}-year level went from {first} to {second}{times}."]
    if not prepared.family or sizes.link is not LOG or 0 not in prepared.design.changing:
        return []
    assert sizes.sides is not None
    level = contrasts(prepared, np.array([splits[number]]))["level"]
    estimate, draws = (
        a[..., 1, 0, 0] - a[..., 0, 0, 0] for a in sizes.sides(number, np.array([level] * 2), True)
    )
    logs = np.r_[estimate, np.quantile(draws, tails(0.95))] * (
        -1 if prepared.sample.axis.counts_back else 1
    )
    if logs.max() > np.log(100):  # from next to nothing
        return []
    fell, size = signed(100 * np.expm1(logs), "%")
    typical = prepared.family.distribution.typical
    return [f"That is a {'fall' if fell else 'rise'} of {size} in the {typical}."]
