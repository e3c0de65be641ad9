"""What a result shows of a distribution's parameters, from a posterior's draws or a bootstrap's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxcp.bayes.families.base import typical_values
from jaxcp.data.effects import Effect, contrasts, effect_values, list_effects
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import RegimeFit, regimes_from
from jaxcp.data.units import Units, units_of
from jaxcp.kernels.likelihood.distribution import Distribution
from jaxcp.results.effects import Curves, Sizes
from jaxcp.runtime import pad_rows, program

# Quantiles are found so many at a time, so that one program serves.
_AT_ONCE = 4096


@dataclass(frozen=True)
class RegimeCoordinates:
    """Draws of each regime's coordinates and of the splits, from a posterior or a bootstrap.

    Attributes
    ----------
    coordinates : (draws, regimes, d) array
    splits : (draws, changes) array
    estimate : (regimes, d) array or None
        The fit, if there is one. Else each estimate is the median of its draws.
    """

    prepared: PreparedSeries
    coordinates: np.ndarray
    splits: np.ndarray
    estimate: np.ndarray | None = None

    @property
    def _with_estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates and splits of the draws, after those of any estimate."""
        if self.estimate is None:
            return self.coordinates, self.splits
        coordinates = np.vstack([self.estimate[None], self.coordinates])
        return coordinates, np.vstack([self.splits[:1], self.splits])

    def _apart(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimates and the draws among values from `_with_estimate`."""
        if self.estimate is None:
            return np.median(values, axis=0), values
        return values[0], values[1:]


class ParameterDraws(RegimeCoordinates):
    """For a series whose family has a distribution. The `splits` are on the grid.

    The `coordinates` are the coefficients of the design's columns, and then the further parameters.
    """

    def regimes(self, splits: Sequence[int]) -> RegimeFit:
        """The fit, with a column for each further parameter."""
        own = np.median(self.coordinates, axis=0) if self.estimate is None else self.estimate
        own, p = own[: len(splits) + 1], len(self.prepared.columns)
        fit = regimes_from(self.prepared, splits, own[:, :p, None], self._law.link)
        table = fit.table.drop(columns="sigma").assign(**self._further(own))
        regime = np.searchsorted(splits, np.arange(len(self.prepared.y)), "right")
        location = np.sum(self.prepared.design.columns * own[regime, :p], axis=1)
        return replace(fit, table=table, coordinates=[location, *own[regime, p:].T])

    def sizes(self) -> Sizes:
        """The changes in the location's terms, and then in each further parameter."""
        (every, splits), link, family = self._with_estimate, self._law.link, self.prepared.family
        plain = replace(self.prepared, model=replace(self.prepared.model, changes=None))
        coefficients = every[..., : len(plain.columns), None]
        listed = list_effects(plain, changes := splits.shape[1])
        columns = [*effect_values(plain, splits, coefficients, None, link).T]
        for name in family.moving:
            listed += [Effect(name, number) for number in range(changes)]
            columns += [*np.diff(self._further(every)[name]).T[:changes]]
        order = np.argsort(
            [changes if a.number is None else a.number for a in listed], kind="stable"
        )
        values = np.reshape(columns, (len(listed), len(every))).T[:, order]
        levels = self._levels if self._law.continuous else None
        return Sizes(
            [listed[i] for i in order], *self._apart(values), self._sides, {}, link, levels
        )

    def curves(self) -> Curves:
        """The typical value at each row."""
        coefficients = self.coordinates[..., : len(self.prepared.columns), None]
        given = self.prepared, self._law.link, self._units, coefficients, self.splits
        return Curves(partial(typical_values, *given))

    @property
    def _law(self) -> Distribution:
        return self.prepared.family.distribution

    @property
    def _units(self) -> Units:
        return units_of(self.prepared, standardised=self._law.link is None)

    def _further(self, coordinates: np.ndarray) -> dict[str, np.ndarray]:
        return further_values(
            self._law, self._units, coordinates[..., len(self.prepared.columns) :]
        )

    def _sides(self, i: int, maps: np.ndarray, _: bool) -> tuple[np.ndarray, np.ndarray]:
        pair = self._with_estimate[0][:, i : i + 2, : maps.shape[2], None]
        return self._apart(maps @ pair * self._units.scale)

    def _levels(self, i: int, exceeded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `Levels` at a change itself, and at the mean covariates."""
        from scipy.special import ndtri  # slow to import

        (every, splits), p = self._with_estimate, len(self.prepared.columns)
        pair, level = every[:, i : i + 2], contrasts(self.prepared, splits[:, i])["level"]
        at = [np.sum(pair[..., :p] * level[:, None], axis=2), *np.moveaxis(pair[..., p:], 2, 0)]
        values = elementwise(self._law, "quantile", -ndtri(exceeded), [a[..., None] for a in at])
        return self._apart(values * self._units.scale + self._units.centre)


def further_values(law: Distribution, units: Units, coordinates: Any) -> dict[str, Any]:
    """Each further parameter in the caller's units, from coordinates on a last axis."""
    return {
        one.name: one.value(coordinates[..., i]) * (units.scale[0] if one.is_spread else 1)
        for i, one in enumerate(law.further)
    }


def elementwise(
    law: Distribution, method: str, first: np.ndarray, at: Sequence[np.ndarray]
) -> np.ndarray:
    """The distribution's "score" or "quantile", on arrays of any shapes that broadcast."""
    arrays = np.stack(np.broadcast_arrays(first, *at)).astype(float)
    flat = arrays.reshape(len(arrays), -1)
    parts = np.split(flat, range(_AT_ONCE, flat.shape[1], _AT_ONCE), axis=1)
    found = [_apply(pad_rows(a, _AT_ONCE, 1, axis=1), law=law, method=method) for a in parts]
    return np.concatenate(found)[: flat.shape[1]].reshape(arrays.shape[1:])


@partial(program, effort=0)
def _apply(rows: Array, *, law: Distribution, method: str) -> Array:
    return getattr(law, method)(rows[0], [*rows[1:]])
