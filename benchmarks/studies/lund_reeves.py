"""Lund and Reeves (2002): Table 1 and curve (3.1)."""

import math
import time
from collections.abc import Iterator

import numpy as np

import jaxcp
from studies.cells import Setting, beside, table

LEVELS = (0.90, 0.95, 0.99)
TABLE_1 = {
    10: (8.39, 11.56, 22.38),
    25: (6.10, 7.37, 10.55),
    50: (5.91, 6.92, 9.31),
    75: (5.94, 6.88, 9.07),
    100: (5.99, 6.91, 8.98),
    200: (6.14, 7.01, 8.96),
    300: (6.26, 7.11, 9.03),
    400: (6.33, 7.18, 9.08),
    500: (6.39, 7.24, 9.10),
    750: (6.53, 7.37, 9.22),
    1000: (6.57, 7.42, 9.26),
    2500: (6.79, 7.65, 9.51),
    5000: (6.98, 7.85, 9.68),
}


def curve(n: int) -> float:
    """Equation (3.1), the paper's fit to its 95th percentiles."""
    double = math.log(math.log(n - 4))
    return 3.5642 + 2 * double * (1 + 4 * double / (n - 4))


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    draws, cells, start = setting.runs(100_000), {}, time.perf_counter()
    model = jaxcp.Model(trend=1, errors="iid", min_size=2)
    for n, published in TABLE_1.items():
        y = np.random.default_rng(n).normal(size=n)  # the Gaussian null ignores its values
        null = jaxcp.fmax_test(y, model, null="gaussian", n_resamples=draws, seed=n)
        their_draws = 1_000_000 if n <= 750 else 100_000
        for level, theirs in zip(LEVELS, published, strict=True):
            step = 2 * math.sqrt(level * (1 - level) / draws)
            low, ours, high = np.quantile(
                null.null_distribution, [level - step, level, level + step]
            )
            se = (high - low) / 4
            their_se = se * math.sqrt(draws / their_draws)
            cells[str(n), f"{level:.0%}"] = beside(theirs, ours, se, their_se, digits=2)
        cells[str(n), "curve (3.1)"] = f"{curve(n):.2f}" if n >= 100 else ""
    seconds = time.perf_counter() - start
    note = f"{draws:,} draws for each n took {seconds:.0f} s in all, compilation included."
    yield "lund-reeves", f"{table(cells, 'n')}\n\n{note}"
