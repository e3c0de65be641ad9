"""A shift in a mean vector, with no matrix inverse per split.

With S_k the partial sums of the centred rows and T their total scatter matrix,
g = S_k' T^-1 S_k / C_k, where C_k is k (n - k) / n for a level alone, and the deviance with
the pooled covariance is n g / (1 - g).

References: Duggins (2010), Parametric resampling methods for retrospective changepoint analysis,
equation (6.6).
"""

from itertools import product

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import Sweep, Timeline, loops, pytree
from jaxcp.kernels.numerics.linalg import pseudo_inverse_root
from jaxcp.kernels.statistics.fmax import FScan
from jaxcp.kernels.statistics.moments import Step
from jaxcp.kernels.statistics.scan import Scan, SweepScan

_MOST_WITH_ALL_SUBSETS = 5


def subsets(d: int) -> np.ndarray:
    """A row of flags for each subset of d components; past five, each alone and all together."""
    if d > _MOST_WITH_ALL_SUBSETS:
        return np.concatenate([np.eye(d, dtype=bool), np.ones((1, d), bool)])
    return np.array(sorted(product([True, False], repeat=d), key=sum)[1:])


@pytree
class MultivariateScan(SweepScan):
    """Takes residuals of shape (n, d, lanes). `level` removes a shift from each column."""

    level: FScan
    step: Step

    def remove_change(self, e: Array, split: Array) -> Array:
        return self.level.remove_change(e, split)

    def deviance(self, curve: Array) -> Array:
        count = self.level.sides.count
        return count * jnp.log1p(jnp.maximum(curve, 0) / count)

    def parts(self, e: Array, split: Array) -> Array:
        """The statistic of each of `subsets` on its own, at `split`."""
        sides = self.level.sides
        keep = jnp.asarray(subsets(e.shape[1]).T[..., None], e.dtype)
        sums = sides.time.sum(lambda t: jnp.where((t < split)[None], self._term(e, t), 0))
        scatter = _scatter(e, sides.time)[:, :, None] * keep[:, None] * keep[None]
        scores = _whiten(scatter, (sums[:, None] * keep)[:, None])[:, 0]
        weight = self.step.inverse[sides.row_of_split(split)]
        return self.transform(jnp.sum(scores**2, axis=0) * weight[None])

    def sweep(self, e: Float[Array, "n d lanes"]) -> Sweep:
        sides = self.level.sides
        root = _whiten(_scatter(e, sides.time)).swapaxes(0, 1)

        def value(sums: Array, t: Array) -> Array:
            scores = loops.weighted_sum(root, sums[:, None])
            return loops.row_of(self.step.inverse, t) * loops.weighted_sum(scores, scores)

        return Sweep(sides, lambda t: self._term(e, t), value)

    def _term(self, e: Array, t: Array) -> Array:
        return loops.row_of(self.step.columns, t)[0] * loops.row_of(e, t)

    def transform(self, explained: Array) -> Array:
        finite = jnp.maximum(explained, 0)
        left = jnp.maximum(1 - finite, jnp.finfo(finite.dtype).eps)
        return jnp.where(explained < 0, -jnp.inf, self.level.sides.count * finite / left)


@pytree
class SummedScan(Scan):
    """The scan of one series, summed over several once they are made uncorrelated."""

    each: Scan
    time: Timeline

    def curve(self, e: Float[Array, "n d lanes"]) -> Array:
        root = _whiten(_scatter(e, self.time))
        return self.each.curve(jnp.sum(root[None] * e[:, None], axis=2)).sum(axis=1)

    def remove_change(self, e: Array, split: Array) -> Array:
        return self.each.remove_change(e, split)


def _scatter(e: Float[Array, "n d lanes"], time: Timeline) -> Float[Array, "d d lanes"]:
    return time.sum(lambda t: loops.row_of(e, t)[:, None] * loops.row_of(e, t)[None])


def _whiten(scatter: Array, right: Array | None = None) -> Array:
    tolerance = 1e3 * jnp.finfo(scatter.dtype).eps
    floors = [tolerance * scatter[j, j] for j in range(len(scatter))]
    return pseudo_inverse_root(scatter, floors, right)
