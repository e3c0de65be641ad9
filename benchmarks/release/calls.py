"""Time calls on request: read an expression from each line, and answer with its seconds."""

import sys
import time
import warnings

import numpy as np
from scipy.signal import lfilter

import jaxcp


def series(n: int, columns: int | None = None) -> np.ndarray:
    """AR(0.5) noise with a step of one standard deviation in the middle."""
    noise = np.random.default_rng(n).normal(size=(columns or 1, n))
    y = lfilter([1], [1, -0.5], noise) + (np.arange(n) >= n // 2)
    return y.T if columns else y[0]


def counts(n: int) -> np.ndarray:
    return np.random.default_rng(n).poisson(np.exp(1 + series(n) / 3))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    names = {name: getattr(jaxcp, name) for name in jaxcp.__all__ if "plot" not in name}
    names |= {"series": series, "counts": counts, "np": np}
    for line in sys.stdin:
        start = time.perf_counter()
        eval(line, names)
        print(time.perf_counter() - start, flush=True)
