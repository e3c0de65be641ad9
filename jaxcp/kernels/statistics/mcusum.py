"""The modified CUSUM for at most m changes, maximised over all partitions in O(mn).

With S_k the partial sums of the centred residuals and s = S / sqrt(n),

    M = |S_k1| / sqrt(k1) + sum of |s_ki - s_k(i-1)| + |S_km| / sqrt(n - km).

Let V_i(k) be the best value of the terms up to an i-th change at k. As |a| = max(a, -a), V_i(k) is
the larger of s_k + max(V_(i-1) - s) and -s_k + max(V_(i-1) + s), both running maxima.

References: Lyubchich, Lebedeva and Testa (2020), Environmetrics 31, e2591, equations (5) and (6).
"""

from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcp.kernels.numerics import AnyArray, Design, Peak, Timeline, loops, pytree, static
from jaxcp.kernels.numerics.linalg import pseudo_inverse_root
from jaxcp.kernels.numerics.regression import Regression
from jaxcp.kernels.numerics.running import running_max, running_sum
from jaxcp.kernels.statistics.scan import Scan, scaled


class Selector(Protocol):
    """Proposes changes in the first `count` rows of e, by marking the last row before each."""

    def select(self, e: Float[Array, " n"], count: Array) -> Bool[Array, " n"]: ...


@pytree
class CusumScan(Scan):
    """Row t stands for a change just after it. Splits come as a vector, padded with zeros.

    Attributes
    ----------
    size : (n,) array
        The observations in rows 0..t.
    root, mass : (n,) arrays
        The design's `root`, and the sum of its squares in rows 0..t. The statistic counts each
        observation by its weight.
    open : (n,) bool array
        Where a change may be.
    min_size : float
    selector : Selector or None
        Narrows `open` afresh for each series.
    normalised : bool
        Whether M is divided by the root mean square of the residuals.
    """

    regression: Regression
    size: AnyArray
    root: AnyArray
    mass: AnyArray
    open: AnyArray
    min_size: AnyArray
    selector: Selector | None
    max_changes: int = static()
    normalised: bool = static()

    @property
    def time(self) -> Timeline:
        """The rows to loop over."""
        return self.regression.time

    def candidates(self, e: Float[Array, "n lanes"]) -> Bool[Array, "n #lanes"]:
        """Where a change may be in each lane."""
        if self.selector is None:
            return self.open[:, None]
        order = jnp.argsort(self.regression.weight == 0, stable=True)
        select, count = self.selector.select, self.size[-1]
        marks = jnp.vectorize(lambda a: select(a, count), signature="(n)->(n)")(e[order].T).T
        marks = marks[jnp.argsort(order)] & (self.size >= self.min_size)[:, None]
        # A proposal inside a run of tied x moves to the end of that run.
        proposed = running_sum(marks.astype(e.dtype), self.time)
        reached = running_max(jnp.where(self.open[:, None], proposed, 0), self.time)
        return jnp.diff(reached, axis=0, prepend=0.0) > 0

    def with_fixed_candidates(self, e: Float[Array, "n 1"]) -> "CusumScan":
        """The scan that searches the candidates of e in every series."""
        return replace(self, open=self.candidates(e)[:, 0], selector=None)

    def curve(self, e: Array) -> Array:
        """The best M among the partitions that include each split."""
        s, allowed = self._sums(e), self.candidates(e)
        before = self._levels(s, allowed, self.size, self.mass, self.time)
        rest = ((a[-1] - a)[::-1] for a in (self.size, self.mass))
        after = self._levels(s[::-1], allowed[::-1], *rest, loops.whole(len(s)))  # type: ignore[call-arg]
        so_far = lax.cummax(jnp.stack(after)[:, ::-1], axis=0)
        through = jnp.stack(before) + so_far[::-1]
        return scaled(through.max(axis=0)[:-1], self._norm(e)[None])

    def peak(self, e: Array) -> Peak:
        value, splits = self._search(self._sums(e), self.candidates(e))
        return Peak(jnp.maximum(value, 0) / self._norm(e), splits)

    def largest(self, e: Array) -> Array:
        def one_pass() -> Array:
            return jnp.maximum(self._value_in_one_pass(e, self.candidates(e)), 0) / self._norm(e)

        searched = partial(Scan.largest, self, e)
        return loops.by_platform(lambda: lax.cond(self.min_size == 1, one_pass, searched), searched)

    def locate(self, e: Array, curve: Array) -> Int[Array, "m lanes"]:
        """The best partition, with the change that explains most of the residuals first."""
        s = self._sums(e)
        splits = jnp.sort(self._search(s, self.candidates(e))[1], axis=0)
        sums = jnp.where(splits > 0, jnp.take_along_axis(s, splits - 1, axis=0), 0)
        sizes = jnp.where(splits > 0, self.mass[splits - 1], 0)
        length = jnp.diff(sizes, axis=0, prepend=0.0, append=self.mass[-1])
        length = jnp.where(length > 0, length, 1)
        mean = jnp.diff(sums, axis=0, prepend=0.0, append=0.0) / length
        strength = jnp.diff(mean, axis=0) ** 2 / (1 / length[1:] + 1 / length[:-1])
        ranking = jnp.argsort(jnp.where(splits > 0, -strength, jnp.inf), axis=0)
        return jnp.take_along_axis(splits, ranking, axis=0)

    def inflation(self, ratio: Array, e: Array, around: Array) -> Array:
        share = self.time.sum_of_squares(around) / self.time.sum_of_squares(e)
        return jnp.sqrt(ratio * jnp.fmax(share, jnp.finfo(e.dtype).eps))

    def remove_change(self, e: Array, split: Array) -> Array:
        """The residuals once the level may shift at each split."""
        basis, weight = self.regression.basis, self.root
        used, row = (split > 0).astype(e.dtype), split - 1
        sizes = self.mass[row] * used
        cross = jnp.cumsum(basis * weight[:, None], axis=0)[row] * used[..., None]
        covariance = jnp.minimum(sizes[:, None], sizes[None])
        covariance -= jnp.einsum("ilp,jlp->ijl", cross, cross)
        floors = [1e3 * jnp.finfo(e.dtype).eps * size for size in sizes]
        root = pseudo_inverse_root(covariance, floors)
        sums = jnp.take_along_axis(running_sum(e * weight[:, None], self.time), row, axis=0) * used
        steps = jnp.einsum("qil,qjl,jl->il", root, root, sums)
        absorbed = jnp.einsum("ilp,il->pl", cross, steps)

        def residual(t: Array) -> Array:
            shift = loops.weighted_sum([(t < k).astype(e.dtype) for k in split], steps)
            refit = loops.weighted_sum(loops.row_of(basis, t), absorbed)
            return loops.row_of(e, t) - loops.row_of(weight, t) * shift + refit

        return self.time.map(residual)

    def _sums(self, e: Array) -> Array:
        return running_sum(e * self.root[:, None], self.time) * lax.rsqrt(self.size[-1])

    def _norm(self, e: Array) -> Array:
        if not self.normalised:
            return jnp.ones(e.shape[1:], e.dtype)
        return jnp.sqrt(self.time.sum_of_squares(e) / self.size[-1] + jnp.finfo(e.dtype).tiny)

    def _end_weight(self, mass: Array) -> Array:
        return jnp.sqrt(self.size[-1] / jnp.where(mass > 0, mass, 1))

    def _behind(self, size: Array) -> Array:
        """The last row at least `min_size` observations before each row, or -1."""
        return jnp.searchsorted(size, size - self.min_size, side="right").astype(jnp.int32) - 1

    def _levels(
        self, s: Array, allowed: Array, size: Array, mass: Array, time: Timeline
    ) -> list[Array]:
        """V_1 to V_m."""
        levels = [jnp.where(allowed, jnp.abs(s) * self._end_weight(mass)[:, None], -jnp.inf)]
        behind = self._behind(size)
        usable = allowed & (behind >= 0)[:, None]
        for _ in range(self.max_changes - 1):
            rise, fall = running_max(levels[-1] - s, time), running_max(levels[-1] + s, time)

            def level(t: Array, best: tuple[Array, Array] = (rise, fall)) -> Array:
                low, high = loops.row_of(best, jnp.maximum(loops.row_of(behind, t), 0))
                here, ok = loops.row_of((s, usable), t)
                return jnp.where(ok, jnp.maximum(low + here, high - here), -jnp.inf)

            levels.append(time.map(level, -jnp.inf))
        return levels

    def _search(self, s: Array, allowed: Array) -> tuple[Array, Array]:
        """The best M and its splits, by backtracking. Of equal partitions the smallest wins."""
        levels = self._levels(s, allowed, self.size, self.mass, self.time)
        last_weight, behind = self._end_weight(self.mass[-1] - self.mass), self._behind(self.size)

        def ending(level: Array) -> tuple[Array, Array]:
            def value(t: Array) -> Array:
                v, here, weight = loops.row_of((level, s, last_weight), t)
                return v + jnp.abs(here) * weight

            return self.time.peak(value)

        def before(level: Array, row: Array) -> Array:
            there, limit = jnp.take_along_axis(s, row[None], axis=0)[0], behind[row]

            def value(t: Array) -> Array:
                v, here = loops.row_of((level, s), t)
                return jnp.where(t <= limit, v + jnp.abs(there - here), -jnp.inf)

            return self.time.peak(value)[1]

        values, ends = zip(*map(ending, levels), strict=True)
        best = jnp.stack(values).max(axis=0)
        slack = jnp.finfo(s.dtype).eps ** (2 / 3) * jnp.abs(best)
        last = jnp.where(best > -jnp.inf, (jnp.stack(values) >= (best - slack)[None]).argmax(0), -1)
        rows = [ends[-1]]
        for i in range(self.max_changes - 2, -1, -1):
            rows.insert(0, jnp.where(last == i, ends[i], before(levels[i], rows[0])))
        return best, jnp.stack([jnp.where(i <= last, row + 1, 0) for i, row in enumerate(rows)])

    def _value_in_one_pass(self, e: Array, allowed: Array) -> Array:
        """The best M when changes may be neighbours: every level in one loop, storing nothing.

        Two changes may then coincide, which adds 0 and so stands for a smaller partition.
        """
        ends = self._end_weight(self.mass), self._end_weight(self.mass[-1] - self.mass)
        rows = e, self.root, allowed, *ends

        def step(t: Array, state: Any) -> Any:
            (total, maxima, best), (value, root, ok, first, last) = state, loops.row_of(rows, t)
            s = total + root * value
            level, updated = jnp.abs(s) * first, []
            closed = jnp.where(ok, 0, -jnp.inf).astype(e.dtype)
            for rise, fall in maxima:
                rise = jnp.maximum(rise, level - s + closed)
                fall = jnp.maximum(fall, level + s + closed)
                level = jnp.maximum(rise + s, fall - s)
                updated.append((rise, fall))
            return s, updated, jnp.maximum(best, level + jnp.abs(s) * last + closed)

        zero = jnp.zeros(e.shape[1:], e.dtype)
        lowest = zero - jnp.inf
        start = (zero, [(lowest, lowest)] * (self.max_changes - 1), lowest)
        return loops.repeat(self.time.length, step, start)[2] * lax.rsqrt(self.size[-1])


def make_cusum_scan(
    design: Design,
    regression: Regression,
    max_changes: int,
    *,
    selector: Selector | None = None,
    normalised: bool = False,
) -> CusumScan:
    """The scan over the design's admissible splits."""
    xp = design.observed.__array_namespace__()
    size, mass = xp.cumsum(regression.weight), xp.cumsum(design.root**2)
    is_open = xp.concatenate([design.admissible, xp.zeros(1, bool)])
    least = xp.asarray(design.min_size, dtype=size.dtype)
    rows = size, design.root, mass, is_open
    return CusumScan(regression, *rows, least, selector, max_changes, normalised)
