"""From draws to a list of breaks: their dates, sizes, probabilities and p-values."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Int

from jaxcp.analysis.network.sampler import NetworkPosterior, with_room
from jaxcp.kernels.network.filtering import Contrast, Jump, Slow
from jaxcp.kernels.network.scan import running_peaks
from jaxcp.kernels.numerics import Timeline
from jaxcp.kernels.numerics.loops import repeat, row_of
from jaxcp.resampling.streams import streams_from
from jaxcp.results.stations.adjustments import BreakDraws, half_year, sums_within
from jaxcp.runtime import pad_rows, program

# Conventions. A break that is likelier than not is listed. So are others, the likeliest first,
# while at most a tenth of the list is expected to be false, but none at odds worse than 1 to 2.
_LIKELY, _FALSE_SHARE, _LEAST = 0.5, 0.1, 1 / 3
_REACH = 6  # the interval for a date looks at breaks within so many half-years
_LANES = 64  # the data and their replicates, side by side
COLUMNS = ["station", "row", "early", "late", "size", "lower", "upper", "probability", "season"]


def list_breaks(draws: BreakDraws, shape: tuple[int, ...], per_year: int) -> pd.DataFrame:
    """`COLUMNS` for each break, by station and grid row. `early` and `late` bound its row.

    Its probability is that of a break within half a year, or for annual records within a year.
    """
    half = half_year(per_year)
    found = [a for s in range(shape[0]) for a in _of_station(draws, s, shape[1], half)]
    table = pd.DataFrame(np.reshape(found, (-1, len(COLUMNS))), columns=COLUMNS)
    table = table.astype(dict.fromkeys(COLUMNS[:4], int))
    ranked = table["probability"].sort_values(ascending=False, kind="stable")
    listed = (ranked > _LIKELY) | ((1 - ranked).expanding().mean() <= _FALSE_SHARE)
    return table[listed.sort_index()].sort_values(["station", "row"], ignore_index=True)


def _of_station(draws: BreakDraws, station: int, n: int, half: int) -> list[list[Any]]:
    draw, row, sizes = draws.of(station)
    free, windows = np.ones(len(row), bool), []
    while True:
        counts = np.bincount(row[free], minlength=n)
        mass = sums_within(counts, half)
        if mass.max() < _LEAST * draws.count:
            break
        # Many windows hold all of a sharp break, so a draw at the very row counts twice.
        centre = np.argmax(np.where(mass >= _LEAST * draws.count, mass + counts, 0))
        windows.append((centre, free & (np.abs(row - centre) <= half)))
        free &= ~windows[-1][1]
    found = []
    for centre, inside in windows:
        having = np.unique(draw[inside])
        if len(having) < _LEAST * draws.count:
            continue
        change = np.array([np.bincount(draw[inside], a)[having] for a in sizes[inside].T])
        strays = free & (np.abs(row - centre) <= _REACH * half) & ~np.isin(draw, having)
        early, late = np.quantile(row[inside | strays], [0.025, 0.975], method="nearest")
        size = change[-1].mean(), *np.quantile(change[-1], [0.025, 0.975])
        dates, season = (centre, min(early, centre), max(late, centre)), change[:-1].mean(axis=1)
        found.append([station, *dates, *size, len(having) / draws.count, np.linalg.norm(season)])
    return found


def pvalues(
    posterior: NetworkPosterior,
    waves: np.ndarray,
    n_resamples: int,
    seed: np.ndarray,
    station: int,
    rows: np.ndarray,
) -> np.ndarray:
    """For each of a station's listed `rows`: the p-value of no break between the two beside it.

    The statistic is the largest Bayes factor in that stretch of the station less its adjusted
    neighbours. Replicates are of the fitted noise. Alternate stretches tile the record, and are
    scanned together.
    """
    noise, prior, n = posterior.noise, posterior.prior, len(waves)
    fill = partial(pad_rows, size=with_room(n, 128))
    slow = Slow(np.float64(noise.slow_phi), noise.slow_variance[station])
    values = posterior.contrasts[station, :, None]
    data = fill(values), fill(noise.reference.precision[station]), fill(waves)
    contrast = Contrast(*data, slow, Timeline(np.int32(n), len(data[0])))
    variance = np.r_[[prior.seasonal.mean()] * waves.shape[1], prior.variances[0].mean()]
    jump, found = Jump(np.zeros_like(variance), variance), np.empty(len(rows))
    for parity in range(min(len(rows), 2)):
        starts = fill(np.isin(np.arange(n), rows[1 - parity :: 2]))
        counts = _exceeding(contrast, starts, jump, np.int32(n_resamples), seed)
        found[parity::2] = counts[np.r_[rows, n][parity + 1 :: 2] - 1]
    return (1 + found) / (1 + n_resamples)


@partial(program, effort=2)
def _exceeding(
    contrast: Contrast, starts: Bool[Array, " n"], jump: Jump, n_resamples: Array, seed: Array
) -> Int[Array, " n"]:
    """At each row, how many replicates have a running peak as high as that of the data."""
    (phi, variance), lane = contrast.slow, np.arange(_LANES, dtype=np.int32)
    spread = jnp.where(contrast.precision > 0, contrast.precision, 1) ** -0.5

    def add(chunk: Array, counts: Array) -> Array:
        number = chunk * (_LANES - 1) + lane
        streams = streams_from(seed).fork(number)

        def draw(slow: Array, t: Array) -> tuple[Array, Array]:
            fresh = jnp.sqrt(variance * jnp.where(t == 0, 1, 1 - phi**2))
            slow = phi * slow + fresh * streams.normal(2 * t, float)
            noise = slow + row_of(spread, t) * streams.normal(2 * t + 1, float)
            return slow, jnp.where(lane == 0, row_of(contrast.values, t), noise)

        values = contrast.time.run(draw, jnp.zeros(_LANES), small_parts=True)[1]
        peaks = running_peaks(contrast._replace(values=values), starts, jump)
        counted = (lane > 0) & (number <= n_resamples)
        return counts + ((peaks >= peaks[:, :1]) & counted[None]).sum(axis=1, dtype=counts.dtype)

    return repeat(-(-n_resamples // (_LANES - 1)), add, jnp.zeros(len(starts), jnp.int32))
