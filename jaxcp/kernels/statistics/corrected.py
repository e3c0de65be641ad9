"""From a series to a test statistic: regression, search, and the allowance for dependence."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.errors.arma import Errors, Process, as_arma
from jaxcp.kernels.errors.jump import effective_ratio
from jaxcp.kernels.numerics import pytree, static
from jaxcp.kernels.numerics.regression import Regression
from jaxcp.kernels.statistics.scan import Scan, highest, scaled

_FEW_COLUMNS = 4


class Observed(NamedTuple):
    """What a statistic finds in the data.

    Attributes
    ----------
    values : (1 + parts,) array
        The statistic, then the scan's further parts.
    curve : (n - 1,) array
    part_curves : (parts, n - 1) array
        For a scan whose parts have a value at every split.
    split : int array
        The best split; for several changes a vector, strongest first and padded with 0.
    scanned : array
        The series that `curve` is the scan of.
    arma : (phi, theta) or None
        The coefficients of the errors' fit that the statistic used.
    fitted : optional
        The scan with what it learnt from the data, if the replicates need that.
    """

    values: Array
    curve: Array
    part_curves: Array
    split: Array
    scanned: Array
    arma: tuple[Array, Array] | None
    fitted: Any = None


@pytree
class CorrectedScan:
    """A scan of the no-change residuals, with one of five allowances for dependence.

    - "none": the textbook statistic.
    - "scale": fit `errors` around the best split, and divide by the long-run variance ratio.
    - "likelihood": the same with the `effective_ratio`, for one change of level or trend.
    - "whiten": make the same fit, and scan its innovations.
    - "whiten_null": fit `errors` to the no-change residuals, and scan the textbook residual
      recursion from zeros, as it comes.

    A fit around the best split does not mistake a real change for persistence.
    """

    scan: Scan
    regression: Regression | None
    errors: Errors | None = None
    allowance: str = static(default="none")
    # The paper's own location is the peak of the whitened curve.
    locate_whitened: bool = static(default=False)

    def for_replicates(self, residuals: Array) -> Any:
        """What gives the `values` of replicates, once the data are known. Usually just this."""
        return self

    def residuals(self, y: Array) -> Array:
        """The no-change residuals."""
        return y if self.regression is None else self.regression.residuals(y)

    def values(self, y: Array) -> Float[Array, "values lanes"]:
        """The statistic and its parts, for each lane of replicates."""
        fit, is_plain = self.regression, self.errors is None or self.allowance == "none"
        if is_plain and self.scan.reads_rows and fit and fit.basis.shape[1] <= _FEW_COLUMNS:
            return self.scan.largest(fit.unstored_residuals(y))[None]
        e = self.residuals(y)
        value, split = self.scan.peak(e)
        e, divisor, process = self._correct(e, split)
        parts = self.scan.parts(e, split)
        if (process is None and not len(parts)) or self._whitens:
            value = self.scan.largest(e)
        return jnp.concatenate([(value / divisor)[None], parts])

    def observe(self, residuals: Array) -> Observed:
        """All that the statistic finds in one series of no-change residuals."""
        e = residuals[..., None]
        curve = self.scan.curve(e)
        split = self.scan.locate(e, curve)
        e, divisor, process = self._correct(e, split, may_be_exact=True)
        if self._whitens:
            curve = self.scan.curve(e)
            split = self.scan.locate(e, curve) if self.locate_whitened else split
        curve = scaled(curve[:, 0], jnp.ravel(divisor)[0])
        values = jnp.concatenate([highest(curve)[None], self.scan.parts(e, split)[:, 0]])
        values = jnp.where(values == -jnp.inf, 0, values)  # no candidate shows as little as can be
        arma = None
        if process is not None:
            arma = process.coefficients()[..., 0], process.theta()[..., 0]
        parts = self.scan.part_curves(e)[..., 0]
        return Observed(values, curve, parts, split[..., 0], e[..., 0], arma)

    @property
    def _whitens(self) -> bool:
        return self.errors is not None and self.allowance in ("whiten", "whiten_null")

    def _correct(
        self, e: Array, split: Array, may_be_exact: bool = False
    ) -> tuple[Array, Array, Process | None]:
        one = jnp.ones((), e.dtype)
        if self.errors is None or self.allowance == "none":
            return e, one, None
        around = e if self.allowance == "whiten_null" else self.scan.noise(e, split)
        if may_be_exact:
            # A noise-free change leaves rounding error, which is so smooth that whitening by
            # its AR fit would difference the change away.
            squares = self.errors.neighbours.time.sum_of_squares
            noisy = squares(around) > jnp.finfo(e.dtype).eps * squares(e)
            around = jnp.where(noisy[None], around, 0)
        if self.allowance == "likelihood":
            process, ratio = effective_ratio(self.errors, e, around, split)
            return e, self.scan.inflation(ratio, e, around), process
        process = self.errors.fit(around)
        if self.allowance == "scale":
            return e, self.scan.inflation(process.long_run_ratio(), e, around), process
        if self.allowance == "whiten_null":
            return as_arma(process).whiten(e, self.errors.neighbours), one, process
        return self.residuals(process.whiten(e, self.errors.neighbours)), one, process
