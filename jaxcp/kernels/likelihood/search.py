"""The likelihood ratio over splits.

The data get a fit at each split. A replicate needs only the highest, which far fewer fits find.
Any fit gives a lower bound at every other split, by running sums of its two regimes' terms, and
that bound is close for nearby splits. So rough fits are made at anchors, and then precise ones
wherever the bound is highest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcp.kernels.likelihood.changing import ChangingLikelihood, best_lane
from jaxcp.kernels.likelihood.newton import Maximum, by_lane
from jaxcp.kernels.numerics import Design, lagged, loops
from jaxcp.kernels.numerics.running import running_sum

# The anchors' spacing in the log odds of the share before the split, in which the ratio is
# stationary; what their fits and the precise ones may leave; and the number of those. They trade
# time against the shortfall from the true maximum, which a test holds under 0.02 on average.
_SPACING, _ROUGH, _CLOSE, _REFINED = 0.6, 0.1, 1e-4, 2
_LANES = 32
# Past so many splits the data, too, get fits at some, and then at those with the highest bounds.
MOST_FITTED, _HIGHEST = 2048, 128


class BestSplit(NamedTuple):
    """For each lane: the fit at the best `split`, and twice its log likelihood ratio.

    `at_given` is the ratio at a split that was asked for.
    """

    ratio: Array
    split: Array
    fit: Maximum
    at_given: Array


def _open(design: Design) -> Array:
    """Whether each split from 0 to n - 1 is tried."""
    return jnp.pad(design.admissible, (1, 0))


def _bounds(model: ChangingLikelihood, found: Maximum, y: Array, split: Array) -> Array:
    """(n, lanes): the log likelihood at each split, with the regimes that were `found` at one."""
    index = jnp.arange(len(y), dtype=jnp.int32)[:, None]
    if model.design.continuous:  # whose second regime depends on the split
        return jnp.where(index == split[None], found.value[None], -jnp.inf)
    terms = jax.vmap(model.terms, (0, None), 1)(model.regimes(found.point, 1), y)
    # Impossible rows are counted apart, so that the sums keep their precision.
    lost = ~(terms > -jnp.inf)
    parts = jnp.stack([jnp.where(lost, 0, terms), lost.astype(terms.dtype)], axis=1)
    gained = lagged(running_sum(parts[:, :, 0] - parts[:, :, 1], model.design.time))
    moved = gained - jnp.where((index == split[None])[:, None], gained, 0).sum(axis=0)[None]
    return jnp.where(moved[:, 1] > 0, -jnp.inf, found.value[None] + moved[:, 0])


def search(
    model: ChangingLikelihood, y: Float[Array, "n lanes"], given: Array | None = None
) -> BestSplit:
    """The highest ratio of each series."""
    design, lanes, dtype = model.design, y.shape[1], y.dtype
    tried, index = _open(design), jnp.arange(len(y), dtype=jnp.int32)[:, None]
    before = lagged(running_sum(design.observed.astype(dtype), design.time))
    place = jnp.log(before / (design.observed.sum(dtype=dtype) - before))
    low, high = jnp.where(tried, place, jnp.inf).min(), jnp.where(tried, place, -jnp.inf).max()
    spacing = _SPACING / (4 if design.continuous else 1)  # since its anchors give no bounds
    anchors = jnp.where(high >= low, jnp.ceil((high - low) / spacing), 0).astype(jnp.int32) + 1

    def step(
        i: Array, state: tuple[Maximum, Array, Array, BestSplit]
    ) -> tuple[Maximum, Array, Array, BestSplit]:
        """Fit no change; then at each anchor, the given split and the highest bounds in turn."""
        unchanged, bounds, done, best = state
        rough, asked = (i > 0) & (i <= anchors), (i == anchors + 1) & (given is not None)
        target = low + (high - low) * (i - 1).astype(dtype) / jnp.maximum(anchors - 1, 1).astype(
            dtype
        )
        anchor = jnp.where(tried, jnp.abs(place - target), jnp.inf).argmin().astype(jnp.int32)
        left = jnp.where(done, -jnp.inf, bounds)
        highest = jnp.where(
            left.max(axis=0) > -jnp.inf, left.argmax(axis=0).astype(jnp.int32), best.split
        )
        split = jnp.where(rough, anchor, jnp.where(asked, 0 if given is None else given, highest))
        split = jnp.where(i == 0, len(y), split).astype(jnp.int32)
        start = jnp.where(
            i == 0, model.starts[:, :1], model.restarted(model.regimes(unchanged.point, 1)[0])
        )
        found = model.fit(start, y, split[None], jnp.where(rough, _ROUGH, _CLOSE))
        unchanged = by_lane(i == 0, found, unchanged)
        own = jnp.where(tried[:, None] & (i > 0), _bounds(model, found, y, split), -jnp.inf)
        ratio = 2 * (found.value - unchanged.value)
        better = (i > 0) & (rough | ~(ratio <= best.ratio) | (i == anchors + 1))
        latest = BestSplit(ratio, split, found, best.at_given)
        best = by_lane(better, latest, best)
        best = best._replace(at_given=jnp.where(asked, ratio, best.at_given))
        return unchanged, jnp.fmax(bounds, own), done | ((index == split[None]) & ~rough), best

    blank = Maximum(
        jnp.zeros((len(model.layout(1)[0]), lanes), dtype), 0 * y[0].clip(0, 1), y[0] != y[0]
    )
    best = BestSplit(blank.value, jnp.ones(lanes, jnp.int32), blank, blank.value)
    state = blank, jnp.full(y.shape, -jnp.inf, dtype), jnp.zeros(y.shape, bool), best
    unchanged, _, _, best = loops.repeat(1 + anchors + (given is not None) + _REFINED, step, state)
    fit = best.fit._replace(failed=best.fit.failed | unchanged.failed)
    return best._replace(ratio=jnp.maximum(best.ratio, 0), fit=fit)


class Scanned(NamedTuple):
    """One series' ratio at the splits from 1, its regime with no change, and its best fit.

    `failures` counts the splits at which the search failed, which have only a lower bound.
    """

    curve: Float[Array, " n-1"]
    unchanged: Maximum
    split: Int[Array, ""]
    fit: Maximum
    failures: Int[Array, ""]


def scan_all(model: ChangingLikelihood, y: Float[Array, " n"]) -> Scanned:
    """The ratio at each admissible split. Here the lanes are splits."""
    tried, n = _open(model.design), len(y)
    count, rank = tried.sum(dtype=jnp.int32), jnp.cumsum(tried, dtype=jnp.int32) - 1
    even, lane = jnp.minimum(count, MOST_FITTED), jnp.arange(_LANES, dtype=jnp.int32)
    chunks, index = -(-even // _LANES), jnp.arange(n, dtype=jnp.int32)
    starts = jnp.tile(model.starts, (1, _LANES))[:, :_LANES]

    def step(i: Array, state: tuple[Scanned, Array]) -> tuple[Scanned, Array]:
        """Fit no change from each start; then a chunk of splits at a time."""
        now, done = state
        share = jnp.minimum((i - 1) * _LANES + lane, even - 1) / jnp.maximum(even - 1, 1)
        wanted = jnp.round(share * (count - 1)).astype(jnp.int32)
        split = jnp.sum(rank[:, None] < wanted[None], axis=0, dtype=jnp.int32)
        if n > MOST_FITTED:
            highest = lax.top_k(jnp.where(done, -jnp.inf, now.curve), _LANES)[1]
            split = jnp.where(i > chunks, highest, split)
        split = jnp.where(i == 0, n, split)
        start = jnp.where(
            i == 0, starts, model.restarted(model.regimes(now.unchanged.point, 1)[0][:, None])
        )
        found = model.fit(start, y[:, None], split[None])
        top = best_lane(found)
        bounds = jnp.where(
            tried & (i > 0), _bounds(model, found, y[:, None], split).max(axis=1), -jnp.inf
        )
        better, fitted = (i == 1) | (top.value > now.fit.value), index[:, None] == split[None]
        return Scanned(
            jnp.fmax(now.curve, bounds),
            by_lane(i == 0, top, now.unchanged),
            jnp.where(better, split[jnp.argmax(found.value == top.value)], now.split),
            by_lane(better, top, now.fit),
            now.failures + jnp.any(fitted & found.failed[None], axis=1).sum(dtype=jnp.int32),
        ), done | fitted.any(axis=1)

    blank = Maximum(
        jnp.zeros(len(model.layout(1)[0]), y.dtype), jnp.zeros((), y.dtype), jnp.array(False)
    )
    state = Scanned(jnp.full(n, -jnp.inf, y.dtype), blank, jnp.int32(1), blank, jnp.int32(0))
    steps = 1 + chunks + jnp.where(count > MOST_FITTED, _HIGHEST // _LANES, 0)
    found = loops.repeat(steps, step, (state, jnp.zeros(n, bool)))[0]
    curve = jnp.where(tried, jnp.maximum(2 * (found.curve - found.unchanged.value), 0), -jnp.inf)
    return found._replace(curve=curve[1:])
