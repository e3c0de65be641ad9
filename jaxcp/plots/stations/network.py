"""A network's breaks by station and time, and one station against its neighbours."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcp.analysis.many.panel import named
from jaxcp.plots.canvas import Canvas, Panel, stacked
from jaxcp.plots.ruler import Ruler, broken_line
from jaxcp.plots.style import BLUE, GREY, INK, PALE, VERMILION, legend, name_rows, with_units
from jaxcp.results.stations.adjustments import half_year, sums_within
from jaxcp.results.stations.homogenisation import Homogenisation

MOST_NAMED = 50  # rows of a panel


def plot_breaks(result: Homogenisation, canvas: Canvas, units: str | None) -> Figure:
    """Each station's record as a line, with a triangle for each break."""
    records, breaks = result._records, result.breaks
    ruler, count = Ruler(records.axis), len(records.names)
    x, sizes = ruler.x[records.axis.rows[breaks["split"] - 1]], breaks["size"].to_numpy()
    y = records.names.to_flat_index().get_indexer(breaks["station"])
    largest, room = np.abs(sizes).max(initial=0) or 1, min(1, MOST_NAMED / count)

    def draw(ax: Axes) -> None:
        edges = np.diff(np.pad(np.isfinite(records.values), ((0, 0), (1, 1))).astype(int))
        (row, start), stop = np.nonzero(edges > 0), np.nonzero(edges < 0)[1]
        ax.hlines(row, ruler.x[start], ruler.x[stop - 1], color=PALE, lw=room, label="record")
        for sign, marker, colour, name in [(1, "^", VERMILION, "rise"), (-1, "v", BLUE, "fall")]:
            if (own := np.sign(sizes) == sign).any():
                areas = room * (12 + 110 * np.abs(sizes[own]) / largest)
                style: dict[str, Any] = {"alpha": breaks["probability"][own], "lw": 0, "zorder": 3}
                ax.scatter(x[own], y[own], areas, color=colour, marker=marker, label=name, **style)
        if count <= MOST_NAMED:
            name_rows(ax, records.names)
        else:
            ax.set(ylabel="station, by column", ylim=(count, -1))
        ruler.label(ax)
        scale = with_units(f"up to {largest:.2g}", units)
        legend(ax, f"Area is size, {scale}; paler is less probable" if len(breaks) else None)

    panel = Panel("breaks", draw, 1.2 + 0.17 * min(count, MOST_NAMED))
    return stacked(canvas, f"Breaks at {count} stations", [panel])


def plot_station(result: Homogenisation, station: Any, canvas: Canvas, units: str | None) -> Figure:
    """Its anomalies raw and adjusted, its difference from its neighbours, and its breaks."""
    records = result._records
    if station not in records.names:
        raise ValueError(f"station={station!r} is not among the {named(records.names)}")
    if station in result.unchecked:
        raise ValueError(f"station={station!r} has no neighbours to be drawn against")
    s, ruler, per_year = records.names.get_loc(station), Ruler(records.axis), records.per_year
    adjustment = result._mean_adjustments[s]
    adjusted = pd.Series(records.values[s] + adjustment)
    adjusted = (adjusted - adjusted.groupby(adjusted.index % per_year).transform("mean")).to_numpy()
    contrast = result._contrasts[s] - np.nanmean(result._contrasts[s] + adjustment)
    splits = result.breaks["split"][[name == station for name in result.breaks["station"]]]

    def smooth(values: np.ndarray) -> np.ndarray:
        return pd.Series(values).rolling(per_year, -(-3 * per_year // 4), True).mean().to_numpy()

    def finish(ax: Axes, name: str, title: str | None = None) -> None:
        ruler.mark(ax, splits)
        ax.set_ylabel(name)
        ruler.label(ax)
        legend(ax, title)

    def records_panel(ax: Axes) -> None:
        reference = adjusted - adjustment - contrast
        broken_line(ax, ruler.x, smooth(reference), color=PALE, lw=3, label="neighbours")
        broken_line(
            ax, ruler.x, smooth(adjusted - adjustment), color=VERMILION, lw=0.8, label="raw"
        )
        broken_line(ax, ruler.x, smooth(adjusted), color=BLUE, lw=0.8, label="adjusted")
        finish(
            ax, with_units("anomaly", units), "Running means of a year" if per_year > 1 else None
        )

    def contrast_panel(ax: Axes) -> None:
        ruler.data(ax, contrast, color=GREY if per_year == 1 else PALE, label="raw")
        steps = np.where(np.isfinite(records.values[s]), -adjustment, np.nan)
        broken_line(ax, ruler.x, steps, color=INK, lw=1, label="removed")
        finish(ax, with_units("less neighbours", units))

    def probability_panel(ax: Axes) -> None:
        chances = result._draws.probabilities(records.values.shape)[s]
        near = sums_within(chances, half_year(per_year)).clip(max=1)
        ax.fill_between(ruler.x[:-1], near[1:], color=BLUE, lw=0)
        ax.set_ylim(0, 1.05)
        finish(ax, "P(break near)")

    panels = [
        Panel("records", records_panel, 2.2),
        Panel("difference", contrast_panel),
        Panel("probability", probability_panel, 1.0),
    ]
    return stacked(canvas, f"{station} against its neighbours", panels)
