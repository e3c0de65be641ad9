"""A user's scan of one series, made to fit the engine."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcp.kernels.numerics.design import AnyArray
from jaxcp.kernels.numerics.pytree import pytree, static
from jaxcp.kernels.statistics.fmax import FScan
from jaxcp.kernels.statistics.scan import Scan


@pytree
class CustomScan(Scan):
    """Applies `function` to the observed `rows`, rescaled to the root mean square `scale`.

    Rescaling every replicate to the data's spread studentises a scan that has units.
    """

    change: FScan
    rows: AnyArray
    admissible: AnyArray
    scale: AnyArray
    function: Callable[[Array], Array] = static()

    def curve(self, e: Array) -> Array:
        count = len(self.rows)
        spread = jnp.sqrt(
            self.change.sides.time.sum_of_squares(e) / count + jnp.finfo(e.dtype).tiny
        )
        series = e[self.rows] * (self.scale / spread)[None]
        values = jax.vmap(self.function, in_axes=1, out_axes=1)(series).astype(e.dtype)
        first = 1 if len(values) == count + 1 else 0
        curve = jnp.zeros_like(e).at[self.rows[:-1]].set(values[first : first + count - 1])
        return jnp.where(self.admissible[:, None], curve[:-1], -jnp.inf)

    def remove_change(self, e: Array, split: Array) -> Array:
        return self.change.remove_change(e, split)
