"""Put panels on a new figure, or on the caller's axes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure


class Panel(NamedTuple):
    """One axes' worth of drawing, and its height in inches on a new figure."""

    name: str
    draw: Callable[[Axes], object]
    height: float = 1.9


def stacked(ax: Any, title: str, stack: Sequence[Panel], side: Sequence[Panel] = ()) -> Figure:
    """Draw `stack` on one shared x axis, with `side` in a column beside it."""

    def new_axes() -> list[Axes]:
        heights = [panel.height for panel in stack]
        height = max(sum(heights), sum(panel.height for panel in side)) + 0.7
        figure = _new_figure(9 if side else 7.5, height, title)
        columns = figure.add_gridspec(1, 2, width_ratios=[2.8, 1], wspace=0.05) if side else None
        left = figure.add_gridspec(1, 1)[0] if columns is None else columns[0]
        rows = left.subgridspec(len(stack), 1, height_ratios=heights)
        axes = list(rows.subplots(sharex=True, squeeze=False).flat)
        if columns is not None:
            axes += list(columns[1].subgridspec(len(side), 1).subplots(squeeze=False).flat)
        return axes

    return _draw(ax, [*stack, *side], new_axes)


def tiled(ax: Any, title: str | None, panels: Sequence[Panel], columns: int = 1) -> Figure:
    """Draw the panels row by row."""

    def new_axes() -> list[Axes]:
        rows = -(-len(panels) // columns)
        figure = _new_figure(2.6 + 2.7 * columns, rows * panels[0].height + 0.5, title)
        return [figure.add_subplot(rows, columns, i + 1) for i in range(len(panels))]

    return _draw(ax, panels, new_axes)


def _new_figure(width: float, height: float, title: str | None) -> Figure:
    figure = plt.figure(figsize=(width, height), layout="constrained")
    if title:
        figure.suptitle(title, x=0.01, ha="left", fontsize="medium", fontweight="bold")
    return figure


def _draw(ax: Any, panels: Sequence[Panel], new_axes: Callable[[], list[Axes]]) -> Figure:
    if ax is None:
        axes = new_axes()
        for one in axes:
            one.spines[["top", "right"]].set_visible(False)
            one.tick_params(labelsize="small")
    else:
        axes = _callers_axes(ax, panels)
    for one, panel in zip(axes, panels, strict=False):
        panel.draw(one)
    figure: Any = axes[0].figure.figure  # from a subfigure, the whole
    if "inline" in mpl.get_backend():
        figure._repr_mimebundle_ = partial(_leave_pyplot, figure)
    return figure


def _callers_axes(ax: Any, panels: Sequence[Panel]) -> list[Axes]:
    if isinstance(ax, Axes):
        return [ax]
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(one, Axes) for one in axes):
        raise TypeError(f"ax must be a matplotlib Axes or a sequence of them, got {ax!r}")
    if len(axes) != len(panels):
        raise ValueError(
            f"ax has {len(axes)} axes; pass one Axes, or {len(panels)} for the panels "
            + ", ".join(panel.name for panel in panels)
        )
    return axes


def _leave_pyplot(figure: Figure, **_: Any) -> dict[str, Any]:
    """Called as a notebook shows a cell's value, so that pyplot does not show it a second time."""
    plt.close(figure)
    return {}
