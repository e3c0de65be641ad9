"""Posterior draws as the container that the installed arviz reads."""

import warnings
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax import lax
from jaxtyping import Array

from jaxcp.bayes.exact.draws import draw_exactly
from jaxcp.bayes.grid_posterior import GridPosterior, Parameters
from jaxcp.bayes.likelihood import Likelihood
from jaxcp.bayes.naming import DIMENSIONS, Naming, make_naming
from jaxcp.bayes.request import Request
from jaxcp.resampling.seeds import as_key
from jaxcp.runtime.programs import program

_MOST_POINTWISE_CELLS = 100_000_000
_DRAWS_AT_ONCE = 250
_SAMPLE = ("chain", "draw")


def inference_data(request: Request, found: GridPosterior, pointwise: bool) -> Any:
    """The draws of a built-in family."""
    check_room(request, pointwise)
    total, sample, kept = (
        request.chains * request.draws,
        request.prepared.sample,
        _modelled(request),
    )
    draw_key, keys = _keys(request.key, count=total)
    draws = found.flat_draws() if found.draws else draw_exactly(request, found, draw_key, total)
    series = replace(request.packed(), rounding=np.float64(0))
    naming, by_row = make_naming(request, len(series.y)), {}
    dtype = float if request.standardised else int
    values = (sample.values if request.standardised else request.y)[sample.observed][kept]
    if pointwise:
        restart = request.variance or (request.max_changes > 1 and request.method != "gibbs")
        data = Likelihood(series, request.family, request.order, restart)
        log_density, simulated = _replicate(data, keys, draws)
        scale = naming.units.scale / series.rows.root[kept, None]
        simulated = (simulated[:, kept] * scale + naming.units.centre).reshape(total, *values.shape)
        by_row["posterior_predictive"] = simulated.astype(dtype)
        by_row["log_likelihood"] = log_density[:, kept] - np.log(scale).sum(axis=1)
    return gather(request, found, _named(naming, draws), DIMENSIONS, values.astype(dtype), by_row)


def check_room(request: Request, pointwise: bool) -> None:
    """Refuse more pointwise values than can be held."""
    total = request.chains * request.draws
    if pointwise and total * request.y.size > _MOST_POINTWISE_CELLS:
        raise ValueError(
            f"{total} draws of {request.y.size} values are too many to hold; "
            "use to_arviz(pointwise=False), or a smaller n_draws"
        )


def gather(
    request: Request,
    found: GridPosterior,
    named: dict[str, Any],
    dimensions: dict[str, tuple[str, ...]],
    observed: np.ndarray,
    by_row: dict[str, np.ndarray],
) -> Any:
    """An `InferenceData` for arviz 0.x, and a `DataTree` for 1.x.

    `named` holds the parameters and `by_row` the pointwise groups, with draws on the first axis.
    """
    coordinates = _coordinates(request)
    along = ("observation", "column" if request.components is None else "component")

    def dataset(variables: dict[str, Any], dimensions: dict[str, tuple[str, ...]]) -> xr.Dataset:
        arrays = {}
        for name, values in variables.items():
            values = np.asarray(values).reshape(request.chains, request.draws, *values.shape[1:])
            arrays[name] = ((*_SAMPLE, *dimensions.get(name, ()))[: values.ndim], values)
        samples = {"chain": np.arange(request.chains), "draw": np.arange(request.draws)}
        return _labelled(xr.Dataset(arrays, samples), coordinates)

    def fixed(name: str, values: np.ndarray) -> xr.Dataset:
        return _labelled(xr.Dataset({name: (along[: values.ndim], values)}), coordinates)

    named = named | {"split": _given_a_change(request, found, named["split"])}
    groups = {"posterior": dataset(named, {"split": ("change",)} | dimensions)}
    if found.sample_stats is not None:
        stats = {name: values.ravel() for name, values in found.sample_stats.items()}
        groups["sample_stats"] = dataset(stats, {})
    groups["observed_data"], sample = fixed("y", observed), request.prepared.sample
    if sample.exposure is not None:
        groups["constant_data"] = fixed("exposure", sample.exposure[sample.observed])
    return _container(
        groups | {name: dataset({"y": a}, {"y": along}) for name, a in by_row.items()}
    )


def _given_a_change(request: Request, found: GridPosterior, splits: np.ndarray) -> np.ndarray:
    """Where a draw has no such change, put where it would be if it had, so that summaries hold."""
    rng, columns = np.random.default_rng(request.key), splits.reshape(len(splits), -1).copy()
    anywhere = request.prepared.sample.axis.caller_splits(np.arange(1, len(request.y)))
    for column in columns.T:
        absent = column == 0
        if request.max_changes == 1 or absent.all():
            probs = found.location_probs / found.location_probs.sum()
            column[absent] = rng.choice(anywhere, absent.sum(), p=probs)
        else:
            column[absent] = rng.choice(column[~absent], absent.sum())
    return columns.reshape(splits.shape)


@program
def _keys(words: Array, *, count: int) -> tuple[Array, Array]:
    """The data of a key for the parameters, and of one for each draw's predictions."""
    # The sampler splits the seed's key itself, so these streams branch off a key of their own.
    first, second = jax.random.split(jax.random.fold_in(as_key(words), 2**31))
    return jax.random.key_data(first), jax.random.key_data(jax.random.split(second, count))


@program
def _named(naming: Naming, draws: tuple[Parameters, Array]) -> dict[str, Array]:
    return jax.vmap(naming.name)(*draws)


@program
def _replicate(
    data: Likelihood, keys: Array, draws: tuple[Parameters, Array]
) -> tuple[Array, Array]:
    def one(given: tuple[Array, tuple[Parameters, Array]]) -> tuple[Array, Array]:
        key, draw = given
        return data.pointwise(*draw), data.simulate(as_key(key), *draw)

    return lax.map(one, (keys, draws), batch_size=_DRAWS_AT_ONCE)


def _modelled(request: Request) -> np.ndarray:
    """The packed rows that have a likelihood: a chain is conditional on its first states."""
    times = np.flatnonzero(request.prepared.sample.observed)
    if request.family == "markov":
        return np.flatnonzero(np.diff(times) == 1) + 1
    return np.arange(len(times))


def _coordinates(request: Request) -> dict[str, Any]:
    sample = request.prepared.sample
    labels = sample.axis.labels_before(np.flatnonzero(sample.observed)[_modelled(request)] + 1)
    names = pd.Series([column.name for column in request.prepared.columns])
    repeat = names.groupby(names).cumcount()
    states = _storable(pd.Index(request.states))
    return {
        "observation": _storable(labels),
        "change": np.arange(1, request.max_changes + 1),
        "regime": np.arange(request.max_changes + 1),
        "term": _storable(pd.Index(names.where(repeat == 0, names + " " + repeat.astype(str)))),
        "component": list(sample.names),
        "other_component": list(sample.names),
        "lag": np.arange(1, request.order + 1),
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
