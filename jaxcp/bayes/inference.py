"""A task with the method that solves it, kept on a result so that it can be solved again."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxcp.bayes import exact
from jaxcp.bayes.solution import Solution
from jaxcp.bayes.task import Task


@dataclass(frozen=True)
class Inference:
    """`seed` is the two words of a JAX key."""

    task: Task
    method: str
    seed: np.ndarray

    def solve(self) -> Solution:
        """The posterior."""
        with jax.enable_x64():
            return exact.solve(self.task)

    def with_effect_size(self, effect_size: float) -> "Inference":
        """The same under another prior on the size of the change."""
        prior = replace(self.task.prior, effect_size=effect_size)
        return replace(self, task=replace(self.task, prior=prior))
