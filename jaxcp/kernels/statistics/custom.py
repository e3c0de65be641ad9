"""A user's scan of one series, made to fit the engine."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcp.kernels.numerics import AnyArray, NoChangeFit, pytree
from jaxcp.kernels.statistics.fmax import FScan
from jaxcp.kernels.statistics.scan import Scan


@pytree
class CustomScan(Scan):
    """Applies `function` to the observed `rows`. Should they include gaps, those hold the mean.

    With a `scale`, residuals are first brought to that root mean square, which studentises a scan
    that has units. With a `series`, they get its mean and units. With neither, they are the values.
    """

    change: FScan
    rows: AnyArray
    admissible: AnyArray
    function: Callable[[Array], Array]
    scale: AnyArray = None
    series: NoChangeFit | None = None

    def curve(self, e: Array) -> Array:
        sides, count = self.change.sides, len(self.rows)
        if self.series is not None:
            e = self.series.in_units(self.series.mean[..., None] + e)
        given = e[self.rows]
        if self.scale is None:
            given = jnp.where(jnp.isnan(given), jnp.nanmean(given, axis=0, keepdims=True), given)
        else:
            spread = jnp.sqrt(sides.time.sum_of_squares(e) / sides.count + jnp.finfo(e.dtype).tiny)
            given *= (self.scale[..., None] / spread)[None]
        values = jax.vmap(self.function, in_axes=-1, out_axes=1)(given).astype(e.dtype)
        first, curve = int(len(values) == count + 1), jnp.zeros((len(e), e.shape[-1]), e.dtype)
        curve = curve.at[self.rows[:-1]].set(values[first : first + count - 1])
        return jnp.where(self.admissible[:, None], curve[:-1], -jnp.inf)

    def remove_change(self, e: Array, split: Array) -> Array:
        return self.change.remove_change(e, split)
