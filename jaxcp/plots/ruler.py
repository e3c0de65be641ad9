"""The labels of a series as positions along a plot's x axis."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from jaxcp.data.axis import DAYS_PER_YEAR, Axis
from jaxcp.data.prepared import PreparedSeries
from jaxcp.plots.style import GREY, INK, figure_of, literal
from jaxcp.results.base import show_on

# Beyond this many points, vector formats get a bitmap of the data.
_MOST_VECTOR_POINTS = 5000


class Ruler:
    """Places the rows of an axis.

    Attributes
    ----------
    x : array
        The position of each grid row, absent dates included.
    dated : bool
        Whether x is in matplotlib's days.
    scattered : bool
        Whether x is uneven or tied, as on a gradient, so that data are points and not a line.
    """

    def __init__(self, axis: Axis) -> None:
        self.axis, self.show = axis, show_on(axis)
        # Matplotlib has no date before the year 1, where a model run's margin or ticks would fall.
        self.dated = axis.dates is not None and axis.dates[0].year > 1 + np.ptp(axis.position)
        self._named = axis.labels.inferred_type in ("string", "mixed")
        self.x = axis.position
        if self.dated:
            self.x = np.interp(np.arange(len(axis)), axis.rows, dates.date2num(axis.dates))
        elif axis.dates is not None and not axis.monthly:
            self.x = self.x + axis.dates[0].year + (axis.dates[0].dayofyear - 1) / DAYS_PER_YEAR
        self.scattered = axis.step is None or bool(np.any(np.diff(axis.position) == 0))

    def label(self, ax: Axes) -> None:
        """Give `ax` this axis' limits, ticks and name."""
        margin = 0.015 * np.ptp(self.x)
        ax.set_xlim(self.x[0] - margin, self.x[-1] + margin)
        labels = self.axis.labels
        ticks = int(np.clip(ax.bbox.width / figure_of(ax).dpi * 1.5, 3, 9))
        name = "row" if isinstance(labels, pd.RangeIndex) else "x"
        name = name if self.axis.dates is None else "year"
        if self.dated:
            name = "date"
            ax.xaxis_date()
            locator = dates.AutoDateLocator(minticks=2, maxticks=max(ticks + 1, 6))
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif self._named:
            name, texts = "", [literal(label, 14) for label in labels]
            widest = max(7, *(len(line) for text in texts for line in text.split("\n")))
            room = max(2, ticks * 7 // widest)
            rows = range(0, len(texts), -(-len(texts) // room))
            ax.set_xticks(self.x[self.axis.rows[rows]], [texts[row] for row in rows])
        else:
            whole = labels.dtype.kind in "iu"
            ax.xaxis.set_major_locator(ticker.MaxNLocator(ticks, steps=[1, 2, 5], integer=whole))
        name = literal(labels.name, 60) or name
        if isinstance(labels, pd.TimedeltaIndex):
            name += " (days)"
        shown = ax.xaxis.get_major_ticks()[0].label1.get_visible()
        ax.set_xlabel(name if shown else "")
        ax.xaxis.get_offset_text().set_visible(shown)

    def data(self, ax: Axes, values: np.ndarray, **style: Any) -> None:
        """Draw a value for each grid row; NaN leaves a gap."""
        style.setdefault("color", GREY)
        style["rasterized"] = len(values) > _MOST_VECTOR_POINTS
        marker = style.pop("marker", "o")
        if self.scattered:
            ax.plot(self.x, values, marker, ms=3.5 if len(values) < 500 else 1.5, mew=0, **style)
        else:
            broken_line(ax, self.x, values, **{"lw": 0.9 if len(values) < 1000 else 0.4} | style)

    def mark(self, ax: Axes, splits: Any, label: str | None = None) -> None:
        """A vertical line at the last label before each of a result's `splits`."""
        for i, x in enumerate(self.x[self.axis.rows[np.array(splits, dtype=int) - 1]]):
            ax.axvline(x, label=None if i else label, color=INK, lw=1, ls="--")


def broken_line(ax: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    """A line that stops at NaN, with a dot for each value that has no neighbour to join."""
    seen = np.pad(~np.isnan(y), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    if alone.any():
        style |= {"marker": "o", "markevery": alone, "ms": 3 * style.get("lw", 1), "mew": 0}
    ax.plot(x, y, **style)


def split_rows(prepared: PreparedSeries, labels: pd.Index) -> np.ndarray:
    """The grid row of each of the ordered `labels`, which name admissible splits."""
    rows = np.flatnonzero(prepared.design.admissible)
    names = prepared.sample.axis.labels_before(rows + 1)
    if names.is_unique:
        return rows[names.get_indexer(labels)]
    remaining = zip(rows, names, strict=True)  # text labels may repeat
    return np.array([next(row for row, name in remaining if name == label) for label in labels])
