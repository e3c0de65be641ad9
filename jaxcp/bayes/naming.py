"""Parameters under their public names, in the caller's units."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcp.bayes.grid_posterior import Parameters
from jaxcp.bayes.request import Request
from jaxcp.data.units import Units, units_of
from jaxcp.kernels.errors.autoregression import predictors
from jaxcp.kernels.numerics.design import AnyArray
from jaxcp.kernels.numerics.pytree import pytree

DIMENSIONS = {
    "coefficients": ("regime", "term", "component"),
    "sigma": ("regime", "component"),
    "correlation": ("component", "other_component"),
    "ar": ("lag",),
    "transitions": ("regime", "from_state", "to_state"),
}


@pytree
class Naming:
    """`splits` has the caller's split for each packed one, and 0 for no change or past the end."""

    units: Units
    splits: AnyArray

    def name(self, parameters: Parameters, splits: Array) -> dict[str, Array]:
        """One draw. Axes over changes and components are left out where there is only one."""
        split = jnp.asarray(self.splits).at[splits].get(mode="fill", fill_value=0)
        named = {"n_changes": jnp.sum(split > 0), "split": split if len(split) > 1 else split[0]}
        single = len(self.units.scale) == 1
        if "coefficients" in parameters:
            values = self.units.coefficients(parameters["coefficients"])
            named["coefficients"] = values[..., 0] if single else values
        if "root" in parameters:
            spread = jnp.linalg.norm(parameters["root"], axis=-1)
            sigma = spread * self.units.scale[None]
            named["sigma"] = sigma[:, 0] if single else sigma
            if not single:
                directions = parameters["root"][0] / spread[0][:, None]
                named["correlation"] = directions @ directions.T
        if "log_transitions" in parameters:
            named["transitions"] = jax.nn.softmax(parameters["log_transitions"])
        if len(parameters["pacf"]):
            named["ar"] = predictors(parameters["pacf"])[-1]
        return named | {key: parameters[key] for key in ("nu", "dispersion") if key in parameters}


def make_naming(request: Request, size: int) -> Naming:
    """The names and units of the request's data, packed in `size` rows."""
    prepared = request.prepared
    after = np.flatnonzero(prepared.design.observed)[:-1] + 1
    splits = np.zeros(size + 1, dtype=int)
    splits[1 : len(after) + 1] = prepared.sample.axis.caller_splits(after)
    return Naming(units_of(prepared, request.standardised), splits)
