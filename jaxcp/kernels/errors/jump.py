"""The evidence for a change under dependent errors, from a Wald statistic and a likelihood ratio.

The Wald statistic W divides the drop in the sum of squares by a long-run variance. It ignores the
jump, which carries most of the evidence in a short, persistent series. The likelihood ratio L of
the errors' fits with and without the change uses it, but is fooled by one outlier. Their
harmonic mean needs both to agree. It is then divided by how much noisier than usual the split's
shorter side is. Both are deviances for each observation: ln(1 + drop) with independent errors.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcp.kernels.errors.arma import Errors, Process
from jaxcp.kernels.errors.autoregression import Neighbours
from jaxcp.kernels.numerics import loops

# A change that takes a few steps has no jump, and L can be negative. It counts as at least this
# share of W, so that such a change keeps a third of its evidence. F-max's power for a step is 73%
# at 0.01, 72% here and 55% at 1 (benchmarks/tuning.py, 1,000 runs).
_LEAST_SHARE = 0.2


def effective_ratio(
    errors: Errors, e: Float[Array, "n lanes"], around: Array, split: Int[Array, " lanes"]
) -> tuple[Process, Float[Array, " lanes"]]:
    """The errors' fit to the residuals `around` a split, and what to divide its F by.

    The quotient is the F that independent errors would give for the same evidence.
    """
    (process, gain), neighbours = errors.fit_with_gain(around), errors.neighbours
    gain -= errors.fit_with_gain(e)[1]
    before, after, uneven = _spreads(e, around, split, neighbours)
    info = jnp.finfo(e.dtype)
    drop = jnp.maximum(before - after, 0) / (after + info.eps * before + info.tiny**0.5) + info.eps
    wald = jnp.log1p(drop / process.long_run_ratio())
    likelihood = jnp.maximum(jnp.log1p(drop) + gain / neighbours.count, _LEAST_SHARE * wald)
    return process, drop / jnp.expm1(2 * wald / (1 + wald / likelihood) / uneven)


def _spreads(e: Array, around: Array, split: Array, neighbours: Neighbours) -> tuple[Array, ...]:
    """Both sums of squares; and a step's variance if each side has its own noise, over the usual.

    That noise is judged from successive differences, less the one across the split. The ratio is
    at least 1, and for a split in the middle it is just that.
    """
    paired = neighbours.pairs[:, 0]

    def terms(t: Array) -> tuple[Array, ...]:
        value, left, pair = loops.row_of((e, around, paired), t)
        move = pair * (value - loops.row_of(e, jnp.maximum(t - 1, 0))) ** 2
        return value**2, left**2, jnp.where(t < split, move, 0), jnp.where(t > split, move, 0)

    *squares, early, late = neighbours.time.sum(terms)
    first = neighbours.pairs_so_far[split - 1]
    second = neighbours.pair_counts[0] - neighbours.pairs_so_far[split]
    own = early / jnp.maximum(first, 1) * (second + 1) + late / jnp.maximum(second, 1) * (first + 1)
    shared = (early + late) / jnp.maximum(first + second, 1) * (first + second + 2)
    return *squares, jnp.maximum(own / (shared + jnp.finfo(e.dtype).tiny ** 0.5), 1)
