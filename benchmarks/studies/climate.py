"""The default noise beside short memory alone, on noise like the climate's and on control runs."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.signal import detrend

import jaxcp
from jaxcp.kernels.packed import pack_rows
from jaxcp.noise.evidence import LOG_SHARES, WIDTHS
from jaxcp.noise.kinds import noise_prior
from studies.cells import Setting, by_probability, table
from studies.sizes import covers

SEED, ERRORS = 2026, ("auto", "ar")
LENGTHS = (30, 100, 170, 600)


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


def coverage(noise: str, runs: int) -> dict[str, str]:
    """How often the 95% sets and intervals hold a step of 2σ in 100 points."""
    series, found = scenario(noise, 100, 2.0).simulate(runs, SEED).to_numpy().T, []
    for errors, (seed, y) in product(ERRORS, enumerate(series)):
        model = jaxcp.Model(errors=errors)
        test, belief = (
            jaxcp.fmax_test(y, model, n_resamples=1, seed=seed),
            jaxcp.posterior(y, model),
        )
        places = 39 in test.confidence_set(), 39 in belief.credible_set()
        found.append([places[0], covers(test, 2), places[1], covers(belief, 2)])
    new, old = np.reshape(found, (2, runs, -1)).mean(axis=1)
    names = "confidence set", "size, by bootstrap", "credible set", "size, by the posterior"
    return {name: f"{a:.3f} / {b:.3f}" for name, a, b in zip(names, new, old, strict=True)}


def from_the_prior(key: jax.Array, roots: jax.Array, log_weights: jax.Array, changed: bool) -> Any:
    """A noise of the default prior, without any fine structure, and perhaps a step from it."""
    keys, n = jax.random.split(key, 5), roots.shape[1]
    y = roots[jax.random.categorical(keys[0], log_weights)] @ jax.random.normal(keys[1], (n,))
    width = jax.random.choice(keys[2], WIDTHS, p=np.exp(LOG_SHARES))
    after = np.arange(n) >= jax.random.randint(keys[3], (), 3, n - 2)
    return y + changed * width * jax.random.normal(keys[4]) * after


def reliability(runs: int, n: int = 100) -> dict[tuple[str, str], str]:
    """`prob_change` against the share of changes, in so many series with one and with none."""
    design = jaxcp.core.design(n).complete
    noises, log_weights = noise_prior(pack_rows(design, design.admissible))
    lag = np.arange(n)[:, None, None]
    correlations = np.where(lag[:, 0] == 0, 1, np.sum(noises.share * noises.phi**lag, axis=1))
    given = {
        "roots": np.linalg.cholesky([*map(toeplitz, correlations.T)]),
        "log_weights": log_weights,
    }
    found = []
    for changed in (False, True):
        one = jaxcp.Scenario(n, generator=from_the_prior, parameters=given | {"changed": changed})
        found.append(jaxcp.power("posterior", one, n_runs=runs, seed=SEED + changed, per_run=True))
    chances, truth = pd.concat(found)["prob_change"].to_numpy(), np.repeat([0, 1], runs)
    return by_probability(chances, truth, [0, 0.2, 0.3, 0.4, 0.6, 0.8, 0.95, 1])


def run_intervals(setting: Setting) -> Iterator[tuple[str, str]]:
    rows = {
        noise: coverage(noise, setting.runs(200))
        for noise in ("white", "AR(0.5)", "slow 0.95", "H = 0.85")
    }
    for noise in ("white", "AR(0.5)"):  # `locations` and `sizes` have these with errors="ar"
        rows[noise] = {name: cell.split()[0] for name, cell in rows[noise].items()}
    yield "climate-coverage", table({(row, a): b for row in rows for a, b in rows[row].items()})
    yield "climate-reliability", table(reliability(setting.runs(3000)), "`prob_change`")


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    runs, slow = setting.runs(1000), list(NOISES)[3:]
    for name, function in (
        ("climate-level", jaxcp.fmax_test),
        ("climate-posterior", jaxcp.posterior),
    ):
        cases = product(LENGTHS, slow)
        cells = {(a, f"n = {n}"): both(function, scenario(a, n), runs) for n, a in cases}
        yield name, table(cells)
    if setting.control_runs is None:
        return
    cells, control = {}, pd.read_csv(setting.control_runs, index_col=0)
    for panel in (windows(control, n) for n in (100, 170)):
        new, old = (on_control_runs(panel, errors) for errors in ERRORS)
        column = "n = {}, {} windows".format(*panel.shape)
        cells |= {(row, column): f"{new[row]:.3f} / {old[row]:.3f}" for row in new}
    yield "control-runs", table(cells)


def run_retesting(setting: Setting) -> Iterator[tuple[str, str]]:
    """How often a series with no change is rejected at some time, if it is tested every year."""
    panel, cells = scenario("white", 100).simulate(setting.runs(400), SEED), {}
    for errors in ("auto", "iid"):
        test = partial(jaxcp.screen, n_resamples=199, posterior=False, refine=False)
        model = jaxcp.Model(errors=errors)
        years = [test(panel[:n], model, seed=n)["pvalue"] <= 0.05 for n in range(20, 101)]
        for last in (40, 70, 100):
            ever = np.any(years[: last - 19], axis=0).mean()
            cells[f'`errors="{errors}"`', f"up to n = {last}"] = f"{ever:.2f}"
    yield "retesting", table(cells)
