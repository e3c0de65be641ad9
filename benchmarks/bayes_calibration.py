"""Calibration of the posteriors: coverage, reliability, false alarms, and NUTS against exact.

python benchmarks/bayes_calibration.py [--runs 2000] [--only prior alarms nuts]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.signal import lfilter

import jaxcp
from jaxcp import Model, posterior

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "reliability.png"
N = 100
TIME = np.arange(N)

# A generator and the true split (N for no change) -> a series.
Simulator = Callable[[np.random.Generator, int], np.ndarray]


def ar1(rng: np.random.Generator, phi: float, n: int) -> np.ndarray:
    """A stationary AR(1) series of variance 1."""
    shocks = rng.normal(size=n)
    shocks[1:] *= np.sqrt(1 - phi**2)
    return lfilter([1], [1, -phi], shocks)


def width(rng: np.random.Generator) -> float:
    return rng.choice([1, 5, 25], p=[0.8, 0.16, 0.04])


def mean_change(rng: np.random.Generator, split: int, trend: int, ar: bool) -> np.ndarray:
    effects = np.linalg.qr(np.vander(TIME, trend + 1))[0] * np.sqrt(N)
    shift = effects @ rng.normal(size=trend + 1) * width(rng) / np.sqrt(trend + 1)
    return ar1(rng, rng.uniform(-1, 1) if ar else 0, N) + shift * (split <= TIME)


def variance_change(rng: np.random.Generator, split: int, level: bool = False) -> np.ndarray:
    phi, size = rng.uniform(-1, 1), width(rng)
    ratio = np.clip(np.sqrt(2) * size * rng.normal(), -25, 25)  # as far as rounding error allows
    y = ar1(rng, phi, split) * np.exp(-ratio / 4)
    if split == N:
        return y
    return np.r_[y, ar1(rng, phi, N - split) * np.exp(ratio / 4) + level * size * rng.normal()]


def independent_variances(rng: np.random.Generator, split: int) -> np.ndarray:
    """Not the prior for one change, but the one for several."""
    phi, regimes = rng.uniform(-1, 1), []
    for length in filter(None, (split, N - split)):
        sigma = np.sqrt(2 / rng.gamma(2)) / width(rng)
        regimes.append(sigma * ar1(rng, phi, length))
    return np.concatenate(regimes)


def rate_change(rng: np.random.Generator, split: int) -> np.ndarray:
    rates = 5 * rng.gamma(2, size=2) / 2
    return rng.poisson(rates[(split <= TIME).astype(int)])


def table_change(rng: np.random.Generator, split: int) -> np.ndarray:
    tables, states = rng.dirichlet(np.ones(3), size=(2, 3)), [0]
    for t in TIME[1:]:
        states.append(rng.choice(3, p=tables[int(t >= split), states[-1]]))
    return np.array(states)


short = partial(Model, errors="ar")
FROM_THE_PRIOR: dict[str, tuple[Simulator, dict[str, Any]]] = {
    "level, AR(1)": (partial(mean_change, trend=0, ar=True), {"model": short()}),
    "level, iid": (partial(mean_change, trend=0, ar=False), {"model": Model(errors="iid")}),
    "trend, AR(1)": (partial(mean_change, trend=1, ar=True), {"model": short(trend=1)}),
    "variance, AR(1)": (variance_change, {"model": short(changes="variance")}),
    "level and variance, AR(1)": (
        partial(variance_change, level=True),
        {"model": short(changes=("level", "variance"))},
    ),
    "variance, inverse gamma": (independent_variances, {"model": short(changes="variance")}),
    "Poisson": (rate_change, {"family": "poisson"}),
    "Markov": (table_change, {"family": "markov"}),
}


def prior_runs(simulate: Simulator, options: dict[str, Any], runs: int) -> pd.DataFrame:
    rng, rows = np.random.default_rng(0), []
    least = posterior(simulate(rng, N), **options).problem.min_size
    while len(rows) < runs:
        split = int(rng.integers(least, N - least + 1)) if rng.random() < 0.5 else N
        y = simulate(rng, split)
        if np.ptp(y) == 0:
            continue  # a constant series is refused
        result = posterior(y, **options)
        members = result.credible_set(0.9)
        rows.append((split < N, result.prob_change, split - 1 in members, len(members)))
    return pd.DataFrame(rows, columns=["changed", "prob_change", "covered", "size"])


def from_the_prior(runs: int) -> pd.DataFrame:
    """Coverage of 90% credible sets, and the reliability of `prob_change`, which is drawn too."""
    figure, rows = Figure(figsize=(12, 6), layout="constrained"), {}
    panels = figure.subplots(2, 4, sharex=True, sharey=True).ravel()
    for panel, (name, (simulate, options)) in zip(panels, FROM_THE_PRIOR.items(), strict=True):
        table = prior_runs(simulate, options, runs)
        bins = table.groupby(np.minimum(table["prob_change"] * 10 // 1, 9))
        stated, seen, count = bins["prob_change"].mean(), bins["changed"].mean(), bins.size()
        panel.plot([0, 1], [0, 1], color="0.7", linewidth=1)
        panel.errorbar(stated, seen, 2 * np.sqrt(stated * (1 - stated) / count), fmt="o", ms=4)
        panel.set(title=name, xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
        changed = table[table["changed"]]
        rows[name] = {
            "coverage": changed["covered"].mean(),
            "mean count of splits": changed["size"].mean(),
            "calibration error": np.average(abs(stated - seen), weights=count),
        }
    figure.supxlabel("prob_change")
    figure.supylabel("share of series with a change (± 2 standard errors)")
    FIGURE.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(FIGURE, dpi=100)
    return pd.DataFrame(rows).T


def false_alarms(runs: int) -> pd.DataFrame:
    """How often `prob_change` exceeds 0.9 with no change, at φ = 0.6 and n = 200."""
    rng = np.random.default_rng(1)
    series = [ar1(rng, 0.6, 200) for _ in range(runs)]
    models = (short(), short(trend=1), short(changes=("level", "variance")), Model(errors="iid"))
    rates = {repr(m): np.mean([posterior(y, m).prob_change > 0.9 for y in series]) for m in models}
    return pd.DataFrame({"false alarms": rates})


def nuts_against_exact() -> pd.DataFrame:
    """The total variation between the two posteriors of the location."""
    rng, nile = np.random.default_rng(2), jaxcp.datasets.nile()
    pulse = rng.normal(size=300) + 2.5 * np.repeat([0, 1, 0], 100)
    late = TIME >= 60
    cases: dict[str, tuple[Any, dict[str, Any]]] = {
        "Nile": (nile, {}),
        "noise": (rng.normal(size=N), {}),
        "step up and back": (pulse, {}),
        "step up and back, iid": (pulse, {"model": Model(errors="iid")}),
        "Nile, hinge": (nile, {"model": short(trend=1, continuous=True)}),
        "Nile, mean and variance": (nile, {"model": short(changes=("level", "variance"))}),
        "three responses": (rng.normal(size=(N, 3)) + 0.5 * late[:, None], {}),
        "Poisson": (rng.poisson(3 + 1.5 * late), {"family": "poisson"}),
        "Markov": (table_change(rng, 60), {"family": "markov"}),
    }
    rows = {}
    for name, (y, options) in cases.items():
        options = options if "family" in options else {"model": short()} | options
        exact, start = posterior(y, **options), time.perf_counter()
        sampled = posterior(y, method="nuts", **options)
        rows[name] = {
            "total variation": abs(exact.location_probs - sampled.location_probs).sum() / 2,
            "exact log BF": exact.log_bayes_factor,
            "NUTS log BF": sampled.log_bayes_factor,
            **(sampled.diagnostics or {}),
            "seconds": time.perf_counter() - start,
        }
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ("prior", "alarms", "nuts")
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxcp.CalibrationWarning)
    studies = {
        "prior": partial(from_the_prior, options.runs),
        "alarms": partial(false_alarms, options.runs),
        "nuts": nuts_against_exact,
    }
    for part in options.only:
        print(studies[part]().round(4).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
