"""Comparisons among values of which some are known only to lie below a limit.

A pair counts only if its order is certain. With no change either order is then as likely as the
other, whatever the two limits, which is not so if a non-detect is given a value (Gehan's rule).
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import AnyArray, Design, Timeline, loops


def limit_rows(values: AnyArray, design: Design) -> AnyArray:
    """For each row, the non-detect whose limit it is taken to have had; -1 for none.

    A record gives the limit only where it was not reached. Elsewhere it is that of the nearer
    non-detect on either side, among those whose limit the value did reach.
    """
    xp, n = design.observed.__array_namespace__(), len(values)
    censored, row = design.censored & design.observed, xp.arange(n, dtype=xp.int32)
    earlier = xp.maximum.accumulate(xp.where(censored, row, -n))
    later = -xp.maximum.accumulate(xp.where(censored, -row, -2 * n)[::-1])[::-1]
    sides = xp.stack([earlier, later])
    usable = (sides >= 0) & (sides < n) & (values[sides.clip(0, n - 1)] <= values[None])
    distance = xp.where(usable, xp.abs(sides - row[None]), n)
    return xp.where(usable.any(axis=0), xp.where(distance[0] <= distance[1], earlier, later), -1)


def detection_limits(values: AnyArray, design: Design) -> AnyArray:
    """Those rows' limits; -inf for none."""
    rows = limit_rows(values, design)
    return values.__array_namespace__().where(rows >= 0, values[rows], -float("inf"))


def gehan_scores(values: AnyArray, design: Design) -> AnyArray:
    """How many values surely lie below each, less how many surely lie above; 0 at gaps."""
    xp, censored = values.__array_namespace__(), design.censored & design.observed
    found = design.observed & ~censored
    detected, limits = (xp.sort(xp.where(a, values, xp.inf)) for a in (found, censored))
    lower, up_to = (xp.searchsorted(detected, values, side) for side in ("left", "right"))
    below = xp.where(censored, 0, lower + xp.searchsorted(limits, values, "right"))
    above = found.sum() - xp.where(censored, lower, up_to)
    return xp.where(design.observed, below - above, 0).astype(values.dtype)


def kaplan_meier(values: AnyArray, design: Design) -> tuple[AnyArray, AnyArray]:
    """For each row, two probabilities between which its value lies: from 0 for a non-detect."""
    xp, censored = values.__array_namespace__(), design.censored & design.observed
    keys = xp.where(design.observed, values, xp.inf)
    order = xp.lexsort((~censored, keys))
    rank = xp.arange(1, len(values) + 1, dtype=values.dtype)
    factors = xp.where((design.observed & ~censored)[order], 1 - 1 / rank, 1)
    below = xp.concatenate([xp.cumprod(factors[::-1])[::-1], xp.ones(1, values.dtype)])
    low, high = (below[xp.searchsorted(keys[order], keys, side)] for side in ("left", "right"))
    return xp.where(censored, 0, low), xp.where(censored, low, high)


def limit_probabilities(values: AnyArray, design: Design) -> AnyArray:
    """The probability of a value below each row's limit."""
    rows = limit_rows(values, design)
    return values.__array_namespace__().where(rows >= 0, kaplan_meier(values, design)[1][rows], 0)


def sum_of_signs(
    y: Float[Array, "n lanes"], limits: Array, weight: Any, time: Timeline
) -> Float[Array, "n lanes"]:
    """For each row t, the sum over s of ``weight(s, t)`` times the sign of y_t - y_s, if certain.

    A non-detect may have any value below its limit.
    """

    def row(t: Array) -> Array:
        value, limit = loops.row_of((y, limits), t)

        def term(s: Array) -> Array:
            other, its_limit = loops.row_of((y, limits), s)
            certain = jnp.maximum(value, other) >= jnp.maximum(limit, its_limit)
            return jnp.where(
                certain & (value != other), jnp.where(value > other, 1, -1) * weight(s, t), 0
            )

        return time.sum(term)

    return time.scan(lambda _, t: (None, row(t)), None)
