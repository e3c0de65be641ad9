"""A regression tree of a series on time, with cost-complexity pruning.

References: Lyubchich, Lebedeva and Testa (2020), Environmetrics 31, e2591, equation (7).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcp.kernels.numerics import sums_before

# Ten folds is rpart's default. The penalties are ten to a decade, down to 0.001 of the total.
_FOLDS, _PENALTIES = 10, 31


class _Level(NamedTuple):
    """The 2^depth nodes of one level. A node that is not split has `gain` -inf."""

    start: Array
    stop: Array
    mean: Array
    cut: Array
    gain: Array


@jax.tree_util.register_static
@dataclass(frozen=True)
class Tree:
    """Grows to `depth` with at least `min_leaf` rows a leaf (None: a tenth), then prunes.

    As in R's rpart, a node with fewer than three leaves' worth of rows stays whole. A split's
    penalty is `complexity` times the total sum of squares. None chooses it by tenfold
    cross-validation, with every tenth row in the same fold.
    """

    depth: int
    min_leaf: int | None
    complexity: float | None

    def select(self, e: Float[Array, " n"], count: Array) -> Bool[Array, " n"]:
        """Marks the last row before each of the tree's splits, in the first `count` rows."""
        row = jnp.arange(len(e))
        weight = (row < count.astype(row.dtype)).astype(e.dtype)
        e = weight * (e - e.sum() / count)
        leaf = jnp.ceil(count / 10) if self.min_leaf is None else self.min_leaf
        levels = self._grow(e, weight, leaf)
        if self.complexity is None:
            penalty = self._cross_validate(e, weight, leaf)
        else:
            penalty = self.complexity * jnp.sum(e**2)
        marks, alive = jnp.zeros(len(e), bool), jnp.ones(1, bool)
        for level, worthwhile in zip(levels, _worth_splitting(levels, penalty), strict=True):
            alive &= worthwhile
            marks = marks.at[level.cut - 1].max(alive)
            alive = jnp.repeat(alive, 2)
        return marks

    def _grow(self, e: Array, weight: Array, leaf: Array | int) -> list[_Level]:
        """Levels 0 to `depth`; the last only holds leaves."""
        sums, sizes = sums_before(e * weight), sums_before(weight)
        cuts = jnp.arange(len(e) + 1)[None]
        start, stop, levels = jnp.zeros(1, cuts.dtype), jnp.full(1, len(e), cuts.dtype), []
        for depth in range(self.depth + 1):
            size = jnp.maximum(sizes[stop] - sizes[start], 1)
            mean = (sums[stop] - sums[start]) / size
            if depth == self.depth:
                levels.append(_Level(start, stop, mean, stop, jnp.full_like(mean, -jnp.inf)))
                break
            left = sizes[None] - sizes[start, None]
            right = sizes[stop, None] - sizes[None]
            excess = sums[None] - sums[start, None] - left * mean[:, None]
            gains = excess**2 * size[:, None] / jnp.maximum(left * right, 1)
            roomy = (jnp.minimum(left, right) >= leaf) & (size >= 3 * leaf)[:, None]
            gains = jnp.where(roomy, gains, -jnp.inf)
            gain = gains.max(axis=1)
            cut = jnp.where(gain > -jnp.inf, gains.argmax(axis=1), stop)
            levels.append(_Level(start, stop, mean, cut, gain))
            start, stop = jnp.stack([start, cut], 1).ravel(), jnp.stack([cut, stop], 1).ravel()
        return levels

    def _cross_validate(self, e: Array, weight: Array, leaf: Array | int) -> Array:
        """The penalty whose pruned trees predict held-out rows best; the largest of equals."""
        penalties = jnp.sum(e**2) * jnp.logspace(0, -3, _PENALTIES, dtype=e.dtype)

        def fold_errors(fold: Array) -> Array:
            held = weight * (jnp.arange(len(e)) % _FOLDS == fold).astype(e.dtype)
            levels = self._grow(e, weight - held, leaf)
            sums, sizes = sums_before(e * held), sums_before(held)

            def error(penalty: Array) -> Array:
                """The held-out sum of squares, less a constant."""
                below = jnp.zeros(2 * 2**self.depth, e.dtype)
                splits = _worth_splitting(levels, penalty)
                for level, split in zip(levels[::-1], splits[::-1], strict=True):
                    size, total = (a[level.stop] - a[level.start] for a in (sizes, sums))
                    own = level.mean * (size * level.mean - 2 * total)
                    below = jnp.where(split, _by_parent(below), own)
                return below[0]

            return jax.vmap(error)(penalties * (1 - 1 / _FOLDS))

        return penalties[jax.lax.map(fold_errors, jnp.arange(_FOLDS)).sum(axis=0).argmin()]


def _worth_splitting(levels: list[_Level], penalty: Array) -> list[Array]:
    """For each node, whether its best subtree gains more than `penalty` for each split."""
    profit, decisions = jnp.zeros(2 * len(levels[-1].gain), levels[-1].gain.dtype), []
    for level in levels[::-1]:
        profit = jnp.maximum(level.gain - penalty + _by_parent(profit), 0)
        decisions.append(profit > 0)
    return decisions[::-1]


def _by_parent(children: Array) -> Array:
    return children.reshape(-1, 2).sum(axis=1)
