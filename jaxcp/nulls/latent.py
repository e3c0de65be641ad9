"""Standard normal series with the dependence that some scores show, for a Gaussian copula."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.errors.arma import Arma
from jaxcp.kernels.errors.autoregression import BURN_IN, MOST_PERSISTENT, Autoregression
from jaxcp.kernels.numerics import Timeline
from jaxcp.nulls.base import normal_like
from jaxcp.nulls.innovations import coloured
from jaxcp.nulls.mixture import NoiseMixture
from jaxcp.resampling.streams import Streams


def without_ties(process: Any, seen: Array) -> Any:
    """A fit to scores whose variance ties have cut to `seen`, with the correlation that they hid.

    In the default noise that comes from the white part as far as there is one, and then from
    slower decay.
    """
    if process is None:
        return None
    if isinstance(process, Arma):
        return replace(process, ar=without_ties(process.ar, seen))
    if isinstance(process, Autoregression):
        return Autoregression(process.kappa.at[0].set(_disattenuated(process.kappa[0], seen)))
    noises, tiny = process.noises, jnp.finfo(seen.dtype).eps
    lag_one = jnp.maximum(jnp.sum(noises.share * noises.phi, axis=0), tiny)
    factor = jnp.maximum(_disattenuated(lag_one, seen) / lag_one, 1)
    raised = jnp.minimum(factor, 1 / noises.share.sum(axis=0))
    phi = jnp.minimum(
        noises.phi * (factor / raised)[None], jnp.maximum(noises.phi, MOST_PERSISTENT)
    )
    noises = replace(noises, phi=phi, share=noises.share * raised[None]).with_fine(noises.fine)
    return replace(process, noises=noises)


def _disattenuated(correlation: Array, seen: Array) -> Array:
    """The ρ for which scores with ties have this correlation: about seen ρ + (1 - seen) ρ²."""
    root = jnp.sqrt(jnp.maximum(seen**2 + 4 * (1 - seen) * correlation, seen**2))
    return 2 * correlation.clip(-0.95 * seen) / (seen + root)


def persistent(process: Any) -> Any:
    """An ARMA fit, or independence if that has the larger long-run variance."""
    if process is None:
        return None
    return jax.tree.map(lambda a: jnp.where(process.long_run_ratio()[None] > 1, a, 0), process)


def normal_errors(process: Any, like: Array, time: Timeline, streams: Streams) -> Array:
    """A `process`, if there is one, driven by standard normal innovations, in rows `like` these."""
    z = normal_like(like, time.plus(0 if process is None else BURN_IN), streams)
    return coloured(process, z, time, streams)


def latent_series(
    process: Any, like: Array, time: Timeline, streams: Streams
) -> Float[Array, "n lanes"]:
    """`normal_errors`, scaled to a variance of 1."""
    z = normal_errors(process, like, time, streams)
    if process is None or isinstance(process, NoiseMixture):
        return z
    gain = (1 + process.theta().sum(axis=0)) / (1 - process.coefficients().sum(axis=0))
    return z * (jnp.sqrt(process.long_run_ratio()) / gain)[None]
