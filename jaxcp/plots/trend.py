"""Sen's line through a series, and the null distribution of Mann and Kendall's S."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcp.plots.canvas import Canvas, Panel, stacked
from jaxcp.plots.frequentist import null_panel
from jaxcp.plots.ruler import Ruler, broken_line
from jaxcp.plots.series import draw_values, plain_name
from jaxcp.plots.style import BLUE, legend, with_units
from jaxcp.results.trend import TrendResult


def plot_trend(result: TrendResult, canvas: Canvas, units: str | None) -> Figure:
    """The figure of `TrendResult.plot`."""
    series = Panel("series", partial(_draw_line, result, units), 2.8)
    return stacked(canvas, result._title(), [series], [null_panel(result)])


def _draw_line(result: TrendResult, units: str | None, ax: Axes) -> None:
    sample, fit, slope = result._prepared.sample, result._regimes, result.slopes().iloc[0]
    ruler, line, x = Ruler(sample.axis), fit.fitted - fit.cycle, sample.axis.position
    draw_values(ax, ruler, result._prepared, fit)
    label = f"Sen's slope, {slope.estimate:.3g} (p = {result.pvalue:.2g})"
    broken_line(ax, ruler.x, line, color=BLUE, lw=1.8, label=label)
    if np.isfinite([slope.lower, slope.upper]).all():
        away = x - np.median(x[sample.observed])
        ends = (line + (end - slope.estimate) * away for end in (slope.lower, slope.upper))
        ax.fill_between(ruler.x, *ends, color=BLUE, alpha=0.25, lw=0, label="its 95% interval")
    ax.set_ylabel(with_units(plain_name(result._prepared), units))
    ruler.label(ax)
    legend(ax)
