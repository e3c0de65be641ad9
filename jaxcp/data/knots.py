"""Knots that lie between observations.

A search tries each observed x as the knot of two joined pieces. Joining them between two
observations is the same as fitting them apart, with a step at that split: the knot is then where
they cross (Hudson, 1966, J. Am. Stat. Assoc. 61, 1097-1129).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import columns_with, least_squares, with_free_knots
from jaxcp.data.terms import Regressor
from jaxcp.kernels.numerics import Design

_SURE = 2.0  # standard errors, as for a 95% interval


class Knot(NamedTuple):
    """Where two pieces cross, in the space between observations that follows the grid `split`.

    `share` is the way across that space, and `error` its standard error. The knot is `between` if
    the data rule out the observed x that the search gave.
    """

    split: int
    share: float
    error: float
    between: bool

    @property
    def sharp(self) -> bool:
        """Whether it is known more finely than x is spaced, so that the spacing matters."""
        return self.error < 1


def find_knots(design: Design, y: np.ndarray, splits: Sequence[int], errors: object) -> list[Knot]:
    """The knot of each of the sorted grid `splits`; none unless the pieces of one series join."""
    if not (design.continuous and len(splits)) or y.ndim > 1:
        return []
    seen = np.flatnonzero(design.root > 0)
    x, p, q = design.columns[:, 1], len(design.terms), len(design.changing)
    joined, y = design.weighted(columns_with(design, splits))[seen], design.weighted(y)[seen]
    powers = [p + q * i + np.arange(len(design.changing_of("trend"))) for i in range(len(splits))]

    def steps(at: np.ndarray) -> np.ndarray:
        return (seen[:, None] >= at[None]) * design.root[seen, None]

    # Each knot may move into the space after its observation, or the one before.
    after = np.array(splits)
    before = seen[np.searchsorted(x[seen], x[after - 1]) - 1] + 1
    options = np.c_[
        after, np.where(design.admissible[before.clip(1, len(x) - 1) - 1], before, after)
    ]
    widths = x[seen[np.searchsorted(seen, options)]] - x[options - 1]
    targets = np.c_[y, steps(options.ravel())]
    fits = least_squares(joined, targets)
    e, *left = (targets - joined @ fits).T
    scores = np.reshape([a @ e / np.sqrt(a @ a + 1e-9) for a in left], options.shape)
    inward = scores * np.sign(fits[[own[0] for own in powers], :1]) * [-1, 1]
    chosen = np.where(inward.max(axis=1) > 0, inward.argmax(axis=1), widths.argmax(axis=1))
    spaces, widths = (a[np.arange(len(splits)), chosen] for a in (options, widths))

    apart = np.c_[joined, steps(spaces)]
    inverse = np.linalg.pinv(apart)
    coefficients = inverse @ y
    noise = _long_run_variance(y - apart @ coefficients, apart.shape[1], errors)
    knots = []
    for i, (space, width) in enumerate(zip(spaces.tolist(), widths, strict=True)):
        own = np.r_[joined.shape[1] + i, powers[i]]
        gap, covariance = Polynomial(coefficients[own]), noise * inverse[own] @ inverse[own].T
        roots = np.r_[gap.roots().real, np.inf]
        cross = roots[np.abs(roots).argmin()]
        share = (x[splits[i] - 1] + cross - x[space - 1]) / width
        at = np.clip(cross, -width, width) ** np.arange(len(own))
        steepness = abs(gap.deriv()(at[1])) * width
        error = np.sqrt(max(at @ covariance @ at, 0)) / (steepness + np.finfo(float).eps)
        away = gap(0) ** 2 > _SURE**2 * covariance[0, 0]
        error = np.inf if away and not 0 < share < 1 else error  # they cross in some other space
        knots.append(Knot(space, share, error, bool(away and error < 1)))
    return knots


def _long_run_variance(e: np.ndarray, fitted: int, errors: object) -> float:
    """That of an AR(1) with these residuals. The floor is for a perfect fit."""
    squares = e @ e + 1e-16 * len(e)
    rho = 0.0 if errors == "iid" else np.clip(e[1:] @ e[:-1] / squares, 0, 0.99)
    return squares / (len(e) - fitted) * (1 + rho) / (1 - rho) if len(e) > fitted else 1e12


def knots_of(prepared: PreparedSeries, splits: Sequence[int]) -> list[Knot]:
    """`find_knots` for a series under its model."""
    return find_knots(prepared.design, prepared.y, splits, prepared.model.errors)


def placed(found: Sequence[int], knots: Sequence[Knot]) -> tuple[int, ...]:
    """The splits `found`, with a knot between observations put after the last one before it."""
    own = zip(sorted(found), knots, strict=False)
    moves = {k: knot.split for k, knot in own if knot.between and knot.split not in found}
    return tuple(moves.get(k, k) for k in found)


def with_knots(prepared: PreparedSeries, knots: Sequence[Knot]) -> PreparedSeries:
    """The series under a model in which these `knots` are free to lie between observations."""
    if not knots:
        return prepared
    design = with_free_knots(prepared.design, [a.split for a in knots])
    position = prepared.sample.axis.position
    seen, columns = np.flatnonzero(design.observed), list(prepared.columns)
    for knot in knots:
        low, high = position[[knot.split - 1, int(seen[np.searchsorted(seen, knot.split)])]]
        step, at = design.columns[:, len(columns)], low + np.clip(knot.share, 0, 1) * (high - low)
        columns.append(Regressor("knot", "knot", step, False, at, start=knot.split, power=0))
    return replace(prepared, columns=columns, design=design)


def knot_label(prepared: PreparedSeries, knot: Knot) -> Any:
    """Where a knot is, as a number or a date. Labels of other kinds give the last before it."""
    axis, seen = prepared.sample.axis, np.flatnonzero(prepared.design.observed)
    rows = np.array([knot.split - 1, seen[np.searchsorted(seen, knot.split)]])
    first, last = axis.labels_before(rows + 1)
    if isinstance(first, pd.Timestamp | pd.Timedelta):
        return (first + (last - first) * knot.share).round("D" if (last - first).days > 9 else "s")
    linear = axis.labels.dtype.kind in "iuf" and first == axis.position[rows[0]]
    return first + (last - first) * knot.share if linear else first


def with_knots_between(prepared: PreparedSeries, splits: Sequence[int]) -> PreparedSeries:
    """The series under the model that is fitted at `splits`, whose knots may lie between rows."""
    return with_knots(prepared, [knot for knot in knots_of(prepared, splits) if knot.between])
