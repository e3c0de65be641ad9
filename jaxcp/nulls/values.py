"""Nulls that draw the series itself, in its own units and with NaN at gaps."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcp.kernels.numerics import AnyArray, NoChangeFit, pytree
from jaxcp.kernels.numerics.design import rows_of
from jaxcp.nulls.base import Null
from jaxcp.resampling.seeds import as_key
from jaxcp.resampling.streams import Streams
from jaxcp.runtime.tracing import Traced, trace


@pytree
class InUnits(Null):
    """The draws of a null that was fitted to `series`, with its mean and units put back."""

    null: Null
    series: NoChangeFit

    def estimate(self, split: Array | None) -> Null:
        return replace(self, null=self.null.estimate(split))

    def draw(self, streams: Streams) -> Array:
        return self.series.in_units(self.null._with_mean(streams, self.series))


@pytree
class UserNull(Null):
    """The user's `function` of a seed and the observed `values`."""

    _draws_values = True

    function: Traced
    values: AnyArray = None

    def fit(self, series: NoChangeFit) -> Null:
        return replace(self, values=series.values)

    def draw(self, streams: Streams) -> Array:
        gaps = jnp.isnan(self.values)
        rows = rows_of(~gaps.reshape(len(gaps), -1)[:, 0], len(self.function.result))
        drawn = jax.vmap(self.function, (0, None), -1)(streams.seeds, self.values[rows])
        series = jnp.zeros((*gaps.shape, drawn.shape[-1]), drawn.dtype).at[rows].set(drawn)
        return jnp.where(gaps[..., None], jnp.nan, series)


def in_units(null: Null, series: NoChangeFit) -> Null:
    """A fitted `null` as one that draws the series itself."""
    return null if null._draws_values else InUnits(null, series)


def user_null(null: Any, observations: jax.ShapeDtypeStruct) -> UserNull:
    """A function ``null(key, y)``, or an object with `fit` and `draw`, for such `observations`."""
    return UserNull(trace("null", partial(_draw, null), np.zeros(2, np.uint32), observations))


def _draw(null: Any, seed: Array, y: Array) -> Array:
    if not hasattr(null, "fit"):
        drawn = null(as_key(seed), y)
    elif hasattr(fitted := null.fit(y), "draw"):
        drawn = fitted.draw(as_key(seed))
    elif fitted is None:
        drawn = null.draw(as_key(seed))
    else:
        drawn = null.draw(as_key(seed), fitted)
    if (shape := getattr(drawn, "shape", type(drawn).__name__)) != y.shape:
        raise ValueError(
            f"null must return a series like the one that it is given, of shape {y.shape}, which "
            f"is y without its gaps; got {shape}"
        )
    return drawn.astype(y.dtype)
