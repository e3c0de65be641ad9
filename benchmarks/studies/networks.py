"""`homogenise` on simulated networks of monthly temperatures, whose breaks are known."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import jaxcp
from studies.cells import Setting, by_probability, table

MONTHS, NEAR = 1200, 6


@dataclass(frozen=True)
class Case:
    """Stations about `apart` km from each other, with so many `breaks` a century, of 0.8 degrees.

    A `messy` network has late starts, gaps, outliers, and breaks that are biased and seasonal.
    """

    stations: int = 10
    apart: float = 30
    breaks: float = 5
    steps: str = "normal"
    heavy_tails: bool = False
    messy: bool = False


CASES = {
    "10 stations, 30 km apart": Case(),
    "5 stations": Case(stations=5),
    "250 km apart": Case(apart=250),
    "messy": Case(messy=True),
    "Laplace steps, t(4) noise": Case(steps="laplace", heavy_tails=True),
    "steps of 0.5 to 1 either way": Case(steps="lobes"),
    "no breaks": Case(breaks=0),
}


class Network(NamedTuple):
    """The `errors` are what breaks added, and `jumps` is True at the first value after each."""

    values: pd.DataFrame
    places: np.ndarray
    errors: np.ndarray
    jumps: np.ndarray


def simulate(case: Case, rng: np.random.Generator) -> Network:
    """Weather and slow swings that are correlated in space, on a warming with a real step in it."""
    shape, month = (MONTHS, case.stations), np.arange(MONTHS)[:, None]
    places = case.apart * np.sqrt(case.stations) * rng.random((case.stations, 2))
    shared = np.linalg.cholesky(0.97 * np.exp(-cdist(places, places) / 900))

    def field(phi: float) -> np.ndarray:
        size = MONTHS + 200, case.stations
        own = rng.standard_t(4, size) / np.sqrt(2) if case.heavy_tails else rng.normal(size=size)
        shocks = rng.normal(size=size) @ shared.T + np.sqrt(0.03) * own
        return lfilter([np.sqrt(1 - phi**2)], [1, -phi], shocks, axis=0)[200:]

    season = np.cos(np.pi * month / 6)
    climate = 0.8 * month / MONTHS + 0.6 * (month > rng.integers(400, 900)) - 8 * season
    values = climate + 1.5 * (1 + season / 4) * field(0.2) + 0.2 * field(0.97)
    sizes = {
        "normal": rng.normal(0, 0.8, shape),
        "laplace": rng.laplace(0, 0.8 / np.sqrt(2), shape),
        "lobes": rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape),
    }[case.steps]
    jumps, seen = rng.random(shape) < case.breaks / MONTHS, np.ones(shape, bool)
    errors = np.cumsum(jumps * (sizes - 0.2 * case.messy), axis=0)
    if case.messy:
        errors += season * np.cumsum(jumps * rng.normal(0, 0.4, shape), axis=0)
        values += (rng.random(shape) < 1 / MONTHS) * rng.normal(0, 6, shape)
        late = rng.integers(480, size=case.stations) * (np.arange(case.stations) > 2)
        lost_years = (rng.random((MONTHS // 12, case.stations)) < 0.05).repeat(12, axis=0)
        seen = (month >= late) & ~lost_years & (rng.random(shape) > 0.02)
    so_far = pd.DataFrame(jumps.cumsum(axis=0)).where(seen)
    dates = pd.date_range("1921-01-01", periods=MONTHS, freq="MS")
    frame = pd.DataFrame(values + errors, dates).where(seen)
    return Network(frame, places, errors, (so_far - so_far.ffill().shift() > 0).to_numpy())


def trend(values: pd.Series) -> float:
    """Per century, of the anomalies."""
    values = values.dropna()
    x = pd.Series(values.index.year / 100 + values.index.month / 1200, values.index)
    x -= x.groupby(x.index.month).transform("mean")
    return x @ values / (x @ x)


def pairs(true: np.ndarray, found: np.ndarray) -> int:
    """How many of them pair off within six months."""
    near = np.abs(true[:, None] - found) <= NEAR
    return int(near[linear_sum_assignment(near, maximize=True)].sum())


def score(network: Network, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each station, and one for each listed break."""
    result = jaxcp.homogenise(network.values, coordinates=network.places, seed=seed, n_resamples=1)
    truth = (network.values - network.errors).apply(trend)
    stations = 100 * result.trends(0.9).sub(truth / 100, axis=0)
    true = [np.flatnonzero(own) for own in network.jumps.T]
    found = [result.breaks.split[result.breaks.station == s].to_numpy() for s in stations.index]
    stations = stations.assign(
        true=[*map(len, true)], found=[*map(len, found)], hits=[*map(pairs, true, found)]
    )
    listed = zip(result.breaks.station, result.breaks.split, strict=True)
    real = np.array([(np.abs(true[s] - row) <= NEAR).any() for s, row in listed], bool)
    return stations, result.breaks.assign(real=real)


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    warnings.simplefilter("ignore", jaxcp.SamplingWarning)
    cells, listed = {}, []
    for number, (name, case) in enumerate(CASES.items()):
        rng = np.random.default_rng([2500, number])
        scores = [score(simulate(case, rng), seed) for seed in range(20 if setting.full else 2)]
        stations, breaks = (pd.concat(part) for part in zip(*scores, strict=True))
        for label, column in {"trend error: raw": "raw", "adjusted": "estimate"}.items():
            cells[name, label] = f"{np.sqrt(np.mean(stations[column] ** 2)):.3f}"
        if not case.breaks:
            cells[name, "listed breaks that are false"] = (
                f"at {(stations.found > 0).mean():.1%} of stations"
            )
            continue
        cells[name, "90% interval covers"] = (
            f"{((stations.lower <= 0) & (stations.upper >= 0)).mean():.0%}"
        )
        cells[name, "breaks found"] = f"{stations.hits.sum() / stations.true.sum():.0%}"
        cells[name, "listed breaks that are false"] = (
            f"{1 - stations.hits.sum() / stations.found.sum():.0%}"
        )
        listed.append(breaks.assign(normal=case.steps == "normal"))
    yield "networks", table(cells, "network")
    cells = {}
    for normal, own in pd.concat(listed).groupby("normal", sort=False):
        kind = "normal steps" if normal else "other steps"
        found = by_probability(
            own.probability.to_numpy(), own.real.to_numpy(), (0.3, 0.5, 0.7, 0.9, 1)
        )
        cells |= {(f"{kind}: {row}", column): text for (row, column), text in found.items()}
    yield "break-probabilities", table(cells, "stated probability")
