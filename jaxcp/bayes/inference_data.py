"""Posterior draws as the container that the installed arviz reads."""

import warnings
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import lax
from jaxtyping import Array

from jaxcp.bayes.exact_draws import draw_exactly
from jaxcp.bayes.observations import Observations, Parameters
from jaxcp.bayes.rows import make_rows
from jaxcp.bayes.solution import Run, Solution
from jaxcp.bayes.task import COUNTS, Task
from jaxcp.bayes.units import DIMENSIONS, Units, make_units

_MOST_POINTWISE_CELLS = 100_000_000
_DRAWS_AT_ONCE = 250
_SAMPLE = ("chain", "draw")


def inference_data(task: Task, run: Run, solution: Solution, pointwise: bool) -> Any:
    """An `InferenceData` for arviz 0.x, and a `DataTree` for 1.x."""
    total = run.chains * run.draws
    if pointwise and total * task.y.size > _MOST_POINTWISE_CELLS:
        raise ValueError(
            f"{total} draws of {task.y.size} values are too many to hold; "
            "use to_arviz(pointwise=False), or a smaller n_draws"
        )
    # The sampler splits `run.key` itself, so these streams branch off a key of their own.
    draw_key, predictive_key = jax.random.split(jax.random.fold_in(run.key, 2**31))
    if solution.draws is None:
        draws = draw_exactly(task, draw_key, total)
    else:
        draws = jax.tree.map(lambda a: a.reshape(total, *a.shape[2:]), solution.draws)
    units, coordinates = make_units(task), _coordinates(task)

    def dataset(variables: dict[str, Any], dimensions: dict[str, tuple[str, ...]]) -> xr.Dataset:
        arrays = {}
        for name, values in variables.items():
            values = np.asarray(values).reshape(run.chains, run.draws, *values.shape[1:])
            arrays[name] = ((*_SAMPLE, *dimensions.get(name, ()))[: values.ndim], values)
        samples = {"chain": np.arange(run.chains), "draw": np.arange(run.draws)}
        return _labelled(xr.Dataset(arrays, samples), coordinates)

    groups = {"posterior": dataset(_named(units, draws), DIMENSIONS)}
    if solution.sample_stats is not None:
        stats = {name: values.ravel() for name, values in solution.sample_stats.items()}
        groups["sample_stats"] = dataset(stats, {})

    sample, kept = task.problem.sample, _modelled(task)
    values = sample.values[sample.observed][kept]
    dtype = int if task.family in (*COUNTS, "markov") else float
    along = ("observation", "component")[: values.ndim]
    groups["observed_data"] = _labelled(
        xr.Dataset({"y": (along, values.astype(dtype))}), coordinates
    )
    if pointwise:
        rows = jax.jit(make_rows)(task.problem.design, task.weights)
        restart = task.variance or task.max_changes > 1
        data = Observations(
            rows, rows.pack(task.y), jnp.zeros(()), task.family, task.order, restart
        )
        keys = jax.random.split(predictive_key, total)
        log_density, simulated = jax.device_get(_replicate(data, keys, draws))
        simulated = (simulated[:, kept] * units.scale + units.centre).reshape(total, *values.shape)
        log_density = log_density[:, kept] - np.log(units.scale).sum()
        groups["posterior_predictive"] = dataset({"y": simulated.astype(dtype)}, {"y": along})
        groups["log_likelihood"] = dataset({"y": log_density}, {"y": along})
    return _container(groups)


@jax.jit
def _named(units: Units, draws: tuple[Parameters, Array]) -> dict[str, Array]:
    return jax.vmap(units.name)(*draws)


@jax.jit
def _replicate(
    data: Observations, keys: Array, draws: tuple[Parameters, Array]
) -> tuple[Array, Array]:
    def one(given: tuple[Array, tuple[Parameters, Array]]) -> tuple[Array, Array]:
        key, draw = given
        return data.pointwise(*draw), data.simulate(key, *draw)

    return lax.map(one, (keys, draws), batch_size=_DRAWS_AT_ONCE)


def _modelled(task: Task) -> np.ndarray:
    """The packed rows that have a likelihood: a chain is conditional on its first states."""
    times = np.flatnonzero(task.problem.sample.observed)
    if task.family == "markov":
        return np.flatnonzero(np.diff(times) == 1) + 1
    return np.arange(len(times))


def _coordinates(task: Task) -> dict[str, Any]:
    sample = task.problem.sample
    labels = sample.axis.labels_before(np.flatnonzero(sample.observed)[_modelled(task)] + 1)
    names = pd.Series([column.name for column in task.problem.columns])
    repeat = names.groupby(names).cumcount()
    states = _storable(pd.Index(task.states))
    return {
        "observation": _storable(labels),
        "change": np.arange(1, task.max_changes + 1),
        "regime": np.arange(task.max_changes + 1),
        "term": _storable(pd.Index(names.where(repeat == 0, names + " " + repeat.astype(str)))),
        "component": list(sample.names),
        "other_component": list(sample.names),
        "lag": np.arange(1, task.order + 1),
        "from_state": states,
        "to_state": states,
    }


def _storable(labels: pd.Index) -> np.ndarray:
    """Labels in a type that netCDF holds."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
        labels = labels.tz_convert(None)
    values = labels.to_numpy()
    return values if values.dtype.kind in "iufmM" else np.array([str(label) for label in labels])


def _labelled(data: xr.Dataset, coordinates: dict[str, Any]) -> xr.Dataset:
    used = {name: values for name, values in coordinates.items() if name in data.dims}
    return data.assign_coords(used).assign_attrs(inference_library="jaxcp")


def _container(groups: dict[str, Any]) -> Any:
    if not version("arviz").startswith("0."):
        return xr.DataTree.from_dict(groups)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # its notice of the coming 1.0
        import arviz
    return arviz.InferenceData(**groups)
