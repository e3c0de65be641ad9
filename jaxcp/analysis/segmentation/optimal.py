"""The least-squares partition of a series for each number of changes."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxcp.analysis.segmentation.intervals import insertion, polished
from jaxcp.analysis.segmentation.separate import SeparateRegimes, room_for
from jaxcp.data.regimes import Splits, columns_with, least_squares
from jaxcp.kernels.numerics import Design
from jaxcp.kernels.search.coupled import add_split, move_splits
from jaxcp.kernels.search.insertion import UNUSED, Insertion
from jaxcp.runtime import pad_rows, padded_length, program

# These limit the work; larger values search more thoroughly.
# Splits move in pairs up to this many changes, with as many trials as fit in so many rows.
_MOST_PAIRED, _TRIALS, _TRIAL_ROWS, _MOST_PASSES = 8, 32, 2**15, 30
# Coupled splits all move, from two starts, up to this many changes; and for more while the rows
# times the square of their room, which is the cost of one move, is within the second number.
_ALWAYS_MOVED, _MOST_MOVE_CELLS = 6, 2**19
_MOST_REFITS = 4  # of the shared terms, in turn with a search for the splits


class Path(NamedTuple):
    """For 0, 1, ... changes, the grid splits and their weighted sum of squares."""

    splits: list[Splits]
    squares: np.ndarray


class Searcher:
    """Finds partitions of y. The search is exact if every term changes and it does not `prune`."""

    def __init__(self, design: Design, y: np.ndarray, prune: bool) -> None:
        self.design, self.y, self._prune = design, y, prune
        # The grid split after each count of observations.
        self._after = np.r_[0, np.flatnonzero(design.observed) + 1]
        self._moved: list[tuple[np.ndarray, float]] = []  # the coupled partitions found so far

    def path(self, most: int) -> Path:
        """For up to `most` changes, or as many as fit."""
        if not self.design.coupled:
            found, squares = self._separate.partitions(most)
        else:
            found, squares = map(list, zip(*self._coupled(most), strict=True))  # type: ignore[assignment]
        return Path([self._on_grid(splits) for splits in found], np.array(squares))

    def refined(self, splits: Splits) -> Splits:
        """One of a path's partitions, with each split at its best row."""
        if not self.design.coupled:
            return polished(self.design, self.y, splits) if self._prune else splits
        if self.design.continuous or self._all_move(len(splits)):
            return splits
        own = self.design.of_columns(self.design.changing)
        for _ in range(_MOST_REFITS):
            before, splits = splits, polished(own, self._less_shared(splits), splits)
            if splits == before:
                break
        return splits

    @cached_property
    def _separate(self) -> SeparateRegimes:
        """With any shared terms as they are under no change."""
        y = self._less_shared(()) if self.design.coupled else self.y
        return SeparateRegimes(self.design, y, self._prune)

    @cached_property
    def _series(self) -> Insertion:
        return insertion(self.design, self.y, padded=True)

    def _on_grid(self, splits: Any) -> Splits:
        return tuple(self._after[np.array(splits, int)].tolist())

    def _less_shared(self, splits: Splits) -> np.ndarray:
        """y less the terms that do not change, as they are fitted beside these splits."""
        design = self.design
        fit = least_squares(design.weighted(columns_with(design, splits)), design.weighted(self.y))
        shared = np.setdiff1d(range(len(design.terms)), design.changing)
        return self.y - design.columns[:, shared] @ fit[shared]

    def _all_move(self, count: int) -> bool:
        cells = padded_length(len(self.y)) * room_for(max(count, 1)) ** 2
        return count <= _ALWAYS_MOVED or cells <= _MOST_MOVE_CELLS

    def _coupled(self, most: int) -> list[tuple[np.ndarray, float]]:
        """Grow each partition from the one before and from another start, and keep the better."""
        series, found, joined = self._series, self._moved, self.design.continuous
        if not found:
            found.append((none := np.zeros(0, int), float(series.fit(none).squares)))
        counts = [a for a in range(len(found), most + 1) if joined or self._all_move(a)]
        starts = self._separate.partitions(counts[-1])[0] if counts and not joined else []
        for count in counts:
            room = room_for(max(count, _ALWAYS_MOVED))
            grown, left = _add(series, pad_rows(found[-1][0], room, UNUSED))
            other = starts[count] if count < len(starts) else series.spaced(count)
            tried = [grown[:count]] * bool(left < np.inf)
            tried += [other] * (other is not None and count > 1)
            if not tried:
                return found
            if left < np.inf and not self._all_move(count):
                newest = np.searchsorted(grown[:count], np.setdiff1d(grown[:count], found[-1][0]))
                left, grown = _settle(series, tried[0], room, int(newest[0]))
            elif count > 1:
                left, grown = min((_settle(series, a, room) for a in tried), key=lambda a: a[0])
            found.append((grown[:count], float(left)))
        return found[: most + 1] if most < len(found) else found + self._by_turns(most)

    def _by_turns(self, most: int) -> list[tuple[np.ndarray, float]]:
        """Those of further counts, for the shared terms that fit beside the last of them."""
        last = self._moved[-1][0]
        for _ in range(_MOST_REFITS):
            y = self._less_shared(self._on_grid(last))
            found, squares = SeparateRegimes(self.design, y, self._prune).partitions(most)
            before, last = last, found[-1]
            if np.array_equal(before, last):
                break
        least = np.minimum(squares, self._moved[-1][1])
        return list(zip(found, least, strict=True))[len(self._moved) :]


def _settle(
    series: Insertion, splits: np.ndarray, room: int, near: int | None = None
) -> tuple[float, np.ndarray]:
    """Move the splits until that no longer helps: all, or just one and those `near` it."""
    trials = min(_TRIALS, _TRIAL_ROWS // len(series.y)) if len(splits) <= _MOST_PAIRED else 1
    pairs = np.clip([0, room] if near is None else [near - 1, near + 1], 0, len(splits) - 1)
    splits, squares = pad_rows(np.asarray(splits, int), room, UNUSED), np.inf
    for _ in range(_MOST_PASSES):
        before = splits, squares
        splits, squares = _move(series, splits, pairs, trials=max(trials, 1))
        if np.array_equal(splits, before[0]) or squares >= before[1]:
            break
    return float(squares), splits


_add, _move = program(add_split), program(move_splits)
