"""The default noise beside short memory alone, on noise like the climate's and on control runs."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.signal import detrend

import jaxcp
from studies.cells import Setting, table

SEED, ERRORS = 2026, ("auto", "ar")
STEPS = {30: 3.0, 100: 1.5, 170: 1.2, 600: 0.7}  # in standard deviations, after 40% of the rows


def red_and_white(phi: float, share: float, lag: np.ndarray) -> np.ndarray:
    return np.where(lag == 0, 1, share * phi**lag)


def fractional(hurst: float, lag: np.ndarray) -> np.ndarray:
    return np.diff(np.abs(np.r_[-1, lag, len(lag)]) ** (2 * hurst), 2) / 2


NOISES = {
    "white": partial(red_and_white, 0.0, 1),
    "AR(0.5)": partial(red_and_white, 0.5, 1),
    "AR(0.8)": partial(red_and_white, 0.8, 1),
    "slow 0.9": partial(red_and_white, 0.9, 0.5),
    "slow 0.95": partial(red_and_white, 0.95, 0.5),
    "H = 0.7": partial(fractional, 0.7),
    "H = 0.85": partial(fractional, 0.85),
}


def correlated(key: jax.Array, root: jax.Array, mean: jax.Array) -> jax.Array:
    return mean + root @ jax.random.normal(key, mean.shape)


def scenario(noise: str, n: int, step: float = 0.0) -> jaxcp.Scenario:
    root = np.linalg.cholesky(toeplitz(NOISES[noise](np.arange(n))))
    given = {"root": root, "mean": step * (np.arange(n) >= 0.4 * n)}
    return jaxcp.Scenario(n, generator=correlated, parameters=given)


def rate(function: Any, one: jaxcp.Scenario, runs: int, errors: str = "auto") -> float:
    call = partial(function, model=jaxcp.Model(errors=errors))
    return jaxcp.power(call, one, n_runs=runs, n_resamples=199, seed=SEED)["rejection_rate"][0]


def both(function: Any, one: jaxcp.Scenario, runs: int) -> str:
    return " / ".join(f"{rate(function, one, runs, errors):.3f}" for errors in ERRORS)


def windows(runs: pd.DataFrame, n: int) -> np.ndarray:
    """Each run less its drift, cut into as many separate windows as fit; a column each."""
    whole = [detrend(runs[name].dropna()) for name in runs]
    return np.hstack([run[: len(run) // n * n].reshape(-1, n).T for run in whole])


def on_control_runs(panel: np.ndarray, errors: str) -> dict[str, float]:
    model, line = jaxcp.Model(errors=errors), jaxcp.Model(trend=1, continuous=True, errors=errors)
    found = jaxcp.screen(panel, model, refine=False)
    bends = jaxcp.screen(panel, line, posterior=False, refine=False)
    return {
        "F-max": np.mean(found["pvalue"] <= 0.05),
        "hinge": np.mean(bends["pvalue"] <= 0.05),
        "`segment`": np.mean([jaxcp.segment(y, model).n_changes > 0 for y in panel.T]),
        "P(change) over 0.9": np.mean(found["prob_change"] > 0.9),
    }


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    runs, short, slow = setting.runs(1000), list(NOISES)[:3], list(NOISES)[3:]
    for name, function, noises, changed in (
        ("climate-level", jaxcp.fmax_test, NOISES, False),
        ("climate-power", jaxcp.fmax_test, short, True),
        ("climate-posterior", jaxcp.posterior, slow, False),
    ):
        cells = {}
        for n, step in STEPS.items():
            column = f"n = {n}" + f", {step:g}σ" * changed
            for noise in noises:
                cells[noise, column] = both(function, scenario(noise, n, step * changed), runs)
        yield name, table(cells)
    if setting.control_runs is None:
        return
    cells, control = {}, pd.read_csv(setting.control_runs, index_col=0)
    for panel in (windows(control, n) for n in (100, 170)):
        new, old = (on_control_runs(panel, errors) for errors in ERRORS)
        column = "n = {}, {} windows".format(*panel.shape)
        cells |= {(row, column): f"{new[row]:.3f} / {old[row]:.3f}" for row in new}
    yield "control-runs", table(cells)
