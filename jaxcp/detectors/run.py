"""Run a recipe on one problem, and build its result."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.data.model import Model
from jaxcp.data.problem import Problem, make_problem
from jaxcp.data.sample import read_sample
from jaxcp.detectors.recipe import DEFAULT_NULLS, Recipe
from jaxcp.resampling import engine
from jaxcp.resampling.seeds import seed_words
from jaxcp.results.base import place
from jaxcp.results.test import TestResult
from jaxcp.warnings import warn

_LOCATION_RESAMPLES = 1999


@dataclass(frozen=True)
class Effort:
    """The arguments that every test takes to control its resampling, checked."""

    n_resamples: int
    words: np.ndarray
    batch: int | None
    progress: bool | None
    dtype: np.dtype


def make_effort(n_resamples: Any, seed: Any, batch: Any, progress: Any, dtype: Any) -> Effort:
    """Check the common arguments."""
    if checks.whole_number("n_resamples", n_resamples, 1) >= 2**30:
        raise ValueError(f"n_resamples must be below 2**30, got {n_resamples}")
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = dtype
    return Effort(
        int(n_resamples),
        seed_words(seed),
        None if batch is None else checks.whole_number("batch", batch, 1),
        None if progress is None else checks.flag("progress", progress),
        np.dtype(checks.one_of("dtype", name, ("float64", "float32"))),
    )


def run_test(recipe: Recipe, model: Model, y: Any, x: Any, effort: Effort) -> TestResult:
    """Test one numeric series."""
    problem = make_problem(read_sample(y, model, x), model, recipe.min_size)
    design = recipe.narrow(problem.design, problem.sample.axis)
    return run_problem(recipe, replace(problem, design=design), effort)


def run_problem(recipe: Recipe, problem: Problem, effort: Effort, y: Any = None) -> TestResult:
    """Test a problem; `y` replaces its standardised series, for a recipe that needs another."""
    design, axis = problem.design, problem.sample.axis
    y = recipe.series(problem) if y is None else y
    observed, replicates = _run(recipe.experiment(design, y), effort, y.size)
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
        raise ValueError(
            "no admissible split: the scan rules out each one, or it repeats a known change or "
            "another term"
        )
    # Without a single candidate the data show as little as they can.
    observed = observed._replace(values=np.where(observed.values > -np.inf, observed.values, 0.0))

    formula = recipe.formula(design)
    if formula is None:
        pvalues = engine.pvalues(observed.values, replicates, effort.dtype)
    else:
        tail = formula.tail(recipe.exact_statistic(problem, observed))
        pvalues = np.array([max(tail, np.finfo(float).tiny)])
    unit, details = recipe.unit(problem.scale), recipe.details(problem, observed, pvalues)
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
        scan=_finite_by_label(problem, observed.curve * unit, recipe.name),
        null_distribution=replicates[:, 0] * unit,
        details=details,
        _name=recipe.title,
        _problem=problem,
        _formula=formula,
        _fit_regimes=partial(recipe.regimes, problem, splits),
        _relocate=partial(_relocate, recipe, problem, splits, effort),
    )
    if recipe.null not in DEFAULT_NULLS:
        for caution in recipe.cautions(problem, result._regimes.residuals):
            warn(f"null={recipe.null!r} {caution}; the default null='bootstrap' is calibrated")
    return result


def _run(experiment: Any, effort: Effort, cells: int) -> tuple[Any, np.ndarray]:
    with jax.enable_x64(effort.dtype == np.float64):
        experiment = engine.ready(experiment, effort.dtype, cells)  # frees the wider original
        return engine.run(
            experiment,
            effort.words,
            effort.n_resamples,
            cells=cells,
            batch=effort.batch,
            progress=effort.progress,
        )


def _relocate(
    recipe: Recipe, problem: Problem, splits: np.ndarray, effort: Effort
) -> tuple[pd.Series, np.ndarray]:
    """The shortfall of each split, and its distribution at the true one."""
    experiment = recipe.relocation(problem.design, recipe.series(problem), splits)
    words = seed_words(effort.words, purpose=1)
    effort = replace(effort, n_resamples=_LOCATION_RESAMPLES, words=words)
    shortfalls, replicates = _run(experiment, effort, problem.y.size)
    return _finite_by_label(problem, shortfalls, "shortfall"), replicates[:, 0]


def _finite_by_label(problem: Problem, values: np.ndarray, name: str) -> pd.Series:
    series = problem.by_split(values, name)
    return series[np.isfinite(series.to_numpy())]
