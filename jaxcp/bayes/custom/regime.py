"""A user's numpyro model of one regime, as pure functions of unconstrained parameters z."""

import math
from collections import OrderedDict
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from jaxcp.bayes.families.sharing import shared_names
from jaxcp.data.sample import Sample
from jaxcp.kernels.numerics import AnyArray, pytree, static
from jaxcp.resampling.seeds import as_key
from jaxcp.runtime import program
from jaxcp.runtime.tracing import Traced, trace

# z is padded to this length, which is generous for importance sampling.
_MOST_PARAMETERS = 64
SOME = 128  # the parameter vectors that one program evaluates
# The log likelihood of an impossible value. Unlike -inf it can be multiplied by zero.
NEVER = -1e100
INDEPENDENT = "custom_posterior needs rows that are independent given the parameters"


@pytree
class Regime:
    """The model's traces, with its data in the caller's row order.

    `order` sorts those rows by x, and `seen` picks the observed ones from the result. All regimes
    have in common the sites that are `shared`.
    """

    y: AnyArray
    x: AnyArray
    order: AnyArray
    seen: AnyArray
    evaluator: Traced
    prior_sampler: Traced
    simulator: Traced | None  # None if the site "y" cannot be sampled
    quantile: Traced | None = None  # None if it has no inverse distribution function
    own_sampler: Traced | None = None  # of the prior, given the shared sites of a z
    shared: tuple[str, ...] = static(default=())
    name: str = static(default="regime")

    @property
    def is_shared(self) -> np.ndarray:
        """Whether each coordinate of z is."""
        sites = self.evaluator.result["free"]
        return np.concatenate([np.full(a.size, name in self.shared) for name, a in sites.items()])

    def as_given(self, z: Float[Array, " d"]) -> dict[str, Any]:
        """`evaluate`, with every row and in the caller's order."""
        return self.evaluator(self.y, self.x, jnp.pad(z, (0, _MOST_PARAMETERS - len(z))))

    def evaluate(self, z: Float[Array, " d"]) -> dict[str, Any]:
        """The "log_prior" of z and its "named" parameters, and arrays in x order.

        Those are each row's "mean", and each observation's "observed" value and log likelihood
        ("terms"). "priors" has each site's share of the log prior.
        """
        found = self.as_given(z)
        rows = jnp.asarray(self.order)[self.seen]
        by_row = {name: found[name][rows] for name in ("terms", "observed")}
        return found | by_row | {"mean": found["mean"][self.order]}

    def evaluate_some(self, z: np.ndarray) -> dict[str, Any]:
        """`evaluate` for up to `SOME` parameter vectors, by one program."""
        found = self._evaluate_all(np.resize(z, (SOME, z.shape[1])))
        return jax.tree.map(lambda a: a[: len(z)], found)

    @program
    def _evaluate_all(self, z: Array) -> dict[str, Any]:
        return jax.vmap(self.evaluate)(z)

    @program
    def draw_prior(self, seeds: Array) -> Float[Array, "j d"]:
        """A z from the prior for each seed."""
        return jax.vmap(partial(self.prior_sampler, self.y, self.x))(seeds)

    @program
    def draw_own(self, z: Float[Array, " d"], seeds: Array) -> Float[Array, "j d"]:
        """The same, with the shared coordinates of this z."""
        assert self.own_sampler is not None
        return jax.vmap(partial(self.own_sampler, self.y, self.x, z))(seeds)

    def shared_prior(self, z: Float[Array, " d"]) -> Array:
        """The log prior of its shared sites."""
        return sum(
            (self.as_given(z)["priors"][name] for name in self.shared), jnp.zeros((), z.dtype)
        )

    def weigh(self, z: Float[Array, "j d"]) -> tuple[Float[Array, " j"], Float[Array, "n j"]]:
        """The log prior of each z, and each observation's log likelihood under it."""
        parts = jax.vmap(self.evaluate, out_axes=-1)(z)
        # An infinite density comes of a parameter that has underflowed.
        return parts["log_prior"], jnp.where(parts["terms"] < jnp.inf, parts["terms"], NEVER)

    def simulate(self, z: Float[Array, " d"], seed: Array) -> Array:
        """A new value for each observation."""
        assert self.simulator is not None
        return self.simulator(self.y, self.x, z, seed)[jnp.asarray(self.order)[self.seen]]


def bind_regime(model: Any, whole: Sample, given: np.ndarray, shared: Any) -> Regime:
    """The model with y and x in the caller's row order, shape and kind of number."""
    axis, seen = whole.axis, whole.observed[whole.axis.rows]
    values, back = whole.values[axis.rows], np.argsort(axis.order)
    middling = values[seen][np.argsort(values[seen, 0])[seen.sum() // 2]]
    y = np.where(seen[:, None], values, middling)[back].reshape(given.shape)
    y, x = y.astype(int if given.dtype.kind in "iub" else float), axis.position[axis.rows][back]
    return make_regime(model, y, x, axis.order, np.flatnonzero(seen), shared)


def make_regime(
    model: Any, y: np.ndarray, x: np.ndarray, order: Any, seen: Any, shared: Any = None
) -> Regime:
    """Trace `model`, refusing one whose sites the method cannot take."""
    if not callable(model):
        raise TypeError(f"regime must be a numpyro model, called as regime(y, x); got {model!r}")
    seed, simulator, quantile, own = np.zeros(2, np.uint32), None, None, None
    with jax.enable_x64():
        try:
            evaluator = trace("regime", partial(_evaluate, model), y, x, np.zeros(_MOST_PARAMETERS))
        except (TypeError, ValueError, IndexError):
            # A gap makes floats of whole numbers, which a model may need to use as indices.
            if y.dtype.kind != "f" or np.any(y != np.round(y)):
                raise
            return make_regime(model, y.astype(int), x, order, seen, shared)
        try:
            prior_sampler = trace("regime", partial(_draw, model), y, x, seed)
        except NotImplementedError as error:
            raise ValueError("regime has a prior that cannot be sampled from") from error
        with suppress(NotImplementedError):
            simulator = trace("regime", partial(_simulate, model), y, x, prior_sampler.result, seed)
        with suppress(NotImplementedError, ImportError):  # numpyro has some from another library
            quantile = trace(
                "regime", partial(_quantile, model), y, x, prior_sampler.result, np.float64(0.5)
            )
        names = () if shared is None else shared_names(shared, list(evaluator.result["free"]))
        if names:
            sizes = tuple((name, a.shape) for name, a in evaluator.result["free"].items())
            own = trace(
                "regime", partial(_draw_own, model, sizes, names), y, x, prior_sampler.result, seed
            )
    traces = evaluator, prior_sampler, simulator, quantile, own
    return Regime(y, x, order, seen, *traces, names, getattr(model, "__name__", "regime"))


def _sites(model: Any, y: Array, x: Array, z: Array) -> tuple[Any, Any, Any]:
    """The model's sites at z, and each parameter's log prior and coordinates."""
    log_priors, coordinates, sizes = OrderedDict(), OrderedDict(), []

    def take(site: dict[str, Any]) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        _check_parameter(site, len(y))
        transform = biject_to(site["fn"].support)
        shape = transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"]))
        sizes.append(math.prod(shape))
        if sum(sizes) > _MOST_PARAMETERS:
            raise ValueError(f"regime has over {_MOST_PARAMETERS} parameters; simplify it")
        free = z[sum(sizes[:-1]) : sum(sizes)].reshape(shape)
        value = transform(free)
        jacobian = jnp.sum(transform.log_abs_det_jacobian(free, value))
        log_priors[site["name"]] = jnp.sum(site["fn"].log_prob(value)) + jacobian
        coordinates[site["name"]] = free
        return value

    sites = handlers.trace(handlers.substitute(model, substitute_fn=take)).get_trace(y, x)
    _check_sites(sites)
    if not log_priors:
        raise ValueError("regime samples no parameter, so nothing could change")
    return sites, log_priors, coordinates


def _evaluate(model: Any, y: Array, x: Array, z: Array) -> dict[str, Any]:
    sites, priors, free = _sites(model, y, x, z)
    site, n, log_prior = sites.pop("y"), len(y), sum(priors.values())
    family, value = _by_row(site["fn"]), jnp.asarray(site["value"])
    terms, base = family.log_prob(value), _base(family)
    if terms.shape[:1] != (n,) or value.shape[:1] != (n,) or terms.ndim > value.ndim:
        raise ValueError(
            f'{INDEPENDENT}: site "y" must have a log likelihood for each of the {n} rows, '
            f"but has shape {terms.shape}"
        )
    known = not isinstance(family.support, type(None) | type(constraints.dependent))
    if known and base is family and value.size:  # numpyro applies it only if told to validate
        terms = jnp.where(family.support(value), terms, -jnp.inf)
    terms = terms if site["scale"] is None else terms * site["scale"]
    mean = jnp.full(n, jnp.nan)
    with suppress(NotImplementedError):
        if value.size:
            mean = jnp.broadcast_to(family.mean, value.shape).reshape(n, -1)[:, 0].astype(float)
    named = OrderedDict(
        (name, jnp.asarray(one["value"], float))
        for name, one in sites.items()
        if one["type"] in ("sample", "deterministic") and jnp.shape(one["value"])[:1] != (n,)
    )
    terms = jnp.fmax(terms.reshape(n, -1).sum(axis=1), NEVER)
    log_prior = jnp.where(jnp.isfinite(log_prior), jnp.maximum(log_prior, NEVER), NEVER)
    observed = value if value.size else y
    of_rows = dict(terms=terms, mean=mean, observed=observed)
    return dict(log_prior=log_prior, priors=priors, free=free, named=named) | of_rows


def _draw(model: Any, y: Array, x: Array, seed: Array) -> Array:
    sites = handlers.trace(handlers.seed(model, as_key(seed))).get_trace(y, x).values()
    drawn = [site for site in sites if site["type"] == "sample" and not site["is_observed"]]
    return jnp.concatenate([biject_to(a["fn"].support).inv(a["value"]).ravel() for a in drawn])


def _draw_own(
    model: Any, shapes: Any, shared: tuple[str, ...], y: Array, x: Array, z: Array, seed: Array
) -> Array:
    sites = _sites(model, y, x, z)[0]
    held = np.concatenate([np.full(math.prod(shape), name in shared) for name, shape in shapes])
    given = handlers.substitute(model, {name: sites[name]["value"] for name in shared})
    return jnp.where(held, z, _draw(given, y, x, seed))


def _quantile(model: Any, y: Array, x: Array, z: Array, below: Array) -> Array:
    site = _sites(model, y, x, z)[0]["y"]
    if jnp.shape(site["value"]) != (len(y),) or site["fn"].support.is_discrete:
        raise NotImplementedError
    family = _by_row(site["fn"])
    family = family.base_dist if isinstance(family, dist.ExpandedDistribution) else family
    return jnp.broadcast_to(family.icdf(below), len(y))


def _simulate(model: Any, y: Array, x: Array, z: Array, seed: Array) -> Array:
    site = _sites(model, y, x, z)[0]["y"]
    family, shape = _by_row(site["fn"]), jnp.shape(site["value"])
    if not math.prod(shape):  # a factor
        raise NotImplementedError
    return family.expand(shape[: len(shape) - family.event_dim]).sample(as_key(seed))


def _by_row(family: Any) -> Any:
    return _by_row(family.base_dist) if isinstance(family, dist.Independent) else family


def _base(family: Any) -> Any:
    """The masked or improper distribution that `family` wraps, if any; else `family`."""
    wrapped = isinstance(family, dist.Independent | dist.ExpandedDistribution)
    inner = _base(family.base_dist) if wrapped else family
    return inner if isinstance(inner, dist.MaskedDistribution | dist.ImproperUniform) else family


def _check_parameter(site: dict[str, Any], rows: int) -> None:
    name, prior = site["name"], site["fn"]
    if name == "y":
        raise ValueError('regime\'s site "y" is not observed; give it obs=y')
    improper = isinstance(_base(prior), dist.ImproperUniform | dist.MaskedDistribution)
    if improper or site["scale"] is not None:
        raise improper_prior(f"the prior of {name!r}")
    if prior.support.is_discrete:
        raise ValueError(
            f"regime's parameter {name!r} is discrete; sum it out, as numpyro's Mixture does"
        )
    if rows in prior.shape(site["kwargs"]["sample_shape"]):
        raise ValueError(
            f"regime's parameter {name!r} has a value for each row; integrate it out, as the "
            "negative binomial does for a Poisson's rate"
        )


def improper_prior(which: str) -> ValueError:
    """The refusal of a prior that does not integrate to 1."""
    return ValueError(
        f"{which} is improper, which leaves the Bayes factor undefined, since each regime draws "
        "its parameters afresh; give it a proper prior"
    )


def _check_sites(sites: dict[str, Any]) -> None:
    observed = [name for name, a in sites.items() if a["type"] == "sample" and a["is_observed"]]
    if observed != ["y"]:
        raise ValueError(
            'regime must have one observed site, named "y", as in numpyro.sample("y", ..., obs=y); '
            f"it has {', '.join(map(repr, observed)) or 'none'}"
        )
    if fixed := [name for name, site in sites.items() if site["type"] == "param"]:
        raise ValueError(f"regime's {fixed[0]!r} is a numpyro.param; sample it from a prior")
