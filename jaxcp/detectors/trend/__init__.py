"""The Mann-Kendall test for a trend, with Sen's slope."""

from typing import Any

from jaxcp.bayes.prior import Prior, as_prior, check_ar_prior
from jaxcp.bayes.slope import SteadyTrend
from jaxcp.data.model import Model, as_model
from jaxcp.detectors.run import public_test, run_test
from jaxcp.detectors.trend.recipe import configure
from jaxcp.resampling.engine import make_engine
from jaxcp.results.trend import TrendResult

__all__ = ["configure", "trend_test"]


@public_test
def trend_test(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    null: Any = "bootstrap",
    n_resamples: int = 9999,
    seed: Any = 0,
    batch: int | None = None,
    progress: bool | None = None,
    dtype: str = "float64",
    prior: Prior | None = None,
) -> TrendResult:
    """Test for a rise or a fall by Mann and Kendall's S, and measure it by Sen's slope.

    S is the number of pairs in which the later value is higher, less those in which it is lower.
    Sen's slope is the median of those pairs' slopes. Outliers and skew matter to neither.

    Under the default null, replicates have the dependence that the ranks have about a line. Besides
    the nulls below there is "asymptotic", the textbook formula for independent values.

    Parameters
    ----------
    model : Model, optional
        With a `period` this is the seasonal Kendall test, which compares each season with itself
        in other cycles. No pair spans one of the `known_changes`. Covariates and `harmonics` are
        fitted beside a line, and removed first. With `censored` values a pair counts only where its
        order is certain, the slope is that of Akritas, Theil and Sen, and there is no posterior.
    prior : Prior, optional
        For the posterior: the `odds` of a trend, and its `effect_size`, which is the line's root
        mean square in standard deviations of the noise.

    Returns
    -------
    TrendResult
        `statistic` is S, and the p-value is two-sided. `details` has Kendall's "tau", and for
        independent values the "variance" of S, its "z" and the "asymptotic_pvalue".

    References
    ----------
    Mann (1945), Econometrica 13, 245-259; Sen (1968), J. Am. Stat. Assoc. 63, 1379-1389; Hirsch,
    Slack and Smith (1982), Water Resour. Res. 18, 107-121.

    Examples
    --------
    >>> import jaxcp
    >>> result = jaxcp.trend_test(jaxcp.datasets.nile(), null="asymptotic")
    >>> result.statistic, f"{result.pvalue:.3g}", f"{result.effects().estimate[0]:.2f}"
    (-1387.0, '3.66e-05', '-2.60')
    """
    engine, model = make_engine(n_resamples, seed, batch, progress, dtype), as_model(model)
    recipe, belief = configure(model, null), trend_prior(prior, model)
    found = run_test(recipe, y, x, engine)
    assert isinstance(found, TrendResult)
    if model.censored is None:
        object.__setattr__(found, "_steady", SteadyTrend(found._prepared, belief))
    return found


def trend_prior(prior: Any, model: Model) -> Prior:
    """The argument `prior`, which can say nothing of changes."""
    if prior is not None and model.censored is not None:
        raise ValueError("prior has no effect with censored values, whose trend has no posterior")
    check_ar_prior(belief := as_prior(prior), model)
    if belief.location_weights is not None or belief.n_changes is not None:
        raise ValueError("the prior's location_weights and n_changes have no effect on a trend")
    return belief
