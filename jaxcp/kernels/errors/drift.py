"""Noise that grows or shrinks over a record, as a smooth local scale.

The scale is a two-sided exponential average of the distances between successive observations,
which a step in the level hardly touches. Its memory is chosen by cross-validation.
"""

import numpy as np

from jaxcp.kernels.numerics import AnyArray, Design, lagged, widen

# The memories to try, as shares of the length: infinite for a constant scale, then by halves.
_MEMORIES = np.array([np.inf, 1 / 4, 1 / 8, 1 / 16, 1 / 32])
_SHORTEST_MEMORY = 3.0  # rows; a guard against a scale that rests on one or two distances
# The penalty on a varying scale, in deviance over its dispersion, which heavy tails raise. It
# equals AIC's for one parameter; benchmarks/tuning.py has F-max's size and power at other values.
_PENALTY = 2.0
# A numerical guard: each average holds this much of an observation of 1, so it is never zero.
_PRIOR_WEIGHT = 0.1


def local_scale(e: AnyArray, design: Design, penalty: float = _PENALTY) -> AnyArray:
    """The scale of e at each row, relative to the usual one; all 1 unless it clearly varies.

    Like work on the design, this runs in NumPy for one series and is traced for many.
    """
    xp, rest, dtype = e.__array_namespace__(), e.ndim - 1, design.columns.dtype
    order = xp.argsort(~design.observed, stable=True)
    previous = lagged(order)[xp.argsort(order, stable=True)]
    counted = widen((design.observed & (xp.arange(len(e)) > order[0])).astype(dtype), rest)
    distances = xp.abs(e - e[previous]).astype(dtype) * counted
    distances /= distances.sum(axis=0, keepdims=True) / counted.sum() + xp.finfo(dtype).tiny
    terms = xp.stack([distances, xp.broadcast_to(counted, e.shape)], axis=1)[..., None]
    memory = xp.asarray(_MEMORIES, dtype) * design.length.astype(dtype)
    decay = widen(xp.exp(-1 / xp.maximum(memory, _SHORTEST_MEMORY)), rest + 2).T
    before, after = (_decaying_sums(terms, decay, direction) for direction in (1, -1))

    def average(sums: AnyArray) -> AnyArray:
        return (sums[:, 0] + _PRIOR_WEIGHT) / (sums[:, 1] + _PRIOR_WEIGHT)

    # A distance shares an observation with each neighbour, so those may not predict it.
    predicted = average(lagged(before, 2) + lagged(after, -2))
    ratios, counts = terms[:, 0] / predicted, terms[:, 1]
    deviance = 2 * (counts * xp.log(predicted) + ratios).sum(axis=0, keepdims=True)
    dispersion = ((ratios - counts) ** 2).sum(axis=0, keepdims=True) / counted.sum()
    penalties = xp.where(decay[0] < 1, penalty * dispersion.min(axis=-1, keepdims=True), 0)
    best = (deviance + penalties).argmin(axis=-1, keepdims=True)
    scale = xp.take_along_axis(average(before + lagged(after, -1)), best, axis=-1)
    return xp.where(best > 0, scale, 1)[..., 0]


def _decaying_sums(terms: AnyArray, decay: AnyArray, direction: int) -> AnyArray:
    """Each row plus those before it (or after), times `decay` to their distance; by doubling."""
    for power in range((len(terms) - 1).bit_length()):
        terms = terms + decay * lagged(terms, direction * 2**power)
        decay = decay * decay
    return terms
