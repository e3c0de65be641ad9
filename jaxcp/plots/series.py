"""The data with the fit in each regime."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcp.data.model import changes_variance
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import RegimeFit
from jaxcp.plots.canvas import Panel
from jaxcp.plots.ruler import Ruler, broken_line
from jaxcp.plots.style import BLUE, GREY, legend, literal, look
from jaxcp.results.base import Result

_MOST_COMPONENTS = 3
_MOST_LOCATIONS_NAMED = 3


def after(noun: str, result: Result) -> str:
    """The changes of a result in a few words, such as "change after 1898"."""
    count = len(result.locations)
    if not 0 < count <= _MOST_LOCATIONS_NAMED:
        return f"{count} {noun}s" if count else f"no {noun}"
    places = ", ".join(literal(location, 20) for location in result.locations)
    return f"{noun}{'s' * (count > 1)} after {places}"


def series_panel(
    result: Result,
    prepared: PreparedSeries,
    regimes: RegimeFit,
    note: str,
    colour: str = BLUE,
    overlay: Callable[[Ruler, Axes], None] | None = None,
) -> Panel:
    """The series, scores or states of `prepared`, with the result's changes named by `note`."""
    ruler = Ruler(prepared.sample.axis)

    def draw(ax: Axes) -> None:
        spans = _spans(prepared, result.splits)
        if regimes.to_last is None:
            states = [name.removeprefix("share of ") for name in regimes.table.columns[3:]]
            _draw_states(ax, ruler, prepared, states)
        elif prepared.y.ndim == 2:
            _draw_scores(ax, ruler, prepared, regimes, spans)
        else:
            _draw_series(ax, ruler, prepared, regimes, spans, colour)
        if overlay is not None:
            overlay(ruler, ax)
        ruler.mark(ax, result.splits, note)
        ruler.label(ax)
        legend(ax, None if result.splits else note)
        if not result.splits and ax.get_legend() is None:
            ax.set_title(note, loc="left", fontsize="small")

    return Panel("series", draw, 2.2)


def shade_intervals(changes: pd.DataFrame, colour: str, ruler: Ruler, ax: Axes) -> None:
    """A band for each row of a result's `changes`."""
    labels = ruler.axis.labels
    for i, change in enumerate(changes.itertuples()):
        # Names may repeat, so take the row with each label that is nearest to the change.
        rows = (np.flatnonzero(labels == label) for label in (change.first, change.last))
        low, high = (
            ruler.x[ruler.axis.rows[a[np.abs(a - change.split + 1).argmin()]]] for a in rows
        )
        ax.axvspan(low, high, color=colour, alpha=0.18, lw=0, label=None if i else "95% interval")


def _spans(prepared: PreparedSeries, splits: Sequence[int]) -> list[slice]:
    """Each regime's grid rows, from its first observation to its last."""
    seen = np.flatnonzero(prepared.sample.observed)
    lasts = prepared.sample.axis.rows[np.array(splits, dtype=int) - 1]
    parts = np.split(seen, np.searchsorted(seen, lasts, side="right"))
    return [slice(part[0], part[-1] + 1) for part in parts]


def _draw_series(
    ax: Axes,
    ruler: Ruler,
    prepared: PreparedSeries,
    regimes: RegimeFit,
    spans: list[slice],
    colour: str,
) -> None:
    sample, model = prepared.sample, prepared.model
    ruler.data(ax, np.where(sample.observed, sample.values, np.nan))
    wiggly = model.period is not None or model.covariates is not None
    pieces = [slice(spans[0].start, spans[-1].stop)] if model.continuous else spans
    for i, span in enumerate(pieces):
        style = {"color": colour, "lw": 0.8 if wiggly else 1.8, "label": None if i else "fit"}
        broken_line(ax, ruler.x[span], regimes.fitted[span], **style)
    if changes_variance(model):
        for i, (span, sigma) in enumerate(zip(spans, regimes.table["sigma"], strict=True)):
            low, high = regimes.fitted[span] - 2 * sigma, regimes.fitted[span] + 2 * sigma
            label = None if i else "± 2 s.d."
            ax.fill_between(ruler.x[span], low, high, color=colour, alpha=0.2, lw=0, label=label)
    ax.set_ylabel(literal(sample.names[0], 24))


def _draw_scores(
    ax: Axes, ruler: Ruler, prepared: PreparedSeries, regimes: RegimeFit, spans: list[slice]
) -> None:
    """Of many components, those that the changes move most."""
    sample = prepared.sample
    moved = np.abs(np.asarray(regimes.to_last)).max(axis=0) / prepared.scale
    for i, j in enumerate(sorted(np.argsort(-moved, kind="stable")[:_MOST_COMPONENTS])):
        style = look(i)
        scores = np.where(sample.observed, sample.values[:, j], np.nan)
        ruler.data(ax, scores, alpha=0.55, label=literal(sample.names[j]), **style)
        for span in spans:
            broken_line(ax, ruler.x[span], regimes.fitted[span, j], color=style["color"], lw=1.8)
    count = len(sample.names)
    ax.set_ylabel("score" if count <= _MOST_COMPONENTS else f"score ({i + 1} of {count})")


def _draw_states(ax: Axes, ruler: Ruler, prepared: PreparedSeries, states: list[str]) -> None:
    ruler.data(ax, prepared.sample.values, color=GREY, drawstyle="steps-mid")
    ticks = range(0, len(states), -(-len(states) // 10))
    ax.set_yticks(ticks, [literal(states[i], 14) for i in ticks])
    ax.set_ylim(-0.4, len(states) - 0.6)
    ax.set_ylabel(literal(prepared.sample.names[0], 24))
