"""The least-squares partitions of regimes that share nothing, by dynamic programming."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxcp.kernels.numerics import Design
from jaxcp.kernels.search.partition import MOST_ROWS, best_splits, extend_search, new_search
from jaxcp.kernels.search.seeded import best_in_stretches, running_squares
from jaxcp.runtime import paced, pad_rows, padded_length, program

_FIRST_CELLS = 2**25  # which sizes only a time slice
# Limits on work. A long series is pruned to so many candidates for each change, and to no fewer
# than fill so many rows; or past the larger number of rows, to half as many for each change.
_CANDIDATES, _FEWEST_ROWS, _MANY_ROWS = 8, 512, 1024
_EVEN_SHARE = 8  # one candidate in so many is evenly spaced, so that long regimes always fit
_ROUNDING = 1e-14  # what the earlier columns leave of one that they span


class _Rows(NamedTuple):
    """The observed rows, as `extend_search` takes them."""

    y: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    can_start: np.ndarray
    size: np.ndarray


class SeparateRegimes:
    """Partitions of y for the design's changing columns alone. Exact unless it `prunes`."""

    def __init__(self, design: Design, y: np.ndarray, prunes: bool) -> None:
        seen = np.flatnonzero(design.observed)
        can_start, size = np.r_[True, design.admissible[seen[:-1]]], np.arange(1, len(seen) + 1)
        columns = design.columns[seen][:, design.changing]
        self._rows = _Rows(y[seen], columns, design.root[seen] ** 2, can_start, size)
        self._degree = len(design.changing_of("level", "trend")) - 1
        self._min_size, self._prunes = design.min_size, prunes

    def partitions(self, most: int) -> tuple[list[np.ndarray], np.ndarray]:
        """For up to `most` changes: the observations before each, and the sum of squares."""
        rows, degree, within = self._rows, self._degree, 0.0
        if self._prunes:
            (rows, within), degree = _condensed(rows, self._candidates(most)), -1
        (n, q), room = rows.columns.shape, room_for(most)
        size = padded_length(n)
        search, data = new_search(size, q, room), [pad_rows(a, size) for a in rows]
        for part in paced(range(n), _FIRST_CELLS // (size * room * q), size):
            span = np.array([part.start, part.stop], np.int32)
            search = _extend(search, *data, self._min_size, span, degree=degree)
        splits, squares = best_splits(search, n)
        found = [rows.size[np.array(own, int) - 1] for own in splits[: most + 1]]
        return found, squares[: most + 1] + within

    @cached_property
    def _ranked(self) -> np.ndarray:
        rows, (n, q) = self._rows, self._rows.columns.shape
        squares = _running(*map(pad_rows, rows[:3]), np.int32(n), degree=self._degree)
        return best_in_stretches(squares, rows.can_start, int(min(self._min_size, 2 * q + 2)))

    def _candidates(self, most: int) -> np.ndarray:
        """The rows at which a regime may start."""
        q, possible = self._rows.columns.shape[1], np.flatnonzero(self._rows.can_start)
        count = min(_CANDIDATES * most, max(_MANY_ROWS // q, _CANDIDATES * most // 2))
        count = max(count, _FEWEST_ROWS // q)
        if count * q > MOST_ROWS:
            problem = f"the optimal partition cannot hold {most} changes of {q} coefficients"
            raise ValueError(f"{problem}; use method='binary', which is linear in n")
        spaced = max(count // _EVEN_SHARE, most + 1)
        even = possible[np.arange(spaced) * len(possible) // spaced]
        return np.union1d(even, self._ranked[: count - spaced])


def _condensed(rows: _Rows, starts: np.ndarray) -> tuple[_Rows, float]:
    """The rows from each start to the next as their QR triangle, and the squares within them."""
    q, lengths = rows.columns.shape[1], np.diff(starts, append=len(rows.y))
    left = np.vstack([rows.columns.T, rows.y]) * np.sqrt(rows.weights)
    negligible = _ROUNDING**2 * np.add.reduceat(left**2, starts, axis=1)
    top = np.zeros((q, q + 1, len(starts)))
    for j in range(q):  # modified Gram-Schmidt, in all the stretches at once
        products = np.add.reduceat(left[j] * left[j:], starts, axis=1)
        scale = np.where(products[0] > negligible[j], products[0], np.inf) ** -0.5
        top[j, j:] = products * scale
        left[j:] -= left[j] * (top[j, j:] * scale).repeat(lengths, axis=1)
    top, first = np.moveaxis(top, 2, 0).reshape(-1, q + 1), np.arange(len(starts) * q) % q == 0
    sizes = (starts + lengths).repeat(q)
    return _Rows(top[:, q], top[:, :q], np.ones(len(top)), first, sizes), float(left[q] @ left[q])


def room_for(count: Any) -> int:
    """3, 6, 12, ... changes, so that a few programs serve all counts."""
    return 3 * 2 ** ((count - 1) // 3).bit_length()


_extend, _running = program(extend_search), program(running_squares)
