"""The posterior probability of a change, and of where it is."""

from typing import Any

from jaxcp.bayes.inference import Inference
from jaxcp.bayes.prior import Prior
from jaxcp.bayes.task import make_task
from jaxcp.data import checks
from jaxcp.data.model import Model
from jaxcp.resampling.seeds import seed_words
from jaxcp.results.posterior import Posterior, make_posterior


def posterior(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    method: str = "auto",
    prior: Prior | None = None,
    seed: Any = 0,
    n_components: int | None = None,
) -> Posterior:
    """Did the series change, and where? The Bayesian answer."""
    checks.one_of("method", method, ("auto", "exact"))
    task = make_task(y, model, x, "normal", prior, 1, n_components, None)
    inference = Inference(task, "exact", seed_words(seed))
    return make_posterior(inference, inference.solve())
