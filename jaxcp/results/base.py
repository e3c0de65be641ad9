"""What every result has: where the change is, and its text, HTML and JSON forms."""

import datetime
import html
import math
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxcp.data.axis import DAYS_PER_YEAR
from jaxcp.runtime import attended

_LINE, _WIDEST_TABLE, _WIDEST_SET, _MOST_RUNS = 88, 100, 30, 4
# How dates are shown, if they are usually more than so many seconds apart.
_DATE_FORMS = {"%Y-%m-%d": 86000, "%Y-%m-%d %H:%M": 59, "%Y-%m-%d %H:%M:%S": 0.99}

# A paragraph, the headline figures under the title, or a table.
Section: TypeAlias = str | dict[str, str] | pd.DataFrame


class Report:
    """Shows a finding, a title over headline figures, and tables, as text and as HTML."""

    def _finding(self) -> list[Section]:
        """What was found, which comes first."""
        return []

    def _caveats(self) -> list[Section]:
        """What the finding rests on."""
        return []

    def _title(self) -> str:
        raise NotImplementedError

    def _facts(self) -> dict[str, str]:
        """The headline figures, as text."""
        raise NotImplementedError

    def _tables(self) -> list[pd.DataFrame]:
        """Tables shown under the headline figures."""
        return []

    def _sections(self) -> list[Section]:
        return [*self._finding(), *self._caveats(), self._facts(), *self._tables()]

    def _show(self, value: Any) -> str:
        return show(value)

    def _contents(self) -> dict[str, Any]:
        """What `to_dict` holds, besides the place of any change."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        return plain(self._contents())

    @attended
    def __repr__(self) -> str:
        def text(section: Section) -> str:
            if isinstance(section, str):
                return textwrap.fill(section, _LINE, break_on_hyphens=False)
            if isinstance(section, pd.DataFrame):
                cells = section.astype(object).map(self._show)
                forms = cells.to_string(), cells.T.to_string()
                return min(forms, key=lambda a: max(_WIDEST_TABLE, *map(len, a.splitlines())))
            width = max(map(len, section), default=0)
            lines = (f"  {name:<{width}}  {text}" for name, text in section.items())
            return "\n".join([self._title(), *lines])

        return "\n\n".join(map(text, self._sections()))

    @attended
    def _repr_html_(self) -> str:
        def markup(section: Section) -> str:
            if isinstance(section, str):
                return f"<p>{html.escape(section)}</p>"
            if isinstance(section, pd.DataFrame):
                return section.astype(object).map(self._show).to_html(border=0)
            left = 'style="text-align:left"'
            rows = "".join(
                f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
                for name, text in section.items()
            )
            return f"<strong>{html.escape(self._title())}</strong><table>{rows}</table>"

        return f"<div>{''.join(map(markup, self._sections()))}</div>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Report):
    """Where a series changes.

    Attributes
    ----------
    split : int or None
        The number of rows before the strongest change, in x order, missing rows included.
    location : label or None
        The label of the last observation before that change.
    splits, locations : tuple
        The same for every change, in order.
    """

    split: int | None
    location: Any
    splits: tuple[int, ...]
    locations: tuple[Any, ...]

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        place = ("split", "location", "splits", "locations")
        return plain({name: getattr(self, name) for name in place} | self._contents())


def place(axis: Any, grid_splits: Any, strongest: int | None) -> dict[str, Any]:
    """The four fields of `Result`, from splits of the grid of a `jaxcp.data.axis.Axis`."""
    ordered = sorted(int(split) for split in grid_splits)
    splits = tuple(axis.caller_splits(ordered).tolist())
    locations = tuple(axis.labels_before(ordered).tolist())
    i = None if strongest is None else ordered.index(int(strongest))
    split, location = (None, None) if i is None else (splits[i], locations[i])
    return {"split": split, "location": location, "splits": splits, "locations": locations}


def show(value: Any) -> str:
    """A label or a number as short text."""
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return value.date().isoformat()
    if isinstance(value, float | np.floating):
        if math.isnan(value):
            return ""
        if 1e7 <= abs(float(value)) < 1e15 and float(value).is_integer():  # such as epoch seconds
            return f"{value:.0f}"
        return f"{value:.7g}" if 1e3 <= abs(float(value)) < 1e7 else f"{value:.4g}"
    return str(value)


def show_on(axis: Any) -> Callable[[Any], str]:
    """`show` for the labels of an `Axis`, with the digits that tell one from the next."""
    spacing = np.diff(np.unique(axis.position))
    usual = np.median(spacing) if len(spacing) else 1.0
    if axis.dates is None:
        digits = math.ceil(math.log10(np.abs(axis.position).max() / usual + 1)) + 1
        return partial(_show_numbers_to, digits, axis.labels)
    if axis.monthly:
        return partial(_show_dates_as, "%Y" if set(axis.dates.month) in ({1}, {12}) else "%Y-%m")
    seconds = usual * DAYS_PER_YEAR * 86400
    forms = (form for form, least in _DATE_FORMS.items() if seconds > least)
    return partial(_show_dates_as, next(forms, None))


def _show_numbers_to(digits: int, labels: pd.Index, value: Any) -> str:
    if not isinstance(value, float | np.floating) or value not in labels:
        return show(value)
    enough = digits <= (7 if 1e3 <= abs(float(value)) < 1e7 else 4)
    return show(value) if enough else f"{value:.{min(digits + 1, 17)}g}"


def _show_dates_as(form: str | None, value: Any) -> str:
    return value.strftime(form) if form and isinstance(value, pd.Timestamp) else show(value)


def show_probability(value: float) -> str:
    """A posterior probability, never rounded up to certainty."""
    return "> 0.9999" if value > 0.9999 else show(value)


def show_runs(members: Any, labels: pd.Index, show: Callable[[Any], str]) -> str:
    """A set of labels as runs of neighbours among `labels`: "1896 to 1899, 1901"."""
    positions = np.flatnonzero(labels.isin(members))
    runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1) if len(positions) else []
    ends = [dict.fromkeys(show(labels[i]) for i in run[[0, -1]]) for run in runs[:_MOST_RUNS]]
    text = ", ".join(" to ".join(pair) for pair in ends)
    if len(runs) > _MOST_RUNS or (len(runs) > 1 and len(text) > _WIDEST_SET):
        first, last = show(labels[positions[0]]), show(labels[positions[-1]])
        return f"{len(positions)} points from {first} to {last}"
    return text


def plain(value: Any) -> Any:
    """`value` in JSON types: labels become text, and NaN and infinities None."""
    if isinstance(value, Report):
        return value.to_dict()
    if isinstance(value, pd.DataFrame):
        unnamed = isinstance(value.index, pd.RangeIndex) and value.index.name is None
        return plain((value if unnamed else value.reset_index()).to_dict("records"))
    if isinstance(value, pd.Series):
        return {"labels": plain(value.index), "values": plain(value.to_numpy())}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, datetime.datetime) and value.time() != datetime.time():
        return value.isoformat()
    return value if isinstance(value, bool | int | str) else show(value)


def changes_table(axis: Any, grid_splits: Any, ends: Any) -> pd.DataFrame:
    """A row for each change, from its grid split and the two that end its interval."""
    first, last = np.reshape(ends, (-1, 2)).T
    columns = {"location": grid_splits, "first": first, "last": last}
    labels = {name: axis.labels_before(splits) for name, splits in columns.items()}
    return pd.DataFrame({"split": axis.caller_splits(grid_splits)} | labels)
