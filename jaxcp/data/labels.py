"""Which row of y each row of a covariate, of weights or of x belongs to."""

from typing import Any

import pandas as pd

from jaxcp.data.axis import Axis, as_dates, is_monthly
from jaxcp.data.seasons import counts_years
from jaxcp.warnings import DataNote, warn


def row_labels(index: pd.Index | None, axis: Axis) -> pd.Index | None:
    """What names the rows of y, in the caller's order: its index, or an x of dates or years."""
    if _names_rows(index):
        return index
    timed = axis.dates is not None or counts_years(axis)
    return axis.labels[axis.order.argsort()] if timed else None


def by_label(name: str, table: Any, labels: pd.Index | None, n: int) -> Any:
    """A Series or DataFrame with a row for each of y's n, which have these `labels`.

    Rows pair by label if both sides have labels and share some. Otherwise they pair by position.
    """
    if labels is not None and _names_rows(labels) and _names_rows(table.index):
        own, wanted = _comparable(table.index, labels)
        if own.equals(wanted):
            return table
        if len(own) == n and set(own) == set(wanted):  # which could be meant either way
            raise ValueError(f"{name} has the labels of y in another order; reindex it like y")
        if own.nlevels == wanted.nlevels and wanted.isin(set(own)).any():
            return _joined(name, table.set_axis(own), wanted)
        if len(table) == n:
            warn(
                f"{name} has labels like {table.index[0]} and y like {labels[0]}, with none in "
                "common, so their rows were paired in order",
                DataNote,
            )
    if len(table) != n:
        raise ValueError(f"y and {name} have unequal lengths: {n} and {len(table)}")
    return table


def _names_rows(index: pd.Index | None) -> bool:
    """Whether an index is more than pandas's own count of the rows."""
    return index is not None and not index.equals(pd.RangeIndex(len(index)))


def _comparable(table: pd.Index, labels: pd.Index) -> list[pd.Index]:
    """Dates as the months or the days that they stand for, however they are stamped."""
    own, wanted = as_dates(table), as_dates(labels)
    if own is None or wanted is None:
        return [table, labels]
    if is_monthly(own) and is_monthly(wanted):
        return [own.to_period("M"), wanted.to_period("M")]
    days = own.normalize()
    daily = days.is_unique and pd.Series(days.sort_values()).diff().median() == pd.Timedelta(days=1)
    return [days, wanted.normalize()] if daily else [table, labels]


def _joined(name: str, table: Any, labels: pd.Index) -> Any:
    if not table.index.is_unique:
        raise ValueError(
            f"{name} has other labels than y, and some of them repeat, so their rows cannot be "
            "paired; give it the index of y"
        )
    if len(table) == len(labels):
        warn(
            f"{name} has other labels than y, so their rows were paired by label; to pair them in "
            "order, pass its values alone",
            DataNote,
        )
    return table.reindex(labels)
