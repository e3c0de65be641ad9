"""Rival shapes: the leading fits, and every shape's probability."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcp.data.knots import with_knots_between
from jaxcp.data.regimes import fit_regimes
from jaxcp.plots.canvas import Canvas, Panel, stacked
from jaxcp.plots.ruler import Ruler
from jaxcp.plots.series import draw_fit, plain_name, spans_of
from jaxcp.plots.style import COLOURS, INK, PALE, legend, name_rows, probability, with_units
from jaxcp.results.explanation import Explanation

_MOST_DRAWN, _LEAST_PROBABLE = 3, 0.05
_DASHES = ("-", "--", ":")


def plot_explanation(result: Explanation, canvas: Canvas, units: str | None) -> Figure:
    """The figure of `Explanation.plot`."""
    ranked = result.probabilities.nlargest(_MOST_DRAWN)
    leading = dict(zip(ranked.index[ranked >= _LEAST_PROBABLE], COLOURS, strict=False))
    label = with_units(plain_name(result._prepared), units)
    series = Panel("series", partial(_draw_fits, result, leading, label), 2.8)
    bars = Panel("probabilities", partial(_draw_probabilities, result, leading))
    return stacked(canvas, result._title(), [series], [bars])


def _draw_fits(result: Explanation, leading: dict[str, str], label: str, ax: Axes) -> None:
    sample = result._prepared.sample
    ruler = Ruler(sample.axis)
    for i, (shape, colour) in enumerate(leading.items()):
        prepared, splits = result._rivals[shape].prepared, result._rivals[shape].splits
        fit = fit_regimes(with_knots_between(prepared, splits), splits)
        # Of several responses, the first component.
        data, line = (
            (a - fit.cycle).reshape(len(a), -1)[:, 0] for a in (sample.values, fit.fitted)
        )
        if not i:
            ruler.data(ax, np.where(sample.observed, data, np.nan))
        name = f"{shape}, P {probability(result.probabilities[shape], 2)}"
        spans = spans_of(prepared, sample.axis.caller_splits(splits).tolist())
        style = {"color": colour, "ls": _DASHES[i], "label": name}
        draw_fit(ax, ruler, prepared, line, spans, **style)
    ax.set_ylabel(label)
    ruler.label(ax)
    legend(ax)


def _draw_probabilities(result: Explanation, leading: dict[str, str], ax: Axes) -> None:
    chances, wide = result.probabilities, result.sensitivity()
    rows = np.arange(len(chances))
    ax.barh(rows, chances, color=[leading.get(shape, PALE) for shape in chances.index])
    ax.hlines(rows, wide.min(axis=1), wide.max(axis=1), color=INK, lw=1, label="other priors")
    name_rows(ax, chances.index)
    ax.set(xlabel="probability", xlim=(0, 1))
    legend(ax)
