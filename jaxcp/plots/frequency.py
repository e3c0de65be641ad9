"""A flood-frequency plot: the return levels of both regimes, with their observations."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcp.plots.canvas import Canvas, Panel, stacked
from jaxcp.plots.style import BLUE, VERMILION, legend, with_units
from jaxcp.results.fitted import SizedResult
from jaxcp.results.prose.levels import per_year
from jaxcp.results.prose.wording import subject

_PERIODS, _TICKS = np.array([1.05, 1.1, 1.25, 1.5, 2, 3, 5, 10, 20, 50, 100, 200]), (2, 10, 100)


def plot_frequency(result: SizedResult, canvas: Canvas, units: str | None) -> Figure:
    """The figure of `plot_return_levels`."""
    panel, name = frequency_panel(result, units)._replace(height=4.0), subject(result._prepared)
    return stacked(canvas, f"Return levels of {name}, with 95% intervals", [panel])


def frequency_panel(result: SizedResult, units: str | None) -> Panel:
    """Levels against periods on Gumbel's scale, on which that distribution is a straight line."""
    return Panel("return levels", partial(_draw, result, result.return_levels(_PERIODS), units))


def _reduced(not_exceeded: np.ndarray) -> np.ndarray:
    return -np.log(-np.log(not_exceeded))


def _draw(result: SizedResult, table: pd.DataFrame, units: str | None, ax: Axes) -> None:
    prepared = result._prepared
    sample, x, fitted = prepared.sample, _reduced(1 - 1 / _PERIODS), result._regimes.fitted
    edges = [0, *sample.axis.rows[np.array(result.splits) - 1] + 1, len(sample.values)]
    wide = ax.bbox.width / ax.figure.dpi > 4
    i, date = result._strongest, result._show(result.location)
    sides = ("before", f"to {date}", BLUE, "o", -1), ("after", f"after {date}", VERMILION, "s", 0)
    for (name, label, colour, marker, near), start, stop in zip(
        sides, edges[i:], edges[i + 1 :], strict=False
    ):
        ax.plot(x, table[name], color=colour, lw=1.6, label=label if wide else name)
        ax.fill_between(
            x, table[f"{name}_lower"], table[f"{name}_upper"], color=colour, alpha=0.18, lw=0
        )
        rows = start + np.flatnonzero(sample.observed[start:stop])
        # Any trend or covariate is taken off, to show the values as they would be at the change.
        there, values = (fitted - result._regimes.cycle)[rows[near]], sample.values[rows]
        link = prepared.family.distribution.link
        values = values + there - fitted[rows] if link is None else values * there / fitted[rows]
        measured = np.ones(len(rows), bool) if sample.censored is None else ~sample.censored[rows]
        order = np.lexsort((measured, values))  # a non-detect lies below a value at its limit
        shares = (np.arange(len(rows)) + 0.56) / (len(rows) + 0.12)  # Gringorten's positions
        shown = measured[order]
        places = _reduced(shares) - np.log(per_year(prepared))
        ax.plot(places[shown], values[order][shown], marker, color=colour, ms=3, mew=0)
    ticks = np.array([1.1, 2, 5, 10, 20, 50, 100, 200] if wide else _TICKS)
    ax.set_xticks(_reduced(1 - 1 / ticks), [f"{a:g}" for a in ticks])
    ax.set(xlim=(x[0] - 0.4, x[-1]), xlabel="return period (years)")
    ax.set_ylabel(with_units(subject(prepared), units))
    legend(ax)
