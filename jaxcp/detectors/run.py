"""Run a recipe on one series, and build its result."""

from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxcp.bayes.slope import SteadyTrend, steady_trend
from jaxcp.core.experiment import Outcome
from jaxcp.core.recipe import Recipe
from jaxcp.core.testing import run_checked
from jaxcp.data.prepared import PreparedSeries, nan_at_gaps, prepare_series
from jaxcp.data.sample import Sample, read_sample
from jaxcp.detectors.detectable import Detection
from jaxcp.detectors.intervals import Intervals
from jaxcp.glossary import F, documented
from jaxcp.resampling.engine import Engine
from jaxcp.results.base import place
from jaxcp.results.cautions import Finding
from jaxcp.results.influence import ALPHA, Verdict, check_influence, verdict_of_test
from jaxcp.results.prose.memory import WEIGHED
from jaxcp.results.test import TestResult
from jaxcp.runtime import attended, hosts, in_step, side_by_side
from jaxcp.warnings import MUTED, warn

_CHECK_RESAMPLES = 999  # enough to tell whether a verdict at 5% is reversed
_PLAINLY = 10  # a p-value this many times below that level is not checked under short memory
# A caller that will need the confidence set says so, and its programs compile beside the test's.
WANTS_SET = ContextVar("wants_set", default=False)
# One that may find further changes checks the assumptions itself, about them all.
CHECKS_LATER = ContextVar("checks_later", default=False)


def public_test(function: F) -> F:
    """A test as it is exported: with full help, a notice while it runs, and all hosts in step."""
    return documented(attended(in_step()(function)))


def run_test(recipe: Recipe, y: Any, x: Any, engine: Engine) -> TestResult:
    """Test one numeric series."""
    return run_sample(recipe, read_sample(y, recipe.model, x), engine)


def run_sample(recipe: Recipe, sample: Sample, engine: Engine, values: Any = None) -> TestResult:
    """Test a sample, and check that the answer does not rest on a few of its values.

    If the sample holds scores, `values` are what they were made from.
    """
    values = sample.values if values is None else values

    def test(sample: Sample, engine: Engine) -> TestResult:
        prepared = prepare_series(sample, recipe.model, recipe.statistic.min_size)
        prepared = replace(
            recipe.marked(prepared), design=recipe.narrow(prepared.design, sample.axis)
        )
        return run_prepared(recipe, prepared, nan_at_gaps(values, sample.observed), engine)

    def verdict(result: TestResult) -> Verdict:
        rows = sample.axis.rows[: result.split or 1]
        return verdict_of_test(result.pvalue, int(rows[-1]) + 1)

    result = test(sample, engine)
    brief = replace(engine, n_resamples=min(engine.n_resamples, _CHECK_RESAMPLES), progress=False)
    if recipe.least_squares and not recipe.statistic.ranks:
        check_influence(result._prepared, verdict(result), lambda rest: verdict(test(rest, brief)))
    return result


def run_prepared(
    recipe: Recipe, prepared: PreparedSeries, values: Any, engine: Engine
) -> TestResult:
    """Test a prepared series, which the statistic reads from `values` with NaN at gaps."""
    design, axis = prepared.design, prepared.sample.axis
    test = recipe.test(design, axis, values, engine.dtype)
    tasks: list[Any] = [partial(run_checked, test, design, values, axis, engine)]
    intervals = Intervals(recipe, prepared, engine)
    if (
        WANTS_SET.get()
        and recipe.least_squares
        and test.statistic.most_splits == 1
        and not MUTED.get()
    ):
        tasks.append(intervals.start)
    outcome: Outcome = side_by_side(*tasks)[0]
    observed, details = outcome.observed, recipe.details(prepared, outcome)
    if observed.arma is not None:
        phi, theta = observed.arma
        used = np.flatnonzero(phi.reshape(len(phi), -1).any(axis=1))
        details |= {"ar": phi[: used.max(initial=-1) + 1], "ma": theta}
    splits = recipe.placed(prepared, [k for k in np.atleast_1d(observed.split).tolist() if k])
    significant = tuple(sorted(splits)) if outcome.pvalues[0] <= ALPHA else ()
    result = TestResult(
        **place(axis, splits, next(iter(splits), None)),
        method=test.statistic.name,
        null=recipe.null,
        statistic=float(observed.values[0]),
        pvalue=float(outcome.pvalues[0]),
        scan=prepared.finite_by_split(observed.curve, test.statistic.name),
        null_distribution=outcome.replicates[:, 0],
        details=details,
        _prepared=prepared,
        _in_advance=recipe.in_advance,
        _noise=recipe.noise,
        _short_pvalue=partial(
            _under_short_memory, recipe, prepared, values, engine, outcome.pvalues[0]
        ),
        _critical=None if outcome.formula is None else outcome.formula.critical,
        _regimes=partial(recipe.regimes, prepared, sorted(splits)),
        _grid_splits=tuple(sorted(splits)),
        _intervals=recipe.bootstraps(prepared, engine, outcome) or intervals,
        _steady=partial(_steady_trend, recipe, prepared),
        _detection=(recipe.detection or Detection)(recipe, prepared, engine, significant),
    )
    if not CHECKS_LATER.get():
        check_assumptions(result, result._grid_splits)
    return recipe.finished(result)


def check_assumptions(result: TestResult, splits: tuple[int, ...]) -> None:
    """Give the warnings that the residuals about the grid `splits` call for."""
    recipe, prepared = result._intervals.recipe, result._prepared
    if MUTED.get() or not recipe.preset.checks:
        return
    given = prepared.design, prepared.sample.axis, prepared.values, result._intervals.engine.dtype
    statistic = recipe.statistic if prepared.y.ndim > 1 else recipe.statistic_for(*given)
    joined = recipe.as_fitted(prepared, splits) if prepared.design.continuous else prepared
    found = Finding(result, statistic, joined, splits)
    for check in recipe.preset.checks:
        for message in check(found):
            warn(message)


def _steady_trend(recipe: Recipe, prepared: PreparedSeries) -> SteadyTrend | None:
    return steady_trend(recipe.as_fitted(prepared, ()))


def _under_short_memory(
    recipe: Recipe, prepared: PreparedSeries, values: Any, engine: Engine, pvalue: float
) -> float | None:
    """The p-value with ``errors="ar"``, unless that plainly gives the same verdict."""
    if recipe.noise != WEIGHED or pvalue <= ALPHA / _PLAINLY:
        return None
    design, axis = replace(prepared.design, elapsed=None), prepared.sample.axis
    test = recipe.with_short_memory().test(design, axis, values, engine.dtype)

    def run(n_resamples: int) -> float:
        own = replace(engine, n_resamples=n_resamples, progress=False)
        with hosts.alone():
            return float(run_checked(test, design, values, axis, own).pvalues[0])

    if engine.n_resamples > _CHECK_RESAMPLES and min(run(_CHECK_RESAMPLES), pvalue) > 2 * ALPHA:
        return None
    return run(engine.n_resamples)
