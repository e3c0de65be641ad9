"""The likelihood ratio of a built-in family, as a statistic."""

from typing import Any

from jaxcp.bayes.request import min_size_with
from jaxcp.core.statistic import Statistic
from jaxcp.kernels.errors.arma import make_errors
from jaxcp.kernels.likelihood.changing import ChangingLikelihood
from jaxcp.kernels.likelihood.ratio import RatioScan
from jaxcp.kernels.likelihood.regression import make_likelihood
from jaxcp.kernels.numerics import NoChangeFit, pytree, static
from jaxcp.kernels.statistics.fmax import make_fscan, make_level_scan


@pytree
class LikelihoodRatio(Statistic):
    """`family` has the distribution, and says which of its further parameters change."""

    name = "likelihood"
    sees_spread = takes_censored = may_fail = True
    cost = 100

    family: Any = static(default=None)

    @property
    def takes_values(self) -> bool:
        return True

    def likelihood(self, series: NoChangeFit) -> ChangingLikelihood:
        """That of a series."""
        return make_likelihood(series, self.family.distribution, self.family.changing)

    def corrected(self, series: NoChangeFit) -> Any:
        design = series.design
        step = (make_fscan if design.changing else make_level_scan)(design, series.regression)
        errors = None if self.textbook else make_errors(design, self.errors)
        return RatioScan(self.likelihood(series), step, errors)

    def min_size(self, n: Any, q: int) -> Any:
        return min_size_with(sum(self.family.changing), n, q)
