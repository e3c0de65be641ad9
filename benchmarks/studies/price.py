"""What it costs in power not to know the errors, and which test finds which step."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular, toeplitz
from scipy.signal import lfilter

import jaxcp
from jaxcp.analysis.many.simulate import make_source
from studies.calibration import ERRORS, SEED, distorted, rate
from studies.cells import Setting, table

CASES = {30: 3.0, 100: 1.5, 400: 0.75}  # the step in standard deviations, for each length


def oracle(n: int, step: float, ar: object = (), ma: object = (), runs: int = 0) -> float:
    """The power of the largest generalised least-squares F, given the true autocorrelations."""
    impulse = lfilter(np.r_[1, ma], np.r_[1, -np.atleast_1d(ar)], np.eye(1, 4 * n)[0])
    covariances = np.correlate(impulse, impulse, "full")[len(impulse) - 1 :][:n]
    root = np.linalg.cholesky(toeplitz(covariances / covariances[0]))
    whiten, row = partial(solve_triangular, root, lower=True), np.arange(n)
    terms = np.ones((n, 1))
    noise = np.random.default_rng(SEED).normal(size=(n, 11 * runs))
    noise[:, :runs] += whiten(step * (row >= n // 2))[:, None]
    basis = np.linalg.qr(whiten(terms))[0]
    e = noise - basis @ (basis.T @ noise)
    explained = np.zeros(e.shape[1])
    for k in range(3, n - 2):
        change = whiten(terms * (row >= k)[:, None])
        added = np.linalg.qr(change - basis @ (basis.T @ change))[0]
        explained = np.maximum(explained, np.sum((added.T @ e) ** 2, axis=0))
    share = explained / np.sum(e**2, axis=0)
    return float(np.mean(share[:runs] > np.quantile(share[runs:], 0.95)))


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    cells, runs = {}, setting.runs(1000)
    for n, step in CASES.items():
        for name in ("iid", "AR(0.5)", "AR(0.8)", "AR(2)", "MA(1)"):
            one = jaxcp.Scenario(n, mean=step, **ERRORS[name])
            short = jaxcp.Model(errors="ar")
            plugin = partial(jaxcp.fmax_test, model=short, dependence="plugin")
            found = [rate(plugin, one, runs), oracle(n, step, **ERRORS[name], runs=runs)]
            column = f"n = {n}, {step:g}σ"
            cells[name, column] = " / ".join(f"{power:.2f}" for power in found)
    yield "price", table(cells)

    plain = {"limit": -np.inf, "log_sd": 0.0, "power": 1.0, "shift": 0.7, "spread": np.ones(150)}
    spiked = plain | {"source": make_source(jaxcp.Scenario(150)), "outliers": 0.02}
    scenarios = {
        "normal": jaxcp.Scenario(150, mean=0.7),
        "AR(0.5), 1σ": jaxcp.Scenario(150, mean=1.0, ar=0.5),
        "t(3)": jaxcp.Scenario(150, mean=0.7, errors="t", df=3),
        "2% outliers": jaxcp.Scenario(150, generator=distorted, parameters=spiked),
        "normal, 1.5σ in the last 8": jaxcp.Scenario(150, mean=1.5, at=142),
    }
    tests = {"F-max": "fmax", "Buishand's U": "buishand", "Pettitt": "pettitt"}
    cells = {
        (name, label): f"{rate(test, one, runs):.2f}"
        for label, test in tests.items()
        for name, one in scenarios.items()
    }
    yield "which-test", table(cells)
