"""The likelihood test's level and power, the coverage of return levels, and falling limits."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
from scipy import stats

import jaxcp
from jaxcp import Model
from studies.cells import Setting, table
from studies.distributions import CASES, gev, likelihood, scenario

SEED = 2400


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    cells = {}
    for (name, (truth, family)), phi, n in product(CASES.items(), (0, 0.5), (30, 100)):
        found = jaxcp.power(
            likelihood(family),
            scenario(n, truth, phi),
            n_runs=setting.runs(1000),
            n_resamples=99,
            seed=SEED,
        )
        cells[name, f"{'AR(0.5)' if phi else 'independent'}, n = {n}"] = (
            f"{found.rejection_rate[0]:.3f}"
        )
    yield "likelihood-level", table(cells)


def run_power(setting: Setting) -> Iterator[tuple[str, str]]:
    tests = {
        "likelihood ratio": likelihood("gev"),
        'with `errors="iid"`': likelihood("gev", model=Model(errors="iid")),
    }
    tests |= {"F-max": "fmax", "Pettitt": "pettitt", "SIC": "sic"}
    changes = {"location, by one scale": {"shift": 1}, "scale, doubled": {"factor": 2}}
    cells = {}
    for (name, change), shape in product(changes.items(), (0.1, 0.3)):
        one = scenario(60, gev(shape), **change)
        found = jaxcp.power(tests, one, n_runs=setting.runs(1000), n_resamples=199, seed=SEED)
        cells |= {
            (f"{name}; shape {shape}", a.test): f"{a.rejection_rate:.2f}"
            for a in found.itertuples()
        }
    yield "likelihood-power", table(cells)


def run_levels(setting: Setting) -> Iterator[tuple[str, str]]:
    """Sixty maxima, whose location rises by two scales after 25, and whose scale by half."""
    cases = {name: (*CASES[name], 0.0) for name in list(CASES)[:4]}
    cases["gev, shape 0.1, AR(0.5)"] = gev(0.1), "gev", 0.5
    cells, periods = {}, np.array([10, 100])
    for name, (truth, family, phi) in cases.items():
        before = truth.isf(1 / periods)
        after = before + 2 + 0.5 * (before - 3)
        true = np.c_[before, after, after / before]
        series = scenario(60, truth, phi, 2, 1.5).simulate(setting.runs(250), SEED)
        sides = {
            "test": partial(jaxcp.likelihood_test, n_resamples=1),
            "posterior": jaxcp.posterior,
        }
        for side, analyse in sides.items():
            tables = [
                analyse(series[i], family=family, seed=i).return_levels(periods) for i in series
            ]
            ends = np.reshape(tables, (-1, 2, 3, 3))
            covered = np.mean((ends[..., 1] <= true) & (true <= ends[..., 2]), axis=0)
            for period, shares in zip(periods, covered, strict=True):
                cells[name, f"{side}, {period} years"] = " / ".join(f"{a:.2f}" for a in shares)
    yield "return-levels", table(cells)


def run_non_detects(setting: Setting) -> Iterator[tuple[str, str]]:
    """200 lognormal values about 0.03, under a limit that falls from 0.05 to 0.01 after 100."""
    late, cells = np.arange(200) >= 100, {}
    limit = np.where(late, 0.01, 0.05)
    tests = {
        "likelihood ratio": likelihood("lognormal"),
        "Pettitt": jaxcp.pettitt_test,
        "trend": jaxcp.trend_test,
    }
    for phi, factor in ((0, 1), (0.5, 1), (0, 0.5)):
        series = scenario(200, stats.lognorm(0.8, scale=0.03), phi).simulate(
            setting.runs(300), SEED
        )
        found: dict[str, list[bool]] = {}
        for i in series:
            true = series[i].to_numpy() * np.where(late, factor, 1)
            y, model = np.maximum(true, limit), Model(censored=true < limit)
            own = {
                name: test(y, model, n_resamples=99, seed=i).pvalue <= 0.05
                for name, test in tests.items()
            }
            if i % 5 == 0:  # each takes seconds
                belief = jaxcp.posterior(y, model, family="lognormal", seed=i)
                own["P(change) over 0.9"] = belief.prob_change > 0.9
            own["Pettitt, not censored"] = (
                jaxcp.pettitt_test(y, n_resamples=99, seed=i).pvalue <= 0.05
            )
            for name, rejected in own.items():
                found.setdefault(name, []).append(rejected)
        row = "the values halve there" if factor < 1 else "no change" + ", AR(0.5)" * bool(phi)
        cells |= {(row, name): f"{np.mean(each):.3f}" for name, each in found.items()}
    yield "non-detects", table(cells)
