"""A task with the method that solves it, kept on a result so that it can be solved again."""

from dataclasses import dataclass, replace
from typing import Any

import jax

from jaxcp.bayes import exact
from jaxcp.bayes.solution import Run, Solution
from jaxcp.bayes.task import Task


@dataclass(frozen=True)
class Inference:
    """The way into 64-bit JAX. numpyro, xarray and arviz are imported only when needed."""

    task: Task
    method: str
    run: Run

    def solve(self) -> Solution:
        """The posterior."""
        with jax.enable_x64():
            if self.method == "exact":
                return exact.solve(self.task)
            from jaxcp.bayes import nuts

            return nuts.solve(self.task, self.run)

    def with_effect_size(self, effect_size: float) -> "Inference":
        """The same under another prior on the size of the change."""
        prior = replace(self.task.prior, effect_size=effect_size)
        return replace(self, task=replace(self.task, prior=prior))

    def to_arviz(self, solution: Solution, pointwise: bool) -> Any:
        """The draws of `solution`, or draws from it."""
        from jaxcp.bayes.inference_data import inference_data

        with jax.enable_x64():
            return inference_data(self.task, self.run, solution, pointwise)
