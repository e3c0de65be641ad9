"""The coverage of confidence sets, and what `segment` finds."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.signal import lfilter

import jaxcp
from studies.cells import Setting, binomial_se, table

T = np.arange(200) / 200
# The mean, the errors' AR coefficient, and the true number of changes.
SHAPES = {
    "no change": (0 * T, 0.0, 0),
    "no change, φ = 0.6": (0 * T, 0.6, 0),
    "no change, φ = 0.9": (0 * T, 0.9, 0),
    "a line rising 5σ": (5 * T, 0.0, 0),
    "two sine waves of amplitude 3σ": (3 * np.sin(4 * np.pi * T), 0.0, 0),
    "a 1σ step": (1.0 * (T >= 0.5), 0.0, 1),
    "a 2σ step, φ = 0.5": (2.0 * (T >= 0.5), 0.5, 1),
    "2σ up and back": (2.0 * ((T >= 1 / 3) & (T < 2 / 3)), 0.0, 2),
    "a staircase of 3σ steps": (3 * np.floor(4 * T), 0.0, 3),
}


def noise(rng: np.random.Generator, n: int, phi: float) -> np.ndarray:
    """AR(1) errors of unit variance."""
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], rng.normal(size=n + 200))[200:]


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    rng, runs, cells = np.random.default_rng(2026), setting.runs(1000), {}
    for step, phi in product((1, 2), (0.0, 0.5)):
        mean = step * (np.arange(100) >= 50)
        results = (
            jaxcp.fmax_test(mean + noise(rng, 100, phi), n_resamples=1, seed=i) for i in range(runs)
        )
        sets = [result.confidence_set() for result in results]
        coverage, row = np.mean([49 in found for found in sets]), f"{step}σ, φ = {phi:g}"
        cells[row, "coverage"] = f"{coverage:.3f} ± {binomial_se(coverage, runs):.3f}"
        cells[row, "mean size, of 95 splits"] = f"{np.mean([len(found) for found in sets]):.1f}"
    yield "confidence-sets", table(cells, "step")

    runs, cells = setting.runs(400), {}
    for name, (mean, phi, truth) in SHAPES.items():
        found = np.array(
            [jaxcp.segment(mean + noise(rng, len(T), phi), seed=i).n_changes for i in range(runs)]
        )
        for column, share in (
            ("too few", found < truth),
            ("right", found == truth),
            ("too many", found > truth),
        ):
            cells[name, column] = f"{share.mean():.3f}"
    yield "segment", table(cells, "series")
