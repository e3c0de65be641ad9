"""Two statistics for a change at one date: in the regional mean, and in the departures from it.

With z the standardised step at a split, the first is the largest z² / 2 of the mean. The second is
Xie and Siegmund's mixture, the largest sum over departures of ln(1 - π + π exp(z² / 2)). With
π = 1 / √series it sees a large change in a few as well as a small one in many.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.stats import rankdata

from jaxcp.analysis.region.parts import Region
from jaxcp.kernels.numerics import AnyArray, log, pytree, sums_from
from jaxcp.kernels.numerics.loops import by_platform, repeat, row_of, with_row
from jaxcp.kernels.numerics.regression import Regression
from jaxcp.nulls.region import Part
from jaxcp.resampling.engine import Engine
from jaxcp.resampling.streams import Streams, streams_from
from jaxcp.runtime import devices, pad_rows, program

_PILOT = 256  # replicates that set each part's scale; their error costs power, and not the level
_GROUP = 64  # parts that an accelerator takes side by side


class _Regressions(NamedTuple):
    """By part: its regression, the roots of its weights, and what makes z of each step's score."""

    basis: AnyArray
    root: AnyArray
    scale: AnyArray


@pytree
class RegionalScan:
    """The first `count` of the stacked `parts` and `rows` are real, and the rest are padding."""

    parts: Part
    rows: _Regressions
    count: AnyArray

    def scores(self, i: Array, e: Float[Array, "n lanes"]) -> Float[Array, "n lanes"]:
        """z for part i of such residuals, for a step that starts at each row."""
        (basis, root, scale), time = row_of(self.rows, i), row_of(self.parts.time, i)
        e = Regression(basis, (root > 0).astype(e.dtype), time).residuals(e)

        def step(total: Array, t: Array) -> tuple[Array, Array]:
            total += row_of(root, t) * row_of(e, t)
            return total, total * row_of(scale, t)

        return by_platform(
            lambda: time.run(step, jnp.zeros_like(e[0]), backward=True)[1],
            lambda: sums_from(root[:, None] * e) * scale[:, None],
        )

    def draw(self, i: Array, streams: Streams) -> Float[Array, "n lanes"]:
        """The `scores` of replicates of part i."""
        return self.scores(i, row_of(self.parts, i).draw(streams))

    def replicate(self, streams: Streams) -> Float[Array, "2 lanes"]:
        """Both statistics."""

        def add(i: Array, total: Array) -> Array:
            return total + _mixture(self.draw(i + 1, streams), self.count - 1)

        def one_by_one() -> Array:
            common = self.draw(jnp.int32(0), streams) ** 2 / 2
            return jnp.stack([common, repeat(self.count - 1, add, jnp.zeros_like(common))])

        def of_group(part: Array) -> Array:
            z = jax.vmap(self.draw, (0, None))(part, streams)
            departs = ((part > 0) & (part < self.count))[:, None, None]
            own = jnp.where(departs, _mixture(z, self.count - 1), 0).sum(axis=0)
            return jnp.stack([jnp.where(part[0] == 0, z[0] ** 2 / 2, 0), own])

        size = len(self.rows.root)
        groups = jnp.arange(size, dtype=jnp.int32).reshape(-1, min(size, _GROUP))
        return by_platform(one_by_one, lambda: lax.map(of_group, groups).sum(axis=0)).max(axis=1)

    def start(self) -> tuple[None, "RegionalScan"]:
        """For the engine; the data's own statistics need no program."""
        return None, self


@pytree
class StepSizes:
    """Each part's least-squares step at one date, which its row of `contrasts` estimates."""

    parts: Part
    contrasts: AnyArray
    count: AnyArray

    def replicate(self, streams: Streams) -> Float[Array, "parts lanes"]:
        """The steps in replicates."""

        def add(i: Array, sizes: Array) -> Array:
            part, contrast = row_of((self.parts, self.contrasts), i)
            e = part.draw(streams)
            return with_row(sizes, i, part.time.sum(lambda t: row_of(contrast, t) * row_of(e, t)))

        return repeat(self.count, add, jnp.zeros((len(self.contrasts), len(streams.first))))

    def start(self) -> tuple[None, "StepSizes"]:
        return None, self


def rank_statistics(region: Region, parts: Part, engine: Engine) -> np.ndarray:
    """Each statistic's rank, from the largest: a row for the data, then one for each replicate."""
    count, size = len(region.designs), parts.innovations.shape[1]
    information = region.information * region.designs[0].admissible
    scale = np.pad(np.where(information > 0, information, np.inf) ** -0.5, ((0, 0), (1, 0)))
    roots = region.roots
    rows = _Regressions(*(pad_rows(a, size, axis=1) for a in (region.bases, roots, scale)))
    scan = RegionalScan(_with_spares(parts), _with_spares(rows), np.int32(count))
    squares = _mean_squares(scan, engine.seed)[:count]
    spread = np.sqrt(squares / (scale > 0).sum(axis=1).clip(1)).clip(1e-6)[:, None]
    scan = RegionalScan(
        scan.parts, _with_spares(rows._replace(scale=rows.scale / spread)), scan.count
    )
    z = (sums_from((roots * region.residuals).T).T * scale / spread)[:, 1:]
    observed = (z[0] ** 2 / 2).max(), _mixture(z[1:], np.int32(count - 1)).sum(axis=0).max()
    return rankdata(-np.vstack([observed, engine.run(scan, size)[1]]), "max", axis=0)


def replicate_steps(parts: Part, contrasts: np.ndarray, engine: Engine) -> np.ndarray:
    """`StepSizes`, by replicate and part."""
    size, count = parts.innovations.shape[1], len(contrasts)
    parts, contrasts = _with_spares((parts, pad_rows(contrasts, size, axis=1)))
    return engine.run(StepSizes(parts, contrasts, np.int32(count)), size)[1][:, :count]


def _mixture(z: AnyArray, series: AnyArray) -> AnyArray:
    xp = z.__array_namespace__()
    half, share = z**2 / 2, series.astype(z.dtype) ** -0.5
    return half + (np.log if xp is np else log)(share + (1 - share) * xp.exp(-half))


def _with_spares(stack: AnyArray) -> AnyArray:
    """Filled out to one of a few numbers of parts, so that regions share a program."""
    least = _GROUP if devices.platform() == "cpu" else 1  # an accelerator works on the spares too
    return jax.tree.map(lambda a: pad_rows(a, max(least, 2 ** (len(a) - 1).bit_length())), stack)


@program
def _mean_squares(scan: RegionalScan, seed: Array) -> Float[Array, " parts"]:
    """Each part's z², summed over splits, in replicates that the p-value does not use."""
    streams = streams_from(seed).fork(2**30 + jnp.arange(_PILOT, dtype=jnp.int32))

    def add(i: Array, squares: Array) -> Array:
        return with_row(squares, i, (scan.draw(i, streams) ** 2).sum() / _PILOT)

    return repeat(scan.count, add, jnp.zeros(len(scan.rows.root)))
