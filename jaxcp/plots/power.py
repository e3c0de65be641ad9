"""The tables of `jaxcp.power` as figures."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcp.analysis.many.scenario import SIZES
from jaxcp.data import checks
from jaxcp.glossary import documented
from jaxcp.plots.canvas import Canvas, Panel, tiled
from jaxcp.plots.style import GREY, INK, legend, literal, look
from jaxcp.results.comparison import least_factor


def plot_power(
    table: pd.DataFrame, x: str | None = None, *, alpha: float = 0.05, ax: Any = None
) -> Figure:
    """Draw each test's rejection rate, with a band of two standard errors.

    Parameters
    ----------
    table : DataFrame
        The result of `power`. Each combination of the other settings that vary gets a panel.
    x : str, optional
        The setting along the x axis. By default the size of the change, else the setting with
        the most values.
    alpha : float
        The level that the study used, drawn as a line.
    ax : Axes or sequence of Axes, optional
        One Axes takes all the curves; a sequence has one for each panel.

    Examples
    --------
    >>> import jaxcp
    >>> study = jaxcp.Scenario(n=40).grid(mean=[0, 4])
    >>> table = jaxcp.power("fmax", study, n_runs=100, n_resamples=99)
    >>> jaxcp.plot_power(table).axes[0].get_xlabel()
    'mean'
    """
    settings = _settings(table, "rejection_rate", "without per_run")
    alpha, varying = checks.probability("alpha", alpha), _varying(table, settings)
    if x is None:
        x = max(varying or settings[:1], key=lambda c: (c in SIZES, table[c].map(repr).nunique()))
    checks.one_of("x", x, settings)
    others = [name for name in varying if name != x and x != "scenario"]
    facets, curves = _describe(table, others), table["test"].map(literal)
    if isinstance(ax, Axes) and others:
        curves, facets = curves + ", " + facets, _describe(table, [])
    draw = partial(_draw_power, table, x, curves, alpha)
    panels = [Panel(name, partial(draw, facets == name, name), 3.0) for name in facets.unique()]
    return tiled(Canvas(ax), None, panels, columns=2 if len(panels) == 4 else min(len(panels), 3))


@documented
def plot_evidence(
    table: pd.DataFrame,
    test: str | None = None,
    posterior: str | None = None,
    *,
    odds: float = 1.0,
    ax: Any = None,
) -> Figure:
    """Draw each simulated series' p-value against its posterior probability of a change.

    The curve is the probability that a Bayes factor of 1 / (-e p ln p) gives: the most that a
    p-value alone can support, over a broad class of alternatives. The posterior sees the whole
    series, so it can lie above the curve, as it does where p is the least that the replicates give.

    Parameters
    ----------
    table : DataFrame
        The result of ``power([test, "posterior"], ..., per_run=True)``.
    test : str, optional
        The test's label in the table's `test` column; by default the first test.
    posterior : str, optional
        The posterior's label there; by default the first posterior.
    odds : float
        The prior odds that the posterior used.
    """
    settings = _settings(table, "run", "with per_run=True")
    if checks.real_number("odds", odds) <= 0:
        raise ValueError(f"odds must be positive, got {odds}")
    varying = _varying(table, settings)
    table = table.assign(
        _key=table[settings].map(repr).agg(" ".join, axis=1),
        _name=_describe(table, ["scenario"] if "scenario" in varying else varying),
    )
    test, tested = _runs_of(table, "pvalue", "test", test)
    weighed = _runs_of(table, "prob_change", "posterior", posterior)[1]
    pairs = tested.merge(weighed, on=["_key", "_name", "run"])

    def draw(ax: Axes) -> None:
        for i, (name, runs) in enumerate(pairs.groupby("_name", sort=False)):
            style = look(i) | {"ls": "", "ms": 3.5, "mew": 0, "alpha": 0.6}
            ax.semilogx(runs["pvalue"], runs["prob_change"], label=name, **style)
        p = np.geomspace(min(pairs["pvalue"].min(), 0.01), 1, 200)
        bound = least_factor(p)
        ax.plot(p, odds / (odds + bound), color=INK, lw=1.2, label="−e p ln p bound")
        ax.axvline(0.05, color=GREY, lw=1, ls=":", label="p = 0.05")
        ax.set(xlabel=f"p-value, {literal(test)}", ylabel="P(change)", ylim=(-0.03, 1.03))
        legend(ax)

    return tiled(Canvas(ax), None, [Panel("evidence", draw, 3.6)])


def _settings(table: Any, needed: str, how: str) -> list[str]:
    """The columns that describe the scenarios, which come before `test`."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"table must be a DataFrame from power, got {type(table).__name__}")
    if table.empty or not {"n", "test", needed} <= set(table.columns):
        raise ValueError(f"table must have rows and all its columns from power {how}")
    return list(table.columns[: table.columns.get_loc("test")])


def _varying(table: pd.DataFrame, settings: list[str]) -> list[str]:
    return [name for name in settings if table[name].map(repr).nunique() > 1]


def _describe(table: pd.DataFrame, names: list[str]) -> pd.Series:
    """Each row's values of the settings `names`, as text."""
    prefixes = ["" if name == "scenario" else f"{literal(name)} = " for name in names]
    rows = table[names].astype(object).to_numpy()
    texts = [
        ", ".join(p + (literal(v, 60) or "none") for p, v in zip(prefixes, row, strict=True))
        for row in rows
    ]
    return pd.Series(texts, index=table.index)


def _runs_of(table: pd.DataFrame, column: str, kind: str, label: Any) -> tuple[str, pd.DataFrame]:
    labels = table.loc[table[column].notna(), "test"].unique().tolist()
    if not labels:
        raise ValueError(f"table has no {kind}; run power on both, such as ['fmax', 'posterior']")
    label = checks.one_of(kind, labels[0] if label is None else label, labels)
    return label, table.loc[table["test"] == label, ["_key", "_name", "run", column]]


def _draw_power(
    table: pd.DataFrame,
    x: str,
    curves: pd.Series,
    alpha: float,
    chosen: pd.Series,
    title: str,
    ax: Axes,
) -> None:
    numeric = table[x].dtype.kind in "iuf" and table[x].notna().all() and table[x].nunique() > 1
    codes, names = pd.factorize(table[x].map(lambda value: literal(value, 24) or "none"))
    position, labels = table[x].to_numpy() if numeric else codes, curves.unique()
    for i, label in enumerate(labels):
        rows = np.flatnonzero(chosen & (curves == label))
        rows, style = rows[np.argsort(position[rows])], look(i)
        rate, se = table[["rejection_rate", "se"]].to_numpy()[rows].T
        low, high = np.clip([rate - 2 * se, rate + 2 * se], 0, 1)
        at = position[rows] + (0 if numeric else 0.5 * ((i + 0.5) / len(labels) - 0.5))
        ax.plot(at, rate, ls="-" if numeric else "", ms=4, label=label, **style)
        if numeric:
            ax.fill_between(at, low, high, color=style["color"], alpha=0.2, lw=0)
        else:
            ax.vlines(at, low, high, color=style["color"])
    if numeric:
        ax.locator_params(axis="x", nbins=5)
    else:
        crowded = len(names) * max(map(len, names)) > 30
        slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if crowded else {}
        ax.set_xticks(range(len(names)), list(names), **slant)
    ax.axhline(alpha, color=GREY, lw=1, ls=":", label=f"level {alpha:g}")
    ax.set(xlabel=literal(x), ylabel="rejection rate", ylim=(-0.03, 1.03))
    legend(ax, title or None)
