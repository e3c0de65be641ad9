"""Power studies: many simulated series, each with its own bootstrap."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcp.analysis.many.families import weigh_in_family
from jaxcp.analysis.many.scenario import Scenario
from jaxcp.analysis.many.simulate import simulator
from jaxcp.bayes.prior import as_prior
from jaxcp.bayes.request import posterior_min_size
from jaxcp.core.many import block_size, run_each, weigh_each
from jaxcp.core.registry import Call, read_calls
from jaxcp.data import checks
from jaxcp.data.axis import make_axis
from jaxcp.data.model import Model, as_model
from jaxcp.data.prepared import MinSize, check_season, make_design
from jaxcp.data.sample import Sample, per_exposure, read_covariates, read_weights
from jaxcp.glossary import documented
from jaxcp.kernels.numerics import Design
from jaxcp.resampling.engine import Engine, make_engine
from jaxcp.resampling.pvalues import Formula
from jaxcp.resampling.streams import streams_from
from jaxcp.runtime import attended, devices, hosts, in_step, notices, padded_length
from jaxcp.warnings import warn


@documented
@attended
@in_step()
def power(
    tests: Any,
    scenario: Any,
    *,
    n_runs: int = 1000,
    n_resamples: int = 999,
    alpha: float = 0.05,
    seed: Any = 0,
    threshold: float = 0.9,
    tolerance: float = 0.05,
    per_run: bool = False,
    progress: bool | None = None,
    dtype: str = "float64",
) -> pd.DataFrame:
    """How often each test, or the posterior, finds a change in simulated series, and where.

    All of `tests` see the same series, and all scenarios the same random numbers.

    Parameters
    ----------
    tests : test, list or dict by label
        What to study. Each is a name such as "fmax" or "posterior", one of jaxcp's functions, or a
        `functools.partial` of one with keywords such as `null`, `model` or `family`. Any other
        function is a rival, in any Python: it gets one series as a NumPy array, with NaN at gaps,
        and returns a p-value, or something with a `pvalue` and perhaps a `statistic` and a `split`.
        A rule with no p-value can return 0 when it finds a change, and else 1.
    scenario : Scenario, list or dict by label
        The series to simulate. `Scenario.grid` makes a list.
    n_runs : int
        How many series to simulate for each scenario.
    alpha : float
        A test rejects when p <= alpha.
    threshold : float
        The posterior finds a change when `prob_change` exceeds this.
    tolerance : int or float
        How far from a true change a split counts as located: rows, or below 1 a share of n.
    per_run : bool
        Return a row for each run, with its `pvalue` and `statistic`, or its `prob_change` and
        `log_bayes_factor`; and its `split`.

    Returns
    -------
    DataFrame
        A row for each scenario and test: `n` and the fields that vary, `test`, `rejection_rate`
        and its standard error `se`, `located` (the share of runs that reject and locate a
        change), `location_error` (the median distance in rows among those that reject), and
        `n_runs`. The location columns are NaN where there is nothing to locate. A `slope` that
        varies is per n rows, and `slope_per_row` has it as `effects` would.

    Examples
    --------
    >>> import jaxcp
    >>> study = jaxcp.Scenario(n=40).grid(mean=[0, 4])
    >>> table = jaxcp.power("fmax", study, n_runs=100, n_resamples=99)
    >>> (table.rejection_rate > 0.5).tolist()
    [False, True]
    """
    calls = read_calls(tests, also=("trend", "posterior", "rival"))
    scenarios, labels = _read_scenarios(scenario)
    engine = make_engine(n_resamples, seed, None, progress, dtype)
    n_runs = checks.whole_number("n_runs", n_runs, 1)
    alpha = checks.probability("alpha", alpha)
    threshold = checks.probability("threshold", threshold)
    if checks.real_number("tolerance", tolerance) < 0:
        raise ValueError(f"tolerance must not be negative, got {tolerance}")
    checks.flag("per_run", per_run)

    _check_used(scenarios)
    tables = []
    for one, label in zip(scenarios, labels, strict=True):
        found = _simulate(calls, one, n_runs, seed, engine, alpha)
        for name, call in calls.items():
            bayesian, (evidence, value, split, failures) = call.name == "posterior", found[name].T
            if failures.any():
                warn(
                    f"in {name!r}, the fit failed for {np.isnan(evidence).sum()} series, which "
                    f"count as not rejected, and in {np.sum(failures * ~np.isnan(evidence)):.0f} "
                    "replicates, which count as more extreme than their series"
                )
            runs = {
                "run": np.arange(n_runs),
                "pvalue": np.nan if bayesian else value,
                "prob_change": value if bayesian else np.nan,
                "rejected": value > threshold if bayesian else value <= alpha * (1 + 1e-6),
                "split": split if np.isnan(split).any() else split.astype(int),
                "statistic": np.nan if bayesian else evidence,
                "log_bayes_factor": evidence if bayesian else np.nan,
            }
            table = pd.DataFrame(runs if per_run else [_summarise(runs, one, tolerance)])
            if "slope" in label:  # which is over all n rows, unlike that of `effects`
                table["slope_per_row"] = [_cell(np.divide(one.slope, one.n))] * len(table)
            heading = pd.DataFrame([{**label, "test": name}] * len(table))
            tables.append(pd.concat([heading, table], axis=1))
    return pd.concat(tables, ignore_index=True)


def _read_scenarios(scenario: Any) -> tuple[list[Scenario], list[dict[str, Any]]]:
    """The scenarios, and for each the columns that tell it from the others."""
    named = isinstance(scenario, Mapping)
    listed = scenario.values() if named else scenario
    scenarios = list(listed) if named or isinstance(listed, list | tuple) else [listed]
    if not scenarios or not all(isinstance(one, Scenario) for one in scenarios):
        raise TypeError("scenario must be a jaxcp.Scenario, or a list or dict of them")
    if named:
        return scenarios, [{"scenario": name, "n": one.n} for name, one in scenario.items()]
    settings = [
        {f.name: _cell(getattr(one, f.name)) for f in fields(one) if f.name != "parameters"}
        | {name: _cell(value) for name, value in one.parameters.items()}
        for one in scenarios
    ]
    names = dict.fromkeys(name for setting in settings for name in setting)
    varying = [k for k in names if k == "n" or len({repr(s.get(k)) for s in settings}) > 1]
    return scenarios, [{name: setting.get(name) for name in varying} for setting in settings]


def _check_used(scenarios: list[Scenario]) -> None:
    """Warn of a field that has no effect in any of the scenarios."""
    needs: dict[str, tuple[str, Callable[[Scenario], bool]]] = {
        "df": ("errors='t'", lambda one: one.errors == "t"),
        "correlation": ("n_responses above 1", lambda one: one.n_responses > 1),
        "covariate_mean": ("n_covariates", lambda one: one.n_covariates > 0),
    }
    for name, (what, is_used) in needs.items():
        if any(name in one._given() for one in scenarios) and not any(map(is_used, scenarios)):
            warn(f"the scenario's {name} has no effect without {what}")


def _cell(value: Any) -> Any:
    if isinstance(value, Model) or callable(value):
        return getattr(value, "__name__", repr(value))
    if isinstance(value, np.ndarray | jax.Array):
        value = value.tolist()
    return tuple(map(_cell, value)) if isinstance(value, list | tuple) else value


def _simulate(
    calls: dict[str, Call], scenario: Scenario, n_runs: int, seed: Any, engine: Engine, alpha: float
) -> dict[str, np.ndarray]:
    """What each call finds in each run: its statistic, p-value, split and failed fits."""
    draw, cells = simulator(scenario, seed), padded_length(scenario.n) * scenario.n_responses
    n_covariates = draw(range(1))[1].shape[2]
    ours = {name: call for name, call in calls.items() if call.name != "rival"}
    rules = [_rule(call, scenario, n_covariates, engine, alpha) for call in ours.values()]

    def work(block: range) -> np.ndarray:
        given = *draw(block), streams_from(engine.seed).fork(np.array(block)).seeds
        return np.stack([rule(*given) for rule in rules], axis=1)

    found = {}
    for name in [name for name in calls if name not in ours]:
        # Other code may not be safe in threads, so a rival runs here, on one series after another.
        series = (y for i in range(0, n_runs, 128) for y in draw(range(n_runs)[i : i + 128])[0])
        with notices.progress_bar(engine.progress, n_runs, f"runs of {name}") as bar, hosts.alone():
            found[name] = np.empty((n_runs, 4))
            for run, y in enumerate(series):
                found[name][run] = _answer(name, calls[name].options["function"](y))
                bar.update(1)
    if rules:
        blocks = devices.split_evenly(n_runs, block_size(cells, engine.n_resamples))
        rows = devices.run_blocks(work, blocks, engine.progress, "runs")
        found |= dict(zip(ours, rows.swapaxes(0, 1), strict=True))
    return found


def _answer(name: str, result: Any) -> np.ndarray:
    """A rival's statistic, p-value and split, with NaN for what it does not give."""
    pvalue = checks.scalar(getattr(result, "pvalue", result))
    if isinstance(pvalue, bool) or not isinstance(pvalue, Real) or not 0 <= float(pvalue) <= 1:
        raise ValueError(f"the rival {name!r} must return a p-value from 0 to 1, got {result!r}")
    statistic, split = (getattr(result, name, None) for name in ("statistic", "split"))
    return np.array([statistic, pvalue, split, 0], float)


def _rule(
    call: Call, scenario: Scenario, n_covariates: int, engine: Engine, alpha: float
) -> Callable[..., np.ndarray]:
    """`run_each` or `weigh_each`, waiting for the series, their covariates and their seeds."""
    model, n = call.model(as_model(scenario.model)), scenario.n
    if model.censored is not None:
        raise ValueError(
            "a scenario has no detection limits, so its model cannot be censored; give power a "
            "function of y that censors it and returns the p-value"
        )
    axis, fixed = make_axis(None, None, n), model.covariates
    given = read_covariates(model, axis, None)
    if np.isnan(given).any():
        raise ValueError("the covariates of a scenario's model must have no gaps")
    if n_covariates:  # only their names matter here, as each run has its own values
        names = [] if fixed is None else list(fixed.columns)
        names += [f"x{j}" for j in range(len(names), len(names) + n_covariates)]
        model = replace(model, covariates=pd.DataFrame(np.zeros((n, len(names))), columns=names))
    if scenario.changes is not None and call.model(Model()).changes is None:
        model = replace(model, changes=scenario.changes)
    recipe = None
    if call.name != "posterior":
        recipe = call.configure(model)
        model = recipe.model
    check_season(model, axis)
    weights = read_weights(model, axis, None, np.ones(n, bool))

    blank = Sample(axis, np.zeros(n), np.ones(n, bool), given, ("y",), weights)
    if (exposure := call.options.get("exposure")) is not None:
        blank = per_exposure(blank, exposure, None)
    efforts = 1.0 if blank.exposure is None else blank.exposure

    def samples(y: np.ndarray, observed: np.ndarray, drawn: np.ndarray) -> list[Sample]:
        return [
            replace(blank, values=values, observed=seen, covariates=np.hstack([given, own]))
            for values, seen, own in zip(y, observed, drawn, strict=True)
        ]

    def designs(each: list[Sample], rule: MinSize) -> list[Design]:
        keys = [one.observed.tobytes() + one.covariates.tobytes() for one in each]
        made = {
            key: make_design(one, model, rule)[1]
            for key, one in dict(zip(keys, each, strict=True)).items()
        }
        return [made[key] for key in keys]

    def test(y: np.ndarray, drawn: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        assert recipe is not None
        own, observed = recipe.for_many(y := y / efforts)
        for sample in (series := samples(y, observed, drawn)):
            own.check_values(sample)
        each = designs(series, own.statistic.min_size)
        narrowed = {design: own.narrow(design, axis) for design in set(each)}
        tests = [(own.test(a, axis, y[i], engine.dtype), narrowed[a]) for i, a in enumerate(each)]
        if alpha * (engine.n_resamples + 1) < 1 and not isinstance(own.preset.null, Formula):
            warn(f"no p-value from n_resamples={engine.n_resamples} can reach alpha={alpha}")
        found = run_each(tests, engine, y, seeds)[:, [0, 1, 3, 2]]
        found[np.isnan(found[:, 0]), 1:] = 1, 0, 1
        constant = (np.nanmax(y, axis=1) == np.nanmin(y, axis=1)).reshape(len(y), -1).all(axis=1)
        found[constant] = 0, 1, 0, 0  # which has no change to find
        found[:, 2] *= 1 if own.statistic.locates else np.nan
        return found

    def weigh(y: np.ndarray, drawn: np.ndarray, _: np.ndarray) -> np.ndarray:
        observed = ~np.isnan(y.reshape(len(y), n, -1)[..., 0])
        each = samples(y / efforts, observed, drawn)
        if call.options.keys() <= {"model", "prior"}:
            found = weigh_each(designs(each, posterior_min_size(model)), axis, model, prior, y)
        else:
            plain = "model" not in call.options and repr(model) == repr(Model())
            family = call.options.get("family", "normal"), call.options.get("shared")
            found = weigh_in_family(each, None if plain else model, *family, prior, engine.seed)
        return np.c_[found, np.zeros(len(y))]

    if recipe is not None:
        return test
    for option in call.options:
        checks.one_of(
            "in a power study, the posterior's keyword",
            option,
            ("model", "prior", "family", "shared", "exposure"),
        )
    if scenario.transitions is not None:
        raise ValueError("a power study has no posterior for transitions, only the normal family")
    prior = as_prior(call.options.get("prior"))
    return weigh


def _summarise(runs: dict[str, Any], scenario: Scenario, tolerance: float) -> dict[str, Any]:
    rejected, count = runs["rejected"], len(runs["run"])
    distance = np.abs(runs["split"][:, None] - scenario._splits()).min(axis=1)
    near = distance <= (tolerance * scenario.n if tolerance < 1 else tolerance)
    rate, changed = rejected.mean(), scenario._has_known_change() and not np.isnan(distance).all()
    return {
        "rejection_rate": rate,
        "se": np.sqrt(rate * (1 - rate) / count),
        "located": np.mean(rejected & near) if changed else np.nan,
        "location_error": pd.Series(distance[rejected]).median() if changed and rate else np.nan,
        "n_runs": count,
    }
