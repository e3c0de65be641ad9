"""False alarms and power of `regional_test`, on forty correlated series of 60 points."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

import jaxcp
from studies.cells import Setting, table

N, SERIES = 60, 40


@dataclass(frozen=True)
class Case:
    """`moved` series step by `size` after 27 points. Noise is AR(0.3), or `slow` or `mixed`."""

    correlation: float = 0.3
    moved: int = 0
    size: float = 0.0
    ragged: bool = False
    slow: tuple[str, ...] = ()
    mixed: bool = False


CASES = {
    **{f"no change, ragged, correlation {r:g}": Case(r, ragged=True) for r in (0, 0.3, 0.6)},
    "no change, ragged, each φ from 0 to 0.7": Case(ragged=True, mixed=True),
    "no change, all noise slow": Case(slow=("shared", "own")),
    "no change, the shared noise alone slow": Case(slow=("shared",)),
    "4 series move by 1.5σ": Case(moved=4, size=1.5),
    "20 by 0.8σ": Case(moved=20, size=0.8),
    "all by 0.8σ": Case(moved=SERIES, size=0.8),
}


def simulate(case: Case, rng: np.random.Generator) -> np.ndarray:
    """Slow noise is half white and half AR(0.9). Ragged records lose up to 60% of their ends."""

    def red(phi: float) -> np.ndarray:
        return lfilter([np.sqrt(1 - phi**2)], [1, -phi], rng.normal(size=N + 100))[100:]

    def noise(kind: str) -> np.ndarray:
        if kind in case.slow:
            return (red(0) + red(0.9)) / np.sqrt(2)
        return red(rng.uniform(0, 0.7) if case.mixed and kind == "own" else 0.3)

    own = np.transpose([noise("own") for _ in range(SERIES)])
    y = np.sqrt(case.correlation) * noise("shared")[:, None] + np.sqrt(1 - case.correlation) * own
    y[27:, : case.moved] += case.size
    if case.ragged:
        row = np.arange(N)[:, None]
        y[(row < rng.integers(24, size=SERIES)) | (row >= N - rng.integers(12, size=SERIES))] = (
            np.nan
        )
        y[rng.random(y.shape) < 0.03] = np.nan
    return y


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    cells = {}
    for number, (name, case) in enumerate(CASES.items()):
        rng = np.random.default_rng([2510, number])
        regions = [simulate(case, rng) for _ in range(setting.runs(300))]
        results = [jaxcp.regional_test(y, seed=seed) for seed, y in enumerate(regions)]
        shares = {
            "`pvalue` ≤ 0.05": [a.pvalue <= 0.05 for a in results],
            "`cautious_pvalue` ≤ 0.05": [a.cautious_pvalue <= 0.05 for a in results],
            "P(change) > 0.9": [a.prob_change > 0.9 for a in results],
        }
        cells |= {(name, column): f"{np.mean(own):.3f}" for column, own in shares.items()}
    yield "regions", table(cells)


def run_field(setting: Setting) -> Iterator[tuple[str, str]]:
    cells, options = {}, {"posterior": False, "field": True, "n_resamples": 99, "refine": False}
    for number, (name, case) in enumerate(CASES.items()):
        if case.slow or case.correlation == 0:
            continue
        rng = np.random.default_rng([2520, number])
        pvalues = [
            jaxcp.screen(simulate(case, rng), seed=seed, **options).attrs["field_pvalue"]
            for seed in range(setting.runs(100))
        ]
        cells[name, "`field_pvalue` ≤ 0.05"] = f"{np.mean(np.less_equal(pvalues, 0.05)):.2f}"
    yield "field", table(cells)
