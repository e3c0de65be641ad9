"""The coverage of confidence sets, and how often clean series are warned of."""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product

import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter

import jaxcp
from studies.cells import Setting, binomial_se, table

SHORT = jaxcp.Model(errors="ar")
TESTS = {
    "F-max": jaxcp.fmax_test,
    "Welch": jaxcp.welch_test,
    "SIC": jaxcp.sic_test,
    "modified CUSUM": jaxcp.mcusum_test,
    "the sieve, one change": partial(jaxcp.mcusum_test, null="sieve", max_changes=1),
    "Robbins": jaxcp.robbins_test,
    "Pettitt": jaxcp.pettitt_test,
    "Buishand": jaxcp.buishand_test,
    "multivariate": jaxcp.multivariate_test,
    "transition": jaxcp.transition_test,
    "a CUSUM by `custom_test`": partial(jaxcp.custom_test, scan=lambda e: jnp.abs(jnp.cumsum(e))),
}


def noise(rng: np.random.Generator, n: int, phi: float) -> np.ndarray:
    """AR(1) errors of unit variance."""
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], rng.normal(size=n + 200))[200:]


def coverage_by_test(rng: np.random.Generator, runs: int) -> dict[tuple[str, str], str]:
    """The 95% sets of every test, for a step of 2σ in the middle of 100 points with φ = 0.5."""
    cells, step = {}, 2.0 * (np.arange(100) >= 50)
    for name, test in TESTS.items():
        sets = []
        for i in range(runs):
            y = step + noise(rng, 100, 0.5)
            if name == "multivariate":
                y = np.column_stack([y, step + noise(rng, 100, 0.5)])
            y = np.digitize(y, [-1.5, -1, 0]) if name == "transition" else y
            sets.append(test(y, SHORT, n_resamples=1, seed=i).confidence_set())
        coverage = np.mean([49 in found for found in sets])
        cells[name, "coverage"] = f"{coverage:.3f} ± {binomial_se(coverage, runs):.3f}"
        cells[name, "mean count of splits"] = f"{np.mean([len(found) for found in sets]):.1f}"
    return cells


def influence_warnings(rng: np.random.Generator, runs: int) -> dict[tuple[str, str], str]:
    """How often a clean series is said to rest on an outlier."""
    cells = {}
    calls = {"F-max": partial(jaxcp.fmax_test, n_resamples=199), "posterior": jaxcp.posterior}
    for n, phi, step, name in product((30, 100), (0.0, 0.8), (0, 2), calls):
        with warnings.catch_warnings(record=True, action="always") as caught:
            for _ in range(runs):
                calls[name](step * (np.arange(n) >= n // 2) + noise(rng, n, phi), SHORT)
        count = sum("rests on" in str(warning.message) for warning in caught)
        cells[f"n = {n}, φ = {phi:g}", f"{name}, {step}σ step"] = f"{count / runs:.3f}"
    return cells


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    rng, runs, cells = np.random.default_rng(2026), setting.runs(1000), {}
    for step, phi in (1, 0.0), (1, 0.5), (2, 0.0):
        mean = step * (np.arange(100) >= 50)
        results = (
            jaxcp.fmax_test(mean + noise(rng, 100, phi), SHORT, n_resamples=1, seed=i)
            for i in range(runs)
        )
        sets = [result.confidence_set() for result in results]
        coverage, row = np.mean([49 in found for found in sets]), f"{step}σ, φ = {phi:g}"
        cells[row, "coverage"] = f"{coverage:.3f} ± {binomial_se(coverage, runs):.3f}"
        cells[row, "mean count, of 95 splits"] = f"{np.mean([len(found) for found in sets]):.1f}"
    yield "confidence-sets", table(cells, "step")

    yield "confidence-sets-by-test", table(coverage_by_test(rng, setting.runs(400)), "test")
    yield "influence", table(influence_warnings(rng, setting.runs(1000)), "series")
