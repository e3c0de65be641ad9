"""Run a recipe on one series, and build its result."""

from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.checks import UnfitError
from jaxcp.data.model import Model
from jaxcp.data.prepared import PreparedSeries, prepare_series
from jaxcp.data.sample import Sample, read_sample
from jaxcp.detectors.intervals import Intervals
from jaxcp.detectors.recipe import Recipe
from jaxcp.resampling.engine import Engine
from jaxcp.resampling.pvalues import pvalue_among
from jaxcp.results.base import place
from jaxcp.results.influence import Verdict, check_influence, verdict_of_test
from jaxcp.results.test import TestResult
from jaxcp.runtime.devices import side_by_side
from jaxcp.runtime.padding import pad_design, pad_rows
from jaxcp.warnings import MUTED, warn

_CHECK_RESAMPLES = 999
# A caller that will need the confidence set says so, and its programs compile beside the test's.
WANTS_SET = ContextVar("wants_set", default=False)


def run_test(recipe: Recipe, model: Model, y: Any, x: Any, engine: Engine) -> TestResult:
    """Test one numeric series."""
    return run_sample(recipe, model, read_sample(y, model, x), engine)


def run_sample(recipe: Recipe, model: Model, sample: Sample, engine: Engine) -> TestResult:
    """Test a sample, and check that the answer does not rest on a few of its values."""

    def test(sample: Sample, engine: Engine) -> TestResult:
        prepared = prepare_series(sample, model, recipe.min_size)
        own, design = recipe.narrow(prepared.design, sample.axis, model)
        return run_prepared(own, replace(prepared, design=design), engine)

    def verdict(result: TestResult) -> Verdict:
        rows = sample.axis.rows[: result.split or 1]
        return verdict_of_test(result.pvalue, int(rows[-1]) + 1)

    result = test(sample, engine)
    brief = replace(engine, n_resamples=min(engine.n_resamples, _CHECK_RESAMPLES), progress=False)
    if not recipe.ranks:
        check_influence(result._prepared, verdict(result), lambda rest: verdict(test(rest, brief)))
    return result


def run_prepared(
    recipe: Recipe, prepared: PreparedSeries, engine: Engine, y: Any = None
) -> TestResult:
    """Test a prepared series; `y` replaces its values, for a recipe that needs others."""
    design, axis = prepared.design, prepared.sample.axis
    y = recipe.series(prepared.y, prepared.scale) if y is None else y
    n, y = len(y), pad_rows(y, fill=recipe.gap)
    tasks: list[Any] = [lambda: engine.run(recipe.experiment(pad_design(design), y), y.size)]
    intervals = Intervals(recipe, prepared, engine)
    if WANTS_SET.get() and recipe.most_splits == 1 and not MUTED.get():
        tasks.append(intervals.start)
    observed, replicates = side_by_side(*tasks)[0]
    observed = observed._replace(curve=observed.curve[: n - 1], scanned=observed.scanned[:n])
    if np.isnan(observed.curve).any() or np.isposinf(observed.curve).any():
        label = axis.labels_before([np.argmax(~(observed.curve < np.inf)) + 1])[0]
        raise ValueError(f"the scan is not finite at the split after {label}; raise min_size")
    if undefined := np.isnan(replicates).any(axis=1).sum():
        raise ValueError(
            f"the scan is NaN on {undefined} of {len(replicates)} replicates; it must be defined "
            "for every series, including one with repeated values"
        )
    splits = np.atleast_1d(observed.split)
    splits = splits[splits > 0]
    if len(splits) and not np.isfinite(observed.curve).any():
        raise UnfitError(
            "no admissible split",
            "no admissible split: the scan rules out each one, or it repeats a known change or "
            "another term",
        )

    formula = recipe.formula(design)
    if formula is None:
        pvalues = pvalue_among(observed.values, replicates, engine.dtype)
    else:
        pvalues = np.array([formula.pvalue(recipe.exact_statistic(prepared, observed))])
    unit, details = recipe.unit(prepared.scale), recipe.details(prepared, observed, pvalues)
    if observed.arma is not None:
        phi, theta = observed.arma
        used = np.flatnonzero(phi.reshape(len(phi), -1).any(axis=1))
        details |= {"ar": phi[: used.max(initial=-1) + 1], "ma": theta}
    result = TestResult(
        **place(axis, splits, splits[0] if len(splits) else None),
        method=recipe.name,
        null=recipe.null,
        statistic=float(observed.values[0] * unit),
        pvalue=float(pvalues[0]),
        scan=_finite_by_label(prepared, observed.curve * unit, recipe.name),
        null_distribution=replicates[:, 0] * unit,
        details=details,
        _prepared=prepared,
        _in_advance=recipe.in_advance(),
        _critical=None if formula is None else formula.critical,
        _regimes=partial(recipe.regimes, prepared, splits),
        _grid_splits=tuple(sorted(splits.astype(int).tolist())),
        _intervals=intervals,
    )
    if not MUTED.get():
        scanned = replace(prepared, y=recipe.scores(design, prepared.y))
        for message in recipe.doubts(scanned, result, splits):
            warn(message)
    return result


def _finite_by_label(prepared: PreparedSeries, values: np.ndarray, name: str) -> pd.Series:
    series = prepared.by_split(values, name)
    return series[np.isfinite(series.to_numpy())]
