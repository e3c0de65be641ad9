"""Sums and maxima over all partitions by dynamic programming: quadratic time, linear memory.

Regimes are independent given the parameters that they share, so a partition's evidence is the
product of its regimes'. The family supplies those, and the recursions know nothing else of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcp.bayes.families.base import Family
from jaxcp.bayes.grid_posterior import Parameters
from jaxcp.kernels.numerics import AnyArray, pytree, static
from jaxcp.kernels.numerics.running import running_sum
from jaxcp.kernels.packed import PackedSeries
from jaxcp.runtime import program

# A function of (start, stop), for the packed rows start..stop - 1.
Stretch = Callable[[Array, Array], Array]


class Conjugate(NamedTuple):
    """A stretch's evidence as one regime, in constant time; and ``draw(key, start, stop)``."""

    log_evidence: Stretch
    draw: Callable[[Array, Array, Array], Parameters]


def stretch_sums(terms: Array, opening: Array | None = None) -> Stretch:
    """The sum of `terms` over a stretch, whose first row counts as in `opening` if given."""
    through = running_sum(terms)
    offset = (terms if opening is None else opening) - through
    return lambda start, stop: through[stop - 1] + offset[start]


@pytree
class ProductModel:
    """The packed data. Each method takes `shared`: φ and a scale, which a family may ignore."""

    data: PackedSeries
    effect_size: AnyArray
    min_size: AnyArray
    family: Family = static()
    variance: bool = static()
    states: int = static()
    max_changes: int = static()

    @property
    def end(self) -> Array:
        """The packed split after the last observation."""
        return self.data.rows.present.sum()

    @program
    def fill_table(self, shared: Array, backward: bool, maximise: bool) -> tuple[Array, Array]:
        """Sum, or `maximise`, prior weight × evidence over the partitions.

        Returns a table whose entry (c, r) covers the rows before r, with c changes among them and
        one more at r, and the totals over all rows for 1, 2, ... changes. Run `backward`, the
        entry covers the rows from r on.
        """
        evidence, end = self.family.conjugate(self, shared).log_evidence, self.end
        split = jnp.arange(len(self.data.y))
        mirror = jnp.where(backward & (split > 0) & (split < end), end - split, split)
        log_prior = self.data.rows.log_prior[mirror]

        def stretch(a: Array, b: Array) -> Array:
            return evidence(jnp.where(backward, end - b, a), jnp.where(backward, end - a, b))

        def close(table: Array, stop: Array) -> Array:
            scores = table + self._last_regime(stretch, stop)[None]
            top = scores.max(axis=1)
            rest = jnp.exp(scores - jnp.where(top > -jnp.inf, top, 0)[:, None]).sum(axis=1)
            return jnp.where(maximise, top, top + jnp.log(rest))

        def fill(stop: Array, table: Array) -> Array:
            return table.at[1:, stop].set(close(table[:-1], stop) + log_prior[stop])

        first = stretch(jnp.zeros_like(split), split) + log_prior
        table = jnp.full((self.max_changes, len(split)), -jnp.inf, log_prior.dtype)
        table = table.at[0].set(jnp.where(log_prior > -jnp.inf, first, -jnp.inf))
        if self.max_changes > 1:
            table = lax.fori_loop(jnp.ones_like(end), end, fill, table)
        return table[:, mirror], close(table, end)

    @program
    def trace_back(
        self, shared: Array, table: Array, changes: Array, key: Array | None = None
    ) -> Int[Array, " max_changes"]:
        """The best splits from a forward table of maxima, or with a `key` a draw from one of sums.

        The splits past the first `changes` are `end`.
        """
        evidence = self.family.conjugate(self, shared).log_evidence

        def step(stop: Array, level: Array) -> tuple[Array, Array]:
            scores = table[level] + self._last_regime(evidence, stop)
            if key is not None:
                scores += jax.random.gumbel(jax.random.fold_in(key, level), scores.shape)
            start = jnp.where(level < changes, jnp.argmax(scores), stop).astype(stop.dtype)
            return start, start

        return lax.scan(step, self.end, jnp.arange(len(table)), reverse=True)[1]

    @program
    def log_joint(self, shared: Array, splits: Int[Array, " max_changes"]) -> Array:
        """ln(prior weight × evidence) of one partition, whose unused splits are `end`."""
        start, stop = self.bounds(splits)
        evidence = self.family.conjugate(self, shared).log_evidence(start, stop)
        prior = jnp.where(splits < self.end, self.data.rows.log_prior[splits], 0)
        return jnp.where(start < stop, evidence, 0).sum() + prior.sum()

    def bounds(self, splits: Int[Array, " max_changes"]) -> tuple[Array, Array]:
        """Where each regime starts and stops."""
        return jnp.pad(splits, (1, 0)), jnp.append(splits, self.end)

    def _last_regime(self, stretch: Stretch, stop: Array) -> Float[Array, " n"]:
        """For each start, the log evidence of a regime that runs up to `stop`."""
        start = jnp.arange(len(self.data.y))
        return jnp.where(stop - start >= self.min_size, stretch(start, stop[None]), -jnp.inf)


def log_partition_weights(log_prior: np.ndarray, min_size: int, max_changes: int) -> np.ndarray:
    """The total prior weight of the partitions with 1, 2, ... changes."""
    totals, ending = [], log_prior
    for _ in range(max_changes):
        running = np.logaddexp.accumulate(ending)
        totals.append(running[-1])
        ending = log_prior + np.concatenate([np.full(min_size, -np.inf), running[:-min_size]])
    return np.array(totals)


def log_places(forward: np.ndarray, backward: np.ndarray, count: int) -> np.ndarray:
    """From tables (..., changes, splits) each way, the sums with each of `count` changes there."""
    return forward[..., :count, :] + backward[..., :count, :][..., ::-1, :]
