"""A segmentation, and the path of partitions that it was chosen from."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcp.plots.canvas import Canvas, Panel, stacked, tiled
from jaxcp.plots.ruler import Ruler, broken_line
from jaxcp.plots.series import Drawing, after, series_panel
from jaxcp.plots.style import BLUE, GREEN, GREY, VERMILION, legend
from jaxcp.results.segmentation import Segmentation


def plot_segmentation(result: Segmentation, canvas: Canvas, units: str | None) -> Figure:
    """The figure of `Segmentation.plot`."""
    drawing = Drawing(after("change", result), result.changes)
    panel = series_panel(result, drawing, units, partial(_overlay, result))
    return stacked(canvas, result._title(), [panel._replace(height=2.8)])


def _overlay(result: Segmentation, ruler: Ruler, ax: Axes) -> None:
    cycle = np.broadcast_to(result._regimes.cycle, result._regimes.fitted.shape)
    if result._curve is not None:
        label = "a smooth trend fits better"
        broken_line(ax, ruler.x, result._curve - cycle, color=GREEN, lw=1.4, ls="-.", label=label)
    if len(rows := result._outliers):
        values = result.outliers.to_numpy() - cycle[rows]
        ax.plot(ruler.x[rows], values, "o", color=VERMILION, mfc="none", label="outlier")


def plot_path(result: Segmentation, ax: Any) -> Figure:
    """The figure of `Segmentation.plot_path`."""
    partitions = Panel("partitions", partial(_draw_partitions, result), 3.2)
    panels = [partitions, Panel("criterion", partial(_draw_criterion, result))]
    return tiled(Canvas(ax), "The best partition for each number of changes", panels, columns=2)


def _draw_partitions(result: Segmentation, ax: Axes) -> None:
    ruler = Ruler(result._prepared.sample.axis)
    for count, splits in result.path["splits"].items():
        chosen, x = count == result.n_changes, ruler.x[ruler.axis.rows[np.array(splits, int) - 1]]
        ax.plot(x, [count] * count, "|", color=BLUE if chosen else GREY, mew=1 + 1.5 * chosen)
    ruler.label(ax)
    _count_axis(result, ax)


def _draw_criterion(result: Segmentation, ax: Axes) -> None:
    values, binary = result.path["criterion"], result.method == "binary"
    ax.plot(values, values.index, "o-", color=GREY, ms=3, lw=0.8)
    ax.plot(values[result.n_changes], result.n_changes, "o", color=BLUE, label="chosen")
    ax.set_xlabel("p-value of the latest change" if binary else "criterion (less is better)")
    _count_axis(result, ax)
    legend(ax)


def _count_axis(result: Segmentation, ax: Axes) -> None:
    ax.set(ylabel="number of changes", ylim=(-0.7, len(result.path) - 0.3))
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
