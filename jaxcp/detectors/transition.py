"""The test for a change in how a series moves between states."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.data.checks import UnfitError
from jaxcp.data.drought import read_rainfall
from jaxcp.data.model import Model, as_model
from jaxcp.data.prepared import PreparedSeries, prepare_series
from jaxcp.data.regimes import RegimeFit
from jaxcp.data.states import (
    check_chain_model,
    count_moves,
    fit_chains,
    rainfall_states,
    read_states,
)
from jaxcp.detectors.recipe import Recipe
from jaxcp.detectors.run import run_prepared
from jaxcp.glossary import documented
from jaxcp.kernels.errors.arma import make_errors
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.regression import make_regression
from jaxcp.kernels.statistics.statistic import Observed, Statistic
from jaxcp.kernels.statistics.transition import (
    METRICS,
    TransitionScan,
    make_transition_scan,
    to_cells,
)
from jaxcp.resampling import chains
from jaxcp.resampling.engine import make_engine
from jaxcp.resampling.experiment import Experiment
from jaxcp.resampling.location import Relocation
from jaxcp.resampling.pool import make_pool
from jaxcp.results.diagnostics import autocorrelations
from jaxcp.results.test import TestResult
from jaxcp.runtime.hosts import in_step

_THIRTY_YEARS = 360
_MEMORY_LAGS, _NORMAL_AT_HALF_A_PERCENT = 5, 2.58


@documented
@in_step()
def transition_test(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    null: str = "bootstrap",
    n_resamples: int = 9999,
    seed: Any = 0,
    batch: int | None = None,
    progress: bool | None = None,
    dtype: str = "float64",
    metric: str = "d1",
    scale: int | None = None,
    conditional: bool = False,
) -> TestResult:
    """Test for one change in a table of transitions between states, such as drought classes.

    The statistic is the largest distance between the tables on the two sides of a split. Of the
    model only `min_size` applies; by default it is 360, or a quarter of a series with no room
    for that.

    Parameters
    ----------
    y : array or Series
        States of any kind, with NaN or None for gaps; or with `scale`, monthly rainfall.
    model : Model, optional
        Only to set `min_size`, the fewest observations on each side of the change.
    metric : {"d1", "d2", "d3", "d4"}
        The distance between the tables' shares p: the sum over cells of |p1 - p2| (D1) or of its
        square (D3), or of these over the cell's mean (D2, D4).
    conditional : bool
        Whether p is a cell's share of the moves from its own state, not of all moves.
    null : {"bootstrap", "markov", "multinomial"}
        For states, "bootstrap" simulates a fitted chain whose memory reaches several steps back;
        for rainfall it resamples whole years and refits the SPI. "markov" simulates the fitted
        first-order chain. The paper's "multinomial" draws each move
        independently, and rejects far too often.

    Returns
    -------
    TestResult
        `details` has the tables "before" and "after", their "counts_before" and "counts_after",
        and the "states". `fit` has each regime's share of time in each state. `fitted` is the
        expected rank of the state (from 0) given the one before, and `residuals` the rank less it.

    References
    ----------
    Duggins (2010), Parametric resampling methods for retrospective changepoint analysis, ch. 5.

    Examples
    --------
    >>> import jaxcp
    >>> states = ["wet", "dry"] * 30 + (["wet"] * 6 + ["dry"] * 6) * 5
    >>> jaxcp.transition_test(states, n_resamples=199).pvalue < 0.05
    True
    """
    engine = make_engine(n_resamples, seed, batch, progress, dtype)
    recipe, model = configure(as_model(model), null, metric, scale, conditional)
    rainfall = None if scale is None else read_rainfall(y, x, scale)
    sample = read_states(y, model, x) if rainfall is None else rainfall_states(rainfall)
    recipe = replace(recipe, states=sample.states)
    prepared = replace(prepare_series(sample, model, recipe.min_size), y=sample.values)
    if not recipe.transition_scan(prepared.design).sides.open.any():
        raise UnfitError(
            "no admissible split",
            "no admissible split: y has too few pairs of consecutive observations",
        )
    rain = None if rainfall is None else rainfall.by_year.ravel()[: len(sample.axis)]
    return run_prepared(recipe, prepared, engine, rain)


def _has_memory(residuals: np.ndarray) -> bool:
    """Whether states before the last one help to predict the next."""
    acf, pairs = autocorrelations(residuals, min(_MEMORY_LAGS, len(residuals) - 1))
    return bool(acf[2:] @ np.sqrt(pairs[2:]) > _NORMAL_AT_HALF_A_PERCENT * np.sqrt(len(acf) - 2))


@dataclass(frozen=True, kw_only=True)
class Transition(Recipe):
    """The recipe of `transition_test`, for state codes or rainfall with NaN at gaps."""

    name = "transition"
    available_nulls = ("bootstrap", "markov", "multinomial")
    gap = np.nan

    metric: str
    scale: int | None
    conditional: bool
    states: tuple[Any, ...] = (1, 2, 3, 4)

    def min_size(self, n: int, q: int) -> int:
        return _THIRTY_YEARS if n > 2 * _THIRTY_YEARS else max(n // 4, 2)

    def for_many(self, y: np.ndarray) -> tuple[Recipe, np.ndarray, np.ndarray]:
        known = Recipe.for_many(self, y)[2]
        if self.scale is not None:
            gaps = np.cumsum(
                np.pad(~known, [(0, 0), (self.scale, 0)], constant_values=True), axis=1
            )
            return self, y, gaps[:, self.scale :] == gaps[:, : -self.scale]
        if np.any(y[known] != np.round(y[known])) or y[known].min() < 0:
            raise ValueError("the transition test needs states numbered from 0, or a scale")
        return replace(self, states=tuple(range(max(4, int(y[known].max()) + 1)))), y, known

    def transition_scan(self, design: Design) -> TransitionScan:
        """The scan for a design whose `observed` marks the known states."""
        return make_transition_scan(design, len(self.states), self.metric, self.conditional)

    def experiment(self, design: Design, y: AnyArray) -> Experiment:
        scan = self.transition_scan(design)
        statistic = Statistic(scan, None)
        moved = replace(design, observed=scan.sides.weight > 0)
        moves, errors = make_pool(moved), make_errors(moved, "ar")
        if self.scale is None:
            return chains.ChainExperiment(y, statistic, None, moves, None, errors, self.null)
        xp = design.observed.__array_namespace__()
        rain = xp.concatenate([y, xp.full(-len(y) % 12, xp.nan)])
        month = xp.arange(len(rain)) % 12
        months = make_pool(replace(design, observed=~xp.isnan(rain), pool=month))
        years = chains.Years(rain.reshape(-1, 12), months, design.observed, design.time, self.scale)
        return chains.ChainExperiment(rain, statistic, None, moves, years, None, self.null)

    def relocation(self, design: Design, y: AnyArray) -> Relocation:
        cells, scan = to_cells(y, len(self.states)), self.transition_scan(design)
        moved = replace(design, observed=cells >= 0)
        return Relocation(
            cells,
            scan,
            design.time,
            None,
            chains.Chain(cells, design.time, len(self.states)),
            make_regression(moved).basis,
            moved.root[:, None],
            make_errors(moved, "ar"),
        )

    def details(
        self, prepared: PreparedSeries, observed: Observed, pvalues: np.ndarray
    ) -> dict[str, Any]:
        details: dict[str, Any] = {"metric": self.metric}
        for side, counts in zip(
            ("before", "after"),
            count_moves(prepared.y, len(self.states), [int(observed.split)]),
            strict=True,
        ):
            table = pd.DataFrame(
                counts, pd.Index(self.states, name="from"), pd.Index(self.states, name="to")
            )
            totals = counts.sum(axis=1, keepdims=True) if self.conditional else counts.sum()
            details |= {side: table / np.maximum(totals, 1), f"counts_{side}": table}
        sample = prepared.sample
        codes = np.nan_to_num(sample.values[sample.axis.rows], nan=-1).astype(int)
        states = pd.Categorical.from_codes(codes, self.states)
        return details | {"states": pd.Series(states, index=sample.axis.labels, name="state")}

    def regimes(self, prepared: PreparedSeries, splits: np.ndarray) -> RegimeFit:
        return fit_chains(prepared.sample, splits)

    def doubts(
        self, prepared: PreparedSeries, result: TestResult, splits: np.ndarray
    ) -> Iterator[str]:
        if self.null == "multinomial":
            yield self.cautioning(
                "ignores that each move starts where the last ended, and rejects far too often"
            )
        elif self.null == "markov" and _has_memory(result._regimes.residuals):
            yield self.cautioning(
                "simulates less memory than the states have, so its p-value is too small"
            )


def configure(
    model: Model,
    null: str = "bootstrap",
    metric: str = "d1",
    scale: int | None = None,
    conditional: bool = False,
) -> tuple[Transition, Model]:
    """The recipe, and the model as the test reads it."""
    check_chain_model(model)
    recipe = Transition(
        null=null,
        errors="iid",
        metric=checks.one_of(
            "metric", metric.lower() if isinstance(metric, str) else metric, METRICS
        ),
        scale=None if scale is None else checks.whole_number("scale", scale, 1),
        conditional=checks.flag("conditional", conditional),
    )
    return recipe, model
