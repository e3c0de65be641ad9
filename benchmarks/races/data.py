"""The series that every contestant gets."""

from pathlib import Path

import numpy as np
import pandas as pd

N, REPLICATES, MIN_SEGMENT = 1000, 9999, 15


def noise(n: int = N) -> np.ndarray:
    return np.random.default_rng(0).normal(size=n)


def steps() -> np.ndarray:
    return noise() + np.repeat([0.0, 2.0, -1.0, 1.0], N // 4)


def square_wave(n: int, steps: int) -> np.ndarray:
    """White noise with evenly spaced steps of four standard deviations, up and down."""
    return noise(n) + 4 * (np.arange(n) * (steps + 1) // n % 2)


def daily(years: int, smooth: bool) -> pd.Series:
    """Noise that is white, or as smooth as a river's flow."""
    from scipy.signal import lfilter

    days = pd.date_range("1960", periods=round(365.25 * years))
    return pd.Series(lfilter([1], [1, -1.3, 0.32] if smooth else [1], noise(len(days))), days)


def persistent(n: int = N, series: int = 1) -> np.ndarray:
    """AR(0.5) noise, a column per series."""
    y = np.random.default_rng(0).normal(size=(n, series))
    for t in range(1, n):
        y[t] += 0.5 * y[t - 1]
    return y


def stepped(family: str) -> np.ndarray:
    """100 values from one of the conjugate regimes, with a step of two standard deviations."""
    from studies.regimes import CONJUGATES

    return CONJUGATES[family].simulate(np.random.default_rng(0), 2.0 * (np.arange(100) >= 40))


LAYOUTS = {
    "two columns of numbers": {},
    "ISO times": {},
    "day-first times, semicolons": {"sep": ";", "decimal": ","},
    "100 sites, in long form": {},
    "2,000 columns, 100 years": {},
}


def large_file(layout: str, folder: str) -> Path:
    """A million rows whose values are in the column "y", or a column "y..." for each station."""
    n, path = 10**6, Path(folder) / "rows.csv"
    table = pd.DataFrame({"time": np.arange(n), "y": noise(n).round(4)})
    if "times" in layout:
        table["time"] = pd.date_range("1950", periods=n, freq="30min")
    elif "sites" in layout:
        table["time"] = np.tile(pd.date_range("1950", periods=n // 100), 100)
        table["site"] = np.repeat([f"S{i}" for i in range(100)], n // 100)
    elif "2,000" in layout:
        table = pd.DataFrame(table["y"].to_numpy()[:200_000].reshape(100, -1)).add_prefix("y")
        table = table.set_axis(pd.RangeIndex(1901, 2001, name="year")).reset_index()
    form = "%d.%m.%Y %H:%M" if "day-first" in layout else None
    table.to_csv(path, index=False, date_format=form, **LAYOUTS[layout])
    return path


def maxima() -> np.ndarray:
    """Sixty from a GEV of shape 0.1, whose location rises by two scales after 25."""
    return (np.exp(0.1 * np.random.default_rng(0).gumbel(size=60)) - 1) / 0.1 + 2 * (
        np.arange(60) >= 25
    )
