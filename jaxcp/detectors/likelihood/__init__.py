"""The likelihood ratio test for a change in a distribution."""

from dataclasses import replace
from typing import Any

from jaxcp.data.model import Model, as_model
from jaxcp.data.numbers import as_pandas
from jaxcp.detectors.likelihood.recipe import configure
from jaxcp.detectors.run import public_test, run_sample
from jaxcp.resampling.engine import make_engine
from jaxcp.results.test import TestResult

__all__ = ["configure", "likelihood_test"]


@public_test
def likelihood_test(
    y: Any,
    model: Model | None = None,
    *,
    family: Any,
    shared: Any = None,
    x: Any = None,
    null: Any = "bootstrap",
    n_resamples: int = 9999,
    seed: Any = 0,
    batch: int | None = None,
    progress: bool | None = None,
    dtype: str = "float64",
    exposure: Any = None,
) -> TestResult:
    """Test for a change in a distribution, by twice the log of its likelihood ratio.

    The family is fitted by maximum likelihood with no change, and with one at each split. Each
    replicate is drawn from the first fit, and fitted and searched again.

    If only the location changes, the default `min_size` is `fmax_test`'s. Otherwise it is a fifth
    of the observations, up to 12.

    Parameters
    ----------
    model : Model, optional
        Its trend, season and covariates are the family's location, and it may have `censored`
        values. Unless `errors` is "iid", replicates keep the series' short memory, by a Gaussian
        copula. A warning says if the series shows slow memory too.
    family : str or function
        "gev" or "gumbel" for maxima; "gamma" or "lognormal" for positive amounts; "poisson",
        "negative_binomial" or "binomial" for counts; "normal" or "student_t". Or a numpyro model of
        one regime, as for `custom_posterior`, whose priors serve only to start the search.
    null : str, function or object
        The default, "bootstrap", draws from the fitted family. Counts that vary more than Poisson
        or binomial ones do so in the replicates too. "permutation" shuffles the residuals. Or give
        your own, as for `fmax_test`.

    Returns
    -------
    TestResult
        `scan` has the ratio at each split, and `fit` each regime's parameters. In `effects`,
        "level" is the change in the location of maxima, in the median of a lognormal, and else in
        the mean. `details` has the "family", what is "shared", the "inflation" of the ratio by
        dependence and overdispersion, and the number of replicates with "failed_fits". Those count
        as more extreme than the data.

    Examples
    --------
    >>> import jaxcp
    >>> result = jaxcp.likelihood_test(jaxcp.datasets.nile(), family="gamma", n_resamples=199)
    >>> result.location, result.pvalue, result.fit["level"].round().tolist()
    (1898, 0.005, [1098.0, 850.0])
    """
    engine, y = make_engine(n_resamples, seed, batch, progress, dtype), as_pandas(y)
    recipe = configure(as_model(model), null, family, shared, exposure)
    sample, statistic = recipe.read(y, x)
    return run_sample(replace(recipe, statistic=statistic), sample, engine)
