"""Surrogate series with randomised phases."""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jax.numpy import fft
from jaxtyping import Array, Complex

from jaxcp.kernels.numerics import AnyArray, NoChangeFit, pytree, widen
from jaxcp.nulls.base import Null
from jaxcp.resampling.streams import Streams


@pytree
class Phase(Null):
    """The residuals' periodogram, with a random phase at each frequency.

    It keeps linear dependence of any range and assumes no model of it, but its series are nearly
    normal. A change adds to the lowest frequencies, which are kept too, so it has less power than
    the default null. Gaps are closed up, and several columns share their phases.

    References
    ----------
    Theiler et al. (1992), Physica D 58, 77-94.

    Examples
    --------
    >>> import jaxcp
    >>> jaxcp.fmax_test(jaxcp.datasets.nile(), null=jaxcp.nulls.Phase()).location
    1898
    """

    def fit(self, series: NoChangeFit) -> Null:
        if series.scale is None:
            raise ValueError("Phase draws numbers and not states; use Block")
        return _Surrogates(series.residuals, series.design.observed)


@pytree
class _Surrogates(Null):
    """`values` are the residuals, and once estimated the Fourier transform of those `observed`."""

    values: AnyArray
    observed: AnyArray

    def estimate(self, split: Array | None) -> Null:
        packed = self.values[jnp.argsort(~self.observed, stable=True)]
        return replace(self, values=self._transform(packed))

    def draw(self, streams: Streams) -> Array:
        k, count = jnp.arange(len(self.values), dtype=jnp.int32), self.observed.sum(dtype=jnp.int32)
        turn = streams.uniform(jnp.minimum(k, count - k), self.values.real.dtype)
        # A real series has opposite phases at k and count - k; where they meet, only a sign.
        turn = jnp.where((2 * k < count)[:, None], turn, -turn)
        turn = jnp.where((2 * k % count == 0)[:, None], jnp.round(turn) / 2, turn)
        phases = jnp.expand_dims(jnp.exp(2j * math.pi * turn), range(1, self.values.ndim))
        series = self._transform(self.values.conj()[..., None] * phases).real
        return series[jnp.cumsum(self.observed) - 1] / count.astype(series.dtype)

    def _transform(self, a: Array) -> Complex[Array, "n ..."]:
        """The discrete Fourier transform of as many of the first rows as there are observations.

        Bluestein's convolution takes that number as data, so one program serves any gaps.
        """
        k, count = jnp.arange(len(a), dtype=jnp.int32), self.observed.sum(dtype=jnp.int32)
        odd = jnp.maximum(2 * k - 1, 0)  # their running sum is k², which would overflow
        squares = lax.associative_scan(lambda i, j: (i + j) % (2 * count), odd).astype(a.real.dtype)
        chirp = jnp.exp(-1j * math.pi * squares / count.astype(squares.dtype)) * (k < count)
        kernel = fft.fft(jnp.concatenate([chirp, 0 * chirp[:1], chirp[:0:-1]]).conj())
        chirp, kernel = widen(chirp, a.ndim - 1), widen(kernel, a.ndim - 1)
        return chirp * fft.ifft(fft.fft(a * chirp, 2 * len(a), axis=0) * kernel, axis=0)[: len(a)]
