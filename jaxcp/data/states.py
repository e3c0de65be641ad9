"""A series of categories as codes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.aggregates.drought import Rainfall, read_rainfall, spi_on_grid, state_codes
from jaxcp.data.checks import UnfitError
from jaxcp.data.model import Model
from jaxcp.data.numbers import as_floats, as_pandas
from jaxcp.data.regimes import RegimeFit
from jaxcp.data.sample import Sample, read_sample
from jaxcp.kernels.statistics.transition import to_cells

_MOST_STATES = 30  # a limit on work, which grows as its square


def read_states(y: Any, model: Model, x: Any = None, scale: Any = None) -> Sample:
    """The series as codes 0..s-1, with NaN at gaps.

    With `scale`, y is monthly rainfall and the states are the drought states of its SPI.
    """
    check_chain_model(model)
    if scale is not None:
        return rainfall_states(read_rainfall(y, x, scale))
    y = as_pandas(y)
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        y = y.iloc[:, 0]
    if isinstance(y, str) or np.ndim(y) != 1:
        raise ValueError(f"y must be a one-dimensional series of states, got shape {np.shape(y)}")
    # NumPy would turn a NaN among text into the state "nan".
    native = isinstance(y, pd.Series | pd.Categorical | list | tuple)
    series = pd.Series(y if native else np.asanyarray(y))
    if series.dtype.kind == "f":
        as_floats("y", series)
    categories = pd.Categorical(series)
    states = _state_labels(categories.categories)
    codes = np.where(categories.codes < 0, np.nan, categories.codes)
    name = "state" if series.name is None else series.name
    sample = read_sample(pd.Series(codes, index=series.index, name=name), model, x)
    return _varying(replace(sample, states=states))


def rainfall_states(rainfall: Rainfall) -> Sample:
    """The drought states of monthly rainfall, in the form of `read_states`."""
    codes = state_codes(spi_on_grid(rainfall))
    sample = replace(rainfall.sample, values=codes, observed=~np.isnan(codes), states=(1, 2, 3, 4))
    return _varying(sample)


def count_moves(codes: np.ndarray, size: int, splits: Sequence[int]) -> np.ndarray:
    """For each regime, the table of moves that arrive in it."""
    regimes = np.split(to_cells(codes, size).astype(int), splits)
    counts = [np.bincount(cells[cells >= 0], minlength=size * size) for cells in regimes]
    return np.reshape(counts, (-1, size, size))


def fit_chains(sample: Sample, splits: Any) -> RegimeFit:
    """Each regime's share of time in each state, and each code's mean given the one before."""
    codes, states, size, rows = sample.values, sample.states, len(sample.states), []
    counts = count_moves(codes, size, splits)
    expected = counts @ np.arange(size) / np.maximum(counts.sum(axis=2), 1)
    regime = np.searchsorted(splits, np.arange(len(codes)), side="right")
    previous = np.concatenate([[np.nan], codes[:-1]])
    fitted = expected[regime, np.nan_to_num(previous).astype(int)]
    fitted[np.isnan(previous)] = np.nan
    for number in range(len(counts)):
        seen = np.flatnonzero(sample.observed & (regime == number))
        start, end = sample.axis.labels_before(seen[[0, -1]] + 1)
        shares = np.bincount(codes[seen].astype(int), minlength=size) / len(seen)
        named = {f"share of {state}": share for state, share in zip(states, shares, strict=True)}
        rows.append({"start": start, "end": end, "n": len(seen), **named})
    return RegimeFit(pd.DataFrame(rows).rename_axis("regime"), fitted, codes - fitted, None)


def check_chain_model(model: Model) -> None:
    """A chain of states has no regression, so only `min_size` of a model applies."""
    default = Model()
    for name in ("trend", "period", "covariates", "changes", "known_changes", "errors", "weights"):
        value = getattr(model, name)
        if name == "errors" and isinstance(value, str):
            continue  # whichever is named, the dependence is the chain's own
        if isinstance(value, pd.DataFrame | pd.Series) or value != getattr(default, name):
            raise ValueError(f"a model for transitions between states cannot have {name}")


def _state_labels(categories: pd.Index) -> tuple[Any, ...]:
    if categories.inferred_type in ("floating", "mixed-integer-float"):
        values = as_floats("y", categories)
        if np.any(values != np.round(values)):
            raise ValueError(
                "y must hold states, but has fractional values; pass scale=12 for monthly "
                "rainfall, or class an SPI with drought_states"
            )
        categories = pd.Index(values.astype(int))
    if len(categories) > _MOST_STATES:
        raise ValueError(
            f"y has {len(categories)} distinct states, and at most {_MOST_STATES} are allowed; "
            "pass scale=12 for monthly rainfall, or group the states"
        )
    return tuple(categories.tolist())


def _varying(sample: Sample) -> Sample:
    if np.nanmin(sample.values) == np.nanmax(sample.values):
        raise UnfitError("constant", "y is constant: it never leaves one state")
    return sample
