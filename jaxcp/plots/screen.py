"""The table of `jaxcp.screen` as a figure."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcp.data import checks
from jaxcp.data.axis import make_axis
from jaxcp.glossary import documented
from jaxcp.plots.canvas import Panel, stacked
from jaxcp.plots.ruler import Ruler
from jaxcp.plots.style import BLUE, GREY, INK, PALE, legend


@documented
def plot_screen(table: pd.DataFrame, labels: Any, *, fdr: float = 0.05, ax: Any = None) -> Figure:
    """Draw each series' p-value at its location, and the histogram of the p-values.

    Parameters
    ----------
    table : DataFrame
        The result of `screen`.
    labels : Index or array
        The index of the panel that was screened, or its `x`.
    fdr : float
        Series with a q-value up to this are marked as discoveries.
    """
    fdr, labels = checks.probability("fdr", fdr), pd.Index(labels)
    ruler, tested = Ruler(make_axis(None, labels, len(labels))), table[table["status"] == "ok"]
    located = tested.dropna(subset="split")
    if (located["split"] >= len(labels)).any():
        raise ValueError(f"labels has {len(labels)} entries, too few for the splits in table")

    def draw_locations(ax: Axes) -> None:
        x = ruler.x[ruler.axis.rows[located["split"].to_numpy(int) - 1]]
        p, found = located["pvalue"].to_numpy(), located["qvalue"].to_numpy() <= fdr
        for chosen, colour, marker, sign in ((~found, GREY, "o", ">"), (found, BLUE, "^", "≤")):
            label = f"q {sign} {fdr:g}: {chosen.sum():,} series"
            ax.plot(x[chosen], p[chosen], marker, color=colour, ms=5, mew=0, alpha=0.7, label=label)
        ax.set(yscale="log", ylim=(1.3, p.min(initial=0.01) / 1.5), ylabel="p-value")
        ruler.label(ax)
        legend(ax)

    def draw_pvalues(ax: Axes) -> None:
        counts, edges = np.histogram(tested["pvalue"], 20, (0, 1))
        ax.stairs(counts, edges, fill=True, color=PALE)
        ax.axhline(len(tested) / 20, color=INK, lw=1, ls=":", label="if none changed")
        ax.set(xlabel="p-value", ylabel="series")
        legend(ax)

    title = f"Best split in each of {len(tested):,} series"
    locations = Panel("locations", draw_locations, 2.6)
    return stacked(ax, title, [locations], [Panel("p-values", draw_pvalues)])
