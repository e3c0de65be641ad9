"""A posterior's location, number of changes and sensitivity to the prior."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcp.data.states import count_moves
from jaxcp.plots.canvas import Canvas, Panel, stacked
from jaxcp.plots.ruler import Ruler, split_rows
from jaxcp.plots.series import Drawing, after, series_panel, shade_intervals
from jaxcp.plots.style import GREY, INK, PALE, VERMILION, legend, probability
from jaxcp.plots.transitions import table_panels
from jaxcp.results.posterior import Posterior

# More bars than this cannot be told apart, so the tallest of each neighbourhood is drawn.
_MOST_BARS = 1000


def plot_posterior(result: Posterior, canvas: Canvas, units: str | None) -> Figure:
    """The figure of `Posterior.plot`."""
    prepared, states = result.problem, result.states
    note = after("change" if result.prob_change >= 0.5 or not result.splits else "split", result)
    intervals = result.changes if result.prob_change >= 0.5 else None
    drawing = Drawing(f"most probable: {note}", intervals, VERMILION, averaged=True)
    series = series_panel(result, drawing, units)
    side = [count_panel(result)]
    if states and len(result.splits) == 1:
        counts = count_moves(prepared.sample.values, len(states), result.grid_splits)
        side += table_panels(list(counts), states)
    return stacked(canvas, result._title(), [series, location_panel(result)], side)


def plot_sensitivity(result: Posterior, table: pd.DataFrame, ax: Any) -> Figure:
    """The figure of `Posterior.plot_sensitivity`."""
    table = table.sort_values("effect_size")

    def draw(column: str, name: str, even: float, ax: Axes) -> None:
        ax.semilogx(table["effect_size"], table[column], "o-", color=VERMILION)
        ax.axhline(even, color=GREY, lw=0.8, label="even odds" if even else "no evidence")
        ax.axvline(result.prior.effect_size, color=INK, lw=1, ls="--", label="prior in use")
        ax.xaxis.set_major_locator(ticker.FixedLocator(table["effect_size"].tolist(), nbins=7))
        ax.xaxis.set_major_formatter("{x:.3g}")
        ax.xaxis.set_minor_locator(ticker.NullLocator())
        ax.set_ylabel(name)
        if even:
            ax.set(ylim=(-0.04, 1.04))
        if ax.xaxis.get_major_ticks()[0].label1.get_visible():
            ax.set_xlabel("prior effect size (standard deviations)")
        legend(ax)

    panels = [
        Panel("Bayes factor", partial(draw, "log_bayes_factor", "ln Bayes factor", 0), 1.6),
        Panel("probability", partial(draw, "prob_change", "P(change)", 0.5), 1.6),
    ]
    return stacked(Canvas(ax), "Sensitivity to the prior", panels)


def location_panel(result: Posterior) -> Panel:
    """The probability of a change after each label."""
    return Panel("location", partial(_draw_location, result), 1.5)


def count_panel(result: Posterior) -> Panel:
    """The probability of each number of changes."""
    one_change = len(result.n_changes_probs) == 2
    return Panel("number of changes", partial(_draw_counts, result), spare=one_change)


def _draw_location(result: Posterior, ax: Axes) -> None:
    ruler, probs = Ruler(result.problem.sample.axis), result.location_probs
    x, heights = ruler.x[split_rows(result.problem, probs.index)], probs.to_numpy()
    inside, named = probs.index.isin(result.credible_set()), "95% credible set"
    if len(result.n_changes_probs) > 2:
        inside, named = np.ones(len(x), bool), ""
        shade_intervals(result.changes, VERMILION, ruler, ax)
    width = 1.0 if ruler.scattered else np.clip(250 / len(ruler.x), 0.8, 4)
    for chosen, colour, label in ((~inside, GREY, ""), (inside, VERMILION, named)):
        bars = np.flatnonzero(chosen)
        if len(bars) > _MOST_BARS:
            bins = (x[bars] - x[0]) * _MOST_BARS // np.ptp(x)
            bars = pd.Series(heights[bars], bars).groupby(bins).idxmax().to_numpy()
        ax.vlines(x[bars], 0, heights[bars], color=colour, lw=width, label=label)
    ax.set_ylim(0, 1.08 * heights.max())
    ax.set_ylabel("probability,\ngiven a change")
    ruler.label(ax)
    legend(ax, f"P(change) {probability(result.prob_change)}" if named else None)


def _draw_counts(result: Posterior, ax: Axes) -> None:
    probs = result.n_changes_probs
    bars = ax.bar(probs.index, probs, color=[PALE] + [VERMILION] * (len(probs) - 1), width=0.7)
    bars[1].set_label(f"P(change) {probability(result.prob_change)}")
    ax.set_xticks(probs.index[:: -(-len(probs) // 7)])
    ax.set(xlabel="number of changes", ylabel="posterior probability", ylim=(0, 1))
    legend(ax)
