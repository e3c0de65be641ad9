"""What each tuned constant trades off: its rates at the value in use (*), and at others.

    python benchmarks/tuning.py                            # every constant
    python benchmarks/tuning.py _SKEWED drift --runs 1000  # by name, or by module

Every value sees the same series, so rates differ by less than their standard errors suggest.
"""

import argparse
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib import import_module
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from scipy import signal
from studies.segmentation import CASES, Case, noisy_start, red

import jaxcp
from jaxcp.runtime import programs

# A label, and its rate in so many runs.
Rate = tuple[str, Callable[[int], float]]
CASES = CASES | {
    "no change, n = 100": Case(red(0), (100,)),
    "a step of 0.8σ": Case(red(0), (50, 50), (0, 0.8)),
    "a step of 2σ, φ = 0.7": Case(red(0.7), (50, 50), (0, 2)),
    "2σ over 15 steps, φ = 0.7": Case(
        lambda rng, n: red(0.7)(rng, n) + np.interp(np.arange(n), [42, 57], [0, 2]), (100,)
    ),
    "a step of 0.5, exponential": Case(lambda rng, n: rng.exponential(size=n), (75, 75), (0, 0.5)),
    "no change, a start three times as noisy": Case(noisy_start(3), (100,)),
    "a step of 2σ, and 6σ in the last value": Case(
        lambda rng, n: rng.normal(size=n) + 6 * (np.arange(n) == n - 1), (15, 15), (0, 2)
    ),
    "no change, lognormal, φ = 0.7": Case(lambda rng, n: np.exp(red(0.7)(rng, n)), (100,)),
    "no change, skewed shocks, φ = 0.7": Case(
        lambda rng, n: signal.lfilter([1], [1, -0.7], rng.exponential(size=n + 50))[50:], (100,)
    ),
    "no change, slow noise": Case(lambda rng, n: red(0.95)(rng, n) + rng.normal(size=n), (100,)),
    "a step of 1.5σ": Case(red(0), (40, 60), (0, 1.5)),
    "no change, a start four times as noisy, n = 30": Case(noisy_start(4), (30,)),
    "a step of 3σ after a noisy start": Case(noisy_start(4), (50, 50), (0, 3)),
    "40 stairs of 4σ, 10 long": Case(red(0, 0.25), (10,) * 41, tuple(range(41))),
}


def series(case: str, runs: int) -> np.ndarray:
    rng = np.random.default_rng(2026)
    return np.array([CASES[case].draw(rng) for _ in range(runs)])


def power(test: str = "fmax", assumed: str = "auto", **scenario: Any) -> Rate:
    """How often `test` rejects at 5% in this `Scenario`."""

    def rate(runs: int) -> float:
        one = jaxcp.Scenario(model=jaxcp.Model(errors=assumed), **scenario)
        study = jaxcp.power(test, one, n_runs=runs, n_resamples=199)
        return study.rejection_rate.item()

    return f"{test} rejects: {', '.join(f'{a}={b}' for a, b in scenario.items())}", rate


def rejects(case: str, test: str = "fmax", assumed: str = "auto") -> Rate:
    """The same for one of `CASES`."""

    def rate(runs: int) -> float:
        panel, model = series(case, runs).T, jaxcp.Model(errors=assumed)
        table = jaxcp.screen(panel, model, test=test, n_resamples=199, posterior=False)
        return np.mean(table.pvalue <= 0.05)

    return f"{test} rejects: {case}", rate


def miscounts(case: str, assumed: str = "ar") -> Rate:
    """How often `segment` finds a wrong number of changes; with no change, its false alarms."""

    def rate(runs: int) -> float:
        model = replace(CASES[case].model, errors=assumed)
        counts = [jaxcp.segment(y, model).n_changes for y in series(case, runs)]
        return np.mean(np.array(counts) != len(CASES[case].splits))

    return f"segment miscounts: {case}", rate


def warns(text: str, case: str) -> Rate:
    """How often `fmax_test` gives a warning that holds `text`."""

    def warned(y: np.ndarray) -> bool:
        with warnings.catch_warnings(record=True, action="always") as caught:
            jaxcp.fmax_test(y, n_resamples=199)
        return any(text in str(warning.message) for warning in caught)

    return f"{text!r}: {case}", lambda runs: np.mean([*map(warned, series(case, runs))])


def chain_sets(measure: Callable[[Any], float]) -> Rate:
    """The mean `measure` of the transition test's confidence set, for a change after 100 steps."""

    def rate(runs: int) -> float:
        tables = [[0.8, 0.2], [0.2, 0.8]], [[0.5, 0.5], [0.5, 0.5]]
        series = jaxcp.Scenario(200, transitions=tables).simulate(runs).to_numpy().T
        tests = (jaxcp.transition_test(y, n_resamples=199) for y in series)
        return np.mean([measure(result.confidence_set()) for result in tests])

    return f"transition's confidence set: {measure.__name__}", rate


def holds_the_split(labels: Any) -> bool:
    return 99 in labels


ERRORS, SEGMENT = "kernels.errors.", "analysis.segmentation."
CRITERION, TRANSFORM = SEGMENT + "criterion", SEGMENT + "transformation"
STEP, RED_STEP = miscounts("a step of 0.8σ"), miscounts("a step of 1.5σ, φ = 0.5")
SKEWED = [miscounts("no change, lognormal"), miscounts("a step of 0.5, exponential"), STEP]
SPIKY = [miscounts("no change, 2% outliers"), miscounts("3 steps of 2σ, 2% outliers")]
UNEVEN = [miscounts("no change, a start four times as noisy"), STEP]
CLUSTERED = [power("sic", garch=(0.2, 0.6)), power("sic", variance=3)]
LINKED = [rejects("no change, lognormal, φ = 0.7"), rejects("no change, skewed shocks, φ = 0.7")]
SLOW = [rejects("no change, slow noise"), rejects("a step of 1.5σ")]
NOISY_START, STEADY = "no change, a start three times as noisy", "no change, n = 100"

# The module, the constant, other values to try, and the rates that it trades off.
# fmt: off
CONSTANTS: list[tuple[str, str, tuple[float, ...], list[Rate]]] = [
    (ERRORS + "autoregression", "_LENIENT_PENALTY", (0.0, 1.0),
        [power(assumed="ar", ar=(0.5, 0.3)), power(assumed="ar", ar=(0.5, 0.0), mean=1.5)]),
    (ERRORS + "drift", "_PENALTY", (0.0, 20.0),
        [rejects(case, assumed="ar") for case in (NOISY_START, "a step of 0.8σ")]),
    (ERRORS + "jump", "_LEAST_SHARE", (0.01, 1.0),
        [rejects(f"{a}, φ = 0.7", assumed="ar") for a in ("2σ over 15 steps", "a step of 2σ")]),
    ("noise.kinds", "_SHORT_PRIOR", (0.4, 0.8), SLOW),
    ("noise.kinds", "_AGAINST_A_LAG", (1.0, 64.0),
        [power(ar=(0.5, 0.3)), power(n=600, ar=0.5, mean=0.7)]),
    ("nulls.mixture", "_ODDS", (1.0, 1000.0), SLOW),
    ("nulls.mixture", "_ENOUGH", (1.0, 300.0), [power(n=30, ar=(0.5, 0.3)), power(n=30, mean=3)]),
    ("noise.factor", "_LARGEST_JUMP", (1.5, 99.0),
        [power(n=30, ar=0.8, errors="t", df=3), power(n=30, ar=0.8, mean=3)]),
    ("noise.factor", "_MARGIN", (0.0, 4.0),
        [power(n=30, ar=0.8, errors="t", df=3), power(n=30, ar=0.8, mean=3)]),
    ("noise.taming", "_PLAINLY", (2.0, 1e9),
        [SLOW[0], rejects("a step of 3σ after a noisy start")]),
    ("noise.taming", "_SPIKE", (1.0, 99.0), [power(mean=1.5), power(mean=1.5, errors="t", df=2.5)]),
    ("nulls.innovations", "_READILY", (0.0, 2.0),
        [rejects("no change, a start four times as noisy, n = 30"), SLOW[1]]),
    (CRITERION, "_FIRST_IN_NOISE", (0.5, 3.5),
        [miscounts(case, "auto") for case in ("no change, slow noise", "a step of 1.5σ, φ = 0.5")]),
    (ERRORS + "garch", "_LEAST_PENALTY", (0.0, 9.0), CLUSTERED),
    (ERRORS + "garch", "_OBSERVATIONS_PER_UNIT", (16, 256),
        [power("sic", n=400, garch=(0.1, 0.6)), power("sic", n=400, variance=1.6)]),
    ("nulls.innovations", "_ORDINARY", (1.5, 9.0),
        [rejects(NOISY_START), rejects("a step of 2σ, φ = 0.7")]),
    ("nulls.copula", "_SKEWED", (1.0, 9.0), LINKED),
    ("nulls.copula", "_LINKED", (-3.0, 6.0), LINKED),
    ("nulls.chains", "_CHANCE", (0.0, 4.0), [chain_sets(len), chain_sets(holds_the_split)]),
    (CRITERION, "_OFFSET", (-6.0, 0.0), [miscounts("no change"), STEP]),
    (CRITERION, "_FOR_PERSISTENCE", (0.0, 2.0), [miscounts("no change, φ = 0.9"), RED_STEP]),
    (CRITERION, "_FIRST_CHANGE", (0.0, 2.0), [miscounts("no change, φ = 0.5"), STEP]),
    (CRITERION, "_SHORT", (0, 240), [miscounts("no change, φ = 0.5, n = 30"), STEP]),
    (SEGMENT + "choice", "_STILL_GAINING", (0.5, 5.0), [miscounts("40 stairs of 4σ, 10 long")]),
    (TRANSFORM, "_SKEWED", (1.0, 9.0), SKEWED),
    (TRANSFORM, "_SKEW_WINDOW", (5, 21), SKEWED),
    (TRANSFORM, "_WINSORISED", (0.8, 1.0), SKEWED[:2] + SPIKY),
    (TRANSFORM, "_UNEVEN", (2.0, 50.0), UNEVEN),
    (TRANSFORM, "_QUIET", (0.0, 0.75), UNEVEN),
    (TRANSFORM, "_WINDOW", (5, 31), UNEVEN),
    (TRANSFORM, "_STEP", (2.0, 50.0), [UNEVEN[0], SPIKY[1]]),
    (TRANSFORM, "_OUTLYING", (2.5, 8.0), [*SPIKY, STEP]),
    ("results.influence", "_FAR", (3.0, 7.0),
        [warns("rests on", STEADY), warns("rests on", "a step of 2σ, and 6σ in the last value")]),
    ("results.assumptions", "_UNEVEN_DEVIANCE", (14.0, 56.0),
        [warns("times as large", STEADY), warns("times as large", NOISY_START)]),
]
# fmt: on


@contextmanager
def set_to(module: Any, name: str, value: float) -> Iterator[None]:
    """Set the constant, also where it was imported or is a default, and drop compiled programs."""
    usual = getattr(module, name)
    others = [m for key, m in sys.modules.items() if key.startswith("jaxcp.") and name[0] != "_"]
    with ExitStack() as stack:
        for holder in {module, *(m for m in others if vars(m).get(name) is usual)}:
            stack.enter_context(patch.object(holder, name, value))
        for function in filter(inspect.isfunction, list(vars(module).values())):
            if name in inspect.getsource(function).partition(":\n")[0]:
                defaults = tuple(value if a is usual else a for a in function.__defaults__)
                stack.callback(setattr, function, "__defaults__", function.__defaults__)
                function.__defaults__ = defaults
        programs._held.clear()
        jax.clear_caches()
        yield


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="constants, or their modules; by default all")
    parser.add_argument("--runs", type=int, default=400, help="series for each rate")
    options = parser.parse_args()
    known = [{name, path.rpartition(".")[2]} for path, name, *_ in CONSTANTS]
    if unknown := set(options.names).difference(*known):
        parser.error(f"no such constant or module: {', '.join(sorted(unknown))}")
    os.environ["JAXCP_CACHE_DIR"] = "off"  # a program on disk holds the usual value
    warnings.simplefilter("ignore")
    for name in jaxcp.__all__:  # so that no module is first imported while a constant is set
        getattr(jaxcp, name)
    print(f"{options.runs} runs, for a standard error of at most {0.5 / options.runs**0.5:.3f}")
    for names, (path, name, others, rates) in zip(known, CONSTANTS, strict=True):
        if options.names and names.isdisjoint(options.names):
            continue
        module, found = import_module(f"jaxcp.{path}"), {}
        usual = getattr(module, name)
        for value in sorted({usual, *others}):
            with set_to(module, name, value):
                found[f"{value:g}{'*' * (value == usual)}"] = [f(options.runs) for _, f in rates]
        print(f"\n{f'{path}.{name}':<64}" + "".join(f"{value:>8}" for value in found))
        for (label, _), row in zip(rates, zip(*found.values(), strict=True), strict=True):
            print(f"  {label:<62}" + "".join(f"{rate:8.3f}" for rate in row), flush=True)


if __name__ == "__main__":
    main()
