"""The least change of location that a likelihood test would find, in series from its own family."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcp.data.regimes import columns_with
from jaxcp.detectors.detectable import GUESS, Detection
from jaxcp.detectors.likelihood.intervals import FitAt, fit_at, regimes_of
from jaxcp.nulls.family import FittedFamily
from jaxcp.resampling.seeds import as_key
from jaxcp.resampling.streams import streams_from
from jaxcp.runtime import program

_VALUES = 64  # for each row; they are drawn afresh for each series, so any number is unbiased


@program
def _simulate(fitted: FitAt, point: Array, split: Array, seed: Array) -> Array:
    model = fitted.null.model
    table = model.ordered(as_key(seed), point, split[None], fitted.excess, _VALUES)
    null = FittedFamily(model, table, fitted.null.process)
    return null.draw(streams_from(seed).fork(jnp.arange(1)))[:, 0]


class FamilyDetection(Detection):
    """The first regime of the fit goes on, but for a rise in the first term that may change."""

    def roughly(self) -> None:
        return None

    def _study(
        self, splits: np.ndarray, rng: np.random.Generator
    ) -> tuple[Callable[[int, float], np.ndarray], Callable[[float], float]]:
        prepared, design = self.prepared, self.prepared.design
        if prepared.family is None or not design.changing:
            raise ValueError(
                "detectable is for the location of a built-in family; for another change use "
                "power, with a Scenario whose generator has it"
            )
        fitted, law = fit_at(self.recipe, prepared, self.found), prepared.family.distribution
        first = regimes_of(fitted, prepared, fitted.point[None])[0, 0]
        source, change = fitted.null.model.layout(1)
        base, unit = first[source] * (change == 0), (change == 1) & (source == design.changing[0])
        location = np.mean((design.columns @ first[: len(design.terms)])[design.observed])
        slope = law.link.slope(location) if law.link else prepared.scale
        added = columns_with(design, [int(np.median(splits))])[design.observed, len(design.terms)]
        guess = GUESS * prepared.scale / slope / np.linalg.norm(added - added.mean())
        seeds = rng.integers(2**32, size=(len(splits), 2), dtype=np.uint32)

        def series(i: int, size: float) -> np.ndarray:
            point = base + unit * min(guess * size, 30.0 if law.link else np.inf)
            return _simulate(fitted, point, np.int32(splits[i]), seeds[i])[: len(prepared.y)]

        def in_units(size: float) -> float:
            if law.link and design.changing[0] == 0 and size < np.inf:
                return float(law.link.inverse(location + guess * size) - law.link.inverse(location))
            return float(guess * size * slope / prepared.columns[design.changing[0]].scale)

        return series, in_units
