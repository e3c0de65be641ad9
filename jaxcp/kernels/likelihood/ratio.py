"""The likelihood ratio as a test statistic, with its allowance for dependence and overdispersion.

The ratio takes the rows as independent. Dependence inflates it by about the long-run variance ratio
of the rows' normal scores, and overdispersion by Pearson's ratio. Each replicate is divided by its
own estimate of both and multiplied by the data's, so all are in the units of the data's ratio.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.errors.arma import Errors, Process
from jaxcp.kernels.likelihood.changing import ChangingLikelihood
from jaxcp.kernels.likelihood.search import scan_all, search
from jaxcp.kernels.numerics import AnyArray, pytree
from jaxcp.kernels.numerics.scores import normal_between
from jaxcp.kernels.statistics.corrected import Observed
from jaxcp.kernels.statistics.fmax import FScan
from jaxcp.kernels.statistics.scan import highest

# Each row's fitted distribution is held as so many ordered values, or in a long series fewer. They
# are drawn apart for each row, so their errors average out over the series.
_MOST_VALUES, _FEWEST_VALUES, _MOST_CELLS = 512, 64, 2**22


def tabulate(model: ChangingLikelihood, point: Array, splits: Array, excess: Any) -> Array:
    """(n, values): ordered values of each row under one fit. They are nodes, and need no seed."""
    size = min(max(_MOST_CELLS // len(model.design.observed), _FEWEST_VALUES), _MOST_VALUES)
    return model.ordered(jax.random.key(0, impl="threefry2x32"), point, splits, excess, size)


def scores_in(table: Array, y: Float[Array, "n lanes"], observed: Array) -> Array:
    """The normal score of each value among those of its row. Ties share their mean score."""
    quartiles = table[:, table.shape[1] // 4 :: table.shape[1] // 2]
    size = jnp.abs(jnp.where(jnp.isfinite(quartiles), quartiles, 0)).max(axis=1, keepdims=True)
    # A replicate is one of the table's own values, but for the rounding of its way here.
    slack = jnp.finfo(y.dtype).eps ** 0.5 * (size + jnp.abs(jnp.where(jnp.isfinite(y), y, 0)))
    below = jax.vmap(jnp.searchsorted)(table, y - slack)
    up_to = jax.vmap(partial(jnp.searchsorted, side="right"))(table, y + slack)
    shares = (a.astype(y.dtype) / (table.shape[1] + 1) for a in (below, up_to + 1))
    return jnp.where(observed[:, None], normal_between(*shares), 0)


@pytree
class RatioScan:
    """The fields from `table` on are filled in once the data are seen.

    Attributes
    ----------
    step : FScan
        The least-squares form of the change, which removes it from the scores.
    table : (n, values) array
        Each row's distribution with no change.
    process, seen
        The dependence of the data's scores, and their variance, which ties make less than 1.
    unit : float
        The data's inflation.
    failures : int
        The splits at which the data's fit failed.
    """

    model: ChangingLikelihood
    step: FScan
    errors: Errors | None
    table: AnyArray = None
    process: Process | None = None
    seen: AnyArray = None
    unit: AnyArray = None
    failures: AnyArray = None

    def observe(self, values: Array) -> Observed:
        """The ratio at each split. The statistic is NaN if a fit that it rests on failed."""
        model, y = self.model, self.model.recorded(values)
        found = scan_all(model, y)
        split = self.step.locate(y, found.curve)
        dispersion = model.dispersion(found.fit.point[:, None], y[:, None], found.split[None, None])
        none = jnp.full(1, len(y), jnp.int32)
        table = tabulate(model, found.unchanged.point, none, dispersion.excess[0])
        z = scores_in(table, y[:, None], model.design.observed)
        process, ratio = self._dependence(z, split[None])
        fitted = replace(
            self,
            model=model.settled(model.regimes(found.unchanged.point, 1)[0]),
            table=table,
            process=process,
            seen=jnp.sum(z**2) / model.design.observed.sum(dtype=z.dtype),
            unit=(ratio * dispersion.ratio)[0],
            failures=found.failures,
        )
        failed = found.unchanged.failed | found.fit.failed | ~model.possible(y[:, None])[0]
        value = jnp.where(failed, jnp.nan, highest(found.curve))
        arma = None if process is None else (process.coefficients()[:, 0], process.theta()[:, 0])
        return Observed(
            value[None], found.curve, found.curve[None][:0], split, values, arma, fitted
        )

    def values(self, values: Array) -> Float[Array, "1 lanes"]:
        """The statistic of each replicate. One whose fit fails counts as the most extreme."""
        y = self.model.modelled(values)
        found = search(self.model, y)
        ratio = self.model.dispersion(found.fit.point, y, found.split[None]).ratio
        if self.errors is not None:
            z = scores_in(self.table, y, self.model.design.observed)
            ratio *= self._dependence(z, found.split)[1]
        failed = found.fit.failed | ~self.model.possible(y)
        return jnp.where(failed, jnp.inf, found.ratio / ratio * self.unit)[None]

    def _dependence(self, z: Array, split: Array) -> tuple[Process | None, Any]:
        """The errors' fit, and the long-run variance ratio if that is over 1.

        With no change removed a real one passes for persistence, and with the likeliest removed
        persistence passes for a change. So the fit is halfway between those two, at the order of
        the second.
        """
        if self.errors is None:
            return None, 1.0
        design, e = self.model.design, self.step.regression.residuals(z)
        around = self.step.remove_change(e, split)
        squares = design.time.sum_of_squares
        around = jnp.where(
            (squares(around) > 100 * jnp.finfo(e.dtype).eps * squares(e))[None], around, 0
        )
        added = len(design.changing_of("level", "trend"))
        fits = (
            self.errors.fit(a, design.slow_columns + more) for a, more in ((e, 0), (around, added))
        )
        process = jax.tree.map(lambda a, b: jnp.where(b == 0, 0, (a + b) / 2), *fits)
        return process, jnp.maximum(process.long_run_ratio(), 1)
