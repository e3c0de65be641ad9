"""Parameters under their public names, in the caller's units."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcp.bayes.observations import Parameters, autoregressions
from jaxcp.bayes.task import Task
from jaxcp.kernels.design import AnyArray
from jaxcp.kernels.pytree import pytree

DIMENSIONS = {
    "split": ("change",),
    "coefficients": ("regime", "term", "component"),
    "sigma": ("regime", "component"),
    "correlation": ("component", "other_component"),
    "ar": ("lag",),
    "transitions": ("regime", "from_state", "to_state"),
}


@pytree
class Units:
    """y = centre + scale × (the modelled values).

    Attributes
    ----------
    column_scale : (p,) array
        What each column of the design was divided by.
    splits : (n + 1,) int array
        The caller's split for each packed split; 0 for those that mean no change.
    """

    centre: AnyArray
    scale: AnyArray
    column_scale: AnyArray
    splits: AnyArray

    def name(self, parameters: Parameters, splits: Array) -> dict[str, Array]:
        """One draw. Axes over changes and components are left out where there is only one."""
        split = jnp.asarray(self.splits)[splits]
        named = {"n_changes": jnp.sum(split > 0), "split": split if len(split) > 1 else split[0]}
        single = len(self.scale) == 1
        if "coefficients" in parameters:
            values = (parameters["coefficients"] * self.scale[None, None]).at[:, 0].add(self.centre)
            values /= self.column_scale[None, :, None]
            named["coefficients"] = values[..., 0] if single else values
        if "root" in parameters:
            spread = jnp.linalg.norm(parameters["root"], axis=-1)
            sigma = spread * self.scale[None]
            named["sigma"] = sigma[:, 0] if single else sigma
            if not single:
                directions = parameters["root"][0] / spread[0][:, None]
                named["correlation"] = directions @ directions.T
        if "log_transitions" in parameters:
            named["transitions"] = jax.nn.softmax(parameters["log_transitions"])
        if len(parameters["pacf"]):
            named["ar"] = autoregressions(parameters["pacf"])[0][-1]
        return named | {key: parameters[key] for key in ("nu", "dispersion") if key in parameters}


def make_units(task: Task) -> Units:
    """The units of the task's data."""
    problem = task.problem
    centre, scale = (problem.centre, problem.scale) if task.standardised else (0.0, 1.0)
    column_scale = [
        column.scale ** (j if column.term == "trend" else 1)
        for j, column in enumerate(problem.columns)
    ]
    after = np.flatnonzero(problem.design.observed)[:-1] + 1
    splits = np.zeros(len(problem.y) + 1, dtype=int)
    splits[1 : len(after) + 1] = problem.sample.axis.caller_splits(after)
    return Units(np.atleast_1d(centre), np.atleast_1d(scale), np.array(column_scale), splits)
