"""A region's mean, the date of its change, and each series' part in it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcp.plots.canvas import Canvas, Panel, stacked
from jaxcp.plots.ruler import Ruler
from jaxcp.plots.stations.network import MOST_NAMED
from jaxcp.plots.style import BLUE, GREY, PALE, VERMILION, legend, name_rows, with_units
from jaxcp.results.base import show
from jaxcp.results.stations.regional import RegionalResult


def plot_regional(result: RegionalResult, canvas: Canvas, units: str | None) -> Figure:
    """The figure of `RegionalResult.plot`."""
    ruler = Ruler(result._axis)

    def mean_panel(ax: Axes) -> None:
        ruler.data(ax, result._mean, label="regional mean")
        ruler.mark(ax, [result.split], f"likeliest change, after {ruler.show(result.location)}")
        ax.set_ylabel("anomaly (standard deviations)")
        ruler.label(ax)
        legend(ax)

    def date_panel(ax: Axes) -> None:
        ax.vlines(ruler.x[result._splits - 1], 0, result.location_probs, color=BLUE, lw=2)
        ax.set(ylabel="P(last before),\ngiven a change", ylim=(0, None))
        ruler.label(ax)

    def series_panel(ax: Axes) -> None:
        table = result.series.dropna().sort_values("size", ascending=False)
        rows, took_part = np.arange(len(table)), table["probability"].to_numpy() > 0.5
        ax.axvline(0, color=PALE, lw=1)
        for own, colour, name in [(took_part, VERMILION, "took part"), (~took_part, GREY, None)]:
            if own.any():
                ax.hlines(rows[own], table["lower"][own], table["upper"][own], color=colour, lw=0.8)
                ax.plot(table["size"][own], rows[own], "o", color=colour, ms=3, label=name)
        name_rows(ax, table.index)
        if len(table) > MOST_NAMED:
            ax.set_yticks([])
        ax.set_xlabel(with_units("step", units))
        legend(ax)

    height = 1 + 0.15 * min(len(result.series), MOST_NAMED)
    stack = [Panel("mean", mean_panel, 2.2), Panel("date", date_panel, 1.3)]
    title = f"{result._title()}: p = {show(result.pvalue)}"
    return stacked(canvas, title, stack, [Panel("series", series_panel, height)])
