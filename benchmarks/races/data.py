"""The series that every contestant gets."""

import numpy as np

N, REPLICATES, MIN_SEGMENT = 1000, 9999, 15


def noise(n: int = N) -> np.ndarray:
    return np.random.default_rng(0).normal(size=n)


def steps() -> np.ndarray:
    return noise() + np.repeat([0.0, 2.0, -1.0, 1.0], N // 4)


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
