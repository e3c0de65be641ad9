"""How often `explain` picks the true shape, and whether its probabilities are calibrated."""

from collections.abc import Iterator

import numpy as np

import jaxcp
from studies.cells import Setting, by_probability, table
from studies.locations import SHORT, noise

N = 100
T = np.arange(N)
FIVE = ["constant", "trend", "step", "step on trend", "bend"]
CASES = {
    "a constant": ("constant", 0.0, 0 * T),
    "a constant, φ = 0.7": ("constant", 0.7, 0 * T),
    "a rise of 3σ": ("trend", 0.3, 3 * T / N),
    "a step of 2.5σ": ("step", 0.3, 2.5 * (T >= 50)),
    "a bend to 3.6σ": ("bend", 0.3, 3.6 * np.maximum(T - 49, 0) / 50),
    "a step of 3σ against a rise of 6σ": ("step on trend", 0.3, 6 * T / N - 3 * (T >= 50)),
}


def from_the_prior(rng: np.random.Generator, shape: str) -> np.ndarray:
    """A series of any shape with one change at most."""

    def size() -> float:
        return rng.normal() * rng.choice([1, 5, 25], p=[0.8, 0.16, 0.04])

    x, split = (T - T.mean()) / T.std(), rng.integers(3, N - 2)
    y = noise(rng, N, rng.uniform(-1, 1)) + size() * x * (shape not in ("constant", "step"))
    added = {"curve": (x**2 - 1) / np.std(x**2), "bend": 2 * np.maximum(x - x[split - 1], 0)}
    return y + size() * added.get(shape, 2 * (split <= T) * ("step" in shape))


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    cells = {}
    for number, (name, (shape, phi, mean)) in enumerate(CASES.items()):
        rng = np.random.default_rng([1401, number])
        series = [mean + noise(rng, N, phi) for _ in range(setting.runs(300))]
        for column, shapes, runs in (("five shapes", FIVE, 300), ("all eight", None, 40)):
            best = [jaxcp.explain(y, SHORT, shapes=shapes).best for y in series[:runs]]
            cells[name, column] = f"{100 * np.mean(np.array(best) == shape):.0f}"
    yield "shapes", table(cells, "series")

    rng, shapes = np.random.default_rng(1402), [*FIVE, "curve"]
    true = rng.choice(shapes, setting.runs(1500), p=np.array([4, 4, 4, 4, 4, 1]) / 21)
    found = [
        jaxcp.explain(from_the_prior(rng, a), SHORT, shapes=shapes).probabilities for a in true
    ]
    chances, right = np.ravel(found), np.ravel(true[:, None] == shapes)
    cells = by_probability(chances, right, [0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1])
    yield "shape-reliability", table(cells, "probability")
