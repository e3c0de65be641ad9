"""Test many series in one call."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.analysis.many.shared import SharedDesign, block_size
from jaxcp.bayes.exact.evidence import check_exact
from jaxcp.bayes.prior import Prior, as_prior
from jaxcp.data import checks
from jaxcp.data.axis import make_axis
from jaxcp.data.model import Model, as_model
from jaxcp.data.numbers import as_floats
from jaxcp.data.prepared import (
    basis_of,
    centre_and_scale,
    least_observations,
    make_design,
    usual_min_size,
)
from jaxcp.data.sample import read_covariates
from jaxcp.data.terms import make_regressors
from jaxcp.detectors.recipe import DEFAULT_NULLS, Recipe
from jaxcp.detectors.registry import read_call
from jaxcp.glossary import documented
from jaxcp.resampling.engine import make_engine
from jaxcp.resampling.streams import streams_from
from jaxcp.runtime import devices
from jaxcp.runtime.hosts import in_step
from jaxcp.runtime.padding import padded_length
from jaxcp.warnings import warn


@documented
@in_step()
def screen(
    panel: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    dim: str | None = None,
    test: Any = "fmax",
    n_resamples: int = 999,
    seed: Any = 0,
    posterior: bool = True,
    prior: Prior | None = None,
    progress: bool | None = None,
    dtype: str = "float64",
) -> pd.DataFrame:
    """Test each of many series for a change, and control the false discovery rate.

    The series share x and the model, and each has its own gaps. A series' result does not depend
    on the others, except for its q-value. No p-value is below 1 / (1 + n_resamples), so a few
    changes among thousands of series need more replicates than the default.

    Parameters
    ----------
    panel : 2-D array, DataFrame or xarray.DataArray
        A column per series. A DataArray may have any number of dimensions besides `dim`.
    dim : str, optional
        The time dimension of a DataArray; by default "time", else the first.
    test : str or function
        The test to run: "fmax", "welch", "sic", "mcusum", "robbins", or a `functools.partial` of
        a test with its keywords.
    posterior : bool
        Whether to compute `prob_change`, under `prior`.

    Returns
    -------
    DataFrame
        A row per series, indexed by its column or its coordinates: `statistic`, `pvalue`, `qvalue`
        (Benjamini-Hochberg), `split`, `location`, `prob_change` and `status`. A series that
        cannot be tested has its reason in `status`, in place of "ok", and no other values.

    Examples
    --------
    >>> import jaxcp, numpy as np
    >>> panel = np.random.default_rng(0).normal(size=(60, 3))
    >>> panel[30:, 0] += 4
    >>> panel[:, 2] = 1
    >>> table = jaxcp.screen(panel, n_resamples=199)
    >>> int(table.split[0]), table.status.tolist()
    (30, ['ok', 'ok', 'constant'])
    """
    call = read_call("test", test)
    if call.name in ("multivariate", "transition"):
        raise ValueError(
            f"screen cannot run the {call.name} test, only those of one numeric series"
        )
    engine, belief = make_engine(n_resamples, seed, None, progress, dtype), as_prior(prior)
    if not checks.flag("posterior", posterior) and prior is not None:
        raise ValueError("prior has no effect with posterior=False")
    data = _read_panel(panel, dim)
    recipe, model = call.configure(call.model(as_model(model)))
    shared, y = _line_up(data, model, x, recipe)
    if posterior:
        try:
            check_exact(model)
        except ValueError as error:
            raise ValueError(f"{error}; pass posterior=False to screen without it") from error
    status, scale = _standardise(y, shared, recipe, posterior)
    usable = np.flatnonzero(status == "ok")

    def work(block: range) -> np.ndarray:
        series = y[usable[block.start : block.stop]]
        streams = streams_from(np.repeat(engine.words[:, None], len(series), axis=1))
        none = np.zeros((*series.shape, 0))
        found = [shared.test(recipe, engine, series, none, streams)]
        if posterior:
            found.append(shared.weigh(belief, series, none))
        return np.concatenate(found, axis=1)

    found = np.full((len(y), 6 if posterior else 3), np.nan)
    if len(usable):
        blocks = devices.split_evenly(
            len(usable), block_size(padded_length(y.shape[1]), engine.n_resamples)
        )
        found[usable] = devices.run_blocks(work, blocks, engine.progress, "series")
    if recipe.null not in DEFAULT_NULLS:
        warn(f"null={recipe.null!r} rests on assumptions that screen does not check in each series")
    found[:, 0] *= recipe.unit(scale)
    return _tabulate(found, status, shared, data)


@dataclass(frozen=True)
class _Columns:
    """`values` has a column per row of `series`, which holds any further coordinates."""

    values: np.ndarray
    index: pd.Index | None
    series: pd.DataFrame


def _read_panel(panel: Any, dim: str | None) -> _Columns:
    if hasattr(panel, "dims") and hasattr(panel, "coords"):
        return _read_data_array(panel, dim)
    if dim is not None:
        raise ValueError("dim applies only to an xarray DataArray")
    values = as_floats("panel", panel, allow_infinite=True)
    if values.ndim != 2 or values.size == 0:
        raise ValueError(
            f"panel must be two-dimensional, a column per series, and not empty; got {values.shape}"
        )
    if isinstance(panel, pd.DataFrame):
        return _Columns(values, panel.index, pd.DataFrame(index=panel.columns))
    return _Columns(values, None, pd.DataFrame(index=pd.RangeIndex(values.shape[1], name="series")))


def _read_data_array(panel: Any, dim: str | None) -> _Columns:
    if not hasattr(panel, "ndim"):
        raise TypeError("panel is an xarray Dataset; pass one of its variables")
    if panel.ndim < 2 or panel.size == 0:
        raise ValueError(f"panel needs time and another dimension, and values; got {panel.sizes}")
    default = "time" if "time" in panel.dims else panel.dims[0]
    dim = checks.one_of("dim", default if dim is None else dim, panel.dims)
    ordered = panel.transpose(dim, ...)
    series = ordered.isel({dim: 0}, drop=True).rename("_").to_dataframe().drop(columns="_")
    values = as_floats("panel", ordered.values, allow_infinite=True).reshape(len(ordered), -1)
    return _Columns(
        values, ordered.get_index(dim), series.drop(columns=series.index.names, errors="ignore")
    )


def _line_up(
    data: _Columns, model: Model, x: Any, recipe: Recipe
) -> tuple[SharedDesign, np.ndarray]:
    """What the series share, and a row for each on the grid."""
    axis = make_axis(x, data.index, len(data.values))
    covariates = read_covariates(model, axis, data.index)
    y = np.ascontiguousarray(axis.spread(data.values).T)
    y[:, np.isnan(covariates).any(axis=1)] = np.nan
    covered = ~np.isnan(y).all(axis=0)
    if not covered.any():
        covered = ~np.isnan(covariates).any(axis=1)
    columns = make_regressors(model, axis, covariates, covered)
    return SharedDesign(model, axis, make_design(model, axis, columns, covered, recipe.min_size)), y


def _standardise(
    y: np.ndarray, shared: SharedDesign, recipe: Recipe, posterior: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Standardise each usable row of y in place; return every row's status and scale."""
    design, status, scale = shared.design, np.full(len(y), "ok", dtype=object), np.ones(len(y))
    needed = least_observations(shared.model, len(design.terms), len(design.changing))
    patterns: dict[bytes, list[int]] = {}
    for i, gaps in enumerate(np.isnan(y)):
        patterns.setdefault(np.packbits(gaps).tobytes(), []).append(i)
    for members in map(np.array, patterns.values()):
        seen = ~np.isnan(y[members[0]])
        if seen.sum() < needed:
            status[members] = "too short" if seen.any() else "empty"
            continue
        values = y[np.ix_(members, seen)].T
        infinite, constant = np.isinf(values).any(axis=0), (values == values[0]).all(axis=0)
        values[:, infinite | constant] = np.arange(len(values))[:, None]
        basis, redundant = basis_of(design.columns[seen])
        centre, spread = centre_and_scale(values, basis)
        scale[members] = np.where(spread > 0, spread, 1)
        y[np.ix_(members, seen)] = ((values - centre) / scale[members]).T
        faults = {
            "infinite values": infinite,
            "constant": constant,
            "collinear": redundant.any(),
            "perfect fit": spread == 0,
        }
        status[members] = np.select(list(faults.values()), list(faults), "ok")
    rules = [recipe.min_size, usual_min_size] if posterior else [recipe.min_size]
    for rows in np.array_split(np.arange(len(y)), -(-y.size // 2**22)):
        splittable = [
            shared.masks(~np.isnan(y[rows]), rule).admissible.any(axis=1) for rule in rules
        ]
        status[rows[(status[rows] == "ok") & ~np.all(splittable, axis=0)]] = "no admissible split"
    return status, scale


def _tabulate(
    found: np.ndarray, status: np.ndarray, shared: SharedDesign, data: _Columns
) -> pd.DataFrame:
    from scipy.stats import false_discovery_control

    axis, tested, located = shared.axis, status == "ok", found[:, 2] > 0
    splits, rows = found[located, 2].astype(int), np.flatnonzero(located)
    qvalues = np.full(len(found), np.nan)
    qvalues[tested] = false_discovery_control(found[tested, 1])
    table = pd.DataFrame({"statistic": found[:, 0], "pvalue": found[:, 1], "qvalue": qvalues})
    # Nullable types keep whole-number labels whole beside the series that have none.
    table["split"] = pd.Series(axis.caller_splits(splits), index=rows, dtype="Int64")
    labels = axis.labels_before(splits)
    table["location"] = pd.Series(labels, rows, "Int64" if labels.dtype.kind in "iu" else None)
    if found.shape[1] > 3:
        table["prob_change"] = found[:, 4]
    table["status"] = status.astype(str)
    table.index = data.series.index
    return table.assign(**{str(k): v.to_numpy() for k, v in data.series.items() if k not in table})
