"""The table of `jaxcp.screen` as a figure."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from jaxcp.data import checks
from jaxcp.data.axis import make_axis
from jaxcp.glossary import documented
from jaxcp.plots.canvas import Canvas, Panel, stacked
from jaxcp.plots.ruler import Ruler
from jaxcp.plots.style import (
    BLUE,
    GREY,
    INK,
    PALE,
    figure_of,
    legend,
    literal,
    name_rows,
    with_units,
)

_MOST_ROWS = 30
_EAST, _NORTH = ("lon", "longitude", "x"), ("lat", "latitude", "y")


@documented
def plot_screen(
    table: pd.DataFrame,
    labels: Any,
    *,
    fdr: float = 0.05,
    ax: Any = None,
    title: str | None = None,
    units: str | None = None,
) -> Figure:
    """Draw where and by how much each series changed, and the histogram of the p-values.

    A grid is drawn as maps of the size and of the location. Other series get a row each, by name;
    of more than 30, those with the least p-values.

    Parameters
    ----------
    table : DataFrame
        The result of `screen`.
    labels : Index or array
        The index of the panel that was screened, or its `x`.
    fdr : float
        Series with a q-value up to this are marked as discoveries.
    ax : Axes or sequence of Axes, optional
        One Axes takes the first panel, and a second the histogram. For a grid, three take both
        maps and the histogram.
    """
    fdr, labels = checks.probability("fdr", fdr), pd.Index(labels)
    ruler, tested = Ruler(make_axis(None, labels, len(labels))), table[table["status"] == "ok"]
    if (tested["split"].dropna() >= len(labels)).any():
        raise ValueError(f"labels has {len(labels)} entries, too few for the splits in table")
    rows = ruler.axis.rows[table["split"].fillna(1).to_numpy(int) - 1]
    cells = table.reindex(columns=["pvalue", "size"]).assign(found=table["qvalue"] <= fdr)
    cells["at"] = np.where(table["split"].isna(), np.nan, ruler.x[rows])
    trends = len(tested) > 0 and tested["split"].isna().all() and tested["size"].notna().all()
    cells["size"] *= -1 if ruler.axis.counts_back else 1
    size = with_units("Sen's slope" if trends else "size", units)
    key = f"q ≤ {fdr:g}: {cells['found'].sum():,} series"
    if (grid := _grid_of(table)) is None:
        shown = cells.dropna(subset="size" if trends else "at")
        shown = shown.nsmallest(_MOST_ROWS, "pvalue") if len(shown) > _MOST_ROWS else shown
        others = f"q > {fdr:g}: {len(tested) - cells['found'].sum():,} series"
        draw = partial(_draw_rows, shown, len(tested), ruler, size, (key, others))
        stack = [Panel("locations", draw, max(2.2, 0.8 + 0.2 * len(shown)))]
    else:
        stack = [
            Panel("sizes", partial(_draw_sizes, cells, grid, size, key), 2.8),
            Panel("locations", partial(_draw_locations, cells, grid, ruler), 2.8),
        ]
        stack = stack[: 1 if trends else None]
        stack = stack[int(cells["size"].isna().all()) :]  # a custom scan has no size
        stack = stack[: 1 if ax is not None and np.size(ax) == 2 else None]
    histogram = Panel("p-values", partial(_draw_pvalues, tested["pvalue"]))
    heading = f"{'Trend' if trends else 'Best split'} in each of {len(tested):,} series"
    return stacked(Canvas(ax, title), heading, stack, [histogram])


def _grid_of(table: pd.DataFrame) -> pd.DataFrame | None:
    """Each series' two coordinates, east first, if the series lie on a grid."""
    if table.index.nlevels != 2 or not table.index.is_unique:
        return None
    grid = table.index.to_frame()
    if not all(map(pd.api.types.is_numeric_dtype, grid.dtypes)) or grid.nunique().min() < 2:
        return None
    first, second = (str(name).lower() for name in grid.columns)
    return grid if first in _EAST or second in _NORTH else grid.iloc[:, ::-1]


def _draw_rows(
    cells: pd.DataFrame, total: int, ruler: Ruler, size: str, keys: tuple[str, str], ax: Axes
) -> None:
    rows, found = np.arange(len(cells)), cells["found"].to_numpy()
    fell = (cells["size"] < 0).to_numpy()
    marks = [(found & ~fell, BLUE, "^", keys[0]), (~found, GREY, "o", keys[1])]
    if cells["size"].isna().all():  # a custom scan has no direction
        marks[0] = found, BLUE, "D", keys[0]
    elif (found & fell).any():
        both = (found & ~fell).any()
        marks[:1] = [
            *marks[:1] * int(both),
            (found & fell, BLUE, "v", "of those, a fall" if both else keys[0]),
        ]
    at = cells["size" if len(cells) and cells["at"].isna().all() else "at"]
    for chosen, colour, marker, key in marks:
        ax.plot(at[chosen], rows[chosen], marker, color=colour, ms=6, mew=0, label=key)
    name_rows(ax, [", ".join(map(str, a)) if isinstance(a, tuple) else a for a in cells.index], 40)
    ax.grid(axis="y", color=PALE, lw=0.4)
    figures = [
        f"{a.size:+.3g}, p = {a.pvalue:.2g}".removeprefix("+nan, ") for a in cells.itertuples()
    ]
    right = ax.secondary_yaxis("right")
    right.set_yticks(rows, figures, fontsize="small")
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
    sized = cells["size"].notna().any()
    right.set_ylabel(size.replace("\n", " ") + ", and p-value" if sized else "p-value")
    if at.name == "at":
        ruler.label(ax)
    else:
        ax.axvline(0, color=INK, lw=0.8)
        ax.set_xlabel(size)
    legend(ax, f"the {len(cells)} least p-values" if total > _MOST_ROWS else None)


def _draw_map(values: pd.Series, grid: pd.DataFrame, ax: Axes, **style: Any) -> Any:
    east, north = (grid.iloc[:, j].to_numpy() for j in (0, 1))
    field = pd.Series(values.to_numpy(float), [north, east]).unstack()
    ax.set_ylabel(literal(grid.columns[1]))
    if ax.xaxis.get_major_ticks()[0].label1.get_visible():
        ax.set_xlabel(literal(grid.columns[0]))
    ax.set_facecolor("#E8E8E8")
    return ax.pcolormesh(
        field.columns, field.index, field, shading="nearest", rasterized=True, **style
    )


def _draw_sizes(cells: pd.DataFrame, grid: pd.DataFrame, size: str, key: str, ax: Axes) -> None:
    # A series with no change often has its best split, and a large size, by one end.
    sizes = cells["size"].abs()
    reach = (sizes[cells["found"]] if cells["found"].any() else sizes).quantile(0.98)
    norm = CenteredNorm(0, reach if reach > 0 else 1)
    mesh = _draw_map(cells["size"], grid, ax, cmap="RdBu_r", norm=norm)
    figure_of(ax).colorbar(mesh, ax=ax, label=size, extend="both")
    dots = float(np.clip(60 / len(cells) ** 0.5, 0.6, 4))
    ax.plot(*grid[cells["found"]].to_numpy().T, "o", color=INK, ms=dots, mew=0, label=key)
    legend(ax)


def _draw_locations(cells: pd.DataFrame, grid: pd.DataFrame, ruler: Ruler, ax: Axes) -> None:
    ends = {"vmin": ruler.x[0], "vmax": ruler.x[-1]}
    mesh = _draw_map(cells["at"].where(cells["found"]), grid, ax, cmap="viridis", **ends)
    scale = figure_of(ax).colorbar(mesh, ax=ax, label="change after").ax.yaxis
    if not ruler.dated:
        scale.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5]))
    else:
        scale.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=7))
        scale.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))


def _draw_pvalues(pvalues: pd.Series, ax: Axes) -> None:
    counts, edges = np.histogram(pvalues, 20, (0, 1))
    ax.stairs(counts, edges, fill=True, color=PALE)
    ax.axhline(len(pvalues) / 20, color=INK, lw=1, ls=":", label="if none changed")
    ax.set(xlabel="p-value", ylabel="series")
    legend(ax)
