"""Ranks, normal scores and skewness, on NumPy and on JAX arrays alike."""

import math

import numpy as np

from jaxcp.kernels.numerics.design import AnyArray


def normal_scores(ordered: AnyArray, y: AnyArray, count: AnyArray) -> AnyArray:
    """The mean of a standard normal variable over the ranks that each value of y holds.

    The first `count` entries of `ordered` are the observed values, sorted.
    """
    xp = y.__array_namespace__()
    low, high = (xp.searchsorted(ordered, y, side).astype(y.dtype) for side in ("left", "right"))
    return normal_between(low / count, high / count)


def normal_between(low: AnyArray, high: AnyArray) -> AnyArray:
    """The mean of a standard normal variable between the quantiles at two probabilities."""
    if (xp := low.__array_namespace__()) is np:
        from scipy.special import ndtri
    else:
        from jax.scipy.special import ndtri
    below, above = (xp.exp(-(ndtri(share) ** 2) / 2) for share in (low, high))
    return (below - above) / (xp.where(high > low, high - low, 1) * math.sqrt(2 * math.pi))


def skewness(e: AnyArray, count: AnyArray) -> AnyArray:
    """That of `count` centred values, with zeros at gaps."""
    tiny = e.__array_namespace__().finfo(e.dtype).tiny
    return (e**3).sum() * count**0.5 / ((e**2).sum() ** 1.5 + tiny)


def midranks(y: AnyArray, observed: AnyArray, tolerance: AnyArray) -> AnyArray:
    """Ranks from 1 among the `observed` values. Those within `tolerance` share their mean rank."""
    xp = observed.__array_namespace__()
    ordered = xp.sort(xp.where(observed, y, xp.inf))
    below = xp.searchsorted(ordered, y - tolerance, "left")
    return (below + xp.searchsorted(ordered, y + tolerance, "right") + 1).astype(y.dtype) / 2
