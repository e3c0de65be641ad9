"""The tables of transitions before and after a change."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxcp.plots.canvas import Panel
from jaxcp.plots.style import INK, literal

_MOST_STATES_WITH_NUMBERS = 5


def table_panels(counts: Sequence[Any], states: Sequence[Any]) -> list[Panel]:
    """A panel for each of two tables of counts, as the shares of the moves from each state."""
    sides = zip(("before", "after"), map(np.asarray, counts), strict=True)
    return [Panel(side, partial(_draw_table, side, table, states)) for side, table in sides]


def _draw_table(side: str, counts: np.ndarray, states: Sequence[Any], ax: Axes) -> None:
    totals = counts.sum(axis=1, keepdims=True)
    shares = counts / np.where(totals > 0, totals, np.nan)  # a state never left stays blank
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    if len(states) <= _MOST_STATES_WITH_NUMBERS:
        for i, j in np.argwhere(~np.isnan(shares)).tolist():
            ink = "white" if shares[i, j] > 0.6 else INK
            text = f"{shares[i, j]:.2f}"
            ax.text(j, i, text, ha="center", va="center", color=ink, fontsize="x-small")
    ticks = range(0, len(states), -(-len(states) // 6))
    names = [literal(states[i], 10) for i in ticks]
    ax.set_xticks(ticks, names, rotation=90 if len(names) * max(map(len, names)) > 20 else 0)
    ax.set_yticks(ticks, names)
    ax.set(xlabel="to", ylabel="from")
    ax.set_title(f"{side}: P(to | from)", loc="left", fontsize="small")
    ax.grid(False)
