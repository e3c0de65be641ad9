"""Duggins (2010): the figures quoted in section 4.3, Table 5.2, and type A and B power."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcp
from jaxcp.core.experiment import Test
from jaxcp.core.many import run_each
from jaxcp.data.prepared import make_design
from jaxcp.data.sample import read_sample
from jaxcp.detectors.transition import Transition
from jaxcp.kernels.numerics.trees import pytree
from jaxcp.nulls.chains import Multinomial
from jaxcp.resampling.engine import make_engine
from jaxcp.resampling.streams import streams_from
from studies.cells import Setting, beside, binomial_se, rates, table
from studies.duggins_variants import VARIANTS

THEIR_RUNS = 10_000
TABLE_5_2 = {
    "d1": (0.0472, 0.0986),
    "d2": (0.0570, 0.1273),
    "d3": (0.0448, 0.0914),
    "d4": (0.0472, 0.0989),
}
MOVES = 1200
TYPES = {"A": [(2, 2), (2, 3), (3, 2), (3, 3)], "B": [(1, 2), (1, 3), (2, 1), (3, 1)]}


def independent(min_size: int) -> jaxcp.Model:
    return jaxcp.Model(errors="iid", min_size=min_size)


TESTS = {
    "likelihood": partial(jaxcp.sic_test, null="asymptotic", model=independent(3)),
    "bootstrap t": partial(jaxcp.welch_test, null="cases", model=independent(3)),
    "Bonferroni t, groups of 2": partial(jaxcp.welch_test, null="bonferroni", model=independent(2)),
    "Bonferroni t, groups of 4": partial(jaxcp.welch_test, null="bonferroni", model=independent(4)),
}
# Test, n, shift in the mean, published rejection rate.
QUOTED = [
    ("likelihood", 20, 0, 0.0103),
    ("likelihood", 80, 0, 0.0140),
    ("bootstrap t", 20, 0, 0.0382),
    ("bootstrap t", 80, 0, 0.0466),
    ("Bonferroni t, groups of 2", 40, 0, 0.1315),
    ("Bonferroni t, groups of 2", 100, 0, 0.1125),
    ("Bonferroni t, groups of 4", 20, 0, 0.0420),
    ("Bonferroni t, groups of 4", 100, 0, 0.0270),
    ("bootstrap t", 40, 2, 0.9443),
    ("likelihood", 40, 2, 0.9714),
]


def hockey_stick(key: jax.Array, n: int, slope: float) -> tuple[jax.Array, jax.Array]:
    """A line that goes flat at the middle site of a uniform gradient."""
    first, second = jax.random.split(key)
    x = jnp.sort(jax.random.uniform(first, (n,)))
    return slope * jnp.minimum(x - x[n // 2 - 1], 0) + jax.random.normal(second, (n,)), x


def thresholds(setting: Setting) -> str:
    runs, cells, column = setting.runs(THEIR_RUNS), {}, "published / ours"
    rng = np.random.default_rng(0)

    def rate(test: Any, scenario: jaxcp.Scenario) -> float:
        return jaxcp.power(test, scenario, n_runs=runs, n_resamples=999)["rejection_rate"][0]

    def reread(name: str, n: int, mean: float = 0, variance: float = 1) -> tuple[float, int]:
        count, late = runs // 8 if name == "bootstrap t" else runs, np.arange(n) >= n // 2
        y = rng.normal(size=(count, n)) * np.where(late, variance**0.5, 1) + mean * late
        return float(VARIANTS[name](y, rng).mean()), count

    for name, n, shift, theirs in QUOTED:
        ours = rate(TESTS[name], jaxcp.Scenario(n, mean=shift))
        label = f"power of {name}, n = {n}, δ = 2" if shift else f"false alarms of {name}, n = {n}"
        cells[label, column] = rates(theirs, THEIR_RUNS, ours, runs)
        if name in VARIANTS:
            cells[label, "as we infer it"] = rates(theirs, THEIR_RUNS, *reread(name, n, shift))
    for label, change, theirs in (("δ = 2", {"mean": 2}, -0.2), ("σ₂ = 2", {"variance": 4}, 0.016)):
        names = list(TESTS)[:2]
        readings = {
            column: [(rate(TESTS[name], jaxcp.Scenario(20, **change)), runs) for name in names],
            "as we infer it": [reread(name, 20, **change) for name in names],
        }
        for reading, pair in readings.items():
            se = math.hypot(*(binomial_se(*found) for found in pair))
            their_se = math.hypot(*(binomial_se(ours, THEIR_RUNS) for ours, _ in pair))
            row = f"power of likelihood less bootstrap t, n = 20, {label}"
            cells[row, reading] = beside(theirs, pair[0][0] - pair[1][0], se, their_se)
    test = partial(jaxcp.fmax_test, null="cases", model=independent(3))
    ours = rate(test, jaxcp.Scenario(40, generator=hockey_stick, parameters={"slope": -10.0}))
    text = f"over 0.90 / {ours:.3f} ± {binomial_se(ours, runs):.3f}"
    cells["power of bootstrap F, n = 40, slope −10", column] = text
    return table(cells)


@pytree
class IndependentMoves(Transition):
    """The paper's simulated data are independent moves, which no series of states can be."""

    def read(self, design: Any, values: Any) -> Any:
        return replace(self.of_codes(design, 0 * values), residuals=jnp.nan_to_num(values, nan=-1))


def move_pvalues(
    metric: str, before: np.ndarray, after: np.ndarray, tau: int, runs: int
) -> np.ndarray:
    model, moves = jaxcp.Model(min_size=361), IndependentMoves("iid", textbook=True, metric=metric)
    _, design = make_design(read_sample(np.zeros(MOVES + 1), model), model, moves.min_size)
    rng, engine = np.random.default_rng(tau), make_engine(199, 0, None, False, "float32")
    sides = [
        rng.choice(16, (runs, k), p=p.ravel()) for k, p in ((tau, before), (MOVES - tau, after))
    ]
    cells = np.concatenate([np.full((runs, 1), -1.0), *sides], axis=1)
    seeds = streams_from(engine.seed).fork(np.arange(runs)).seeds
    return run_each([(Test(moves, Multinomial()), design)] * runs, engine, cells, seeds)[:, 1]


def spi_table() -> np.ndarray:
    """Shares of each move between drought states in a simulated century of SPI-12."""
    rain = np.random.default_rng(0).gamma(2.0, 40.0, MOVES + 12)
    states = jaxcp.drought_states(jaxcp.spi(rain)).dropna().to_numpy(int) - 1
    return np.bincount(4 * states[:-1] + states[1:], minlength=16).reshape(4, 4) / MOVES


def tilted(shares: np.ndarray, kind: str, factor: float) -> np.ndarray:
    """The table with the cells of one type `factor` times as common."""
    chosen = np.zeros((4, 4), bool)
    chosen[tuple(np.transpose(TYPES[kind]))] = True
    rest = (1 - factor * shares[chosen].sum()) / shares[~chosen].sum()
    return shares * np.where(chosen, factor, rest)


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    yield "duggins-thresholds", thresholds(setting)
    shares, runs, cells = spi_table(), setting.runs(2000), {}
    for metric, published in TABLE_5_2.items():
        pvalues = move_pvalues(metric, shares, shares, 600, runs)
        for alpha, theirs in zip((0.05, 0.10), published, strict=True):
            ours = np.mean(pvalues <= alpha + 1e-6)
            cells[metric.upper(), f"α = {alpha:.2f}"] = rates(theirs, 20_000, ours, runs)
    yield "duggins-size", table(cells)

    runs, cells = setting.runs(100), {}
    for kind, tau, log_odds in product(TYPES, (600, 480), (-2.5, -1.0, 0.0, 0.5, 1.0, 2.5)):
        late = 1 / (1 + math.exp(-log_odds))
        before = tilted(shares, kind, (1 - late) * MOVES / tau)
        after = tilted(shares, kind, late * MOVES / (MOVES - tau))
        for metric in TABLE_5_2:
            ours = np.mean(move_pvalues(metric, before, after, tau, runs) <= 0.05 + 1e-6)
            cells[f"type {kind}, τ = {tau}, {metric.upper()}", f"{log_odds:g}"] = f"{ours:.2f}"
    yield "duggins-power", table(cells, "log odds")
