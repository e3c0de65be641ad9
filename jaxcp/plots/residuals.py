"""Residuals: their checks, and the changes proposed from them."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import gammaincinv, ndtri

from jaxcp.data.axis import make_axis
from jaxcp.plots.canvas import Canvas, Panel, stacked, tiled
from jaxcp.plots.ruler import Ruler, broken_line
from jaxcp.plots.series import after
from jaxcp.plots.style import BLUE, INK, PALE, legend
from jaxcp.results.candidates import Candidates
from jaxcp.results.diagnostics import Diagnostics


def plot_diagnostics(checks: Diagnostics, ax: Any) -> Figure:
    """The figure of `Diagnostics.plot`."""
    count, box = checks.residuals.count(), f"Ljung-Box p = {checks.ljung_box.pvalue:.2g}"
    panels = [
        Panel("residuals", partial(_draw_residuals, checks.residuals), 2.3),
        Panel("quantiles", partial(_draw_quantiles, checks)),
        Panel("ACF", partial(_draw_lags, checks.acf, count, "autocorrelation", box)),
        Panel("PACF", partial(_draw_lags, checks.pacf, count, "partial autocorrelation", None)),
    ]
    panels.append(Panel("spectrum", partial(_draw_spectrum, checks), spare=ax is not None))
    return tiled(Canvas(ax), checks._title(), panels, columns=2)


def plot_candidates(result: Candidates, ax: Any) -> Figure:
    """The figure of `Candidates.plot`."""

    def draw(ax: Axes) -> None:
        ruler = _draw_residuals(result.residuals, ax)
        smooth = result.smooth.to_numpy()
        known = ~np.isnan(smooth)
        x = ruler.x[ruler.axis.rows]
        broken_line(ax, x[known], smooth[known], color=BLUE, lw=1.8, label="smooth")
        ruler.mark(ax, result.splits, after("candidate", result))
        legend(ax, None if result.splits else "no candidate")

    return stacked(Canvas(ax), result._title(), [Panel("residuals", draw, 2.6)])


def _draw_residuals(residuals: pd.Series, ax: Axes) -> Ruler:
    ruler = Ruler(make_axis(None, residuals.index, len(residuals)))
    ax.axhline(0, color=PALE, lw=0.8)
    ruler.data(ax, ruler.axis.spread(residuals.to_numpy()))
    ruler.label(ax)
    ax.set_ylabel("residual")
    return ruler


def _draw_quantiles(checks: Diagnostics, ax: Axes) -> None:
    values = np.sort(checks.residuals.dropna().to_numpy())
    normal = ndtri((np.arange(len(values)) + 0.5) / len(values))
    label = f"normal (Shapiro-Wilk p = {checks.shapiro_wilk.pvalue:.2g})"
    ax.plot(normal, values, "o", color=BLUE, ms=3, mew=0, rasterized=len(values) > 5000)
    ends = normal[[0, -1]]
    ax.plot(ends, values.mean() + values.std() * ends, color=INK, lw=0.8, label=label)
    ax.set(xlabel="normal quantile", ylabel="residual")
    legend(ax)


def _draw_spectrum(checks: Diagnostics, ax: Axes) -> None:
    table = checks.spectrum
    # The mean of m ordinates is gamma distributed, with shape m, about its expectation.
    ends = (
        table["fitted"] * gammaincinv(table["count"], p) / table["count"] for p in (0.025, 0.975)
    )
    ax.fill_between(table.index, *ends, color=PALE, alpha=0.5, lw=0, label="95% band")
    ax.loglog(table["fitted"], color=INK, lw=1.2, label="fitted noise")
    ax.loglog(table["residuals"], "o", color=BLUE, ms=3.5, mew=0, label="residuals")
    ax.set(xlabel="cycles per step", ylabel="spectral density")
    legend(ax)


def _draw_lags(values: pd.Series, count: int, name: str, note: str | None, ax: Axes) -> None:
    band, values = 1.96 / np.sqrt(count), values.iloc[1:]
    label = "95% band for noise" + (f" ({note})" if note else "")
    ax.axhspan(-band, band, color=PALE, alpha=0.5, lw=0, label=label)
    ax.axhline(0, color=INK, lw=0.6)
    ax.vlines(values.index, 0, values, color=BLUE, lw=2)
    ax.locator_params(axis="x", integer=True, nbins=6)
    ax.use_sticky_edges = False
    ax.set(xlabel="lag", ylabel=name)
    legend(ax)
