"""What a null's name stands for. No other code looks at those names."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from jaxcp.core.statistic import Statistic
from jaxcp.kernels.numerics import Design
from jaxcp.nulls.base import Null
from jaxcp.nulls.censored import CensoredRanks
from jaxcp.nulls.copula import Copula
from jaxcp.nulls.independent import Cases, Gaussian, Permutation, Wild
from jaxcp.nulls.innovations import ResidualBootstrap
from jaxcp.nulls.values import user_null
from jaxcp.results import cautions

STEADY = cautions.assumes_steady_noise, cautions.assumes_noise_free_of_covariates
_DRIFTING = cautions.keeps_uneven_noise, cautions.assumes_noise_free_of_covariates
_MODEL_FREE = cautions.keeps_some_dependence, *STEADY
_ITS_OWN = "that of the null"
_MODELLED, _INDEPENDENT = cautions.assumes_the_models_errors, cautions.assumes_independence


@dataclass(frozen=True)
class Preset:
    """A null, the form of the statistic that it goes with, and what to check of the result.

    Attributes
    ----------
    null : Null, Formula or function
        A function gives one from the statistic, the design and the shape of the observations.
    options : dict
        Fields of the statistic to set.
    takes_orders : bool
        Whether it can honour ARMA errors of given orders.
    noise : str, optional
        Its dependence in words, unless that is the model's.
    censors : bool
        Whether it has a form for censored values.
    """

    null: Any
    checks: tuple[cautions.Check, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    takes_orders: bool = True
    noise: str | None = None
    censors: bool = False


def textbook(null: Any, *checks: cautions.Check) -> Preset:
    """A null that takes the errors as independent, for the statistic as it was published."""
    checks = *checks, _INDEPENDENT, *STEADY
    return Preset(null, checks, {"textbook": True}, takes_orders=False, noise="independent")


def fixed_split(formula: Any) -> dict[str, Preset]:
    """The distribution of one split, without and with Bonferroni's correction."""
    return {
        "naive": textbook(formula(bonferroni=False), cautions.ignores_search),
        "bonferroni": textbook(formula(bonferroni=True), cautions.overcorrects),
    }


def bootstrap(statistic: Statistic, design: Design, _: Any = None, smooth: bool = False) -> Null:
    """The default null, which keeps those features of the data that the statistic must ignore."""
    if design.censored is not None:
        return CensoredRanks(statistic)
    usual = ResidualBootstrap(
        statistic.errors,
        lenient=statistic.allowance(design) == "likelihood",
        smooth=smooth,
        volatility="garch_besides_step" if statistic.tests_spread else "garch",
        drifting=not (statistic.plain or statistic.sees_spread),
    )
    ranks = statistic.ranks and statistic.errors != "iid" and not smooth
    distorted = (ranks or statistic.sees_spread) and not statistic.plain
    return Copula(usual, ranks) if distorted else usual


# Those of every test on a regression. A test's own file may add to them.
NULLS = {
    "bootstrap": Preset(bootstrap, (*_DRIFTING, _MODELLED), censors=True),
    "smooth": Preset(partial(bootstrap, smooth=True), (*_DRIFTING, _MODELLED)),
    "innovations": Preset(bootstrap, (*STEADY, _MODELLED), {"plain": True}),
    "gaussian": textbook(Gaussian()),
    "permutation": textbook(Permutation()),
    "cases": textbook(Cases()),
    "wild": replace(textbook(Wild()), checks=(_INDEPENDENT, cautions.keeps_uneven_noise)),
}


def choose_null(
    null: Any, named: Mapping[str, Preset], checks: Any = _MODEL_FREE
) -> tuple[str, Preset]:
    """The name and preset for the argument `null`. One of `jaxcp.nulls` has these `checks`."""
    if isinstance(null, str) and null in named:
        return null, named[null]
    if isinstance(null, type):
        raise TypeError(f"null is the class {null.__name__}; make one, as in {null.__name__}()")
    if isinstance(null, Null):
        return repr(null), Preset(null, checks, noise=_ITS_OWN)
    if callable(null) or hasattr(null, "fit"):
        own = getattr(null, "func", null)
        name = getattr(own, "__name__", type(own).__name__)
        return name, Preset(partial(_of_user, null), noise=_ITS_OWN)
    raise ValueError(
        f"null={null!r} is not available; choose from {', '.join(map(repr, named))}, or give one "
        "of jaxcp.nulls, a function null(key, y), or an object with fit and draw"
    )


def _of_user(null: Any, statistic: Statistic, design: Design, observations: Any) -> Null:
    return user_null(null, observations)
