"""Monthly rainfall as a standardized precipitation index, and that index as drought states."""

import calendar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.data.model import Model
from jaxcp.data.numbers import as_floats, as_pandas
from jaxcp.data.sample import Sample, read_sample
from jaxcp.kernels.spi import DROUGHT_THRESHOLDS, running_total, standardize
from jaxcp.runtime.padding import pad_rows
from jaxcp.runtime.programs import program

_LEAST_YEARS = 5


@dataclass(frozen=True)
class Rainfall:
    """Monthly rainfall padded with NaN to whole years, counted from its first month."""

    sample: Sample
    by_year: np.ndarray
    scale: int


def spi(
    precipitation: Any, scale: int = 12, *, x: Any = None, calibration: Any = None
) -> pd.Series:
    """The standardized precipitation index of monthly rainfall.

    Each total over `scale` months becomes a normal score, clipped at ±3.09, under a gamma
    distribution with a point mass at zero that is fitted to its calendar month by Thom's
    estimator.

    Parameters
    ----------
    precipitation : array or Series
        Monthly totals, with NaN for gaps.
    scale : int
        The number of months in each total.
    x : array, optional
        The date of each total. By default the pandas index, else consecutive months.
    calibration : (first, last), optional
        The labels (for dates, years will do) of the period that the distributions are fitted
        to, both ends included. By default the whole record.

    Returns
    -------
    Series
        NaN for the first ``scale - 1`` months, and for each total that includes a gap.

    References
    ----------
    Duggins (2010), Parametric resampling methods for retrospective changepoint analysis, ch. 5.

    Examples
    --------
    >>> import jaxcp, numpy as np
    >>> rain = np.random.default_rng(0).gamma(2.0, 30.0, 360)
    >>> int(jaxcp.spi(rain, scale=6).isna().sum())
    5
    """
    rainfall = read_rainfall(precipitation, x, scale)
    index = spi_on_grid(rainfall, calibration)
    return rainfall.sample.labelled(index).rename(f"spi{scale}")


def drought_states(index: Any) -> pd.Series:
    """Class an SPI as 1 (at least 0), 2 (from -1), 3 (from -1.5) or 4 (below); gaps stay gaps.

    Parameters
    ----------
    index : array or Series
        A standardized precipitation index, such as the result of `spi`.

    Examples
    --------
    >>> import jaxcp
    >>> jaxcp.drought_states([0.0, -0.2, -1.0, -1.5, -2.0]).tolist()
    [1.0, 2.0, 2.0, 3.0, 4.0]
    """
    index = as_pandas(index)
    values = as_floats("index", index, allow_infinite=True)
    if values.ndim != 1:
        raise ValueError(f"index must be one-dimensional, got shape {values.shape}")
    labels = index.index if isinstance(index, pd.Series) else None
    return pd.Series(state_codes(values) + 1, index=labels, name="drought state")


def state_codes(index: np.ndarray) -> np.ndarray:
    """Drought states counted from 0, with NaN at gaps."""
    return np.where(np.isnan(index), np.nan, sum(index < limit for limit in DROUGHT_THRESHOLDS))


def read_rainfall(precipitation: Any, x: Any, scale: Any) -> Rainfall:
    """Check that the input is monthly rainfall."""
    scale = checks.whole_number("scale", scale, 1)
    sample = read_sample(precipitation, Model(), x)
    axis, values = sample.axis, sample.values
    if np.nanmin(values) < 0:
        raise ValueError(
            f"precipitation has a negative value, {np.nanmin(values):g}; mark a gap with NaN"
        )
    regular = axis.step is not None and np.all(np.diff(axis.step) == 1)
    if not regular or (
        axis.dates is not None and not np.allclose(np.diff(axis.position), 1 / 12, rtol=0.15)
    ):
        raise ValueError("precipitation must have one row per month; sum it by month first")
    padded = np.pad(values, (0, -len(values) % 12), constant_values=np.nan)
    by_year = padded.reshape(-1, 12) / (np.nanmax(values) or 1.0)
    return Rainfall(replace(sample, names=("drought state",)), by_year, scale)


def spi_on_grid(rainfall: Rainfall, calibration: Any = None) -> np.ndarray:
    """The SPI at each row of the rainfall's grid."""
    n = len(rainfall.sample.axis)
    totals = _totals(pad_rows(rainfall.by_year, fill=np.nan).ravel(), scale=rainfall.scale)
    inside = pad_rows(_calibration_rows(rainfall, calibration), len(totals))
    used = ~np.isnan(totals) & inside
    totals, used = totals.reshape(-1, 12), used.reshape(-1, 12)
    _check_months(rainfall, totals, used)
    return _standardize(totals, used).ravel()[:n]


_totals, _standardize = program(running_total), program(standardize)


def _calibration_rows(rainfall: Rainfall, calibration: Any) -> np.ndarray:
    inside = np.full(rainfall.by_year.size, calibration is None)
    if calibration is not None:
        if not isinstance(calibration, tuple | list) or len(calibration) != 2:
            raise ValueError(f"calibration must be a pair (first, last), got {calibration!r}")
        inside[rainfall.sample.axis.rows_between("calibration", *calibration)] = True
    return inside


def _check_months(rainfall: Rainfall, totals: np.ndarray, used: np.ndarray) -> None:
    dates = rainfall.sample.axis.dates
    for month in range(12):
        name = f"month {month + 1} of the cycle"
        if dates is not None:
            name = calendar.month_name[(dates[0].month - 1 + month) % 12 + 1]
        sample = totals[used[:, month], month]
        if len(sample) < _LEAST_YEARS:
            raise ValueError(
                f"precipitation is too short: the calibration period has {len(sample)} complete "
                f"{rainfall.scale}-month totals for {name}, and a fit needs {_LEAST_YEARS}"
            )
        if len(np.unique(sample[sample > 0].round(12))) < 2:
            raise ValueError(
                f"the {rainfall.scale}-month totals for {name} are all zero or constant in the "
                "calibration period, so no gamma distribution fits them; use a longer scale"
            )
