"""The parametric bootstrap: each row from its fitted distribution, joined by a Gaussian copula."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import AnyArray, NoChangeFit, pytree
from jaxcp.kernels.numerics.special import normal_share
from jaxcp.nulls.base import Null
from jaxcp.nulls.latent import latent_series, persistent, without_ties
from jaxcp.resampling.streams import Streams


@pytree
class FittedFamily(Null):
    """`table` has ordered values for each row of a `model`, and `process` the dependence."""

    _draws_values = True

    model: Any = None
    table: AnyArray = None
    process: Any = None

    def fit(self, series: NoChangeFit) -> Null:
        return self

    def _given(self, fitted: Any) -> "FittedFamily":
        process = without_ties(persistent(fitted.process), jnp.minimum(fitted.seen, 1))
        return FittedFamily(fitted.model, fitted.table, process)

    def draw(self, streams: Streams) -> Float[Array, "n lanes"]:
        z = latent_series(self.process, self.table[:, 0], self.model.design.time, streams)
        size = self.table.shape[1]
        place = jnp.minimum(size * normal_share(z), size - 1).astype(jnp.int32)
        return self.model.in_units(jnp.take_along_axis(self.table, place, axis=1))
