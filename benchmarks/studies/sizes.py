"""How often the 95% intervals of `effects` cover the true size of a change."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.signal import lfilter

import jaxcp
from jaxcp import Model
from studies.cells import Setting, table

LEVEL, JOINED = Model(errors="ar"), Model(trend=1, continuous=True, errors="ar")
SPREAD = Model(changes="variance", errors="ar")
# A name, the model, the size in standard deviations or as a ratio, and whether errors are skewed.
CHANGES = [
    *((f"a step of {size:g}σ", LEVEL, size, False) for size in (1.5, 3)),
    *((f"a step of {size:g}σ, skewed", LEVEL, size, True) for size in (1.5, 3)),
    ("a bend that ends 6σ higher", JOINED, 6, False),
    ("four times the variance", SPREAD, 4, False),
]


def draw(rng: np.random.Generator, n: int, phi: float, change: tuple) -> tuple[np.ndarray, float]:
    """A series with the change after its middle, and the true effect."""
    _, model, size, skewed = change
    z = rng.exponential(size=n + 50) - 1 if skewed else rng.normal(size=n + 50)
    e, after = lfilter([np.sqrt(1 - phi**2)], [1, -phi], z)[50:], np.arange(n) - n // 2 + 1
    if model is JOINED:
        return e + size / (n / 2) * np.maximum(after, 0), size / (n / 2)
    return e * np.sqrt(size) ** (after > 0) if model is SPREAD else e + size * (after > 0), size


def covers(result: jaxcp.TestResult | jaxcp.Posterior, true: float) -> bool:
    effect = result.effects().iloc[0]
    return bool(effect.lower <= true <= effect.upper)


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    cells = {}
    for number, (change, n, phi) in enumerate(product(CHANGES, (50, 200), (0, 0.5))):
        rng, model, rows = np.random.default_rng([1400, number]), change[1], []
        test = jaxcp.sic_test if model is SPREAD else jaxcp.fmax_test
        for seed in range(setting.runs(300)):
            y, true = draw(rng, n, phi, change)
            found, belief = (
                test(y, model, n_resamples=199, seed=seed),
                jaxcp.posterior(y, model, seed=seed),
            )
            size = found.effects().estimate[0] / true
            rows.append((covers(found, true), covers(belief, true), found.pvalue <= 0.05, size))
        tested, weighed, significant, size = map(np.array, zip(*rows, strict=True))
        row = {
            "bootstrap": f"{100 * tested.mean():.1f}",
            "posterior": f"{100 * weighed.mean():.1f}",
            "significant": f"{100 * significant.mean():.0f}",
            "bootstrap, if significant": f"{100 * tested[significant].mean():.0f}",
            "estimate / truth, if significant": f"{np.median(size[significant]):.2f}",
        }
        cells |= {(f"{change[0]}, n = {n}, φ = {phi}", name): text for name, text in row.items()}
    yield "sizes", table(cells, "change")
