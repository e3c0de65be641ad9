"""Colours, text and legends. Everything is set on the artists, never in `rcParams`."""

import textwrap
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes

from jaxcp.results.base import show

# Okabe and Ito's palette, whose colours stay apart under the common colour-vision deficiencies.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, VERMILION, GREEN = COLOURS[:3]
INK, GREY, PALE = "#222222", "#777777", "#BBBBBB"
_MARKERS = "os^Dv<>"
_MOST_LINES = 3


def look(i: int) -> dict[str, Any]:
    """The colour and marker of the i-th group; no two of the first 42 share both."""
    return {"color": COLOURS[i % len(COLOURS)], "marker": _MARKERS[i % len(_MARKERS)]}


def literal(value: Any, most: int = 32) -> str:
    """The user's label or name, whole, in lines of `most` characters and not read as maths."""
    text = " ".join(show(value).split())
    width = len(text) // _MOST_LINES + 8 if len(text) > most * _MOST_LINES else most
    text = textwrap.fill(text, width)
    return text.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else text


def with_units(name: str, units: str | None) -> str:
    """The label of an axis. `units` may hold maths."""
    if not isinstance(units, str | None):
        raise TypeError(f"units must be text, got {units!r}")
    apart = "\n" if len(name) + len(units or "") > 22 else " "
    return literal(name, 24) + (f"{apart}({units})" if units else "")


def probability(value: float, digits: int = 3) -> str:
    """A relation and a value, such as "= 0.93", that never rounds up to certainty."""
    return f"> {most:g}" if value > (most := 1 - 10.0**-digits) else f"= {value:.{digits}g}"


def legend(ax: Axes, title: str | None = None) -> None:
    """Put the legend above the axes, clear of the data, in as few rows as fit."""
    artists = [*ax.lines, *ax.collections, *ax.patches]
    handles = [a for a in artists if a.get_label() and not str(a.get_label()).startswith("_")]
    formatter = ax.yaxis.get_major_formatter()
    formatter.set_locs(list(ax.get_yticks()))
    gap = 1.4 if formatter.get_offset() else 0.1  # a factor such as 1e9 sits in the same corner
    for columns in range(min(len(handles), 6), 0, -1):
        box = ax.legend(
            handles=handles,
            title=title,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            alignment="left",
            frameon=False,
            fontsize="small",
            title_fontsize="small",
            borderaxespad=gap,
            borderpad=0.1,
            labelspacing=0.25,
            columnspacing=1.2,
            handlelength=1.6,
            handletextpad=0.5,
        )
        if box.get_window_extent().width <= ax.bbox.width:
            return


def name_rows(ax: Axes, names: Any, most: int = 18) -> None:
    """Label rows 0, 1, ... of a panel from the top down."""
    ax.set_yticks(range(len(names)), [literal(name, most) for name in names])
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def figure_of(ax: Any) -> Any:
    """The whole figure, even from a subfigure."""
    return ax.figure.figure
