"""The least-squares partition of a series for each number of changes."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxcp.data.regimes import Splits
from jaxcp.kernels.numerics import Design
from jaxcp.kernels.packed import insertion_of, pack_rows
from jaxcp.kernels.search.coupled import add_split, move_splits
from jaxcp.kernels.search.insertion import UNUSED, Insertion
from jaxcp.kernels.search.partition import MOST_ROWS, best_splits, extend_search, new_search
from jaxcp.runtime import paced, pad_design, pad_rows, padded_length, program

# These limit the work; larger values search more thoroughly. The first sizes only a time slice.
_FIRST_CELLS = 2**25
# A long series is pruned to the splits of the best partitions of overlapping blocks of its rows.
_BLOCK, _OVERLAP, _COUNTS_KEPT = 1024, 32, (3, 12, 24)
# Splits move in pairs up to this many changes, with as many trials as fit in so many rows.
_MOST_PAIRED, _TRIALS, _TRIAL_ROWS, _MOST_PASSES = 8, 32, 2**15, 30


class Path(NamedTuple):
    """For 0, 1, ... changes, the grid splits and their weighted sum of squares."""

    splits: list[Splits]
    squares: np.ndarray


class _Rows(NamedTuple):
    """The observed rows, as `extend_search` takes them."""

    y: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    can_start: np.ndarray
    size: np.ndarray


class Searcher:
    """Finds partitions of y. The search is exact if every term changes and it does not `prune`."""

    def __init__(self, design: Design, y: np.ndarray, prune: bool) -> None:
        self.design, self.y = design, y
        seen = np.flatnonzero(design.observed)
        self._after = np.r_[0, seen + 1]  # the grid split after each count of observations
        self._degree = len(design.changing_of("level", "trend")) - 1
        fixed = design.columns[:, [j for j in range(len(design.terms)) if j not in design.changing]]
        if fixed.size:  # these partitions are then only places to start from
            shared = np.linalg.lstsq(design.weighted(design.columns), design.weighted(y))[0]
            y = y - fixed @ np.delete(shared, design.changing)
        can_start, size = np.r_[True, design.admissible[seen[:-1]]], np.arange(1, len(seen) + 1)
        columns = design.columns[seen][:, design.changing]
        self._rows = _Rows(y[seen], columns, design.root[seen] ** 2, can_start, size)
        self._constant = 0.0
        if prune and not design.continuous:
            self._prune()

    def path(self, most: int) -> Path:
        """For up to `most` changes, or as many as fit."""
        found: list[Any] = []
        if not self.design.continuous:
            found, squares = _partitions(self._rows, most, self.design.min_size, self._degree)
            found = [self._rows.size[np.array(splits, int) - 1] for splits in found]
            squares = squares + self._constant
        if self.design.coupled:
            found, squares = _coupled(insertion(self.design, self.y, padded=True), most, found)
        return Path([tuple(self._after[np.array(a, int)].tolist()) for a in found], squares)

    def _prune(self) -> None:
        """Replace the rows between candidate splits by the triangle of their QR factorisation."""
        rows, q, cuts = self._rows, self._rows.columns.shape[1], {0}
        least = np.int32(min(self.design.min_size, 2 * q + 2))
        for start in range(0, len(rows.y) - _OVERLAP, _BLOCK - _OVERLAP):
            start = max(min(start, len(rows.y) - _BLOCK), 0)
            block = _Rows(*(a[start : start + _BLOCK] for a in rows))
            can_start = np.r_[True, block.can_start[1:]]
            block = block._replace(can_start=can_start, size=block.size - start)
            found = _partitions(block, _COUNTS_KEPT[-1], least, self._degree)[0]
            kept = (found[min(count, len(found) - 1)] for count in _COUNTS_KEPT)
            cuts |= {start + split for splits in kept for split in splits}
        edges = np.array([*sorted(cuts), len(rows.y)])
        if len(cuts) * q > MOST_ROWS:
            problem = f"y is too long for the optimal partition when {q} coefficients change"
            raise ValueError(f"{problem}; use method='binary', which is linear in n")
        weighted = np.column_stack([rows.columns, rows.y]) * np.sqrt(rows.weights)[:, None]
        factors = (np.asarray(np.linalg.qr(weighted[a:b], "r")) for a, b in pairwise(edges))
        triangles = np.array([pad_rows(factor, q + 1) for factor in factors])
        top, first = triangles[:, :q].reshape(-1, q + 1), np.arange(len(cuts) * q) % q == 0
        self._rows = _Rows(top[:, q], top[:, :q], np.ones(len(top)), first, edges[1:].repeat(q))
        self._degree, self._constant = -1, float(np.sum(triangles[:, q, q] ** 2))


def insertion(design: Design, y: np.ndarray, padded: bool = False) -> Insertion:
    """The series as the coupled search and the profiles take it."""
    if padded:
        design, y = pad_design(design), pad_rows(y)
    rows = pack_rows(design, design.admissible.astype(float))
    packed = np.where(rows.present, design.weighted(y)[rows.order], 0)
    return insertion_of(rows, packed[:, None], design.min_size)


def _room_for(count: int) -> int:
    """3, 6, 12, ... changes, so that a few programs serve all counts."""
    return 3 * 2 ** ((count - 1) // 3).bit_length()


def _partitions(rows: _Rows, most: int, min_size: Any, degree: int) -> tuple[list[Any], np.ndarray]:
    (n, q), room = rows.columns.shape, _room_for(most)
    size = padded_length(n)
    search, data = new_search(size, q, room), [pad_rows(a, size) for a in rows]
    for part in paced(range(n), _FIRST_CELLS // (size * room * q), size):
        span = np.array([part.start, part.stop], np.int32)
        search = _extend(search, *data, min_size, span, degree=degree)
    splits, squares = best_splits(search, n)
    return splits[: most + 1], squares[: most + 1]


def _coupled(series: Insertion, most: int, starts: list[Any]) -> tuple[list[Any], np.ndarray]:
    """Grow each partition from the one before and from another start, and keep the better."""
    found, squares = [np.zeros(0, int)], [float(series.fit(np.zeros(0, int)).squares)]
    for count in range(1, most + 1):
        room = _room_for(max(count, 6))
        grown, left = _add(series, pad_rows(found[-1], room, UNUSED))
        other = starts[count] if count < len(starts) else series.spaced(count)
        tried = [grown[:count]] * bool(left < np.inf) + [other] * (other is not None and count > 1)
        if not tried:
            break
        if count > 1:
            left, grown = min((_settle(series, a, room) for a in tried), key=lambda pair: pair[0])
        found.append(grown[:count])
        squares.append(float(left))
    return found, np.array(squares)


def _settle(series: Insertion, splits: np.ndarray, room: int) -> tuple[float, np.ndarray]:
    """Move the splits until that no longer helps."""
    trials = min(_TRIALS, _TRIAL_ROWS // len(series.y)) if len(splits) <= _MOST_PAIRED else 1
    splits, squares = pad_rows(np.asarray(splits, int), room, UNUSED), np.inf
    for _ in range(_MOST_PASSES):
        before, (splits, squares) = (splits, squares), _move(series, splits, trials=max(trials, 1))
        if np.array_equal(splits, before[0]) or squares >= before[1]:
            break
    return float(squares), splits


_extend, _add, _move = program(extend_search), program(add_split), program(move_splits)
