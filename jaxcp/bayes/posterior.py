"""The posterior probability of a change, and of where it is."""

from typing import Any

from jaxcp.bayes.adequacy import check_counts
from jaxcp.bayes.inference import Inference
from jaxcp.bayes.methods import choose_method
from jaxcp.bayes.prior import Prior
from jaxcp.bayes.solution import Run
from jaxcp.bayes.task import make_task
from jaxcp.data import checks
from jaxcp.data.model import Model
from jaxcp.resampling.seeds import seed_words
from jaxcp.results.posterior import Posterior, make_posterior

_LEAST_DRAWS = 10


def posterior(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    method: str = "auto",
    max_changes: int = 1,
    family: str = "normal",
    prior: Prior | None = None,
    seed: Any = 0,
    n_components: int | None = None,
    scale: int | None = None,
    n_draws: int = 500,
    n_warmup: int = 200,
    n_chains: int = 4,
) -> Posterior:
    """The probability that a series changed, and of each place where it may have.

    The Bayes factor is Σ_k π_k p(y | change after k) / p(y | no change), where π is the prior
    on the location and each likelihood is averaged over the prior of its parameters.

    Parameters
    ----------
    y : array, Series or DataFrame
        NaN marks a gap. Several columns are one multivariate series.
    model : Model, optional
        By default a change of level with AR(1) errors; counts are by default independent.
    x : array, optional
        Time or a gradient; by default the index of y.
    method : {"auto", "exact", "nuts"}
        "auto" is exact where an exact posterior exists.
    max_changes : int
        Above 1, sums over all partitions, which needs an exact posterior.
    family : {"normal", "student_t", "poisson", "negative_binomial", "markov"}
        For "markov", y holds states and their transition table changes.
    prior : Prior, optional
    seed : int or JAX key
        For NUTS, and for the draws of `Posterior.to_arviz`.
    n_components : int, optional
        How many principal components of a multivariate y to model.
    scale : int, optional
        With family "markov": y is monthly rainfall, and the states are the drought classes of
        its SPI over this many months.
    n_draws, n_warmup, n_chains : int
        Draws kept and discarded in each chain, and the number of chains.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> import jaxcp
    >>> result = jaxcp.posterior(jaxcp.datasets.nile())
    >>> result.location, round(result.prob_change, 3), result.credible_interval()
    (1898, 0.999, (1896, 1901))
    """
    run = Run(
        seed_words(seed),
        checks.whole_number("n_draws", n_draws, _LEAST_DRAWS),
        checks.whole_number("n_warmup", n_warmup, 0),
        checks.whole_number("n_chains", n_chains, 1),
    )
    task = make_task(y, model, x, family, prior, max_changes, n_components, scale)
    inference = Inference(task, choose_method(task, method), run)
    solution = inference.solve()
    check_counts(task, solution.best)
    return make_posterior(inference, solution)
