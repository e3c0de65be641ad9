"""A test's scan, or for a trend Sen's line, and its null distribution."""

import math
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcp.plots.canvas import Canvas, Panel, stacked
from jaxcp.plots.frequency import frequency_panel
from jaxcp.plots.ruler import Ruler, broken_line, split_rows
from jaxcp.plots.series import Drawing, after, draw_values, plain_name, series_panel
from jaxcp.plots.style import BLUE, INK, PALE, legend, look, name_rows, with_units
from jaxcp.plots.transitions import table_panels
from jaxcp.results.influence import ALPHA
from jaxcp.results.prose.levels import has_maxima
from jaxcp.results.prose.wording import TEST_NAMES
from jaxcp.results.test import TestResult
from jaxcp.results.trend import TrendResult

_STATISTICS = {
    "fmax": "F",
    "welch": "Welch score",
    "sic": "likelihood ratio",
    "mcusum": "modified CUSUM",
    "multivariate": "deviance",
    "transition": "distance",
    "pettitt": "rank sum",
    "buishand": "partial sum",
    "likelihood": "likelihood ratio",
    "trend": "S",
}
_MOST_SUBSETS = 7


def _statistic_of(result: TestResult) -> str:
    if result.details.get("dependence") == "bayes":
        return "ln evidence ratio"
    return _STATISTICS.get(result.method, "statistic")


def plot_test(result: TestResult, canvas: Canvas, units: str | None) -> Figure:
    """The figure of `TestResult.plot`."""
    stack, side, details = list(test_panels(result, units)), [null_panel(result)], result.details
    if "parts" in details:
        stack.append(Panel("parts", partial(_draw_parts, result), 1.0))
    if has_maxima(result._prepared):
        side.append(frequency_panel(result, units))
    if "subsets" in details:
        side.append(Panel("subsets", partial(_draw_subsets, result)))
    if "counts_before" in details:
        counts = [details["counts_before"], details["counts_after"]]
        side += table_panels(counts, counts[0].index)
    return stacked(canvas, result._title(), stack, side)


def test_panels(result: TestResult, units: str | None) -> tuple[Panel, Panel]:
    """The series and the scan."""
    noun = "change" if result.pvalue <= ALPHA else "best split" if result.splits else "candidate"
    note = f"{after(noun, result)} (p = {result.pvalue:.2g})"
    intervals = None
    if result._rejects and not result._in_advance:
        first, last = result.confidence_interval()
        intervals = pd.DataFrame([{"split": result.split, "first": first, "last": last}])
    series = series_panel(result, Drawing(note, intervals, band=bool(result.splits)), units)
    return series, Panel("scan", partial(_draw_scan, result), 1.5)


def null_panel(result: TestResult) -> Panel:
    """The null distribution, and the statistic against it."""
    return Panel("null", partial(_draw_null, result))


def _figure(value: float) -> str:
    """Three significant digits, with no exponent below a million."""
    return f"{float(f'{value:.3g}'):g}"


def _draw_scan(result: TestResult, ax: Axes) -> None:
    ruler = Ruler(result._prepared.sample.axis)
    rows = split_rows(result._prepared, result.scan.index)
    x, values = ruler.x[rows], result.scan.to_numpy()
    if not ruler.scattered:
        x, values = ruler.x, np.full(len(ruler.x), np.nan)
        values[rows] = result.scan
    broken_line(ax, x, values, color=BLUE, lw=1.3, label=f"{TEST_NAMES[result.method]} scan")
    critical = result.critical_value(ALPHA)
    if math.isfinite(critical):
        label = f"5% critical value, {_figure(critical)}"
        ax.axhline(critical, color=INK, lw=1, ls=":", label=label)
    ruler.mark(ax, result.splits)
    ruler.label(ax)
    ax.set_ylabel(_statistic_of(result))
    legend(ax, None if math.isfinite(critical) else "too few replicates for a 5% critical value")


def _draw_null(result: TestResult, ax: Axes) -> None:
    signed = result._intervals.recipe.statistic.two_sided
    observed = abs(result.statistic) if signed else result.statistic
    if result.n_resamples:
        values = result.null_distribution[np.isfinite(result.null_distribution)]
        values = np.abs(values) if signed else values
        quantiles = np.quantile(values if len(values) else [0], [0, 0.95, 0.999], method="higher")
        low, high = quantiles[0], min(quantiles[2], 2 * quantiles[1] - quantiles[0])
        width = high - low if high - low > 1e-9 * abs(high) else max(abs(high), 1)
        # The last bin takes the far tail, which would otherwise squeeze the rest.
        edges = np.linspace(low, low + width, int(np.clip(len(values) ** 0.5, 5, 40)) + 1)
        counts = np.histogram(np.minimum(values, edges[-1]), edges)[0]
        ax.stairs(counts, edges, fill=True, color=PALE, label=f"{result.null} null")
        ax.set_ylabel("replicates")
    else:
        tails = np.geomspace(1e-4, 0.5, 40)
        values = np.array([result.critical_value(tail) for tail in tails])
        low, width = values.min(), np.ptp(values)
        ax.semilogy(values, tails, color=INK, lw=1.2, label=f"{result.null} null")
        ax.set_ylabel("p-value")
    label = f"observed, {_figure(observed)}"
    if observed <= low + 1.6 * width:
        ax.axvline(observed, color=BLUE, lw=1.8, label=label)
    else:
        label += "\n(off scale)"
        ax.plot(0.96, 0.5, ">", color=BLUE, transform=ax.transAxes, label=label)
    ax.locator_params(axis="x", nbins=4)
    ax.set_xlabel(f"{'size of' if signed else 'largest'} {_statistic_of(result)}")
    legend(ax)


def _draw_parts(result: TestResult, ax: Axes) -> None:
    """Where each part's own scan peaks."""
    ruler, parts = Ruler(result._prepared.sample.axis), result.details["parts"]
    for i, (name, part) in enumerate(parts.iterrows()):
        x = ruler.x[ruler.axis.rows[int(part["split"]) - 1]]
        ax.axhline(i, color=PALE, lw=0.5)
        ax.plot(x, i, ls="", label=f"{name} peak (p = {part['pvalue']:.2g})", **look(i))
    name_rows(ax, parts.index)
    ruler.mark(ax, result.splits)
    ruler.label(ax)
    legend(ax)


def _draw_subsets(result: TestResult, ax: Axes) -> None:
    table = result.details["subsets"]
    if len(table) > _MOST_SUBSETS:
        alone = table[table.index.isin(result._prepared.sample.names)]
        table = alone.nlargest(_MOST_SUBSETS, "statistic")
    rows, changed = np.arange(len(table)), table["adjusted_pvalue"].to_numpy() <= ALPHA
    for chosen, colour, relation in ((changed, BLUE, "≤"), (~changed, PALE, ">")):
        if chosen.any():
            bars = ax.barh(rows[chosen], table["statistic"][chosen], color=colour)
            bars[0].set_label(f"adjusted p {relation} 0.05")
    name_rows(ax, [name.replace(" + PC", "+") for name in table.index])
    ax.locator_params(axis="x", nbins=4)
    ax.set_xlabel("deviance at the split")
    legend(ax)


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
