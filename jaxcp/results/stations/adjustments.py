"""Posterior draws of a network's breaks, and the adjustments and trends that follow from them."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class BreakDraws:
    """An entry for each break in each draw, in order of `station`.

    Attributes
    ----------
    draw : int array
        Successive numbers go through the chains in turn.
    row : int array
        The first grid row at the new level.
    sizes : (breaks, terms) array
        The change in each harmonic of the season, and last in the level.
    """

    draw: np.ndarray
    station: np.ndarray
    row: np.ndarray
    sizes: np.ndarray
    n_chains: int
    count: int

    def of(self, station: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The draw, row and sizes of one station's breaks."""
        own = slice(*np.searchsorted(self.station, [station, station + 1]))
        return self.draw[own], self.row[own], self.sizes[own]

    def probabilities(self, shape: tuple[int, ...]) -> np.ndarray:
        """The share of draws with a break at each station and row."""
        counts = np.bincount(self.station * shape[1] + self.row, minlength=shape[0] * shape[1])
        return counts.reshape(shape) / self.count

    def adjustments(self, station: int, waves: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """What brings a station to its latest level: the sum of all breaks after each row.

        Each draw is added to the row of the result that `slots` gives it, unless that is -1.
        """
        draw, row, sizes = self.of(station)
        jumps, used = np.zeros((slots.max() + 1, len(waves), sizes.shape[1])), slots[draw] >= 0
        np.add.at(jumps, (slots[draw[used]], row[used] - 1), sizes[used])
        later = jumps[:, ::-1].cumsum(axis=1)[:, ::-1]
        return later[..., -1] + (later[..., :-1] * waves).sum(axis=2)

    def weighted_adjustments(
        self, station: int, waves: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """For each draw, the sum over rows of `weights` times the station's adjustments."""
        draw, row, sizes = self.of(station)
        before = np.cumsum(weights[:, None] * np.c_[waves, np.ones(len(waves))], axis=0)
        return np.bincount(draw, (sizes * before[row - 1]).sum(axis=1), self.count)


def half_year(per_year: int) -> int:
    """The rows within which a break counts as near a date: six months, and at least one row."""
    return max(per_year // 2, 1)


def sums_within(values: np.ndarray, reach: int) -> np.ndarray:
    """For each row, the sum of the values at most `reach` rows away."""
    return np.convolve(np.pad(values, reach), np.ones(2 * reach + 1), "valid")


def by_season(values: np.ndarray, weights: np.ndarray, per_year: int) -> np.ndarray:
    """For each entry of a row, the weighted mean of those at its time of year."""
    season = np.arange(len(values)) % per_year
    total = np.bincount(season, weights)
    return (np.bincount(season, values * weights) / np.where(total > 0, total, 1))[season]


def slope_weights(years: np.ndarray, present: np.ndarray, per_year: int) -> np.ndarray:
    """The weights of a least-squares slope, beside a mean for each time of year; NaN if none."""
    centred = (years - by_season(years, present, per_year)) * present
    return centred / (centred @ centred or np.nan)
