"""What a distribution is, to a likelihood ratio and to a posterior alike.

Its parameters are a location, which is a regression on the scale of a link, and any further ones.
All are coordinates that may take any value, and all functions of them work element by element.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array

from jaxcp.kernels.numerics import AnyArray
from jaxcp.kernels.numerics.special import normal_score

Coordinates = Sequence[Array]
_MOST_LOG = 700  # the exponential of more than 709 overflows


class Link(NamedTuple):
    """From a typical value of y to the location and back, and the `slope` of the way back."""

    forward: Callable[[AnyArray], AnyArray]
    inverse: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]


def _log(mean: AnyArray) -> AnyArray:
    return mean.__array_namespace__().log(mean)


def exp(coordinate: AnyArray) -> AnyArray:
    """The exponential in the array's own library, short of overflow."""
    return coordinate.__array_namespace__().exp(coordinate.clip(max=_MOST_LOG))


def _logit(share: AnyArray) -> AnyArray:
    return _log(share / (1 - share))


def _logistic(location: np.ndarray) -> np.ndarray:
    return 1 / (1 + exp(-location))


def _logistic_slope(location: np.ndarray) -> np.ndarray:
    return _logistic(location) * _logistic(-location)


LOG, LOGIT = Link(_log, exp, exp), Link(_logit, _logistic, _logistic_slope)


class Parameter(NamedTuple):
    """A parameter besides the location.

    Attributes
    ----------
    value : function
        From its coordinate to the value that is reported.
    is_spread : bool
        Whether the coordinate is the logarithm of the spread of y, on the scale of the link.
    least_start : float
        The likelihood may be flat at a coordinate of 0, so a search starts at least so far from it.
    bounds : (float, float)
        The coordinates beyond which the likelihood may have no maximum.
    prior : (float, float)
        The mean and standard deviation of its normal prior. A spread's is flat.
    """

    name: str
    value: Callable[[AnyArray], AnyArray]
    is_spread: bool = False
    least_start: float = 0.0
    bounds: tuple[float, float] = (-math.inf, math.inf)
    prior: tuple[float, float] = (0.0, math.inf)


@dataclass(frozen=True)
class Distribution:
    """A subclass gives `log_density`; and `log_cdf` and `quantile`, unless it is `Sampled`."""

    further: ClassVar[tuple[Parameter, ...]] = ()
    shared: ClassVar[tuple[str, ...]] = ()  # those that all regimes have in common by default
    link: ClassVar[Link | None] = None  # with none, y is centred and scaled
    typical: ClassVar[str] = "mean"  # what the location stands for
    continuous: ClassVar[bool] = True  # it has `log_cdf` and `quantile`, so it can be censored
    discrete: ClassVar[bool] = False  # it is of counts, over an exposure
    of_maxima: ClassVar[bool] = False
    support: ClassVar[str] = ""  # in words

    def possible(self, y: AnyArray, exposure: AnyArray) -> AnyArray:
        """Whether each value could occur, under some parameters."""
        return y == y

    def log_density(self, y: Array, at: Coordinates, exposure: Any) -> Array:
        """Less its `log_constant`; -inf outside the support."""
        raise NotImplementedError

    def log_constant(self, y: Array, exposure: Any) -> Any:
        """The part of the log density that no parameter enters."""
        return 0.0

    def log_cdf(self, y: Array, at: Coordinates) -> Array:
        """The log probability of a value below y."""
        raise NotImplementedError

    def score(self, y: Array, at: Coordinates) -> Array:
        """The standard normal value with that probability below it."""
        return normal_score(self.log_cdf(y, at))

    def quantile(self, z: Array, at: Coordinates) -> Array:
        """The inverse of `score`."""
        raise NotImplementedError

    def ordered(self, key: Array, at: Coordinates, exposure: Any, excess: Any) -> Array:
        """A value for each element, in order along the last axis, where parameters are alike."""
        size, info = at[0].shape[-1], jnp.finfo(at[0].dtype)
        within = jax.random.uniform(key, at[0].shape, info.dtype)
        strata = (jnp.arange(size, dtype=info.dtype)[None] + within) / size
        return self.quantile(ndtri(strata.clip(info.eps, 1 - info.eps)), at)

    def moments(self, at: Coordinates, exposure: Any) -> tuple[Array, Array, Array] | None:
        """If its mean sets its variance: both, and the variance that a unit of excess adds."""
        return None

    def on_link_scale(self, y: AnyArray, exposure: AnyArray) -> AnyArray:
        """Values whose least-squares fit is a first guess at the location."""
        return y if self.link is None else self.link.forward(y)


@dataclass(frozen=True)
class Sampled(Distribution):
    """One whose values are sooner drawn than found from their probabilities."""

    def sample(self, key: Array, at: Coordinates, exposure: Any, excess: Any) -> Array:
        """A value for each element. Counts may have an `excess` of variance; see `moments`."""
        raise NotImplementedError

    def ordered(self, key: Array, at: Coordinates, exposure: Any, excess: Any) -> Array:
        return jnp.sort(self.sample(key, at, exposure, excess), axis=-1)
