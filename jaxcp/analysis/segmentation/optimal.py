"""The least-squares partition of a series, for a given number of changes."""

from dataclasses import replace

import numpy as np

from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import least_squares
from jaxcp.kernels.numerics.design import Design
from jaxcp.kernels.numerics.regression import make_regression, residuals_once
from jaxcp.kernels.search.partition import best_splits, extend_search, new_search
from jaxcp.kernels.statistics.fmax import FScan, make_fscan
from jaxcp.runtime.padding import pad_design, pad_rows, padded_length
from jaxcp.runtime.programs import program, with_dtype
from jaxcp.runtime.threads import paced

# The time grows with the square of (observations x changing coefficients).
MOST_CELLS = 50_000
_MOST_ROUNDS, _FIRST_CELLS = 20, 2**25

Splits = tuple[int, ...]


def check_size(prepared: PreparedSeries) -> None:
    """Refuse a series too large for the quadratic search."""
    n, q = prepared.sample.count, len(prepared.design.changing)
    if n * q > MOST_CELLS:
        raise ValueError(
            f"the optimal partition takes at most {MOST_CELLS // q:,} observations when {q} "
            f"coefficients change, and y has {n:,}; use method='binary', which is linear in n"
        )


def splits_by_count(
    prepared: PreparedSeries, most: int, y: np.ndarray | None = None
) -> list[Splits]:
    """The grid splits for 0, 1, ... changes, up to `most` or as many as fit.

    Terms that do not change are first taken out of y at their no-change estimates.
    """
    design = prepared.design
    rows = np.flatnonzero(design.observed)
    y = _without_fixed_terms(prepared, ()) if y is None else y
    can_start = np.concatenate([[True], design.admissible[rows[:-1]]])
    degree = len(design.changing_of("level", "trend")) - 1
    columns = design.columns[rows][:, design.changing]
    # The search has room for 3, 6, 12, ... changes, so that a few programs serve all counts.
    size, room = padded_length(len(y)), 3 * 2 ** ((most - 1) // 3).bit_length()
    search = new_search(size, columns.shape[1], room)
    data = [pad_rows(a, size) for a in (y[rows], columns, design.root[rows] ** 2, can_start)]
    for part in paced(range(len(rows)), _FIRST_CELLS // (size * room * columns.shape[1]), size):
        search = _extend(
            search,
            *data,
            design.min_size,
            np.array([part.start, part.stop], np.int32),
            degree=degree,
        )
    found = best_splits(search, len(rows))[: most + 1]
    return [tuple(int(rows[k - 1]) + 1 for k in splits) for splits in found]


def optimal_splits(prepared: PreparedSeries, count: int, start: Splits | None = None) -> Splits:
    """The best `count` splits, from `start` if that is already the entry of `splits_by_count`.

    When every term changes this is exact. Otherwise the search alternates with refitting the
    fixed terms, and with moving one split at a time, until neither helps.
    """
    if start is None:
        room = prepared.sample.count // prepared.min_size - 1
        found = splits_by_count(prepared, count) if count <= room else []
        if len(found) <= count:
            raise ValueError(
                f"n_changes={count} does not fit: y has {prepared.sample.count} observations, and "
                f"each regime needs min_size={prepared.min_size} and its own values of x"
            )
        start = found[count]
    splits = start
    for _ in range(_MOST_ROUNDS * (len(prepared.design.changing) < len(prepared.columns))):
        moved = _move_each(prepared, splits)
        searched = splits_by_count(prepared, count, _without_fixed_terms(prepared, moved))[count]
        if searched == splits:
            break
        splits = searched
    return splits


def with_changes(design: Design, splits: Splits) -> Design:
    """The design in which `splits` are known changes of the changing terms."""
    row, changing = np.arange(len(design.observed))[:, None], design.columns[:, design.changing]
    columns = np.concatenate([design.columns, *(changing * (row >= k) for k in splits)], axis=1)
    known = ("known",) * (len(splits) * len(design.changing))
    return replace(design, columns=columns, terms=design.terms + known)


def _without_fixed_terms(prepared: PreparedSeries, splits: Splits) -> np.ndarray:
    design = prepared.design
    fixed = [j for j in range(len(design.terms)) if j not in design.changing]
    if not fixed:
        return prepared.y
    matrix = with_changes(design, splits).columns
    beta = least_squares(*(design.weighted(a)[design.observed] for a in (matrix, prepared.y)))
    return prepared.y - design.columns[:, fixed] @ beta[fixed]


_extend, _peak = program(extend_search), program(FScan.peak)


def _move_each(prepared: PreparedSeries, splits: Splits) -> Splits:
    """Put each split in turn at its best place given the others, refitting every term."""
    design, moved = prepared.design, list(splits)
    size = np.concatenate([[0], np.cumsum(design.observed)])
    for i in range(len(moved)):
        others = (*moved[:i], *moved[i + 1 :])
        bounds = size[[0, *others, -1]]
        roomy = np.abs(size[1:-1, None] - bounds).min(axis=1) >= prepared.min_size
        given = pad_design(
            replace(with_changes(design, others), admissible=design.admissible & roomy)
        )
        regression = make_regression(given)
        scan, e = (
            make_fscan(given, regression),
            residuals_once(given, regression, pad_rows(prepared.y)),
        )
        if scan.sides.open.any():
            moved[i] = int(_peak(*with_dtype((scan, e[:, None]), np.float64)).split[0])
    return tuple(sorted(moved))
