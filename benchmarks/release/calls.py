"""Time calls on request: read an expression from each line, and answer with its seconds."""

import json
import re
import sys
import time
import warnings
from pathlib import Path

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


def footprint() -> str:
    """The memory and the memory maps that this process holds, on Linux."""
    kilobytes = re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    maps = len(Path("/proc/self/maps").read_text().splitlines())
    return f"{int(kilobytes) / 1024:.0f} MB and {maps:,} maps"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    names = {name: getattr(jaxcp, name) for name in jaxcp.__all__ if "plot" not in name}
    names |= {"series": series, "counts": counts, "np": np}
    for line in sys.stdin:
        if line == "footprint\n":
            print(json.dumps(footprint()), flush=True)
            continue
        start = time.perf_counter()
        eval(line, names)
        print(time.perf_counter() - start, flush=True)
