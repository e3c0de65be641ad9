"""The data with the fit in each regime."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcp.data.knots import knots_of
from jaxcp.data.model import changes_variance
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import RegimeFit
from jaxcp.plots.canvas import Panel
from jaxcp.plots.ruler import Ruler, broken_line
from jaxcp.plots.style import BLUE, GREY, legend, literal, look, with_units
from jaxcp.results.fitted import SizedResult
from jaxcp.results.prose.dates import following, last_before, when

_MOST_COMPONENTS = 3
_MOST_LOCATIONS_NAMED = 3
_MOST_BAND_ROWS = 600
_WIDE_RANGE = 20  # of positive values, past which their axis is logarithmic


class Drawing(NamedTuple):
    """What a series panel shows of a result.

    `note` names its changes, and `intervals` has their `split`, `first` and `last`. The line is the
    fit in each regime, or if `averaged` the mean of the draws that give its `band`.
    """

    note: str
    intervals: pd.DataFrame | None = None
    colour: str = BLUE
    averaged: bool = False
    band: bool = True


def after(noun: str, result: Any) -> str:
    """The changes of a result in a few words, such as "change after 1898"."""
    count = len(result.locations)
    if not 0 < count <= _MOST_LOCATIONS_NAMED:
        return f"{count} {noun}s" if count else f"no {noun}"
    places = result.locations
    if prepared := getattr(result, "_prepared", None):
        if count == 1:
            return f"{noun} {literal(when(prepared, places[0]), 60)}"
        places = [last_before(prepared, label) for label in places]
    return f"{noun}{'s' * (count > 1)} after " + ", ".join(
        literal(result._show(a), 40) for a in places
    )


def series_panel(
    result: SizedResult,
    drawing: Drawing,
    units: str | None,
    overlay: Callable[[Ruler, Axes], None] | None = None,
) -> Panel:
    """The series, scores or states, with the result's changes, and its fit if that shows them."""
    prepared, regimes = result._prepared, result._regimes
    ruler = Ruler(prepared.sample.axis)
    if units is not None and (prepared.sample.states or prepared.y.ndim == 2):
        raise ValueError("units is for a series of numbers; states and component scores have none")
    label = with_units(plain_name(prepared), units)

    def draw(ax: Axes) -> None:
        spans = spans_of(prepared, result.splits)
        if prepared.sample.states:
            states = [name.removeprefix("share of ") for name in regimes.table.columns[3:]]
            _draw_states(ax, ruler, prepared, states)
        elif prepared.y.ndim == 2:
            _draw_scores(ax, ruler, prepared, regimes, spans if result._sized else [])
        else:
            _draw_series(ax, ruler, result, drawing, spans)
            ax.set_ylabel(label)
        if overlay is not None:
            overlay(ruler, ax)
        if drawing.intervals is not None:
            shade_intervals(_across_gaps(prepared, drawing.intervals), GREY, ruler, ax)
        ruler.mark(ax, result.splits, drawing.note)
        ruler.label(ax)
        legend(ax, None if result.splits else drawing.note)
        if not result.splits and ax.get_legend() is None:
            ax.set_title(drawing.note, loc="left", fontsize="small")

    return Panel("series", draw, 2.2)


def plain_name(prepared: PreparedSeries) -> str:
    """The name of the series as it is drawn: less its season and covariates, which hide a step."""
    model = prepared.model
    terms = {"season": model.period, "covariates": model.covariates}
    removed = [name for name, given in terms.items() if given is not None]
    return prepared.sample.names[0] + f", less {' and '.join(removed)}" * bool(removed)


def draw_fit(
    ax: Axes,
    ruler: Ruler,
    prepared: PreparedSeries,
    values: np.ndarray,
    spans: list[slice],
    **style: Any,
) -> None:
    """A fitted mean, in a piece for each regime unless they join."""
    pieces = [(ruler.x[span], values[span]) for span in spans]
    if prepared.model.continuous:
        whole = slice(spans[0].start, spans[-1].stop)
        pieces = [_through_knots(prepared, ruler.x[whole], values[whole], spans)]
    for x, y in pieces:
        broken_line(ax, x, y, **{"lw": 1.8} | style)
        style.pop("label", None)


def _through_knots(
    prepared: PreparedSeries, x: np.ndarray, y: np.ndarray, spans: list[slice]
) -> tuple[np.ndarray, np.ndarray]:
    """Joined pieces, carried on to where they cross if that is between two observations."""
    knots, kept = knots_of(prepared, [span.stop for span in spans[:-1]]), np.ones(len(x), bool)
    corners = []
    for knot, before, later in zip(knots, spans, spans[1:], strict=False):
        if knot.between and knot.split == before.stop:
            first, last, beyond = (
                np.array([before.start, before.stop - 1, later.start]) - spans[0].start
            )
            back = max(np.searchsorted(x, x[last]) - 1, first)
            at, kept[last + 1 : beyond] = x[last] + knot.share * (x[beyond] - x[last]), False
            corners.append(
                (at, y[last] + (y[last] - y[back]) / (x[last] - x[back] or 1) * (at - x[last]))
            )
    points = np.vstack([np.c_[x, y][kept], *corners])
    x, y = points[np.argsort(points[:, 0], kind="stable")].T
    return x, y


def shade_intervals(changes: pd.DataFrame, colour: str, ruler: Ruler, ax: Axes) -> None:
    """A band for each row of a result's `changes`."""
    labels = ruler.axis.labels
    for i, change in enumerate(changes.itertuples()):
        # Names may repeat, so take the row with each label that is nearest to the change.
        rows = (np.flatnonzero(labels == label) for label in (change.first, change.last))
        nearest = [a[np.abs(a - change.split + 1).argmin()] for a in rows]
        low, high = ruler.x[ruler.axis.rows[nearest]]
        ax.axvspan(low, high, color=colour, alpha=0.2, lw=0, label=None if i else "95% interval")


def _across_gaps(prepared: PreparedSeries, changes: pd.DataFrame) -> pd.DataFrame:
    beyond = [following(prepared, label) for label in changes["last"]]
    return changes.assign(
        last=[a if gap else b for (a, gap), b in zip(beyond, changes["last"], strict=True)]
    )


def spans_of(prepared: PreparedSeries, splits: Sequence[int]) -> list[slice]:
    """Each regime's grid rows, from its first observation to its last."""
    seen = np.flatnonzero(prepared.sample.observed)
    lasts = prepared.sample.axis.rows[np.array(splits, dtype=int) - 1]
    parts = np.split(seen, np.searchsorted(seen, lasts, side="right"))
    return [slice(part[0], part[-1] + 1) for part in parts]


def draw_values(ax: Axes, ruler: Ruler, prepared: PreparedSeries, fit: RegimeFit) -> None:
    """The values less their season and covariates. A non-detect is a triangle at its limit."""
    sample, law = prepared.sample, prepared.family and prepared.family.distribution
    values = sample.values - fit.cycle
    if law and law.link and law.continuous:  # whose terms multiply
        values = sample.values * (1 - fit.cycle / fit.fitted)
        if np.nanmax(values) > _WIDE_RANGE * np.nanmin(values):
            ax.set_yscale("log")
    values = np.where(sample.observed, values, np.nan)
    below = np.zeros(len(values), bool) if sample.censored is None else sample.censored
    ruler.data(ax, np.where(below, np.nan, values))
    if below.any():
        ax.plot(
            ruler.x[below],
            values[below],
            "v",
            color=GREY,
            ms=4,
            mfc="none",
            mew=0.7,
            label="below this limit",
        )


def _draw_series(
    ax: Axes, ruler: Ruler, result: SizedResult, drawing: Drawing, spans: list[slice]
) -> None:
    prepared, regimes, colour = result._prepared, result._regimes, drawing.colour
    draw_values(ax, ruler, prepared, regimes)
    if not result._sized:
        return
    fitted = regimes.fitted - regimes.cycle
    if drawing.band:
        edges = np.array([(span.start, span.stop - 1) for span in spans])
        rows = np.union1d(np.linspace(edges.min(), edges.max(), _MOST_BAND_ROWS).astype(int), edges)
        mean, low, high = result._curves.summary(rows, 0.95, bare=True)[..., 0]
        for knot in knots_of(prepared, [span.stop for span in spans[:-1]]):
            if knot.between:  # the draws say nothing of the corner, so the band stops short of it
                at = np.searchsorted(rows, knot.split)
                mean, low, high = (np.insert(a, at, np.nan) for a in (mean, low, high))
                rows = np.insert(rows, at, knot.split)
        ax.fill_between(ruler.x[rows], low, high, color=colour, alpha=0.25, lw=0, label="95% band")
    if drawing.averaged:
        broken_line(ax, ruler.x[rows], mean, color=colour, lw=1.8, label="posterior mean")
    else:
        draw_fit(ax, ruler, prepared, fitted, spans, color=colour, label="fit")
    if changes_variance(prepared.model) and "sigma" in regimes.table:
        for i, (span, sigma) in enumerate(zip(spans, regimes.table["sigma"], strict=True)):
            for side in (-2, 2):
                label = "± 2 s.d." if i == 0 and side > 0 else None
                ax.plot(ruler.x[span], fitted[span] + side * sigma, ":", color=colour, label=label)


def _draw_scores(
    ax: Axes, ruler: Ruler, prepared: PreparedSeries, regimes: RegimeFit, spans: list[slice]
) -> None:
    """Of many components, those that the changes move most."""
    sample = prepared.sample
    moved = np.abs(np.asarray(regimes.to_last)).max(axis=0) / prepared.scale
    for i, j in enumerate(sorted(np.argsort(-moved, kind="stable")[:_MOST_COMPONENTS])):
        style = look(i)
        scores = np.where(sample.observed, (sample.values - regimes.cycle)[:, j], np.nan)
        ruler.data(ax, scores, alpha=0.55, label=literal(sample.names[j]), **style)
        fitted = (regimes.fitted - regimes.cycle)[:, j]
        if spans:
            draw_fit(ax, ruler, prepared, fitted, spans, color=style["color"])
    count, noun = len(sample.names), "score" if spans else "value"
    ax.set_ylabel(noun if count <= _MOST_COMPONENTS else f"{noun} ({i + 1} of {count})")


def _draw_states(ax: Axes, ruler: Ruler, prepared: PreparedSeries, states: list[str]) -> None:
    ruler.data(ax, prepared.sample.values, color=GREY, drawstyle="steps-mid")
    ticks = range(0, len(states), -(-len(states) // 10))
    ax.set_yticks(ticks, [literal(states[i], 14) for i in ticks])
    ax.set_ylim(-0.4, len(states) - 0.6)
    ax.set_ylabel(literal(prepared.sample.names[0], 24))
