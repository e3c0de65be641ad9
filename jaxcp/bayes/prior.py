"""What is believed about a change before the data are seen."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxcp.bayes.persistence import ArPrior, tabulate
from jaxcp.data import checks
from jaxcp.data.axis import Axis
from jaxcp.data.checks import UnfitError
from jaxcp.data.model import Model
from jaxcp.data.numbers import as_floats
from jaxcp.kernels.numerics import AnyArray, Design, is_traced
from jaxcp.noise.evidence import effect_variances
from jaxcp.warnings import warn

MOST_EFFECT = 1e3
# Of a log mean count, for a unit of a standardised term. A convention: e³ is a twentyfold effect.
# For a family with a spread, it counts in that.
COUNT_COEFFICIENT_SD = 3.0


@dataclass(frozen=True, eq=False, repr=False)
class Prior:
    """The size, the odds and the place of a change. None depends on the units of y or x.

    It is a pytree of its numbers, so that `jaxcp.core.posterior` can be differentiated in them.

    Parameters
    ----------
    effect_size : float
        The typical size of a change of the mean, in standard deviations of the noise. For
        variances, counts and states it scales the spread between regimes likewise.
    odds : float
        The odds of at least one change against none.
    location_weights : mapping, Series or array, optional
        Relative weights on the last label before a change. Labels that a mapping or Series
        leaves out have weight 1; an array has a weight for each row of y. A label whose value is
        missing passes its weight to the last observation before it.
    n_changes : sequence of float, optional
        Relative weights for 1, 2, ... changes, given that there is one. By default 1 / m! for m
        changes. Equal weights, such as ``[1] * max_changes``, tend to find too many.
    ar : numpyro distribution, optional
        For the coefficient of AR(1) errors, such as ``Beta(2, 2)``; for a higher order, their
        lag-1 autocorrelation. By default it is uniform from -1 to 1. With ``errors="auto"``, giving
        one asks for AR(1) errors.

    Examples
    --------
    >>> from jaxcp import Prior
    >>> Prior(effect_size=0.5, location_weights={1898: 10})
    Prior(effect_size=0.5, odds=1, location_weights=<1 given>)
    """

    effect_size: float = 1.0
    odds: float = 1.0
    location_weights: Any = None
    n_changes: Any = None
    ar: Any = None

    def __post_init__(self) -> None:
        for name in ("effect_size", "odds"):
            if not is_traced(value := getattr(self, name)):
                object.__setattr__(self, name, checks.real_number(name, value))
        if not is_traced(self.effect_size) and not 1e-3 <= self.effect_size <= MOST_EFFECT:
            raise ValueError(
                f"effect_size must lie between 0.001 and 1000, got {self.effect_size:g}; "
                "it counts standard deviations of the noise, not units of y"
            )
        if not is_traced(self.odds) and self.odds <= 0:
            raise ValueError(f"odds must be positive, got {self.odds:g}")
        object.__setattr__(self, "location_weights", _checked_weights(self.location_weights))
        if self.n_changes is not None:
            weights = as_floats("n_changes", self.n_changes)
            if weights.ndim != 1 or not np.all(weights >= 0) or not weights.any():
                raise ValueError(
                    "n_changes must be weights for 1, 2, ... changes: "
                    "none negative or missing, and not all zero"
                )
            object.__setattr__(self, "n_changes", tuple(weights.tolist()))
        object.__setattr__(self, "_ar_table", None if self.ar is None else tabulate(self.ar))

    @property
    def _persistence(self) -> ArPrior | None:
        return vars(self).get("_ar_table")

    def __repr__(self) -> str:
        weights = self.location_weights
        rest = "" if weights is None else f", location_weights=<{len(weights)} given>"
        if self.n_changes is not None:
            rest += f", n_changes=({', '.join(f'{weight:g}' for weight in self.n_changes)})"
        rest += "" if self.ar is None else f", ar=<{type(self.ar).__name__}>"
        return f"Prior(effect_size={self.effect_size:g}, odds={self.odds:g}{rest})"


def _flatten(prior: Prior) -> tuple[tuple[Any, ...], Prior | None]:
    """The numbers, and a prior that holds the other fields, unless they are unset."""
    array = None if isinstance(prior.location_weights, pd.Series) else prior.location_weights
    others = array is not prior.location_weights or prior.n_changes or prior.ar is not None
    rest = vars(prior).get("_rest", prior) if others else None
    return (prior.effect_size, prior.odds, array), rest


def _unflatten(rest: Prior | None, numbers: Any) -> Prior:
    """Unchecked, since the numbers may be a gradient."""
    prior, (size, odds, array) = copy.copy(rest or Prior()), numbers
    weights = prior.location_weights if array is None else array
    vars(prior).update(effect_size=size, odds=odds, location_weights=weights, _rest=rest)
    return prior


jax.tree_util.register_pytree_node(Prior, _flatten, _unflatten)


def as_prior(prior: Any) -> Prior:
    """The prior argument of a public function, where None is the default prior."""
    if prior is None:
        return Prior()
    if not isinstance(prior, Prior):
        raise TypeError(f"prior must be a jaxcp.Prior or None, got {type(prior).__name__}")
    return prior


def check_ar_prior(prior: Prior, model: Model) -> None:
    """Refuse a prior on a coefficient that the model lacks."""
    if prior.ar is not None and model.errors == "iid":
        raise ValueError("the prior's ar needs autocorrelated errors; use Model(errors='ar')")


def has_default_noise(model: Model, prior: Prior) -> bool:
    """Whether the kinds of noise are to be weighed. A prior on `ar` asks for AR(1) errors."""
    return model.errors == "auto" and prior.ar is None


def split_weights(design: Design, axis: Axis, prior: Prior) -> AnyArray:
    """The prior probability of each of the n - 1 grid splits, given one change.

    A split stands for every label from its last observation up to its next, and for all of a tie.
    It takes the largest of the weights that those were given.
    """
    xp = design.observed.__array_namespace__()
    weights = design.admissible.astype(design.columns.dtype)
    if prior.location_weights is not None:
        last_of_tie = np.searchsorted(axis.position, axis.position, side="right") - 1
        latest = xp.maximum.accumulate(xp.where(design.observed, np.arange(len(axis)), -1))
        # The last entry also takes labels before any data, and -1 stands for no weight given.
        given, grid = xp.full(len(axis), -1.0), _on_grid(prior.location_weights, axis)
        if xp is np:
            np.maximum.at(given, latest[last_of_tie], grid)
        else:
            given = given.at[latest[last_of_tie]].max(grid)
        weights *= xp.where(given < 0, 1, given)[:-1]
        if xp is np and not weights.any():
            raise UnfitError(
                "no admissible split", "location_weights is zero at every admissible split"
            )
        if xp is np and np.any(given > weights.max()):
            warn(
                "location_weights is largest where no change can be, within "
                f"min_size={design.min_size} observations of an end, so that weight is not used"
            )
        weights /= weights.max()
    return weights / weights.sum()


def log_count_weights(prior: Prior, totals: np.ndarray) -> np.ndarray:
    """For 1, 2, ... changes, what turns a partition's location weights into its log probability.

    That is given a change. `totals` holds the log of those weights, summed over partitions.
    """
    most, weights = len(totals), prior.n_changes
    if weights is not None and len(weights) < most:
        raise ValueError(
            f"the prior's n_changes has {len(weights)} weights, but max_changes={most}"
        )
    with np.errstate(divide="ignore"):
        logs = np.log(weights[:most]) if weights else -np.log(np.arange(most) + 1.0).cumsum()
    logs[totals == -np.inf] = -np.inf
    if logs.max() == -np.inf:
        raise ValueError(f"the prior's n_changes is zero for each count that fits, up to {most}")
    return logs - np.logaddexp.reduce(logs) - np.where(totals > -np.inf, totals, 0)


def gamma_shape(effect_size: Any) -> Any:
    """The shape of the gamma prior on a regime's rate or precision."""
    return 2 / effect_size**2


def _checked_weights(weights: Any) -> pd.Series | np.ndarray | None:
    if weights is None or is_traced(weights):
        return weights
    if isinstance(weights, Mapping):
        weights = pd.Series(list(weights.values()), index=pd.Index(list(weights), dtype=object))
    values = as_floats("location_weights", weights)
    if values.ndim != 1:
        raise ValueError(f"location_weights must be one-dimensional, got shape {values.shape}")
    if not np.all(values >= 0):
        raise ValueError("location_weights must not be negative or missing (NaN)")
    return pd.Series(values, index=weights.index) if isinstance(weights, pd.Series) else values


def _on_grid(weights: Any, axis: Axis) -> AnyArray:
    grid = np.full(len(axis), -1.0)
    if not isinstance(weights, pd.Series):
        if len(weights) != len(axis.rows):
            raise ValueError(
                f"y and location_weights have unequal lengths: {len(axis.rows)} and {len(weights)}"
            )
        grid[axis.rows] = axis.order
        return weights.__array_namespace__().where(grid < 0, grid, weights[grid.astype(int)])
    if weights.index.equals(axis.labels):
        grid[axis.rows] = weights.to_numpy()
    else:
        for label, weight in weights.items():
            rows = axis.rows_between("location_weights", label, label)
            if not len(rows):
                raise ValueError(f"location_weights has {label!r}, which is not a label of y")
            grid[rows] = weight
    return grid


def ratio_variances(effect_size: Array) -> Float[Array, " widths"]:
    """For each width, the prior variance of the log ratio of two regimes' variances.

    A value informs half as much on that logarithm as on its mean, so this matches the mean's prior.
    """
    return 2 * effect_variances(effect_size, 1)
