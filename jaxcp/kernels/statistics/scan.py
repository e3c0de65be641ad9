"""What the engine asks of a scan."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import Peak, Sweep

_ROUNDING = 1e-11  # the share by which rounding in float64 may part two values that are equal


def highest(curve: Array) -> Array:
    """The maximum over splits, or NaN if any is: XLA's own maximum can skip NaN on a CPU."""
    return jnp.where(jnp.isnan(curve).any(axis=0), jnp.nan, curve.max(axis=0))


def scaled(curve: Array, divisor: Array) -> Array:
    """The curve over `divisor`. Dividing a closed split's -inf would make the gradient NaN."""
    return curve / jnp.where(curve > -jnp.inf, divisor, 1)


class Scan:
    """Maps residuals, with time first, lanes last and zeros at gaps, to a value per split."""

    reads_rows: ClassVar[bool] = False  # whether `peak` takes the residuals only by `row_of`

    def curve(self, e: Array) -> Float[Array, "splits *lanes"]:
        """The value at splits 1..n-1; -inf where not admissible."""
        raise NotImplementedError

    def peak(self, e: Array) -> Peak:
        """The maximum of the curve, and where it is."""
        curve = self.curve(e)
        return Peak(highest(curve), self.locate(e, curve))

    def largest(self, e: Array) -> Array:
        """The value of `peak`, for a caller that needs no split."""
        return self.peak(e).value

    def locate(self, e: Array, curve: Array) -> Array:
        """The split of `peak`, for a caller that has the curve. Of tied splits it is the first."""
        top = curve.max(axis=0, keepdims=True)
        return (curve >= top - _ROUNDING * jnp.abs(top)).argmax(axis=0).astype(jnp.int32) + 1

    def inflation(self, ratio: Array, e: Array, around: Array) -> Array:
        """How much the curve of e grows with a long-run variance `ratio`, fitted to `around`."""
        return ratio

    def remove_change(self, e: Array, split: Array) -> Array:
        """The residuals of the fit with a change at `split`."""
        raise NotImplementedError

    def noise(self, e: Array, split: Array) -> Array:
        """What the errors' model is fitted to, when the scan peaks at `split`."""
        return self.remove_change(e, split)

    def parts(self, e: Array, split: Array) -> Float[Array, "parts lanes"]:
        """Further statistics that get p-values of their own."""
        return jnp.zeros((0, e.shape[-1]), e.dtype)

    def part_curves(self, e: Array) -> Float[Array, "parts splits lanes"]:
        """Those further statistics at every split, if they have a value there."""
        return jnp.zeros((0, len(e) - 1, e.shape[-1]), e.dtype)

    def deviance(self, curve: Array) -> Array:
        """Values of the curve on the scale of twice a log likelihood ratio, where it has one."""
        return curve


class SweepScan(Scan):
    """A scan that is a function of running sums."""

    def sweep(self, e: Array) -> Sweep:
        """That function."""
        raise NotImplementedError

    def transform(self, values: Array) -> Array:
        """An increasing map from the sweep's values to the scan's. A peak needs it only once."""
        return values

    def curve(self, e: Array) -> Array:
        return self.transform(self.sweep(e).curve())

    def peak(self, e: Array) -> Peak:
        value, split = self.sweep(e).peak()
        return Peak(self.transform(value), split)
