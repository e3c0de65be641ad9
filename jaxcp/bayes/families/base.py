"""What every method asks of a family. The defaults are those of a regression.

An exact posterior must not wait for numpyro to load, so its family imports that inside methods.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from jaxcp.bayes.families import FAMILIES
from jaxcp.bayes.grid_posterior import Parameters
from jaxcp.data import checks
from jaxcp.data.checks import UnfitError
from jaxcp.data.model import Model
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import RegimeFit, seasonal_or_covariate
from jaxcp.data.sample import Sample, read_sample
from jaxcp.data.units import Units
from jaxcp.kernels.likelihood.distribution import Link
from jaxcp.kernels.numerics.linalg import product
from jaxcp.kernels.packed import PackedRows, PackedSeries
from jaxcp.results.base import show_on
from jaxcp.results.posterior import Posterior

if TYPE_CHECKING:
    from jaxcp.bayes.likelihood import Density
    from jaxcp.bayes.request import Request

# Two regimes' parameters; the log prior of what both hypotheses have, and of what a change adds.
PriorParts = tuple[Parameters, Array, Array]
Shapes = dict[str, tuple[int, ...]]
# An iterated point fit stops at this many rounds, or once it moves by little more than rounding.
MOST_ROUNDS, CONVERGED = 200, 1e-10


@dataclass(frozen=True)
class Family:
    """The distribution of y given a regime's parameters, and their prior.

    `changing` says which of the `distribution`'s further parameters change.
    """

    name: str
    changing: tuple[bool, ...] = ()

    distribution: ClassVar[Any] = None  # what a likelihood ratio needs of it
    parametric = False  # the posterior, too, has just that distribution's parameters
    categorical = False  # its values stand for states
    least_squares = False  # `exact.evidence` applies, so y may have columns, or a changing variance
    errors: ClassVar[str | None] = None  # if no model is given, and they are not the default
    dependence: ClassVar[str | None] = None  # its own, in words, in place of AR errors
    shape: ClassVar[str] = ""  # the name of a further parameter, which all regimes share
    lead_test = "fmax"  # of `compare`, where it fits the model
    outlier_remedy: ClassVar[str | None] = None  # if set, a verdict is checked without outliers

    @property
    def link(self) -> Link | None:
        """The scale of the coefficients, if that is not y's own."""
        return self.distribution and self.distribution.link

    @property
    def standardised(self) -> bool:
        """Whether it models y centred and scaled."""
        return self.link is None and not self.categorical

    @property
    def takes_exposure(self) -> bool:
        """Whether its values are counts."""
        return bool(self.distribution and self.distribution.discrete)

    @property
    def discrete(self) -> bool:
        """Whether they are whole numbers."""
        return self.takes_exposure or self.categorical

    @property
    def moving(self) -> list[str]:
        """The names of the further parameters that change."""
        return [a.name for a, b in zip(self.distribution.further, self.changing, strict=True) if b]

    def censored(self) -> "Family | None":
        """The family that a posterior needs if there are non-detects, if there is one."""
        return self if self.parametric and self.distribution.continuous else None

    def check_support(self, sample: Sample) -> None:
        """Refuse a value that the distribution cannot give."""
        if self.distribution is None:
            return
        exposure = np.ones(len(sample.values)) if sample.exposure is None else sample.exposure
        y = (sample.values.T * exposure).T
        whole = np.round(y)
        y = np.where(np.isclose(y, whole, 1e-13, 0), whole, y)  # a rate times its exposure
        possible = self.distribution.possible(y, exposure).reshape(len(y), -1).all(axis=1)
        for row in np.flatnonzero(sample.observed & ~possible)[:1]:
            label = show_on(sample.axis)(sample.axis.labels_before([row + 1])[0])
            zero = "; if that is a non-detect, give its limit and Model(censored=...)"
            raise UnfitError(
                "outside the support",
                f"family={self.name!r} needs {self.distribution.support}, but y holds {y[row]:g} "
                f"at {label}{zero * bool(y[row] == 0 and not self.discrete)}",
            )

    def pack(self, series: PackedSeries, censored: np.ndarray | None) -> PackedSeries:
        """The series with whatever else its density needs."""
        return series

    def read(self, y: Any, model: Model, x: Any, scale: Any) -> Sample:
        """The data, refused if the family cannot describe them."""
        try:
            several = np.ndim(y) == 2 and np.shape(y)[1] > 1
        except ValueError:  # ragged, which reading it will report
            several = False
        if several and not self.least_squares:
            raise ValueError(f"family={self.name!r} has no multivariate form; pass one column of y")
        return read_sample(y, model, x, multivariate=several, choose=several)

    def modelled(self, rows: PackedRows) -> Bool[Array, " n"]:
        """The packed rows that have a likelihood."""
        return rows.present

    def mean(self, data: PackedSeries, own: Parameters) -> Float[Array, "n d"]:
        """One regime's linear predictor at every row."""
        return product(data.rows.columns, own["coefficients"])

    def of_rows(self, data: PackedSeries, own: Parameters, mean: Array) -> Parameters:
        """Work on a regime's rows that `residual` and `log_density` then find among `own`."""
        return {}

    def residual(self, y: Array, mean: Array, own: Parameters) -> Array:
        """What AR errors pass on from a value to the linear predictor of the next.

        `own` also has the rows' "exposure".
        """
        return y - mean

    def log_density(self, data: PackedSeries, own: Parameters, centre: Array, sd: Array) -> Array:
        """Of each row. Given earlier rows, it has this `centre`, and a share `sd` of its spread."""
        raise NotImplementedError

    def draw(self, key: Array, own: Parameters, centre: Array, sd: Array, last: Array) -> Array:
        """One row from `log_density`. The row before it had the value `last`.

        `own` also has the row's "mean" and "exposure".
        """
        raise NotImplementedError

    def coordinates(self, density: "Density") -> Shapes:
        """The blocks of unconstrained coordinates that NUTS samples, in order."""
        raise NotImplementedError

    def prior(self, density: "Density", blocks: Parameters, split: Array) -> PriorParts:
        """What the `blocks` stand for, and their density. They include the errors' "pacf"."""
        raise NotImplementedError

    def shape_prior(self, coordinate: Array) -> tuple[Array, Array]:
        """The `shape` parameter that a coordinate stands for, and the coordinate's log prior."""
        raise NotImplementedError

    def sample_shape(self) -> Array | None:
        """The `shape` parameter, from a numpyro site with that prior."""
        return None

    def noise(self, shape: Array | None) -> Callable[..., Any]:
        """What makes a numpyro distribution of y from its centre, and its spread if it has one."""
        raise NotImplementedError

    def generative(self, data: Any) -> Callable[..., None]:
        """The numpyro model of a `ModelData`. It may use only data, numpyro, dist and jnp."""
        raise NotImplementedError

    def obstacle_to_exact(self, request: "Request") -> str | None:
        """What in the request has no closed-form evidence, in words; else None."""
        return f"family={self.name!r}"

    def conjugate(self, model: Any, shared: Float[Array, " 2"]) -> Any:
        """The `Conjugate` evidence of a `ProductModel`'s regimes, given φ and a shared scale."""
        raise NotImplementedError

    def scale_step(self, request: "Request") -> float:
        """The spacing of the grid for the log of that scale; infinite where there is none."""
        return np.inf

    def fit(self, request: "Request", splits: tuple[int, ...], shape: float) -> RegimeFit:
        """The maximum-likelihood fit at the grid `splits`, with the `shape` parameter fixed."""
        raise NotImplementedError

    def check_fit(self, request: "Request", result: Posterior) -> None:
        """Warn if the series varies in a way that the family can only explain as a change."""

    def coefficients(self, draws: Parameters) -> np.ndarray:
        """The (draws, regimes, columns, responses) whose differences are the effects."""
        return np.asarray(draws["coefficients"])

    def means(
        self, request: "Request", draws: Parameters, splits: np.ndarray, rows: Any, bare: bool
    ) -> np.ndarray:
        """`Curves.at`, for draws of the parameters and grid splits."""
        given = request.prepared, self.link, request.units, self.coefficients(draws)
        return typical_values(*given, splits, rows, bare)


def typical_values(
    prepared: PreparedSeries,
    link: Link | None,
    units: Units,
    coefficients: np.ndarray,
    splits: np.ndarray,
    rows: Any,
    bare: bool,
) -> np.ndarray:
    """`Curves.at`, for draws of a regression's coefficients and grid splits."""
    design = prepared.design
    columns, regime = design.columns[rows], regime_of(rows, splits)[..., None]
    mean: Any = sum(
        (regime == i) * (columns @ a) for i, a in enumerate(coefficients.swapaxes(0, 1))
    )
    if bare:
        longest = np.diff(splits, prepend=0, append=len(prepared.y)).argmax(axis=1)
        own = coefficients[np.arange(len(splits)), longest]
        mean -= (columns * seasonal_or_covariate(design)) @ own
    mean = mean if link is None else link.inverse(mean)
    unknown = np.isnan(prepared.sample.covariates[rows]).any(axis=1, keepdims=True)
    return np.where(unknown, np.nan, mean * units.scale + units.centre)


def make_family(family: Any) -> Family:
    """The family with this name."""
    if isinstance(family, Family):
        return family
    return resolve_name(FAMILIES[checks.one_of("family", family, tuple(FAMILIES))])(family)


def regime_of(rows: Any, splits: Any) -> Any:
    """For `splits` on a last axis, the regime of each of the `rows` on that axis."""
    return (rows[:, None] >= splits[..., None, :]).sum(axis=-1)


def log_normal(values: Array, variance: Any) -> Array:
    """The joint log density of independent centred normals, for each `variance`."""
    from numpyro.distributions import Normal

    prior = Normal(0, jnp.sqrt(variance)[..., None], validate_args=False)
    return prior.log_prob(values.ravel()).sum(axis=-1)


def log_dirichlet(concentration: Array, logits: Array) -> Array:
    """The log density of the logits of a symmetric Dirichlet variable, on the last axis.

    numpyro's takes the probabilities, which under a vague prior underflow to 0.
    """
    size = logits.shape[-1]
    constant = gammaln(size * concentration) - size * gammaln(concentration)
    return concentration * jax.nn.log_softmax(logits).sum(axis=-1) + constant
