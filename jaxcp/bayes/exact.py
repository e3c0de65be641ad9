"""Exact posteriors."""

from functools import partial

import jax
import numpy as np
from jaxtyping import Array

from jaxcp.bayes.evidence import build_evidence, evidence_options
from jaxcp.bayes.partition_sum import solve_partitions
from jaxcp.bayes.solution import Solution, one_change
from jaxcp.bayes.task import Task
from jaxcp.kernels.design import Design


def solve(task: Task) -> Solution:
    """Sum over every split, or every partition."""
    if task.max_changes > 1 or task.family != "normal":
        return solve_partitions(task)
    problem = task.problem
    options = evidence_options(problem.model, len(problem.y), task.responses)
    log_weights = _log_weights(
        problem.design, task.weights, task.prior.effect_size, task.y, options
    )
    return one_change(np.asarray(log_weights))


@partial(jax.jit, static_argnums=4)
def _log_weights(
    design: Design, weights: Array, effect_size: float, y: Array, options: tuple[int, bool, int]
) -> Array:
    return build_evidence(design, weights, effect_size, *options).log_weights(y)
