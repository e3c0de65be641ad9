"""What a statistic is: a value for each split, and its own allowance for dependence."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import numpy as np

from jaxcp.core.location import LocationBootstrap, summed_columns
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model
from jaxcp.data.prepared import usual_min_size
from jaxcp.data.regimes import residuals_about
from jaxcp.kernels.errors.arma import make_errors
from jaxcp.kernels.numerics import AnyArray, Design, NoChangeFit, pytree, static
from jaxcp.kernels.numerics.regression import fit_no_change
from jaxcp.kernels.numerics.rounding import piled_share
from jaxcp.kernels.statistics.corrected import CorrectedScan, Observed
from jaxcp.kernels.statistics.scan import Scan
from jaxcp.nulls.innovations import Innovations, errors_of_null, scale_of_null
from jaxcp.resampling.pool import make_pool


@pytree
class Statistic:
    """A test's statistic with its options. It holds no data, and knows no null.

    Its methods run in NumPy for one series, so that they need no compiling, and in JAX for many.

    Attributes
    ----------
    errors : str or (p, q)
        The model's.
    textbook : bool
        Whether it has its published form, without jaxcp's allowance for those errors.
    plain : bool
        Whether it takes the noise as steady, and no values as piled at a limit.
    """

    name: ClassVar[str]
    # Whether each regime keeps its own variance in a confidence set's replicates.
    own_spread: ClassVar[bool] = False
    # Whether it responds to each regime's own spread. Noise that drifts is then no part of its
    # null, and skewed or piled values can mislead it.
    sees_spread: ClassVar[bool] = False
    # Whether a change of spread is among what it looks for.
    tests_spread: ClassVar[bool] = False
    # Whether it sees the values only through their ranks.
    ranks: ClassVar[bool] = False
    # Whether it has a place for the change. A test for trend has none.
    locates: ClassVar[bool] = True
    # Whether it has a sign, and is extreme in either direction.
    two_sided: ClassVar[bool] = False
    # Whether y may have several columns.
    multivariate: ClassVar[bool] = False
    # Whether it allows for values that are only upper limits.
    takes_censored: ClassVar[bool] = False
    # Whether it rests on a fit that can fail. It is then NaN for the data, and inf for a replicate.
    may_fail: ClassVar[bool] = False
    # Its cost beside a scan of running sums, by which the engine sizes its blocks of work.
    cost: ClassVar[int] = 1

    errors: Any = static()
    textbook: bool = static(default=False)
    plain: bool = static(default=False)

    def scan(self, series: NoChangeFit) -> Scan:
        """The kernel that gives the value at each split. This is all that a statistic must have."""
        raise NotImplementedError

    def allowance(self, design: Design) -> str:
        """How it allows for dependent errors; see `CorrectedScan`."""
        return "none" if self.textbook else "whiten"

    def corrected(self, series: NoChangeFit) -> CorrectedScan:
        """The scan with that allowance."""
        kind = self.allowance(series.design)
        textbook = kind == "whiten_null"
        errors = None if kind == "none" else make_errors(series.design, self.errors, textbook)
        return CorrectedScan(self.scan(series), series.regression, errors, kind)

    def min_size(self, n: Any, q: int) -> Any:
        """The default least number of observations in a regime, of n with q changing columns."""
        return usual_min_size(n, q)

    def for_series(
        self, design: Design, axis: Axis, model: Model, observations: jax.ShapeDtypeStruct
    ) -> "Statistic":
        """The statistic with whatever must be known of a series before it can be compiled."""
        return self

    def read(self, design: Design, values: AnyArray) -> NoChangeFit:
        """The no-change fit to `values`, or to the scores that are scanned in their place."""
        series = fit_no_change(design, values)
        return series.of(self.scores(design, series.y)) if self.ranks else series

    def scores(self, design: Design, y: AnyArray) -> AnyArray:
        """Those scores."""
        return y

    def about_line(self, series: NoChangeFit) -> NoChangeFit:
        """The fit with any trend that it looks for."""
        return series

    def censored_scores(self, design: Design, shares: jax.Array, limits: jax.Array) -> jax.Array:
        """For `CensoredRanks`: the scores of replicates that are probabilities, by lane."""
        raise NotImplementedError

    def about_change(self, design: Design, y: np.ndarray, splits: Sequence[int]) -> np.ndarray:
        """The weighted residuals of the scores y about what it found; NaN at gaps."""
        return residuals_about(design, y, splits)

    def hidden_share(self, series: NoChangeFit) -> AnyArray:
        """The share of the variance that lies hidden in values piled at a limit."""
        return piled_share(series.y, series.design.observed) ** 2 * float(not self.plain)

    def accepts(self, values: jax.Array) -> jax.Array:
        """Which of a null's `values` it can take."""
        return jax.numpy.isfinite(values)

    @property
    def takes_values(self) -> bool:
        """Whether the scan takes the values as given, and not the residuals."""
        return False

    @property
    def most_splits(self) -> int:
        """How many changes it may find."""
        return 1

    def unit(self, series: NoChangeFit) -> AnyArray:
        """What turns the scan's value into the one that is reported."""
        return 1.0

    def for_formula(self, series: NoChangeFit, observed: Observed) -> AnyArray:
        """The value to put in a formula, which is the scan's unless that is an approximation."""
        return observed.values[0]

    def profile(self, series: NoChangeFit) -> Scan:
        """The scan whose deviance bounds the location."""
        return self.scan(series)

    def location_bootstrap(self, series: NoChangeFit) -> LocationBootstrap:
        """The experiment behind the intervals of one change."""
        design, regression, e = series.design, series.regression, series.residuals
        errors = make_errors(design, self.errors)
        # The change, and the search for it, each hide about as much persistence as its columns.
        slow = design.slow_columns + 2 * len(design.changing_of("level", "trend"))
        scale = None if self.own_spread or self.plain else scale_of_null(design, self.errors, e)
        pool, noise = make_pool(design), errors_of_null(design, self.errors, e, scale, changed=True)
        return LocationBootstrap(
            residuals=e,
            scan=self.profile(series),
            time=design.time,
            regression=regression,
            noise=Innovations(e, pool, regression.weight, noise, slow, False, "constant", scale),
            basis=regression.basis,
            summed=design.weighted(design.columns)[:, summed_columns(design)],
            errors=errors,
            scaled=design.changes_slowly and e.ndim == 1,
            own_spread=self.own_spread,
        )
