"""The trend test's level and power, the coverage of slopes, and what `detectable` promises."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxcp
from jaxcp import Model, Scenario
from studies.cells import Setting, table
from studies.climate import correlated, scenario, windows

SEED, LENGTHS = 2300, (30, 50, 100, 200)
TESTS = {
    "default": jaxcp.trend_test,
    "ar": partial(jaxcp.trend_test, model=Model(errors="ar")),
    "textbook": partial(jaxcp.trend_test, null="asymptotic"),
}
BEND = Model(trend=1, continuous=True)


def lognormal(key: jax.Array, root: jax.Array, mean: jax.Array) -> jax.Array:
    return jax.numpy.exp(correlated(key, root, mean))


def half_zeros(key: jax.Array, root: jax.Array, mean: jax.Array) -> jax.Array:
    return correlated(key, root, mean).clip(0)


def noises(n: int) -> dict[str, Scenario]:
    red = scenario("AR(0.5)", n).parameters
    return {name: scenario(name, n) for name in ("white", "AR(0.5)", "AR(0.8)")} | {
        "AR(0.8), skewed": Scenario(n, ar=0.8, errors="exponential"),
        "AR(0.5), lognormal": Scenario(n, generator=lognormal, parameters=red),
        "AR(0.5), half zeros": Scenario(n, generator=half_zeros, parameters=red),
        "AR(0.5), a fifth missing": Scenario(n, ar=0.5, gaps=0.2),
        **{name: scenario(name, n) for name in ("slow 0.95", "H = 0.85")},
    }


def rates(one: Scenario, runs: int, tests: dict[str, Any] = TESTS) -> str:
    found = jaxcp.power(tests, one, n_runs=runs, n_resamples=199, seed=SEED)
    return " / ".join(f"{rate:.3f}" for rate in found["rejection_rate"])


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    cells, runs = {}, setting.runs(2000)
    for n in LENGTHS:
        own = {name: rates(one, runs) for name, one in noises(n).items()}
        seasonal = {
            name: partial(test, model=Model(period=4, errors="ar" if name == "ar" else "auto"))
            for name, test in TESTS.items()
        }
        own["AR(0.8), four seasons"] = rates(Scenario(n, ar=0.8), runs, seasonal)
        for name, phi in (("white", 0), ("AR(0.5)", 0.5)):
            rising = Scenario(n, at=1, slope=15 / n**0.5, ar=phi)
            own[f"power: {name}, a rise of 15σ/√n"] = rates(rising, runs)
        cells |= {(name, f"n = {n}"): text for name, text in own.items()}
    yield "trend-level", table(cells)
    if setting.control_runs is None:
        return
    cells, control = {}, pd.read_csv(setting.control_runs, index_col=0)
    for panel, (name, test) in product(
        [windows(control, n) for n in (50, 100, 170)], TESTS.items()
    ):
        found = jaxcp.screen(panel, test=test, posterior=False, refine=False)["pvalue"]
        cells[name, "n = {}, {} windows".format(*panel.shape)] = f"{np.mean(found <= 0.05):.3f}"
    yield "trend-control-runs", table(cells)


def covers(slopes: pd.DataFrame, true: Any) -> float:
    return float(np.mean((slopes["lower"] <= true) & (true <= slopes["upper"])))


def coverage(e: np.ndarray, seed: int) -> dict[str, float]:
    """Whether each kind of interval holds its slope, for one series of noise."""
    n, x = len(e), np.arange(len(e))
    line, bend = e + 3 * x / n, e + 3 * x / n + 12 * np.maximum(x - n // 2 + 1, 0) / n
    slopes, few = np.array([3, 15]) / n, {"n_resamples": 19, "seed": seed}
    trend = jaxcp.trend_test(line, **few)
    broken = bend + 3 * (x >= n // 2)
    return {
        "Sen's slope": covers(trend.slopes(), 3 / n),
        "the posterior of a steady slope": covers(trend.posterior.slopes(), 3 / n),
        "a bend, by bootstrap": covers(jaxcp.fmax_test(bend, BEND, **few).slopes(), slopes),
        "a bend, by the posterior": covers(
            jaxcp.posterior(bend, BEND, seed=seed, n_draws=10).slopes(), slopes
        ),
        "a bend with a step of 3σ, by bootstrap": covers(
            jaxcp.fmax_test(broken, Model(trend=1), **few).slopes(), slopes
        ),
    }


def across_a_gap(e: np.ndarray, seed: int) -> dict[str, float]:
    """Likewise for a knot at 4 to 6, where x has no values from 3 to 7."""
    x = np.r_[np.linspace(0, 3, len(e) // 2), np.linspace(7, 10, len(e) // 2)]
    y = np.abs(x - 4 - seed % 3) + 0.3 * e
    found = jaxcp.fmax_test(y, BEND, x=x, n_resamples=19, seed=seed)
    return {"a knot in a gap: its change of slope": covers(found.effects(), 2)}


def run_slopes(setting: Setting) -> Iterator[tuple[str, str]]:
    cells = {}
    for n, phi in product((50, 200), (0, 0.5)):
        series = Scenario(n, ar=phi).simulate(setting.runs(400), SEED).to_numpy().T
        found = pd.DataFrame([coverage(e, i) | across_a_gap(e, i) for i, e in enumerate(series)])
        cells |= {(row, f"n = {n}, φ = {phi}"): f"{100 * a:.1f}" for row, a in found.mean().items()}
    yield "slopes", table(cells)


def found_share(test: Any, one: Scenario, at: int | None, records: int) -> float:
    """How often fresh series show a change of the size that each of some records gave."""
    rng, row, shares = np.random.default_rng(SEED), np.arange(one.n)[:, None], []
    for i, y in enumerate(one.simulate(records, SEED).to_numpy().T):
        size = test(y, n_resamples=199, seed=i).detectable(at=at)
        splits = rng.integers(3, one.n - 2, 100) if at is None else at + 1
        change = row if test.func is jaxcp.trend_test else row >= splits
        fresh = with_the_gaps_of(one, y, SEED + 1 + i) + min(size, 1e3) * change
        table = jaxcp.screen(
            fresh, test=test, n_resamples=199, seed=i, posterior=False, refine=False
        )
        shares.append(np.mean(table["pvalue"] <= 0.05))
    return float(np.mean(shares))


def with_the_gaps_of(one: Scenario, y: np.ndarray, seed: int) -> np.ndarray:
    """A hundred fresh series with the gaps of y."""
    return one.grid(gaps=[0])[0].simulate(100, seed).to_numpy() + 0 * y[:, None]


def run_detectable(setting: Setting) -> Iterator[tuple[str, str]]:
    cells, fmax = {}, partial(jaxcp.fmax_test)
    cases = {
        "F-max, anywhere": (fmax, None),
        "F-max, after row 40": (fmax, 39),
        'F-max, `errors="ar"`, anywhere': (partial(fmax, model=Model(errors="ar")), None),
        "Pettitt, after row 40": (partial(jaxcp.pettitt_test), 39),
        "Mann-Kendall": (partial(jaxcp.trend_test), None),
    }
    studies = {"white": Scenario(), "AR(0.5), a tenth missing": Scenario(ar=0.5, gaps=0.1)}
    for (row, (test, at)), (column, one) in product(cases.items(), studies.items()):
        cells[row, column] = f"{100 * found_share(test, one, at, 25 if setting.full else 4):.0f}"
    yield "detectable", table(cells)


def without_a_season(summary: str, missing: tuple[int, ...], runs: int) -> str:
    """The false alarms in 40 years of months, the first 20 of which lack those `missing`."""
    months = pd.date_range("1971", periods=480, freq="MS")
    rng, usual = (
        np.random.default_rng(SEED),
        11 - 10 * np.cos(np.pi * (months.month.to_numpy()[:, None] - 1) / 6),
    )
    values = (
        usual + rng.normal(size=(480, runs))
        if summary == "mean"
        else usual * rng.gamma(2, size=(480, runs))
    )
    values[(months.year <= 1990) & months.month.isin(missing)] = np.nan
    years = jaxcp.annual(pd.DataFrame(values, months), summary, coverage=0.75)
    screen = partial(jaxcp.screen, years, n_resamples=199, posterior=False, refine=False)
    found = (screen(Model(errors=errors))["pvalue"] for errors in ("auto", "ar", "iid"))
    return " / ".join(f"{np.mean(pvalues <= 0.05):.3f}" for pvalues in found)


def run_annual(setting: Setting) -> Iterator[tuple[str, str]]:
    seasons = {"January": (1,), "the low season": (12, 1, 2), "the high season": (6, 7, 8)}
    yield (
        "annual",
        table(
            {
                (summary, name): without_a_season(summary, missing, setting.runs(2000))
                for summary, (name, missing) in product(("mean", "total"), seasons.items())
            },
            "missing",
        ),
    )
