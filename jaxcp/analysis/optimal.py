"""The least-squares partition of a problem, for a given number of changes."""

from dataclasses import replace

import jax
import numpy as np

from jaxcp.data.problem import Problem
from jaxcp.kernels.design import Design
from jaxcp.kernels.fmax import make_fscan
from jaxcp.kernels.partition import best_partitions
from jaxcp.kernels.regression import make_regression, residuals_once
from jaxcp.resampling.engine import with_dtype

# The time grows with the square of (observations x changing coefficients).
MOST_CELLS = 50_000
_MOST_ROUNDS = 20

Splits = tuple[int, ...]


def check_size(problem: Problem) -> None:
    """Refuse a problem too large for the quadratic search."""
    n, q = problem.sample.count, len(problem.design.changing)
    if n * q > MOST_CELLS:
        raise ValueError(
            f"the optimal partition takes at most {MOST_CELLS // q:,} observations when {q} "
            f"coefficients change, and y has {n:,}; use method='binary', which is linear in n"
        )


def partitions(problem: Problem, most: int, y: np.ndarray | None = None) -> list[Splits]:
    """The grid splits for 0, 1, ... changes, up to `most` or as many as fit.

    Terms that do not change are first taken out of y at their no-change estimates.
    """
    design = problem.design
    rows = np.flatnonzero(design.observed)
    y = _without_fixed_terms(problem, ()) if y is None else y
    can_start = np.concatenate([[True], design.admissible[rows[:-1]]])
    degree = len(design.changing_of("level", "trend")) - 1
    columns = design.columns[rows][:, design.changing]
    with jax.enable_x64(True):
        found = best_partitions(y[rows], columns, can_start, problem.min_size, degree, most)
        sums, splits = jax.device_get(found)
    return [
        tuple(int(rows[k - 1]) + 1 for k in splits[m, :m][::-1])
        for m in range(np.isfinite(sums).sum())
    ]


def optimal_splits(problem: Problem, count: int, start: Splits | None = None) -> Splits:
    """The best `count` splits, from `start` if that is already the entry of `partitions`.

    When every term changes this is exact. Otherwise the search alternates with refitting the
    fixed terms, and with moving one split at a time, until neither helps.
    """
    if start is None:
        room = problem.sample.count // problem.min_size - 1
        found = partitions(problem, count) if count <= room else []
        if len(found) <= count:
            raise ValueError(
                f"n_changes={count} does not fit: y has {problem.sample.count} observations, and "
                f"each regime needs min_size={problem.min_size} and its own values of x"
            )
        start = found[count]
    splits = start
    for _ in range(_MOST_ROUNDS * (len(problem.design.changing) < len(problem.columns))):
        moved = _move_each(problem, splits)
        searched = partitions(problem, count, _without_fixed_terms(problem, moved))[count]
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


def _without_fixed_terms(problem: Problem, splits: Splits) -> np.ndarray:
    design = problem.design
    fixed = [j for j in range(len(design.terms)) if j not in design.changing]
    if not fixed:
        return problem.y
    matrix = with_changes(design, splits).columns[design.observed]
    beta = np.linalg.lstsq(matrix, problem.y[design.observed], rcond=None)[0]
    return problem.y - design.columns[:, fixed] @ beta[fixed]


_best_split = jax.jit(lambda scan, e: scan.peak(e[:, None]).split[0])


def _move_each(problem: Problem, splits: Splits) -> Splits:
    """Put each split in turn at its best place given the others, refitting every term."""
    design, moved = problem.design, list(splits)
    size = np.concatenate([[0], np.cumsum(design.observed)])
    for i in range(len(moved)):
        others = (*moved[:i], *moved[i + 1 :])
        bounds = size[[0, *others, -1]]
        roomy = np.abs(size[1:-1, None] - bounds).min(axis=1) >= problem.min_size
        given = replace(with_changes(design, others), admissible=design.admissible & roomy)
        regression = make_regression(given)
        scan, e = make_fscan(given, regression), residuals_once(regression, problem.y)
        if scan.layout.open.any():
            with jax.enable_x64(True):
                moved[i] = int(_best_split(*with_dtype((scan, e), np.float64)))
    return tuple(sorted(moved))
