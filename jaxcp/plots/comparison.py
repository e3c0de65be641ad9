"""A test beside a posterior."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcp.data.prepared import PreparedSeries
from jaxcp.plots.bayesian import count_panel, location_panel
from jaxcp.plots.canvas import Canvas, Panel, stacked
from jaxcp.plots.frequency import frequency_panel
from jaxcp.plots.frequentist import null_panel, test_panels
from jaxcp.plots.ruler import Ruler, split_rows
from jaxcp.plots.style import BLUE, INK, VERMILION, name_rows
from jaxcp.results.comparison import Comparison
from jaxcp.results.prose.levels import has_maxima


def plot_comparison(result: Comparison, canvas: Canvas, units: str | None) -> Figure:
    """The figure of `Comparison.plot`."""
    lead, belief = result._lead, result.posterior
    sets = Panel("sets", partial(_draw_sets, result), 0.8)
    stack = [*test_panels(lead, units), location_panel(belief), sets]
    levels = [frequency_panel(lead, units)] if has_maxima(lead._prepared) else []
    side = [null_panel(lead), *levels, count_panel(belief)]
    return stacked(canvas, result._title(), stack, side)


def _draw_sets(result: Comparison, ax: Axes) -> None:
    lead, belief = result._lead, result.posterior
    ruler, credible = Ruler(belief.problem.sample.axis), result.credible_set()
    rows = {"credible": (belief.problem, credible, VERMILION)}
    title = "95% set for the location; the test found no candidate"
    if lead.split is not None:
        confidence = result.confidence_set()
        both = (belief.problem, credible[credible.isin(confidence)], INK)
        rows = {"confidence": (lead._prepared, confidence, BLUE), **rows, "both": both}
        title = f"95% sets for the location, which overlap by {result.overlap():.0%}"
    for i, (prepared, members, colour) in enumerate(rows.values()):
        starts, ends = (ruler.x[edge] for edge in _runs(prepared, members))
        ax.hlines(np.full(len(starts), i), starts, ends, color=colour, lw=6)
        # A run of one label has no length, and one of a few is lost in a long series.
        edges = np.concatenate([starts, ends])
        ax.plot(edges, np.full(len(edges), i), "|", color=colour, ms=6, mew=1.5)
    name_rows(ax, list(rows))
    ruler.label(ax)
    ax.set_title(title, loc="left", fontsize="small", pad=3)


def _runs(prepared: PreparedSeries, members: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """The first and last grid row of each run of neighbouring splits."""
    rows = np.flatnonzero(prepared.design.admissible)
    steps = np.diff(np.pad(np.isin(rows, split_rows(prepared, members)), 1).astype(int))
    return rows[steps[:-1] == 1], rows[steps[1:] == -1]
