"""The one description of the data that the tests and the posteriors share."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.data.numbers import as_floats, as_pandas

TERMS = ("level", "trend", "season", "covariates", "variance")


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A regression with no change, and the terms that a change may touch.

    Parameters
    ----------
    trend : int
        Polynomial degree in x; 0 is a level only.
    period : number or "year", optional
        The length of the seasonal cycle. "year" is the calendar year, for dates or decimal years.
        A number counts the steps of an evenly spaced x, such as 12 for monthly data, or the units
        of an uneven one; 1 is always one unit. For uneven, daily or weekly dates and decimal years,
        4, 12, 52 and 365 are the quarters, months, weeks and days of the calendar year.
    harmonics : int, optional
        Number of sine-cosine pairs. By default each season (of "year", each month)
        has its own effect.
    covariates : array or DataFrame, optional
        Further regressors, row for row with y. Unnamed columns are "x0", "x1", ...
    changes : str or sequence of str, optional
        Any of "level", "trend" (the whole polynomial), "season", "covariates", a covariate's
        name and "variance". By default every term of the mean. Parts of the trend are "slope",
        "x^2", "x^3", ..., and parts of the season "harmonic 1", ... or "season 1", ... Without
        "level", a change of "slope" is a bend with no jump.
    continuous : bool
        Whether the pieces of the trend join, as in a hinge.
    known_changes : sequence of labels
        The last label before each documented shift of the trend. Each may move the level and
        the slope, even if `continuous`, and is fitted with and without the change in question.
    errors : {"auto", "ar", "iid"} or (p, q)
        "auto" weighs short memory, a slow component and long memory by how well each explains the
        series. The others are short memory alone (autoregressive errors, of an order chosen from
        the data), independent errors, and ARMA errors of the given orders.
    min_size : int or float, optional
        The fewest observations in a regime, or their share (below 0.5) of all observations.
        Each method has a default, which is at least a whole cycle if the season changes.
    weights : array or Series, optional
        For known measurement errors: the inverse of each value's variance, up to a common factor,
        row for row with y. With standard errors s, pass ``1 / s**2``.
    censored : array or Series of bool, optional
        True where y is only an upper limit, as for a non-detect, row for row with y. For `screen`
        it may have a column for each series.

    Examples
    --------
    >>> from jaxcp import Model
    >>> Model(trend=1, period=12, changes="season")
    Model(trend=1, period=12, changes=('season',))
    """

    trend: int = 0
    period: Any = None
    harmonics: int | None = None
    covariates: Any = None
    changes: Any = None
    continuous: bool = False
    known_changes: Any = ()
    errors: Any = "auto"
    min_size: float | None = None
    weights: Any = None
    censored: Any = None

    def __post_init__(self) -> None:
        cleaned = {
            "trend": checks.whole_number("trend", self.trend, 0),
            "period": checks.scalar(self.period),
            "harmonics": checks.scalar(self.harmonics),
            "continuous": checks.flag("continuous", self.continuous),
            "covariates": _covariate_table(self.covariates),
            "changes": None if self.changes is None else _as_tuple(self.changes),
            "known_changes": _as_tuple(self.known_changes),
            "errors": _error_model(self.errors),
            "min_size": _min_size(self.min_size),
            "weights": _weight_series(self.weights),
            "censored": _censored_rows(self.censored),
        }
        if self.weights is not None and self.censored is not None:
            raise ValueError("no method takes both weights and censored values")
        for name, value in cleaned.items():
            object.__setattr__(self, name, value)
        self._check_season()
        self._check_changes()

    def _check_season(self) -> None:
        if self.period is None:
            if self.harmonics is not None:
                raise ValueError("harmonics needs a period, such as period=12")
            return
        if self.harmonics is not None:
            checks.whole_number("harmonics", self.harmonics, 1)
        if isinstance(self.period, str):
            checks.one_of("period", self.period, ("year",))
        elif checks.real_number("period", self.period) <= 0:
            raise ValueError(f"period must be positive, got {self.period}")
        elif self.harmonics is None:
            if self.period != int(self.period):
                raise ValueError(f"period={self.period} is not whole, so it needs harmonics")
        elif 2 <= self.period < 2 * self.harmonics:
            problem = f"harmonics={self.harmonics} is more than period={self.period} can resolve"
            raise ValueError(f"{problem}; use at most {int(self.period // 2)}")

    def _check_changes(self) -> None:
        names = () if self.covariates is None else tuple(self.covariates.columns)
        if self.changes == ():
            raise ValueError("changes is empty; name a term, or pass None for every mean term")
        powers = [power_name(j) for j in range(1, self.trend + 1)]
        harmonics = [f"harmonic {j}" for j in range(1, (self.harmonics or 0) + 1)]
        for term in self.changes or ():
            if term == "slope" and term not in names and not powers:
                raise ValueError("changes names 'slope', but the model has none; add trend=1")
            if not (self.period and not harmonics and re.fullmatch(r"season [1-9]\d*", str(term))):
                checks.one_of("changes", term, (*TERMS, *powers, *harmonics, *names))
            if term == "season" and self.period is None:
                raise ValueError("changes names 'season', but the model has no period")
            if term == "covariates" and not names:
                raise ValueError("changes names 'covariates', but the model has none")
        if self.continuous and self.trend == 0:
            raise ValueError("continuous=True joins the pieces of a trend; it needs trend >= 1")
        if self.changes is None:
            return
        named = [] if "trend" in self.changes else [p for p in powers if changes_part(self, p)]
        if named != powers[: len(named)]:
            raise ValueError(
                f"changes names {named[-1]!r} without each lower power of x, so the change would "
                "depend on where x starts; name them too, from 'slope' up"
            )
        if self.continuous and ("level" in self.changes or not (named or "trend" in self.changes)):
            raise ValueError("continuous=True needs changes to name 'trend' and not 'level'")
        if named and "level" not in self.changes:
            object.__setattr__(self, "continuous", True)

    def __repr__(self) -> str:
        shown = []
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name == "censored" and value is not None:
                shown.append(f"censored=<{np.nansum(value.to_numpy()):.0f} of {value.size}>")
            elif isinstance(value, pd.DataFrame):
                shown.append(f"{field.name}={list(value.columns)!r}")
            elif isinstance(value, pd.Series):
                shown.append(f"{field.name}=<{len(value)} given>")
            elif value != field.default:
                shown.append(f"{field.name}={value!r}")
        return f"Model({', '.join(shown)})"


def as_model(model: Any) -> Model:
    """The model argument of a public function, where None is the default model."""
    if not isinstance(model, Model | None):
        problem = f"model must be a jaxcp.Model or None, got {type(model).__name__}"
        raise TypeError(f"{problem}; pass times or a gradient as x=...")
    return model or Model()


def changes_variance(model: Model) -> bool:
    """Whether the model lets the variance change."""
    return "variance" in (model.changes or ())


def refuse_censored(model: Model, method: str) -> None:
    """For a method that would take each limit for a measurement."""
    if model.censored is not None:
        raise ValueError(
            f"{method} cannot honour censored values; use pettitt_test or trend_test, or "
            "likelihood_test, posterior or compare with a family such as 'lognormal'"
        )


def check_regime_model(model: Model, unused: dict[str, Any]) -> None:
    """Beside the user's own regime, refuse any term, and any `unused` argument that is given."""
    terms = [f.name for f in fields(model) if f.name not in ("errors", "min_size")]
    given = {name: repr(getattr(model, name)) != repr(getattr(Model(), name)) for name in terms}
    for name in (name for name, value in (given | unused).items() if value):
        raise ValueError(f"{name} has no effect on a regime of your own, which is the whole model")


def power_name(j: int) -> str:
    """The name of the trend's term in x to the power j."""
    return "slope" if j == 1 else f"x^{j}"


def changes_part(model: Model, name: str) -> bool:
    """Whether `changes` names this part of the trend or season, and not a covariate called so."""
    covariates = () if model.covariates is None else model.covariates.columns
    return name in (model.changes or ()) and name not in covariates


def _weight_series(weights: Any) -> pd.Series | None:
    if weights is None:
        return None
    weights = as_pandas(weights)
    values = as_floats("weights", weights)
    if values.size == 0 or values.size != len(values):
        raise ValueError(f"weights must have one value for each row of y, got shape {values.shape}")
    if np.any(values < 0):
        row = np.argmax(values < 0)
        raise ValueError(f"weights are inverse variances, but row {row} has a negative one")
    labelled = isinstance(weights, pd.Series | pd.DataFrame)
    return pd.Series(values.ravel(), weights.index if labelled else None)


def _censored_rows(censored: Any) -> pd.Series | pd.DataFrame | None:
    """As 0 and 1, with NaN where it is not said."""
    if censored is None:
        return None
    censored = as_pandas(censored)
    labelled = isinstance(censored, pd.Series | pd.DataFrame)
    if np.ndim(censored) not in (1, 2) or not np.size(censored):
        raise ValueError("censored must have True or False for each row of y")
    table = pd.DataFrame(censored)
    if (odd := ~(table.isna() | table.isin([0, 1, False, True])).to_numpy(bool)).any():
        raise ValueError(
            f"censored must be True or False, but has {table.to_numpy(object)[odd][0]!r}; for a "
            "column of remarks pass remark == '<'"
        )
    values = table.to_numpy(float, na_value=np.nan)
    table = pd.DataFrame(values, table.index if labelled else None, table.columns)
    return table if table.shape[1] > 1 else table.iloc[:, 0]


def _as_tuple(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def _covariate_table(covariates: Any) -> pd.DataFrame | None:
    if covariates is None:
        return None
    table = as_pandas(covariates)
    if isinstance(table, dict):
        table = pd.DataFrame(table)
    elif isinstance(table, pd.Series):
        table = table.to_frame("x0" if table.name is None else table.name)
    values = as_floats("covariates", table)
    if values.ndim > 2 or values.size == 0:
        raise ValueError(f"covariates must have shape (n,) or (n, c), got {values.shape}")
    if not isinstance(table, pd.DataFrame):
        return pd.DataFrame(values.reshape(len(values), -1)).add_prefix("x")
    names = [str(name) for name in table.columns]
    if len(set(names)) < len(names):
        raise ValueError(f"covariates has repeated column names: {names}")
    return pd.DataFrame(values, index=table.index, columns=names)


def _error_model(errors: Any) -> str | tuple[int, int]:
    if isinstance(errors, str) and errors in ("auto", "ar", "iid"):
        return errors
    if not isinstance(errors, tuple | list) or len(errors) != 2:
        raise ValueError(
            f"errors must be 'auto', 'ar', 'iid' or ARMA orders (p, q), got {errors!r}"
        )
    p, q = (checks.whole_number("each order in errors", order, 0) for order in errors)
    return (p, q) if p or q else "iid"


def _min_size(size: Any) -> float | None:
    if size is None:
        return None
    if isinstance(size := checks.scalar(size), Integral):
        return checks.whole_number("min_size", size, 1)
    if checks.real_number("min_size", size) >= 1 and size == np.floor(size):
        return int(size)
    if not 0 < size < 0.5:
        raise ValueError(f"min_size must be a whole number or a fraction below 0.5, got {size}")
    return float(size)
