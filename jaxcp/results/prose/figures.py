"""An estimate with its interval, to the digits that the interval warrants."""

import math
from collections.abc import Iterable
from typing import Any

from jaxcp.data.prepared import PreparedSeries
from jaxcp.results.base import show
from jaxcp.results.prose.terms import PER_CENT, logarithm_of


def rounded(estimate: float, lower: float, upper: float) -> list[str]:
    """The three numbers as text."""
    values, half = (estimate, lower, upper), (upper - lower) / 2
    if not 1e-6 * max(abs(estimate), 1) < half < 1e7:
        return [show(float(f"{value:.3g}")) for value in values]
    decimals = max(0, 1 - math.floor(math.log10(half)))
    return [f"{round(value, decimals) + 0.0:.{decimals}f}" for value in values]


def with_interval(values: Iterable[float], unit: str = "", lead: str = "") -> str:
    """An estimate and the two ends of its interval, such as "-248 (-311 to -183)"."""
    estimate, lower, upper = rounded(*values)
    return f"{estimate}{unit} ({lead}{lower} to {upper})"


def signed(values: Any, unit: str = "", lead: str = "") -> tuple[bool, str]:
    """Whether an estimate is negative; and its size, with the ends of its interval likewise."""
    estimate, lower, upper = values
    sign = -1 if estimate < 0 else 1
    ends = sorted([sign * lower, sign * upper])
    return sign < 0, with_interval([sign * estimate, *ends], unit, lead)


def in_per_cent(prepared: PreparedSeries, row: Any, unit: str = "") -> list[str]:
    """For a logarithm, a sentence on what one row of a table comes to."""
    if (logged := logarithm_of(prepared)) is None:
        return []
    fell, size = signed(row[PER_CENT], "%" + unit)
    doubt = ", if the logarithms are natural ones" * (logged[1] is None)
    return [f"In {logged[0]} itself that is a {'fall' if fell else 'rise'} of {size}{doubt}."]
