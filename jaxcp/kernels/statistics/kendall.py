"""Mann and Kendall's S within strata, in O(n log² n).

S is the number of pairs of rows in which the later value is higher, less those in which it is
lower. The second kind are the inversions that a merge sort undoes. The sort is Batcher's bitonic
network, whose comparisons do not depend on the values, so that all lanes take the same steps.

References: Mann (1945), Econometrica 13, 245-259; Hirsch, Slack and Smith (1982), Water Resour.
Res. 18, 107-121.
"""

from dataclasses import replace
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcp.kernels.numerics import AnyArray, Design, Timeline, loops, pytree, static, widen
from jaxcp.kernels.numerics.loops import row_of
from jaxcp.kernels.numerics.running import running_max
from jaxcp.kernels.statistics.corrected import CorrectedScan, Observed
from jaxcp.kernels.statistics.gehan import sum_of_signs

_KEY_BITS = 29  # of an int32, which leaves room for the gaps' key and for a mark in the lowest bit


@pytree
class Strata:
    """The rows that are compared with each other, such as those of one season.

    Attributes
    ----------
    order : (n,) int array
        The observed rows, stratum by stratum and in x order within each; then the gaps.
    stratum, occasion : (n,) int arrays
        For each of those rows, its stratum; and a number that rows share if they tie in time.
    count, longest_tie : int
        The number of observations, and the most that tie in time.
    pairs, variance : float
        The number of pairs within strata, and the variance of S if nothing ties.
    may_tie : bool
        Whether any rows of the axis tie in time, gaps included.
    """

    order: AnyArray
    stratum: AnyArray
    occasion: AnyArray
    count: AnyArray
    longest_tie: AnyArray
    pairs: AnyArray
    variance: AnyArray
    time: Timeline
    may_tie: bool = static(default=True)

    def kendall(self, y: Float[Array, "n lanes"]) -> tuple[Array, Array]:
        """S, and its standard deviation over permutations, allowing for ties in y."""
        keys = self._keys(y)
        ordered, inversions = _merge_sort(keys, self.time, y.dtype)
        row = jnp.arange(len(y), dtype=y.dtype)[:, None]
        first = running_max(jnp.where(ordered != jnp.roll(ordered, 1, axis=0), row, 0), self.time)
        equal = jnp.where(row < self.count.astype(y.dtype), row - first, 0)  # values before it
        score = self.pairs - equal.sum(axis=0) - 2 * inversions - self._within_ties(keys, y.dtype)
        variance = self.variance - (equal * (equal + 2)).sum(axis=0) / 3
        return score, jnp.sqrt(jnp.maximum(variance, 1))

    def _keys(self, y: Array) -> Int[Array, "n lanes"]:
        """Whole numbers that sort by stratum and then by y, on a grid far finer than its ranks."""
        present = (jnp.arange(len(y), dtype=jnp.int32) < self.count)[:, None]
        y = jnp.where(present, y[self.order], y[self.order[:1]])
        low, high = y.min(axis=0, keepdims=True), y.max(axis=0, keepdims=True)
        bits = _KEY_BITS - _bit_length(self.stratum.max())
        share = (y - low) / jnp.maximum(high - low, jnp.finfo(y.dtype).tiny)
        level = jnp.round(share * (1 << (bits - 1)).astype(y.dtype)).astype(jnp.int32)
        return jnp.where(present, (self.stratum[:, None] << bits) + level, 1 << _KEY_BITS)

    def _within_ties(self, keys: Array, dtype: Any) -> Array:
        """What the pairs that tie in time would add to S, if they counted in the order of rows."""

        def add(i: Array, total: Array) -> Array:
            def term(t: Array) -> Array:
                rows = self.occasion, keys
                now, then = row_of(rows, t), row_of(rows, jnp.maximum(t - i - 1, 0))
                tied = (now[0] == then[0]) & (t > i) & (t < self.count)
                return jnp.where(tied, jnp.sign(now[1] - then[1]), 0).astype(total.dtype)

            return total + self.time.sum(term)

        none = jnp.zeros(keys.shape[1:], dtype)
        return loops.repeat(self.longest_tie - 1, add, none) if self.may_tie else none


def _bit_length(number: Array) -> Array:
    return 32 - lax.clz(jnp.asarray(number, jnp.int32))


def _merge_sort(keys: Array, time: Timeline, dtype: Any) -> tuple[Array, Array]:
    """The sorted keys, and the number of pairs that were in falling order.

    Before two sorted runs merge, the later one is marked. Its keys then move forward by as many
    rows in all as there are inversions between the runs.
    """

    def merge(level: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def marked(t: Array) -> Array:
            return row_of(state[0], t) & ~1 | (t >> level & 1)

        def exchange(step: Array, keys: Array) -> Array:
            flip = jnp.where(step == 0, (2 << level) - 1, 1 << (level - step))

            def row(t: Array) -> Array:
                other = jnp.where(t ^ flip < time.length, t ^ flip, t)
                pair = row_of(keys, t), row_of(keys, other)
                return jnp.where(t < other, jnp.minimum(*pair), jnp.maximum(*pair))

            return time.map(row)

        merged = loops.repeat(level + 1, exchange, time.map(marked))

        def moved(t: Array) -> Array:
            place = jnp.where(t < time.length, t & ((2 << level) - 1), 0)
            return (place * ((t >> level & 1) - (row_of(merged, t) & 1))).astype(state[1].dtype)

        return merged, state[1] + time.sum(moved)

    start = keys << 1, jnp.zeros(keys.shape[1:], dtype)

    def every_level() -> tuple[Array, Array]:
        return reduce(lambda now, level: merge(level, now), range(levels), start)

    levels = (time.size - 1).bit_length()
    keys, inversions = loops.by_platform(
        lambda: loops.repeat(_bit_length(time.length - 1), merge, start), every_level
    )
    return keys >> 1, inversions


def ranks_within(
    values: AnyArray, stratum: AnyArray, observed: AnyArray, tolerance: AnyArray = 0
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """For each row, how many of its stratum's values lie below, tie with it, and lie above.

    It ties with itself, and with values within `tolerance`. All are 0 at gaps.
    """
    xp, n = observed.__array_namespace__(), len(observed)
    ordered = xp.sort(xp.where(observed, values, values.max()))
    starts = xp.concatenate([ordered[:1], ordered[:-1]]) < ordered - tolerance
    rank = xp.cumsum(starts, dtype=xp.int32)[xp.searchsorted(ordered, values).clip(0, n - 1)]
    key = stratum * n + rank
    keys = xp.sort(xp.where(observed, key, (stratum.max() + 1) * n))
    edges = (xp.searchsorted(keys, a) for a in (stratum * n, key, key + 1, (stratum + 1) * n))
    return tuple(xp.diff(xp.stack([*edges]), axis=0) * observed[None])  # type: ignore[return-value]


def rank_scores(counts: tuple[AnyArray, ...], dtype: Any) -> AnyArray:
    """The midranks that `ranks_within` counted, scaled to lie between -½ and ½ in each stratum."""
    below, tied, above = (a.astype(dtype) for a in counts)
    return (below - above) / (2 * (below + tied + above).clip(1))


def make_strata(
    design: Design, stratum: AnyArray, occasion: AnyArray, may_tie: bool = True
) -> Strata:
    """The strata of a design's observed rows. `occasion` numbers the times, in order."""
    xp, seen = design.observed.__array_namespace__(), design.observed
    order = xp.argsort(xp.where(seen, stratum, stratum.max() + 1), stable=True).astype(xp.int32)
    counts = ranks_within(occasion, stratum, seen)
    others = (counts[0] + counts[1] + counts[2] - 1).clip(0).astype(design.columns.dtype)
    sums = others.sum() / 2, (others * (2 * others + 7)).sum() / 18
    tie = (stratum * len(seen) + occasion)[order]
    sizes = seen.sum(dtype=xp.int32), counts[1].max().astype(xp.int32)
    return Strata(order, stratum[order], tie, *sizes, *sums, design.time, may_tie)


def textbook_variance(
    of_x: tuple[AnyArray, ...], of_y: tuple[AnyArray, ...], member: AnyArray
) -> AnyArray:
    """The variance of S over permutations within strata, with ties in both x and y.

    It takes the `ranks_within` of each, and a column for each stratum that is 1 in its rows.
    """

    def sums(counts: tuple[AnyArray, ...]) -> tuple[AnyArray, AnyArray]:
        below, _, above = (a.astype(member.dtype) for a in counts)
        return (below + above) @ member, ((below - above) ** 2 - below - above) @ member

    (x_pairs, x_triples), (y_pairs, y_triples) = sums(of_x), sums(of_y)
    size = (of_x[1] > 0).astype(member.dtype) @ member
    each = x_pairs * y_pairs / 2 + x_triples * y_triples / (size - 2).clip(1)
    return (each / (size * (size - 1)).clip(1)).sum()


@pytree
class KendallScan(CorrectedScan):
    """S over its standard deviation, and over the root of the errors' long-run variance ratio.

    A replicate's value is then multiplied by the data's divisor, so that all are in units of S.
    The `errors` are fitted about the `regression`, which has a line, so that a trend is not taken
    for persistence.

    Attributes
    ----------
    scores : (n,) array
        The data's ranks.
    line, to_slope : (n,) arrays or None
        Where covariates must be removed: the line, and what gives its coefficient.
    """

    strata: Strata = None  # type: ignore[assignment]
    scores: AnyArray = None
    line: AnyArray = None
    to_slope: AnyArray = None
    unit: AnyArray = None

    def for_replicates(self, residuals: Array) -> "KendallScan":
        return replace(self, unit=self._measure(self.scores[:, None])[1][0])

    def values(self, y: Array) -> Array:
        if self.line is not None:
            slope = self.strata.time.sum(lambda t: row_of(self.to_slope, t) * row_of(y, t))
            y = self.residuals(y) + widen(self.line, 1) * slope[None]
        score, spread, _ = self._measure(y)
        return (score / spread * self.unit)[None]

    def observe(self, residuals: Array) -> Observed:
        score, _, process = self._measure(self.scores[:, None])
        arma = None if process is None else (process.coefficients()[:, 0], process.theta()[:, 0])
        curve = jnp.full(len(residuals) - 1, -jnp.inf, score.dtype)
        return Observed(score, curve, curve[None][:0], jnp.int32(0), self.scores, arma)

    def _kendall(self, y: Array) -> tuple[Array, Array]:
        return self.strata.kendall(y)

    def _measure(self, y: Array) -> tuple[Array, Array, AnyArray]:
        score, spread = self._kendall(y)
        if self.errors is None:
            return score, spread, None
        # Ranks that rise without fail leave rounding error, whose persistence means nothing.
        around, squares = self.residuals(y), self.strata.time.sum_of_squares
        noisy = squares(around) > 100 * jnp.finfo(y.dtype).eps * squares(y)
        process = self.errors.fit(jnp.where(noisy[None], around, 0))
        return score, spread * jnp.sqrt(process.long_run_ratio()), process


@pytree
class CensoredKendallScan(KendallScan):
    """S over the pairs whose order is certain, given each row's `limits`, in O(n²)."""

    limits: AnyArray = None

    def _kendall(self, y: Array) -> tuple[Array, Array]:
        rows = self.strata

        def counted(s: Array, t: Array) -> Array:
            earlier, later = (row_of((rows.stratum, rows.occasion), a) for a in (s, t))
            alike = (earlier[0] == later[0]) & (earlier[1] < later[1])
            return (alike & (jnp.maximum(s, t) < rows.count)).astype(y.dtype)

        score = sum_of_signs(y[rows.order], self.limits[rows.order], counted, rows.time).sum(axis=0)
        return score, jnp.full_like(score, jnp.sqrt(rows.variance))
