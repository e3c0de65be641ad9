"""Each change's profile: the sum of squares as it moves between its neighbours."""

from dataclasses import replace

import numpy as np

from jaxcp.data.regimes import Splits, with_free_knots
from jaxcp.kernels.numerics import Design
from jaxcp.kernels.packed import insertion_of, pack_rows
from jaxcp.kernels.search.insertion import Insertion
from jaxcp.runtime import pad_design, pad_rows

# The 95% point of the deviance at the true place of a small step, which is -2 ln(1 - √0.95).
# A knot's falls to 3.84 only once it is well determined.
_CRITICAL = 7.35


def insertion(design: Design, y: np.ndarray, padded: bool = False) -> Insertion:
    """The series as the coupled search and the profiles take it."""
    if padded:
        design, y = pad_design(design), pad_rows(y)
    rows = pack_rows(design, design.admissible.astype(float))
    packed = np.where(rows.present, design.weighted(y)[rows.order], 0)
    return insertion_of(rows, packed[:, None], design.min_size)


def profile(design: Design, y: np.ndarray, splits: Splits, i: int) -> tuple[np.ndarray, np.ndarray]:
    """The grid splits that change i may take, and the sum of squares at each, up to a constant."""
    low, high = [0, *splits, len(y)][i : i + 3 : 2]
    start, stop, others = (0, len(y), np.delete(splits, i)) if design.coupled else (low, high, ())
    part = slice(start, stop)
    own = replace(design, columns=design.columns[part], observed=design.observed[part])
    own = replace(own, precision=design.root[part], admissible=design.admissible[start : stop - 1])
    own = with_free_knots(own, others)
    before = np.cumsum(np.r_[0, own.observed])
    squares = insertion(own, y[part]).profile(before[np.array(others, int)])
    first, last = before[low - start] + design.min_size, before[high - start] - design.min_size
    packed = np.arange(first, last + 1)
    packed = packed[squares[packed] < np.inf]
    return start + np.searchsorted(before, packed), squares[packed]


def polished(design: Design, y: np.ndarray, splits: Splits) -> Splits:
    """Each split in turn at its best place, which a pruned search may have left out."""
    for i in range(len(splits)):
        places, squares = profile(design, y, splits, i)
        splits = (*splits[:i], int(places[squares.argmin()]), *splits[i + 1 :])
    return splits


def bounds(design: Design, y: np.ndarray, splits: Splits, variance: float) -> np.ndarray:
    """The grid splits that end each change's 95% interval, given the long-run variance."""
    found = np.zeros((len(splits), 2), int)
    for i, split in enumerate(splits):
        places, squares = profile(design, y, splits, i)
        inside = [split, *places[squares <= squares.min() + _CRITICAL * variance]]
        found[i] = min(inside), max(inside)
    return found
