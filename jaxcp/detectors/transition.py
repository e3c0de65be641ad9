"""The test for a change in how a series moves between states."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcp.core.experiment import Outcome
from jaxcp.core.location import LocationBootstrap
from jaxcp.core.presets import Preset, choose_null
from jaxcp.core.recipe import Recipe
from jaxcp.core.statistic import Statistic
from jaxcp.data import checks
from jaxcp.data.aggregates.drought import read_rainfall
from jaxcp.data.checks import UnfitError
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
from jaxcp.detectors.run import public_test, run_prepared
from jaxcp.kernels.errors.arma import make_errors
from jaxcp.kernels.numerics import AnyArray, Design, NoChangeFit, pytree, static
from jaxcp.kernels.numerics.regression import make_regression
from jaxcp.kernels.spi import drought_codes
from jaxcp.kernels.statistics.corrected import CorrectedScan
from jaxcp.kernels.statistics.transition import (
    METRICS,
    RescaledDistance,
    TransitionScan,
    make_transition_scan,
    to_cells,
)
from jaxcp.nulls import chains
from jaxcp.resampling.engine import make_engine
from jaxcp.results.cautions import Finding, assumes_short_memory
from jaxcp.results.diagnostics import autocorrelations
from jaxcp.results.prose.memory import SHORT
from jaxcp.results.test import TestResult
from jaxcp.runtime import program

_THIRTY_YEARS = 360
# For the warning that states have more memory than a first-order chain.
_MEMORY_LAGS, _NORMAL_AT_HALF_A_PERCENT = 5, 2.58


@public_test
def transition_test(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    null: Any = "bootstrap",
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
    null : {"bootstrap", "markov", "multinomial"}, function or object
        For states, "bootstrap" simulates a fitted chain whose memory reaches several steps back;
        for rainfall it resamples whole years and refits the SPI. "markov" simulates the fitted
        first-order chain. The paper's "multinomial" draws each move
        independently, and rejects far too often. `nulls.Block` resamples runs of moves. A null of
        your own gets the rainfall, or the states numbered from 0 in sorted order.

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
    recipe = configure(as_model(model), null, metric, scale, conditional)
    rainfall = None if scale is None else read_rainfall(y, x, scale)
    sample = read_states(y, recipe.model, x) if rainfall is None else rainfall_states(rainfall)
    recipe = replace(recipe, statistic=replace(recipe.statistic, states=len(sample.states)))
    prepared = prepare_series(sample, recipe.model, recipe.statistic.min_size)
    if not make_transition_scan(prepared.design, 1, "d1").sides.open.any():
        raise UnfitError(
            "no admissible split",
            "no admissible split: y has too few pairs of consecutive observations",
        )
    values = sample.values if rainfall is None else rainfall.by_year.ravel()[: len(sample.axis)]
    return run_prepared(recipe, replace(prepared, y=sample.values), values, engine)


@pytree
class Transition(Statistic):
    """A distance between tables, for the codes of so many `states`, or rainfall at a `scale`."""

    name = "transition"

    metric: str = static(default="d1")
    scale: int | None = static(default=None)
    conditional: bool = static(default=False)
    states: int = static(default=chains.DROUGHT_STATES)

    def read(self, design: Design, values: AnyArray) -> NoChangeFit:
        """The codes stand for y and their cells for its residuals. Each move is an observation."""
        codes, xp = values, values.__array_namespace__()
        if self.scale is not None:
            codes = _drought_codes(chains.whole_years(values)[:, None], scale=self.scale)
            codes = xp.where(design.observed, codes[: len(values), 0], xp.nan)
        return self.of_codes(design, codes, values)

    def of_codes(self, design: Design, codes: AnyArray, values: AnyArray = None) -> NoChangeFit:
        """`read`, once the codes are known."""
        cells = to_cells(codes, self.states)
        moves = replace(design, observed=(cells >= 0) & design.observed)
        return NoChangeFit(moves, make_regression(moves), values, None, None, codes, cells)

    def accepts(self, values: jax.Array) -> jax.Array:
        if self.scale is not None:
            return (values >= 0) & (values < np.inf)
        return (values[..., None] == np.arange(self.states)).any(axis=-1)

    def scan(self, series: NoChangeFit) -> TransitionScan:
        known = replace(series.design, observed=series.y >= 0)
        return make_transition_scan(known, self.states, self.metric, self.conditional)

    def corrected(self, series: NoChangeFit) -> CorrectedScan:
        if self.textbook or self.scale is not None:
            return CorrectedScan(self.scan(series), None)
        return RescaledDistance(self.scan(series), None, memory=make_errors(series.design, "ar"))

    def min_size(self, n: Any, q: int) -> Any:
        return np.where(n > 2 * _THIRTY_YEARS, _THIRTY_YEARS, np.maximum(n // 4, 2))

    def location_bootstrap(self, series: NoChangeFit) -> LocationBootstrap:
        series = self.of_codes(series.design, np.where(series.design.observed, series.y, np.nan))
        return LocationBootstrap(
            residuals=series.residuals,
            scan=self.scan(series),
            time=series.design.time,
            regression=None,
            noise=chains.Chain(self.states).fit(series),
            basis=series.regression.basis,
            summed=series.design.root[:, None],
            errors=make_errors(series.design, "ar"),
        )


_drought_codes = program(drought_codes)


class _TransitionRecipe(Recipe):
    def for_many(self, values: np.ndarray) -> tuple[Recipe, np.ndarray]:
        known, scale = Recipe.for_many(self, values)[1], self.statistic.scale
        if scale is not None:
            gaps = np.cumsum(np.pad(~known, [(0, 0), (scale, 0)], constant_values=True), axis=1)
            return self, gaps[:, scale:] == gaps[:, :-scale]
        if np.any(values[known] != np.round(values[known])) or values[known].min() < 0:
            raise ValueError("the transition test needs states numbered from 0, or a scale")
        states = max(self.statistic.states, int(values[known].max()) + 1)
        return replace(self, statistic=replace(self.statistic, states=states)), known

    def details(self, prepared: PreparedSeries, outcome: Outcome) -> dict[str, Any]:
        sample, own = prepared.sample, self.statistic
        details: dict[str, Any] = {"metric": own.metric}
        sides = count_moves(prepared.y, own.states, [int(outcome.observed.split)])
        for side, counts in zip(("before", "after"), sides, strict=True):
            table = pd.DataFrame(counts, *(pd.Index(sample.states, name=a) for a in ("from", "to")))
            totals = counts.sum(axis=1, keepdims=True) if own.conditional else counts.sum()
            details |= {side: table / np.maximum(totals, 1), f"counts_{side}": table}
        codes = np.nan_to_num(sample.values[sample.axis.rows], nan=-1).astype(int)
        states = pd.Categorical.from_codes(codes, sample.states)
        return details | {"states": pd.Series(states, index=sample.axis.labels, name="state")}

    def regimes(self, prepared: PreparedSeries, splits: Sequence[int]) -> RegimeFit:
        return fit_chains(prepared.sample, splits)


def _with_memory(statistic: Transition, *_: Any) -> Any:
    scale = statistic.scale
    return chains.LongChain(statistic.states) if scale is None else chains.Years(scale)


def _first_order(statistic: Transition, *_: Any) -> Any:
    return chains.Chain(statistic.states)


def _assumes_first_order(found: Finding) -> Iterator[str]:
    """Whether states before the last one help to predict the next."""
    residuals = found.result._regimes.residuals
    acf, pairs = autocorrelations(residuals, min(_MEMORY_LAGS, len(residuals) - 1))
    if acf[2:] @ np.sqrt(pairs[2:]) > _NORMAL_AT_HALF_A_PERCENT * np.sqrt(len(acf) - 2):
        yield found.against_null(
            "simulates less memory than the states have, so its p-value is too small"
        )


def _assumes_short_memory(found: Finding) -> Iterator[str]:
    if found.statistic.scale is None:  # or else the states have the memory of the index's window
        yield from assumes_short_memory(found)


def _ignores_the_chain(found: Finding) -> Iterator[str]:
    yield found.against_null(
        "ignores that each move starts where the last ended, and rejects far too often"
    )


_NULLS = {
    "bootstrap": Preset(_with_memory, (_assumes_short_memory,), noise=SHORT),
    "markov": Preset(
        _first_order, (_assumes_first_order,), {"textbook": True}, noise="a first-order chain"
    ),
    "multinomial": Preset(
        chains.Multinomial(), (_ignores_the_chain,), {"textbook": True}, noise="independent"
    ),
}


def configure(
    model: Model,
    null: Any = "bootstrap",
    metric: str = "d1",
    scale: int | None = None,
    conditional: bool = False,
) -> Recipe:
    """The recipe for these arguments."""
    check_chain_model(model)
    metric = metric.lower() if isinstance(metric, str) else metric
    own = Transition(
        errors="iid",
        metric=checks.one_of("metric", metric, METRICS),
        scale=None if scale is None else checks.whole_number("scale", scale, 1),
        conditional=checks.flag("conditional", conditional),
    )
    return _TransitionRecipe(own, *choose_null(null, _NULLS, checks=()), model)
