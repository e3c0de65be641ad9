"""Lyubchich, Lebedeva and Testa (2020): Table 1, and the power curves of Models I and II."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import combinations_with_replacement, product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

import jaxcp
from studies.cells import Setting, rates, table

ERRORS = {
    "iid": {},
    "GARCH(1,1)": {"garch": (0.25, 0.5)},
    "AR(1)": {"ar": 0.5, "sd": math.sqrt(4 / 3)},  # unit innovations
}
LENGTHS = (30, 100, 400)
PLACES = {"I": [(0.5,), (0.2,), (0.9,)], "II": [(1 / 3, 2 / 3), (0.2, 0.5), (0.5, 0.9)]}
TABLE_1 = {
    "I": {30: (0.049, 0.059, 0.185), 100: (0.057, 0.055, 0.075), 400: (0.056, 0.049, 0.059)},
    "II": {30: (0.051, 0.063, 0.219), 100: (0.053, 0.052, 0.083), 400: (0.053, 0.052, 0.062)},
}


def rejections(n: int, at: tuple[float, ...], deltas: list[float], runs: int) -> pd.DataFrame:
    """The sieve test with the true changes as candidates, by delta and error process."""
    labels = [math.floor(n * share) - 1 for share in at]
    test = partial(jaxcp.mcusum_test, null="sieve", candidates=labels, max_changes=len(at))
    scenarios = [
        # The slope goes from 1 to 1 + delta, then in Model II to 1 - 2 delta.
        jaxcp.Scenario(
            n,
            at=at,
            covariate=(delta, -3 * delta)[: len(at)],
            n_covariates=1,
            covariate_mean=1,
            **errors,
        )
        for delta, errors in product(deltas, ERRORS.values())
    ]
    found = jaxcp.power(test, scenarios, n_runs=runs, n_resamples=199, seed=n)["rejection_rate"]
    return pd.DataFrame(found.to_numpy().reshape(len(deltas), -1), deltas, list(ERRORS))


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    runs, cells = setting.runs(5000), {}
    for model, n in product(PLACES, LENGTHS):
        ours = rejections(n, PLACES[model][0], [0.0], runs).iloc[0]
        for errors, theirs in zip(ERRORS, TABLE_1[model][n], strict=True):
            cells[f"Model {model}, T = {n}", errors] = rates(theirs, 5000, ours[errors], runs)
        other = stricter_order_size(n, PLACES[model][0], runs)
        cells[f"Model {model}, T = {n}", "AR(1), stricter BIC"] = rates(theirs, 5000, other, runs)
    yield "lyubchich-size", table(cells)

    lengths = LENGTHS if setting.full else LENGTHS[:1]
    figure, axes = plt.subplots(3, 6, figsize=(13, 6.5), sharey=True, layout="constrained")
    cells = {}
    for (m, model), (row, n) in product(enumerate(PLACES), enumerate(lengths)):
        deltas = (2 + m) * np.array([-1, -0.5, -0.2, 0, 0.2, 0.5, 1])
        for at, style in zip(PLACES[model], ("o-", "s--", "^:"), strict=True):
            curves = rejections(n, at, deltas.tolist(), setting.runs(200))
            place = ", ".join(f"{share:.2g}" for share in at)
            for ax, errors in zip(axes[row, 3 * m :], ERRORS, strict=False):
                ax.plot(deltas, curves[errors], style, markersize=3, label=f"θ = {place}")
                ax.set_title(f"{model}, T = {n}, {errors}", fontsize=10)
            cells[f"Model {model}, θ = {place}", f"T = {n}"] = ", ".join(
                f"{rate:.2f}" for rate in curves.iloc[-2]
            )
    for m in range(2):
        handles = axes[0, 3 * m].get_legend_handles_labels()
        figure.legend(*handles, loc=f"outside upper {('left', 'right')[m]}", ncols=3, frameon=False)
    figure.supxlabel("size of the change, δ")
    figure.supylabel("rejection rate")
    setting.save(figure, "lyubchich.png")
    yield "lyubchich-power", table(cells)


def stricter_order_size(n: int, at: tuple[float, ...], runs: int) -> float:
    """The size under AR(1) errors if the BIC also charges for the variance, except at order 0.

    Plain NumPy, with orders 0 to 2, to show how much the choice of order matters in short series.
    """
    rng, rejected = np.random.default_rng(n), 0
    splits = [math.floor(n * share) for share in at]

    def statistic(e: np.ndarray) -> np.ndarray:
        sums = np.cumsum(e - e.mean(axis=-1, keepdims=True), axis=-1)[..., np.subtract(splits, 1)]
        return np.max(
            [
                np.abs(sums[..., i]) / math.sqrt(splits[i])
                + np.abs(sums[..., j] - sums[..., i]) / math.sqrt(n)
                + np.abs(sums[..., j]) / math.sqrt(n - splits[j])
                for i, j in combinations_with_replacement(range(len(splits)), 2)
            ],
            axis=0,
        )

    for _ in range(runs):
        x, y = (
            np.vander(rng.normal(1, 1, n), 2),
            lfilter([1], [1, -0.5], rng.normal(size=n + 50))[50:],
        )
        e = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
        spread = np.array([np.mean((e[j:] - e[:-j]) ** 2) / 2 for j in range(1, round(n**0.5) + 1)])
        gamma = spread[round(n**0.1) - 1 :].mean() - np.r_[0, spread]
        filters = [np.ones(1)] + [
            np.r_[1, -solve_toeplitz(gamma[:p], gamma[1 : p + 1])] for p in (1, 2)
        ]
        fits = [(a, np.convolve(e, a, "valid")) for a in filters if np.all(np.abs(np.roots(a)) < 1)]
        a, z = min(
            fits,
            key=lambda f: n * np.log(f[1].var(ddof=1)) + (len(f[0]) > 1) * len(f[0]) * np.log(n),
        )
        replicates = lfilter([1], a, rng.choice(z, (199, n + 50)))[:, 50:]
        rejected += 1 + np.sum(statistic(replicates) >= statistic(e)) <= 10
    return rejected / runs
