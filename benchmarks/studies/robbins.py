"""Robbins (2020): the level and power study of section 5, and Table 1."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import pandas as pd

import jaxcp
from studies.cells import Setting, table

N, BURN_IN = 1000, 200
MODEL = jaxcp.Model(trend=1, period=12, harmonics=1)
TESTS = {
    "F*": partial(jaxcp.robbins_test, null="asymptotic", statistic="bartlett"),
    "L": partial(jaxcp.robbins_test, null="asymptotic", model=replace(MODEL, errors=(1, 0))),
}
# What may change, which of the three sizes is not zero, and the sizes tried.
HYPOTHESES = {
    "H1a": (None, (1, 1, 1), (0.1, 0.2)),
    "H1c": ("season", (0, 1, 0), (0.25, 0.5)),
    "H1d": ("covariates", (0, 0, 1), (0.1, 0.2)),
}
# For each bandwidth, the split and p-value of F* then L under H1a, H1b, H1c* and H1d*.
TABLE_1 = {
    2: "402 .000 229 .000 402 .000 400 .002 188 .053 216 .000 463 .510 584 .557",
    4: "368 .000 216 .000 402 .000 400 .012 188 .174 216 .000 463 .694 584 .551",
    8: "368 .000 229 .000 402 .000 400 .021 188 .359 216 .000 463 .818 584 .476",
    12: "368 .000 229 .000 402 .000 400 .011 644 .116 216 .000 463 .836 584 .392",
    16: "379 .000 226 .000 402 .000 400 .060 644 .000 217 .000 463 .832 624 .423",
    24: "368 .000 229 .001 402 .003 400 .033 650 .002 222 .000 463 .867 624 .355",
}


def series(key: jax.Array, phi: float, sizes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Section 5's model: a line, one harmonic, two trending covariates and AR(1) errors."""
    z = jax.random.normal(key, (BURN_IN + N, 3))
    z = z.at[:, 1].set(0.3 * z[:, 0] + (1 - 0.3**2) ** 0.5 * z[:, 1])
    persistence = jnp.array([0.5, -0.2, phi])
    u = jax.lax.scan(lambda last, shock: (persistence * last + shock,) * 2, z[0], z)[1][BURN_IN:]
    t = jnp.arange(1, N + 1)
    covariates = u[:, :2] + jnp.outer(t / N, jnp.array([1, -0.5]))
    angle = 2 * jnp.pi * t / 12
    parts = jnp.stack([1 + t / N, jnp.cos(angle) + jnp.sin(angle), covariates.sum(axis=1)])
    return parts.sum(axis=0) + (t > N // 2) * (sizes @ parts) + u[:, 2], covariates


def simulation(setting: Setting) -> str:
    cells = {}
    for name, (changes, pattern, deltas) in HYPOTHESES.items():
        points = [(phi, 0.0) for phi in (-0.5, 0.0, 0.5, 0.8)] + [(0.5, delta) for delta in deltas]
        for i, (phi, delta) in enumerate(points):
            parameters = {"phi": phi, "sizes": delta * jnp.array(pattern)}
            scenario = jaxcp.Scenario(
                N, MODEL, changes=changes, generator=series, parameters=parameters
            )
            runs = setting.runs(300 if delta else 1000)
            found = jaxcp.power(TESTS, scenario, n_runs=runs, n_resamples=199, seed=i)
            column = (
                f"power, {('small', 'large')[i % 2]} δ" if delta else f"false alarms, φ = {phi:g}"
            )
            for row in found.itertuples():
                cells[f"{name}, {row.test}", column] = f"{row.rejection_rate:.3f} ± {row.se:.3f}"
    return table(cells)


def mauna_loa(setting: Setting) -> str:
    def read(path: str | None) -> pd.DataFrame:
        return pd.read_csv(path, index_col=0, parse_dates=True).to_period("M")

    co2 = read(setting.co2)["interpolated"]["1958-03":"2015-06"]
    enso = read(setting.enso).iloc[:, 0].reindex(co2.index - 12).to_numpy()
    base = jaxcp.Model(trend=2, period=12, harmonics=4, covariates=enso)
    known = replace(base, known_changes=[co2.index[399]])
    models = {
        "H1a": base,
        "H1b": replace(base, changes="trend"),
        "H1c*": replace(known, changes="season"),
        "H1d*": replace(known, changes="covariates"),
    }
    cells, options = {}, {"null": "asymptotic", "n_resamples": setting.runs(9999)}
    for bandwidth in TABLE_1 if setting.full else [12]:
        theirs = iter(TABLE_1[bandwidth].split())
        for (name, model), test in product(models.items(), TESTS):
            if test == "L":
                ours = jaxcp.robbins_test(co2, replace(model, errors=(bandwidth, 0)), **options)
            else:
                ours = jaxcp.robbins_test(
                    co2, model, statistic="bartlett", bandwidth=bandwidth, **options
                )
            text = f"{next(theirs)} (0{next(theirs)}) / {ours.split} ({ours.pvalue:.3f})"
            cells[f"{name}, {test}", f"ρ = {bandwidth}"] = text
    return table(cells)


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    yield "robbins-simulation", simulation(setting)
    if setting.co2 is None:
        print("\nSkipped Robbins's Table 1, which needs --co2 and --enso.")
    else:
        yield "robbins-mauna-loa", mauna_loa(setting)
