"""Checks of residuals for autocorrelation and normality."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.deferred import DeferredField
from jaxcp.glossary import documented
from jaxcp.results.base import Report, plain, show

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Shapiro-Wilk's p-value is tabulated up to this many observations.
_MOST_FOR_SHAPIRO = 5000


class Check(NamedTuple):
    """A test of the residuals."""

    statistic: float
    pvalue: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnostics(Report):
    """Residual checks.

    Attributes
    ----------
    residuals : Series
    acf, pacf : Series
        Autocorrelations and partial autocorrelations by lag, from lag 0.
    ljung_box : (statistic, pvalue)
        A test for autocorrelation at any of those lags.
    shapiro_wilk : (statistic, pvalue)
        A test of normality, on at most 5,000 evenly spaced residuals.
    spectrum : DataFrame
        By band of `frequency`, in cycles per step: the mean periodogram of the `residuals`, what
        the `fitted` noise expects of it, and the `count` of frequencies. It is computed when first
        asked for.
    """

    residuals: pd.Series
    acf: pd.Series
    pacf: pd.Series
    ljung_box: Check
    shapiro_wilk: Check
    spectrum: DeferredField = DeferredField()

    @documented
    def plot(self, ax: Any = None) -> "Figure":
        """Draw the residuals, their normal quantiles, the ACF, the PACF and the spectrum.

        One Axes as `ax` takes the residuals. A sequence takes every panel, or the first four.
        """
        from jaxcp.plots.residuals import plot_diagnostics

        return plot_diagnostics(self, ax)

    def _title(self) -> str:
        return "Residual diagnostics"

    def _facts(self) -> dict[str, str]:
        box, shapiro = self.ljung_box, self.shapiro_wilk
        return {
            "lag-1 autocorrelation": show(self.acf[1]),
            f"Ljung-Box, {len(self.acf) - 1} lags": f"Q = {show(box[0])}, {_show_pvalue(box[1])}",
            "Shapiro-Wilk": f"W = {show(shapiro[0])}, {_show_pvalue(shapiro[1])}",
        }

    def to_dict(self) -> dict[str, Any]:
        """The checks in plain JSON types."""
        tests = {"ljung_box": self.ljung_box._asdict(), "shapiro_wilk": self.shapiro_wilk._asdict()}
        return plain({"acf": self.acf, "pacf": self.pacf, **tests})


def _show_pvalue(pvalue: float) -> str:
    return f"p = {show(pvalue)}" if pvalue >= 1e-16 else "p < 1e-16"


def autocorrelations(e: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The sample ACF at lags 0..`lags` of a series with NaN gaps, and the pairs behind each."""
    seen = ~np.isnan(e)
    centred = np.where(seen, e - np.nanmean(e), 0.0)
    centred /= np.abs(centred).max() or 1.0
    n, count = len(e), seen.sum()
    products = np.array([centred[lag:] @ centred[: n - lag] for lag in range(lags + 1)])
    pairs = np.array([np.sum(seen[lag:] & seen[: n - lag]) for lag in range(lags + 1)])
    # Scale each sum up to the number of pairs that a series without gaps would have.
    covariances = products * (count - np.arange(lags + 1)) / np.maximum(pairs, 1)
    return covariances / (covariances[0] or 1.0), pairs


def lag_one(residuals: np.ndarray) -> tuple[float, bool]:
    """The lag-1 autocorrelation (of the first column), and whether it is significantly positive."""
    acf, pairs = autocorrelations(residuals.reshape(len(residuals), -1)[:, 0], 1)
    return float(acf[1].clip(-1, 1)), bool(acf[1] * np.sqrt(pairs[1]) > 1.96)


def notable_autocorrelation(residuals: np.ndarray, errors: float = 1.96) -> float:
    """The largest lag-1 autocorrelation of a column, if over so many standard `errors`; else 0."""
    columns = residuals.reshape(len(residuals), -1).T
    value, pairs = max(tuple(a[1] for a in autocorrelations(column, 1)) for column in columns)
    # Among several columns, chance alone gives a larger one.
    least = np.sqrt(errors**2 + 2 * np.log(len(columns)))
    return float(value) if value * np.sqrt(pairs) > least else 0.0


def diagnose(
    grid: np.ndarray, residuals: pd.Series, lags: Any, fitted_orders: int, spectrum: Any
) -> Diagnostics:
    """Check `grid`, the residuals with NaN at every gap; `fitted_orders` ARMA terms made them."""
    from scipy import linalg, stats

    values = grid[~np.isnan(grid)]
    n = len(values)
    if n < 4:
        raise ValueError(f"too few residuals to check: {n}")
    if lags is None:  # 10 log10(n), as in R's `acf`
        lags = max(min(int(10 * np.log10(n)), n // 4), fitted_orders + 1)
    if not fitted_orders < checks.whole_number("lags", lags, 1) < n - 1:
        raise ValueError(f"lags must be from {fitted_orders + 1} to {n - 2}, got {lags}")
    acf, pairs = autocorrelations(grid, lags)
    partial = [linalg.solve_toeplitz(acf[:lag], acf[1 : lag + 1])[-1] for lag in range(1, lags + 1)]
    box = n * (n + 2) * np.sum(acf[1:] ** 2 * pairs[1:] / (n - np.arange(1, lags + 1)) ** 2)
    freedom = max(np.count_nonzero(pairs[1:]) - fitted_orders, 1)
    thinned = values[np.linspace(0, n - 1, min(n, _MOST_FOR_SHAPIRO)).round().astype(int)]
    index = pd.RangeIndex(lags + 1, name="lag")
    return Diagnostics(
        residuals=residuals,
        spectrum=spectrum,
        acf=pd.Series(acf, index=index, name="acf"),
        pacf=pd.Series([1.0, *partial], index=index, name="pacf"),
        ljung_box=Check(float(box), float(stats.chi2.sf(box, freedom))),
        shapiro_wilk=Check(*map(float, stats.shapiro(thinned / np.abs(thinned).max()))),
    )


def innovations_of(e: np.ndarray, phi: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """ARMA residuals of e; NaN wherever the AR part reaches a gap or the start.

    A check must leave those rows out, where the kernels' whiteners fill them in.
    """
    from scipy.signal import lfilter

    padded = np.pad(e, (len(phi), 0), constant_values=np.nan)
    filtered = np.convolve(padded, [1, *-phi], mode="valid")
    return np.where(np.isnan(filtered), np.nan, lfilter([1], [1, *theta], np.nan_to_num(filtered)))
