"""The course of the chains: they cool, learn the noise, and are then kept.

At first the noise is taken as so large that only the biggest breaks show. A break shows most at its
own station, which therefore claims it before any neighbour can.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxcp.analysis.network.noise import NetworkNoise, estimate, first_guess
from jaxcp.analysis.network.prior import BreakPrior, first_prior, redraw_prior
from jaxcp.analysis.network.records import Records
from jaxcp.analysis.network.sweeps import Chains, Network, Stations, sweep
from jaxcp.data.model import Model
from jaxcp.kernels.numerics import Timeline
from jaxcp.results.stations.adjustments import BreakDraws
from jaxcp.runtime import devices, notices, pad_rows

LANES = 8  # chains in a group, which is one program on one core
# Judgements of effort. A round is so many sweeps, and gives one draw from each chain. The heat
# falls by a factor each round, from where the largest misfit is a chi-square too small for a break.
_SWEEPS, _COOLING, _TOO_SMALL, _LAST_HEAT = 2, 0.8, 20.0, 2.0
# The noise is estimated so many times, so many rounds apart, from so many chains.
_ESTIMATES, _ROUNDS_APART, _CHAINS_USED = 5, 4, 4
_DOCUMENTED_ODDS = 1.0  # a convention: a documented change is as likely as not to matter


class NetworkPosterior(NamedTuple):
    """The `draws`, in the caller's units. The rest is in multiples of `unit`.

    `contrasts` has each station as it was given, less its neighbours with their mean adjustments.
    `prior` is that of one group of chains at the end.
    """

    draws: BreakDraws
    unit: float
    noise: NetworkNoise
    contrasts: np.ndarray
    prior: BreakPrior


@dataclass
class _Group:
    chains: Chains
    prior: BreakPrior
    rng: np.random.Generator

    def advance(self, network: Network, heat: float) -> tuple[np.ndarray, ...]:
        """One round. Returns each break's chain, station, row and sizes."""
        seed, stations = self.rng.integers(2**32, size=2, dtype=np.uint32), network.stations
        given = network, self.prior, self.chains, np.float64(heat), np.int32(_SWEEPS), seed
        (steps, laws), sizes = sweep(*given)
        laws = laws.copy()
        station, row, chain = np.unravel_index(np.flatnonzero(laws), laws.shape)
        sizes = sizes[station, row, :, chain].astype(float)
        if heat == 1:
            unforeseen, years = stations.documented[station, row] == 0, stations.exposure.sum()
            self.prior, law = redraw_prior(self.prior, chain, sizes, unforeseen, years, self.rng)
            laws[station, row, chain] = law + 1
        self.chains = Chains(steps, laws)
        return chain, station, row, sizes


def sample(
    records: Records,
    neighbours: np.ndarray,
    model: Model,
    n_chains: int,
    n_draws: int,
    seed: Any,
    progress: bool | None,
) -> NetworkPosterior:
    """Draw the breaks of a network whose stations all have `neighbours`."""
    anomalies, (count, n) = records.anomalies(), records.values.shape
    unit, present = _variability(records), np.isfinite(anomalies)
    noise = first_guess(anomalies / unit, neighbours, records.per_year)
    network, cooling = _padded(records, noise), _cooling(noise)
    shape = (*network.stations.anomalies.shape, LANES)
    prior = first_prior(LANES, "season" in (model.changes or ["season"]))
    groups = [
        _Group(Chains(np.zeros(shape), np.zeros(shape, np.int8)), prior, rng)
        for rng in np.random.default_rng(seed).spawn(n_chains // LANES)
    ]
    learning = range(len(cooling), len(cooling) + _ESTIMATES * _ROUNDS_APART, _ROUNDS_APART)
    heats = [*cooling, *[1.0] * (_ESTIMATES * _ROUNDS_APART + n_draws)]
    kept, mean = [], np.zeros((count, n))
    with notices.progress_bar(progress, len(heats), "rounds") as bar:
        for i, heat in enumerate(heats):
            if i in learning:
                steps = groups[0].chains.steps[:count, :n, :_CHAINS_USED]
                noise = estimate(noise, steps, present, neighbours, records.per_year, model.errors)
                network = _padded(records, noise)
            found = devices.on_workers(partial(_Group.advance, network=network, heat=heat), groups)
            for g, (chain, station, row, sizes) in enumerate(found):
                if i >= learning.stop:
                    draw = (i - learning.stop) * n_chains + g * LANES + chain
                    kept.append((draw, station, row, sizes * unit))
                    mean += groups[g].chains.steps[:count, :n].sum(axis=2) / (n_draws * n_chains)
            bar.update(1)
    draw, station, row, sizes = map(np.concatenate, zip(*kept, strict=True))
    order = np.argsort(station, kind="stable")
    draws = BreakDraws(
        draw[order], station[order], row[order], sizes[order], n_chains, n_chains * n_draws
    )
    contrasts = noise.reference.contrasts(noise.anomalies - mean) + mean
    return NetworkPosterior(draws, unit, noise, contrasts, groups[0].prior)


def with_room(length: int, least: int) -> int:
    """A length to pad to, of four in each doubling, so that similar networks share a program."""
    step = max(2 ** max((length - 1).bit_length() - 3, 0), least)
    return step * -(-length // step)


def _variability(records: Records) -> float:
    """The standard deviation of annual mean anomalies, robustly, from their differences."""
    changes, per_year = records.yearly_differences(), records.per_year
    changes = pad_rows(changes, per_year * -(-changes.shape[1] // per_year), np.nan, axis=1)
    changes = changes.reshape(-1, per_year)
    counts = np.isfinite(changes).sum(axis=1)
    full = counts >= np.median(counts[counts > 0])
    sizes = np.abs(np.nanmean(changes[full], axis=1))
    return float(np.median(sizes[sizes > 0]) / 0.6745 / np.sqrt(2))


def _cooling(noise: NetworkNoise) -> np.ndarray:
    contrasts, precision = noise.reference.contrasts(noise.anomalies), noise.reference.precision
    level = (contrasts * precision).sum(axis=1) / precision.sum(axis=1).clip(1e-6)
    misfit = ((contrasts - level[:, None]) ** 2 * precision).sum(axis=1).max()
    rounds = max(np.log(misfit / _TOO_SMALL / _LAST_HEAT + 1) / -np.log(_COOLING), 1)
    return _LAST_HEAT / _COOLING ** np.arange(int(rounds), -1, -1)


def _padded(records: Records, noise: NetworkNoise) -> Network:
    (count, n), reference = noise.anomalies.shape, noise.reference
    size, length = with_room(count, 16), with_room(n, 128)
    compared, rows = reference.precision > 0, np.arange(n)
    latest = np.maximum.accumulate(np.where(compared, rows, -1), axis=1)
    before = np.pad(latest[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
    possible = compared & (before >= 0)
    # A change in a gap, documented or not, shows at the next row that can be compared.
    noted = np.maximum.accumulate(np.where(records.documented, rows, -1), axis=1)

    def fill(a: np.ndarray, *shape: int) -> np.ndarray:
        return np.pad(
            a, [(0, room - own) for room, own in zip((size, *shape), a.shape, strict=True)]
        )

    width = with_room(reference.neighbours.shape[1], 5)
    stations = Stations(
        anomalies=fill(noise.anomalies, length),
        neighbours=fill(reference.neighbours, width),
        weights=fill(reference.weights, width, length),
        precision=fill(reference.precision, length),
        slow_variance=fill(noise.slow_variance),
        exposure=fill(possible * (rows - before) / records.per_year, length),
        documented=fill((possible & (noted > before)) * _DOCUMENTED_ODDS, length),
    )
    time, waves = Timeline(np.int32(n), length), pad_rows(records.waves, length)
    return Network(
        stations,
        np.int32(count),
        time,
        np.float64(records.per_year),
        waves,
        np.float64(noise.slow_phi),
    )
