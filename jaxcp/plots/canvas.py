"""Put panels on a new figure, or on the caller's axes."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jaxcp.plots.style import figure_of, literal
from jaxcp.runtime.threads import having

_OFFSCREEN = ContextVar("offscreen", default=False)


class Panel(NamedTuple):
    """One axes' worth of drawing, and its height in inches on a new figure.

    A `spare` panel is drawn only if the caller gives Axes for it.
    """

    name: str
    draw: Callable[[Axes], object]
    height: float = 1.9
    spare: bool = False


class Canvas(NamedTuple):
    """The caller's Axes and title, where given."""

    ax: Any = None
    title: str | None = None


def stacked(
    canvas: Canvas, title: str, stack: Sequence[Panel], side: Sequence[Panel] = ()
) -> Figure:
    """Draw `stack` on one shared x axis, with `side` in a column beside it."""
    panels, side = [*stack, *side], [panel for panel in side if not panel.spare]

    def new_axes() -> list[Axes]:
        heights = [panel.height for panel in stack]
        height = max(sum(heights), sum(panel.height for panel in side)) + 0.7
        figure = _new_figure(9 if side else 7.5, height)
        columns = figure.add_gridspec(1, 2, width_ratios=[2.8, 1], wspace=0.05) if side else None
        left = figure.add_gridspec(1, 1)[0] if columns is None else columns[0]
        rows = left.subgridspec(len(stack), 1, height_ratios=heights)
        axes = list(rows.subplots(sharex=True, squeeze=False).flat)
        if columns is not None:
            # A lone side panel would be drawn out to the height of the stack.
            ratios = [1.0] * len(side) + [max(sum(heights) / 2.6 - len(side), 1e-3)]
            cells = columns[1].subgridspec(len(ratios), 1, height_ratios=ratios)
            axes += [figure.add_subplot(cells[i]) for i in range(len(side))]
        return axes

    return _draw(canvas, title, panels, new_axes)


def tiled(canvas: Canvas, title: str | None, panels: Sequence[Panel], columns: int = 1) -> Figure:
    """Draw the panels row by row."""

    def new_axes() -> list[Axes]:
        rows = -(-len(panels) // columns)
        figure = _new_figure(2.6 + 2.7 * columns, rows * panels[0].height + 0.5)
        cells = [*range(1, len(panels)), (len(panels), rows * columns)]  # the last fills its row
        return [figure.add_subplot(rows, columns, cell) for cell in cells]

    return _draw(canvas, title, panels, new_axes)


def offscreen(draw: Callable[[], Figure]) -> Figure:
    """Call `draw` without pyplot: it needs no display, and leaves the backend as it is."""
    with having(_OFFSCREEN, True):
        return draw()


def _new_figure(width: float, height: float) -> Figure:
    options: dict[str, Any] = {"figsize": (width, height), "layout": "constrained"}
    return FigureCanvasAgg(Figure(**options)).figure if _OFFSCREEN.get() else plt.figure(**options)


def _draw(
    canvas: Canvas, title: str | None, panels: Sequence[Panel], new_axes: Callable[[], list[Axes]]
) -> Figure:
    if not isinstance(canvas.title, str | None):
        raise TypeError(f"title must be text, got {canvas.title!r}")
    needed = [panel for panel in panels if not panel.spare]
    axes = new_axes() if canvas.ax is None else _callers_axes(canvas.ax, needed, panels)
    if canvas.ax is None:
        for one in axes:
            one.spines[["top", "right"]].set_visible(False)
            one.tick_params(labelsize="small")
    for one, panel in zip(axes, panels if len(axes) > len(needed) else needed, strict=False):
        panel.draw(one)
    figure = figure_of(axes[0])
    style: dict[str, Any] = {"fontsize": "medium", "fontweight": "bold"}
    if canvas.ax is None and (text := literal(title, 80) if canvas.title is None else canvas.title):
        figure.suptitle(text, x=0.01, ha="left", wrap=canvas.title is not None, **style)
    elif canvas.title:
        box = axes[0].get_legend()
        above = box.get_window_extent().height * 72 / figure.dpi if box else 0
        axes[0].set_title(canvas.title, pad=above + 6, **style)
    if not _OFFSCREEN.get() and "inline" in mpl.get_backend():
        figure._repr_mimebundle_ = partial(_leave_pyplot, figure)
    return figure


def _callers_axes(ax: Any, needed: Sequence[Panel], panels: Sequence[Panel]) -> list[Axes]:
    if isinstance(ax, Axes):
        return [ax]
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(one, Axes) for one in axes):
        raise TypeError(f"ax must be a matplotlib Axes or a sequence of them, got {ax!r}")
    if len(axes) not in (len(needed), len(panels)):
        each = f"{len(needed)} for the panels {', '.join(panel.name for panel in needed)}"
        raise ValueError(f"ax has {len(axes)} axes; pass one Axes, or {each}")
    return axes


def _leave_pyplot(figure: Figure, **_: Any) -> dict[str, Any]:
    """Called as a notebook shows a cell's value, so that pyplot does not show it a second time."""
    plt.close(figure)
    return {}
