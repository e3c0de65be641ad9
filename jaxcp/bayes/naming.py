"""Parameters under their public names, in the caller's units."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcp.bayes.families.base import Family
from jaxcp.bayes.grid_posterior import Parameters, grid_splits
from jaxcp.bayes.parameters import further_values
from jaxcp.bayes.request import Request
from jaxcp.data.units import Units
from jaxcp.kernels.errors.autoregression import predictors
from jaxcp.kernels.numerics import AnyArray, pytree, static

DIMENSIONS = {
    "coefficients": ("regime", "term", "component"),
    "sigma": ("regime", "component"),
    "correlation": ("component", "other_component"),
    "scale": ("regime",),
    "shape": ("regime",),
    "ar": ("lag",),
    "transitions": ("regime", "from_state", "to_state"),
}


@pytree
class Naming:
    """`splits` has the caller's split for each packed one, and 0 for no change or past the end."""

    units: Units
    splits: AnyArray
    family: Family = static()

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
        if "further" in parameters:
            named |= further_values(self.family.distribution, self.units, parameters["further"])
        if "log_transitions" in parameters:
            named["transitions"] = jax.nn.softmax(parameters["log_transitions"])
        if len(parameters["pacf"]):
            named["ar"] = predictors(parameters["pacf"])[-1]
        scalars = {
            key: value for key, value in parameters.items() if key != "noise" and not value.ndim
        }
        return named | scalars  # a family's shape parameter has no units


def caller_splits(request: Request, packed: np.ndarray) -> np.ndarray:
    """Packed splits as counts of the caller's rows; 0 for no change or past the end."""
    sample = request.prepared.sample
    inside = (packed > 0) & (packed < sample.count)
    return inside * sample.axis.caller_splits(grid_splits(packed, sample.observed))
