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
from jaxcp.bayes.exact.noise_draws import replicate_under_noise
from jaxcp.bayes.grid_posterior import GridPosterior, Parameters
from jaxcp.bayes.likelihood import Likelihood
from jaxcp.bayes.naming import DIMENSIONS, Naming, caller_splits
from jaxcp.bayes.request import Request
from jaxcp.resampling.seeds import as_key
from jaxcp.runtime import program

_MOST_POINTWISE_CELLS = 100_000_000
_DRAWS_AT_ONCE = 250
_SAMPLE = ("chain", "draw")


def inference_data(request: Request, found: GridPosterior, pointwise: bool) -> Any:
    """The draws of a built-in family."""
    check_room(request, pointwise)
    total, family, sample = request.chains * request.draws, request.family, request.prepared.sample
    draw_key, keys = _keys(request.key, count=total)
    draws = found.flat_draws() if found.draws else draw_exactly(request, found, draw_key, total)
    series = replace(request.packed(), rounding=np.float64(0))
    splits, by_row = caller_splits(request, np.arange(len(series.y) + 1)), {}
    naming = Naming(request.units, splits, family)
    kept, dtype = np.flatnonzero(family.modelled(series.rows)), int if family.discrete else float
    values = (sample.values if family.standardised else request.y)[sample.observed][kept]
    if pointwise:
        restart = request.variance or (request.max_changes > 1 and request.method != "gibbs")
        joins_two = family.least_squares and not request.variance
        data = Likelihood(series, family, request.order, restart, joins_two=joins_two)
        log_density, simulated = _replicate(data, keys, draws)
        scale = naming.units.scale / series.rows.root[kept, None]
        simulated = (simulated[:, kept] * scale + naming.units.centre).reshape(total, *values.shape)
        measured = 1 if series.censored is None else ~series.censored[kept]
        by_row["posterior_predictive"] = simulated.astype(dtype)
        by_row["log_likelihood"] = log_density[:, kept] - np.log(scale).sum(axis=1) * measured
    named, observed = _named(naming, draws), values.astype(dtype)
    return gather(request, found, named, DIMENSIONS, observed, by_row, kept)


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
    kept: Any = slice(None),
) -> Any:
    """An `InferenceData` for arviz 0.x, and a `DataTree` for 1.x.

    `named` holds the parameters and `by_row` the pointwise groups, with draws on the first axis.
    Those and `observed` are of the observations that are `kept`.
    """
    coordinates = _coordinates(request, kept)
    along = ("observation", "column" if request.components is None else "component")

    def labelled(data: xr.Dataset) -> xr.Dataset:
        used = {name: values for name, values in coordinates.items() if name in data.dims}
        return data.assign_coords(used).assign_attrs(inference_library="jaxcp")

    def dataset(variables: dict[str, Any], dimensions: dict[str, tuple[str, ...]]) -> xr.Dataset:
        arrays = {}
        for name, values in variables.items():
            values = np.asarray(values).reshape(request.chains, request.draws, *values.shape[1:])
            arrays[name] = ((*_SAMPLE, *dimensions.get(name, ()))[: values.ndim], values)
        samples = {"chain": np.arange(request.chains), "draw": np.arange(request.draws)}
        return labelled(xr.Dataset(arrays, samples))

    def fixed(name: str, values: np.ndarray) -> xr.Dataset:
        return labelled(xr.Dataset({name: (along[: values.ndim], values)}))

    named = named | {"split": _given_a_change(request, found, named["split"])}
    groups = {"posterior": dataset(named, {"split": ("change",)} | dimensions)}
    if found.sample_stats is not None:
        stats = {name: values.ravel() for name, values in found.sample_stats.items()}
        groups["sample_stats"] = dataset(stats, {})
    groups["observed_data"], sample = fixed("y", observed), request.prepared.sample
    if sample.exposure is not None:
        groups["constant_data"] = fixed("exposure", sample.exposure[sample.observed])
    if sample.censored is not None:
        groups["constant_data"] = fixed("censored", sample.censored[sample.observed])
    groups |= {name: dataset({"y": a}, {"y": along}) for name, a in by_row.items()}
    if not version("arviz").startswith("0."):
        groups["posterior"] = groups["posterior"].map(_plottable, keep_attrs=True)
        return xr.DataTree.from_dict(groups)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # of the coming 1.0
        import arviz
    return arviz.InferenceData(**groups)


def _plottable(draws: xr.DataArray) -> xr.DataArray:
    """arviz 1.x fails to bin whole numbers that never vary, but can draw them as floats."""
    constant = (draws.min(_SAMPLE) == draws.max(_SAMPLE)).any()
    return draws.astype(float) if constant else draws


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
def _keys(seed: Array, *, count: int) -> tuple[Array, Array]:
    """The data of a key for the parameters, and of one for each draw's predictions."""
    # The sampler splits the seed's key itself, so these streams branch off a key of their own.
    first, second = jax.random.split(jax.random.fold_in(as_key(seed), 2**31))
    return jax.random.key_data(first), jax.random.key_data(jax.random.split(second, count))


@program
def _named(naming: Naming, draws: tuple[Parameters, Array]) -> dict[str, Array]:
    return jax.vmap(naming.name)(*draws)


@program
def _replicate(data: Likelihood, keys: Array, draws: Any) -> tuple[Array, Array]:
    def one(given: tuple[Array, tuple[Parameters, Array]]) -> tuple[Array, Array]:
        key, draw = given
        if "noise" in draw[0]:
            return replicate_under_noise(data.data, as_key(key), *draw)
        return data.pointwise(*draw), data.simulate(as_key(key), *draw)

    return lax.map(one, (keys, draws), batch_size=_DRAWS_AT_ONCE)


def _coordinates(request: Request, kept: Any) -> dict[str, Any]:
    sample = request.prepared.sample
    labels = sample.axis.labels_before(np.flatnonzero(sample.observed)[kept] + 1)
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
