"""When a change was, in words that claim no more than the record shows."""

from typing import Any

import numpy as np

from jaxcp.data.knots import Knot, knot_label
from jaxcp.data.prepared import PreparedSeries
from jaxcp.results.base import show_on

_LONG_GAP = 2.5  # usual spacings, so that two or more missing steps are worth a word


def following(prepared: PreparedSeries, label: Any) -> tuple[Any, bool]:
    """The label of the next observation, and whether a long gap comes before it."""
    sample, axis = prepared.sample, prepared.sample.axis
    seen = np.flatnonzero(sample.observed)
    row = axis.rows[np.flatnonzero(axis.labels == label)[-1]]
    later = seen[min(np.searchsorted(seen, row, "right"), len(seen) - 1)]
    spacing = np.diff(axis.position[seen])
    usual = np.median(spacing[spacing > 0])
    return axis.labels_before([later + 1])[0], axis.position[later] - axis.position[
        row
    ] > _LONG_GAP * usual


def last_before(prepared: PreparedSeries, location: Any) -> Any:
    """The last observation before a change in time, which on ages is the next in x."""
    return following(prepared, location)[0] if prepared.sample.axis.counts_back else location


def reach(prepared: PreparedSeries, first: Any, last: Any) -> tuple[Any, Any]:
    """An interval of locations in the order of time, carried across any long gap at its end."""
    backward = prepared.sample.axis.counts_back
    beyond, gap = following(prepared, first if backward else last)
    if backward:
        return following(prepared, last)[0], first if gap else beyond
    return first, beyond if gap else last


def when(prepared: PreparedSeries, location: Any) -> str:
    """Such as "after 1898", or "between 1929 and 1975" where nothing was observed in between."""
    axis, (beyond, gap) = prepared.sample.axis, following(prepared, location)
    ends = [show_on(axis)(label) for label in (location, beyond)][:: -1 if axis.counts_back else 1]
    unit = f" {axis.labels.name}" * axis.counts_back
    return f"between {ends[0]} and {ends[1]}{unit}" if gap else f"after {ends[0]}{unit}"


def when_and_span(
    prepared: PreparedSeries, location: Any, interval: tuple[Any, Any] | None, knot: Knot | None
) -> tuple[str, str]:
    """`when`, and the text of its 95% interval, which is empty if it was chosen in advance."""
    axis, date = prepared.sample.axis, when(prepared, location)
    if interval is None:
        return date, ""
    ends = list(reach(prepared, *interval))
    if knot is not None and knot_label(prepared, knot) != location:
        shares = np.clip(knot.share + np.array([0, -1.96, 1.96]) * knot.error, 0, 1)
        at, *ends = (knot_label(prepared, knot._replace(share=share)) for share in shares)
        date = f"at about {show_on(axis)(at)}, where nothing was observed"
        ends = ends[:: -1 if axis.counts_back else 1]
    return date, " to ".join(dict.fromkeys(map(show_on(axis), ends)))
