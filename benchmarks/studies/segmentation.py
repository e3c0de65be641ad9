"""How often `segment` and the posterior count changes rightly, and their intervals cover."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

import jaxcp
from jaxcp import Model
from studies.cells import Setting, table
from studies.locations import noise

Noise = Callable[[np.random.Generator, int], np.ndarray]
LINE, JOINED = Model(trend=1, changes="level"), Model(trend=1, continuous=True)


def red(phi: float, sd: float = 1.0) -> Noise:
    return lambda rng, n: sd * noise(rng, n, phi)


def spiky(rng: np.random.Generator, n: int) -> np.ndarray:
    """Normal, but for 2% of the values, which are 6 to 10 off."""
    wild = rng.permutation(n) < round(n / 50)
    return rng.normal(size=n) + wild * rng.uniform(6, 10, n) * np.sign(rng.normal(size=n))


def rain(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.gamma(0.7, 8, n) * rng.binomial(1, 0.3, n)


def noisy_start(factor: float) -> Noise:
    return lambda rng, n: rng.normal(size=n) * np.where(np.arange(n) < n / 5, factor, 1)


@dataclass(frozen=True)
class Case:
    """`heights` are the regimes' levels, or for joined lines their values at the ends and knots."""

    noise: Noise
    lengths: tuple[int, ...] = (150,)
    heights: tuple[float, ...] = (0, 0)
    model: Model = field(default_factory=Model)
    slope: float = 0.0

    @property
    def splits(self) -> np.ndarray:
        return np.cumsum(self.lengths)[:-1]

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        t = np.arange(sum(self.lengths))
        mean = np.repeat(self.heights[: len(self.lengths)], self.lengths) + self.slope * t
        if self.model.continuous:
            mean = np.interp(t, [0, *(self.splits - 1), t[-1]], self.heights)
        return mean + self.noise(rng, len(t))


FOUR = (35, 40, 40, 35)
CASES = {
    "no change": Case(red(0)),
    "no change, φ = 0.5": Case(red(0.5)),
    "no change, φ = 0.9": Case(red(0.9)),
    "no change, φ = 0.5, n = 30": Case(red(0.5), (30,)),
    "no change, 2% outliers": Case(spiky),
    "no change, rain on 30% of 300 days": Case(rain, (300,)),
    "no change, lognormal": Case(lambda rng, n: rng.lognormal(size=n)),
    "no change, t(3)": Case(lambda rng, n: rng.standard_t(3, n)),
    "no change, a start twice as noisy": Case(noisy_start(2), (100,)),
    "no change, a start four times as noisy": Case(noisy_start(4), (100,)),
    "a step of 1.5σ, φ = 0.5": Case(red(0.5), (60, 90), (0, 1.5)),
    "3 steps of 2.5σ, φ = 0.5": Case(red(0.5), FOUR, (0, 2.5) * 2),
    "6 steps of 3σ, φ = 0.5": Case(red(0.5), (20, 22, 21, 22, 22, 21, 22), (0, 3, 0, 3, 6, 3, 0)),
    "3 steps of 2.5, t(3)": Case(lambda rng, n: rng.standard_t(3, n), FOUR, (0, 2.5) * 2),
    "3 steps of 2σ, 2% outliers": Case(spiky, FOUR, (0, 2) * 2),
    "6 unequal steps, n = 497": Case(
        red(0, 0.3), (138, 87, 17, 57, 9, 24, 165), (-0.18, 0.08, 1.07, -0.53, 0.16, -0.69, -0.16)
    ),
    "13 steps that fade from 3.5σ to 0.5σ, n = 560": Case(
        red(0, 4),
        tuple(np.arange(10, 80, 10).repeat(2)),
        tuple(np.outer(np.arange(7, 0, -1), [1, -1]).ravel()),
    ),
    '13 teeth of 2.5σ, 10 long, `errors="iid"`': Case(
        red(0, 0.4), (10,) * 14, (0, 1) * 7, Model(errors="iid")
    ),
    "14 stairs of 3.3σ, 10 long": Case(red(0, 0.3), (10,) * 15, tuple(range(15))),
    "2 steps against a trend, φ = 0.3": Case(red(0.3), (50, 55, 45), (0, -2.5, -5), LINE, 0.04),
    "a line with no knot, φ = 0.4": Case(red(0.4, 0.1), (150,), (0, 1), JOINED),
    "2 knots": Case(red(0, 0.1), (50,) * 3, (0, 0, 0.6, 0.6), JOINED),
    "3 knots like global temperature, φ = 0.4": Case(
        red(0.4, 0.1), (36, 32, 30, 52), (-0.2, -0.45, 0.02, -0.05, 1.0), JOINED
    ),
}
FOR_THE_POSTERIOR = {
    "3 steps of 3σ": Case(red(0), (25,) * 4, (0, 3) * 2),
    "3 steps of 5σ": Case(red(0), (25,) * 4, (0, 5) * 2),
    "2 steps against a trend, φ = 0.3": CASES["2 steps against a trend, φ = 0.3"],
    "2 knots": CASES["2 knots"],
}


def pelt(y: np.ndarray) -> int:
    """ruptures' PELT for a level, with the BIC's 2 σ² ln n and σ from the median difference."""
    import ruptures

    sigma = np.median(np.abs(np.diff(y))) / 0.9539 or y.std()
    search = ruptures.KernelCPD("linear", min_size=3).fit(y)
    return len(search.predict(pen=2 * sigma**2 * np.log(len(y)))) - 1


def scores(case: Case, results: list, intervals: list) -> dict[str, str]:
    """Percentages; coverage is that of the change whose interval covers least."""
    excess = np.array([len(result.splits) for result in results]) - len(case.splits)
    found = {"right": excess == 0, "too few": excess < 0, "too many": excess > 0}
    cells = {name: f"{100 * np.mean(share):.0f}" for name, share in found.items()}
    true = case.splits - 1
    covered = [(a["first"] <= true) & (true <= a["last"]) for a in intervals if len(a) == len(true)]
    if len(true) and covered:
        cells["least coverage"] = f"{100 * np.mean(covered, axis=0).min():.0f}"
    return cells


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    cells = {}
    for number, (name, case) in enumerate(CASES.items()):
        rng = np.random.default_rng([1220, number])
        series = [case.draw(rng) for _ in range(setting.runs(200))]
        results = [jaxcp.segment(y, case.model, n_resamples=19) for y in series]
        row = scores(case, results, [result.changes for result in results])
        short = replace(case.model, errors="ar") if case.model.errors == "auto" else case.model
        counts = np.array([jaxcp.segment(y, short).n_changes for y in series])
        row['`errors="ar"`, right'] = f"{100 * np.mean(counts == len(case.splits)):.0f}"
        if not case.model.trend:
            row["PELT, right"] = (
                f"{100 * np.mean([pelt(y) == len(case.splits) for y in series]):.0f}"
            )
        cells |= {(name, column): text for column, text in row.items()}
    yield "segment", table(cells, "series")


def run_posterior(setting: Setting) -> Iterator[tuple[str, str]]:
    cells = {}
    for number, (name, case) in enumerate(FOR_THE_POSTERIOR.items()):
        rng, sampled = np.random.default_rng([1221, number]), bool(case.model.trend)
        options = {"max_changes": 4, "n_draws": 100} if sampled else {"max_changes": 10}
        runs = setting.runs(50 if sampled else 100)
        model = replace(case.model, errors="ar")
        results = [jaxcp.posterior(case.draw(rng), model, **options) for _ in range(runs)]
        row = scores(case, results, [result.changes for result in results])
        cells |= {(name, column): text for column, text in row.items()}
    yield "posterior-counts", table(cells, "series")
