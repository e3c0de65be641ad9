"""Lyubchich, Lebedeva and Testa (2020): Table 1, and the power curves of Models I and II."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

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
