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
from jaxcp.runtime import pad_rows, program
from jaxcp.warnings import warn

_LEAST_YEARS = 5  # a guard: fewer totals can hardly fit a gamma's two parameters


@dataclass(frozen=True)
class Rainfall:
    """Monthly rainfall padded with NaN to whole years, counted from its first month."""

    sample: Sample
    by_year: np.ndarray
    scale: int


def spi(
    precipitation: Any,
    scale: int = 12,
    *,
    x: Any = None,
    calibration: Any = None,
    zeros: str = "classic",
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
    zeros : {"classic", "centre"}
        What a total of zero scores, in a month where a share q of totals are zero: the normal
        quantile of q, or of q / 2. The first calls no rain "wet" wherever q is a half or more.

    Returns
    -------
    Series
        NaN for the first ``scale - 1`` months, and for each total that includes a gap. With a
        warning, also NaN where a calendar month is too dry for a total to be scored.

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
    index = spi_on_grid(rainfall, calibration, checks.one_of("zeros", zeros, ("classic", "centre")))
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
    if (least := np.nanmin(values)) < 0:
        raise ValueError(f"precipitation has a negative value, {least:g}; mark a gap with NaN")
    regular = axis.step is not None and np.all(np.diff(axis.step) == 1)
    monthly = axis.dates is None or np.allclose(np.diff(axis.position), 1 / 12, rtol=0.15)
    if not (regular and monthly):
        raise ValueError("precipitation must have one row per month; sum it by month first")
    padded = np.pad(values, (0, -len(values) % 12), constant_values=np.nan)
    by_year = padded.reshape(-1, 12) / (np.nanmax(values) or 1.0)
    return Rainfall(replace(sample, names=("drought state",)), by_year, scale)


def spi_on_grid(rainfall: Rainfall, calibration: Any = None, zeros: str = "classic") -> np.ndarray:
    """The SPI at each row of the rainfall's grid."""
    n = len(rainfall.sample.axis)
    totals = _totals(pad_rows(rainfall.by_year, fill=np.nan).ravel(), scale=rainfall.scale)
    inside = pad_rows(_calibration_rows(rainfall, calibration), len(totals))
    used = ~np.isnan(totals) & inside
    totals, used = totals.reshape(-1, 12), used.reshape(-1, 12)
    names = np.array([f"month {month} of the cycle" for month in range(1, 13)])
    if (dates := rainfall.sample.axis.dates) is not None:
        names = np.roll(calendar.month_name[1:], 1 - dates[0].month)
    fitted = _fittable(names, rainfall.scale, totals, used)
    index = _standardize(totals, used, centre=zeros == "centre")
    dry = (used & (totals == 0)).sum(axis=0) / used.sum(axis=0)
    # Without a gamma only zeros have a score, and the classic one is infinite if all are zero.
    scored = fitted | (totals == 0) & (dry > 0) & ((dry < 1) | (zeros == "centre"))
    if (lost := (~scored & ~np.isnan(totals)).any(axis=0)).any():
        advice = ", or spi with zeros='centre' to score the zeros" * (zeros == "classic")
        warn(
            f"the {rainfall.scale}-month totals for {', '.join(names[lost])} are nearly all zero "
            f"or constant, so no gamma distribution fits them and their SPI is NaN; use a longer "
            f"scale{advice}"
        )
    if zeros == "classic" and (wet := (dry >= 0.5) & (dry < 1)).any():
        warn(
            f"most {rainfall.scale}-month totals for {', '.join(names[wet])} are zero, so no rain "
            f"scores as wet, up to {index[:, wet][totals[:, wet] == 0].max():+.2f}; use a longer "
            "scale, or spi with zeros='centre'"
        )
    return np.where(scored, index, np.nan).ravel()[:n]


_totals, _standardize = program(running_total), program(standardize)


def _calibration_rows(rainfall: Rainfall, calibration: Any) -> np.ndarray:
    inside = np.full(rainfall.by_year.size, calibration is None)
    if calibration is not None:
        if not isinstance(calibration, tuple | list) or len(calibration) != 2:
            raise ValueError(f"calibration must be a pair (first, last), got {calibration!r}")
        inside[rainfall.sample.axis.rows_between("calibration", *calibration)] = True
    return inside


def _fittable(names: np.ndarray, scale: int, totals: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Which calendar months a gamma distribution can be fitted to."""
    if (counts := used.sum(axis=0)).min() < _LEAST_YEARS:
        month = np.argmax(counts < _LEAST_YEARS)
        raise checks.UnfitError(
            "too short",
            f"precipitation is too short: the calibration period has {counts[month]} complete "
            f"{scale}-month totals for {names[month]}, and a fit needs {_LEAST_YEARS}",
        )
    wet = used & (totals > 0)
    fitted = np.array([len(np.unique(totals[wet[:, j], j].round(12))) > 1 for j in range(12)])
    if not fitted.any():
        raise checks.UnfitError(
            "constant",
            f"the {scale}-month totals of every month are all zero or constant in the calibration "
            "period, so no gamma distribution fits them",
        )
    return fitted
