"""A network's records on one calendar, as anomalies, with the dates of documented changes."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.analysis.many.panel import SeriesTable, check_finite, check_names, named, refuse_orders
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model
from jaxcp.data.sample import read_axis
from jaxcp.data.seasons import counts_years

_MOST_PER_YEAR = 12
# A judgement: with fewer years there is no telling a station's noise from its breaks.
LEAST_YEARS = 5


@dataclass(frozen=True)
class Records:
    """Arrays have a row for each station, and a column for each grid row of the `axis`.

    Attributes
    ----------
    values : array
        As given, with NaN at gaps.
    per_year : int
        The rows in a year; a row of any other x counts as a year.
    years : (n,) array
        The time of each row.
    waves : (n, 2 harmonics) array
        The part of the season that a break may change.
    documented : bool array
        The rows that follow a documented change.
    """

    axis: Axis
    names: pd.Index
    values: np.ndarray
    per_year: int
    years: np.ndarray
    waves: np.ndarray
    documented: np.ndarray

    def anomalies(self) -> np.ndarray:
        """Each value less its station's median for that time of year."""
        table = pd.DataFrame(self.values.T)
        return (table - table.groupby(table.index % self.per_year).transform("median")).to_numpy().T

    def yearly_differences(self) -> np.ndarray:
        """Each value less that of a year before: free of the season, and nearly so of breaks."""
        return pd.DataFrame(self.values.T).diff(self.per_year).to_numpy().T


def read_records(data: SeriesTable, model: Model, x: Any, known_changes: Any) -> Records:
    """Check a network and its model."""
    _check_model(model)
    names, axis = data.series.index, read_axis(x, data.index, len(data.values))
    if len(names) < 3:
        raise ValueError(
            f"homogenise needs at least three stations, got {len(names)}: a step in the difference "
            "of two cannot be laid to either. For one station and a trusted reference, use segment"
        )
    check_names(names)
    check_finite(data.values, names)
    if axis.step is None or axis.elapsed is not None:
        raise ValueError(
            "homogenise needs one row for each month or year, and these labels are uneven or "
            "repeated; take monthly or annual means first, with a column for each station"
        )
    per_year, years = _calendar(axis, model)
    harmonics = model.harmonics or int(per_year > 2)
    angles = 2 * np.pi / per_year * np.outer(np.arange(len(axis)), np.arange(1, harmonics + 1))
    waves, documented = (
        np.c_[np.cos(angles), np.sin(angles)],
        _documented(axis, names, known_changes),
    )
    for label in model.known_changes:
        documented[:, axis.split_after("known_changes", label)] = True
    return Records(axis, names, axis.spread(data.values).T, per_year, years, waves, documented)


def _check_model(model: Model) -> None:
    unused = {field.name for field in fields(model)}
    unused -= {"period", "harmonics", "changes", "errors", "known_changes"}
    for name in sorted(unused):
        if repr(getattr(model, name)) != repr(getattr(Model(), name)):
            raise ValueError(
                f"homogenise has no use for the model's {name}: the neighbours stand for all that "
                "the region does. It takes period, harmonics, changes, errors and known_changes"
            )
    if set(model.changes or ["level"]) - {"season"} != {"level"}:
        raise ValueError("a break changes 'level', or 'level' and 'season'; name those in changes")
    refuse_orders(model, "homogenise")


def _calendar(axis: Axis, model: Model) -> tuple[int, np.ndarray]:
    """The rows in a year, and each row's time in years."""
    if axis.dates is None and not counts_years(axis) and model.period != "year":
        rows, years = model.period or 1, np.arange(len(axis)) / (model.period or 1)
    else:
        rows, years = max((len(axis) - 1) / np.ptp(axis.position), 1), axis.position
    if round(rows) > _MOST_PER_YEAR or abs(rows - round(rows)) > 0.05:
        raise ValueError(
            f"homogenise is for monthly to annual records, and these have {rows:.3g} rows a year; "
            "take monthly means first, as with frame.resample('MS').mean()"
        )
    if model.period not in (None, "year", round(rows)):
        raise ValueError(
            f"period={model.period} is not the year, which has {round(rows)} rows here"
        )
    if 2 * (model.harmonics or 0) > round(rows):
        raise ValueError(f"harmonics={model.harmonics} is too many for {round(rows)} rows a year")
    return round(rows), years


def _documented(axis: Axis, names: pd.Index, known: Any) -> np.ndarray:
    if isinstance(known, pd.DataFrame):
        when = [name for name in ("location", "date") if name in known]
        if "station" not in known or not when:
            raise ValueError("known_changes needs the columns 'station', and 'location' or 'date'")
        known = known.set_index("station")[when[0]]
    if not isinstance(known, Mapping | pd.Series | None):
        raise TypeError(
            "known_changes must map each station to the last labels before its changes, as in "
            "{'oxford': ['1988-06']}; for dates that all stations share, use Model(known_changes=)"
        )
    documented = np.zeros((len(names), len(axis)), bool)
    for station, labels in () if known is None else known.items():
        if station not in names:
            raise ValueError(
                f"known_changes has {station!r}, which is not among the {named(names)}"
            )
        for label in labels if pd.api.types.is_list_like(labels) else [labels]:
            row = axis.split_after(f"known_changes of {station!r}", label)
            documented[names.get_loc(station), row] = True
    return documented
