"""The criterion that chooses the number of changes.

It is a deviance plus a penalty for each change. The deviance is that of a partition's residuals as
errors of the model, with normal or Student's t innovations, whichever fit better. So persistence
and outliers compete with changes to explain the series.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property
from itertools import islice, pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcp.analysis.segmentation.transformation import Transformed
from jaxcp.analysis.segmentation.under_noise import (
    FittedNoises,
    Judged,
    innovations,
    judge_fits,
    noises_of,
)
from jaxcp.data.knots import find_knots
from jaxcp.data.regimes import Splits, least_squares, residuals_about, with_free_knots
from jaxcp.kernels.errors.arma import make_errors
from jaxcp.kernels.errors.autoregression import ArErrors, Autoregression, debiased
from jaxcp.kernels.numerics import Design, Timeline, log, loops
from jaxcp.kernels.packed import PackedSeries
from jaxcp.noise.weighing import pack_residuals
from jaxcp.runtime import pad_design, pad_rows, program

# Parts of the penalty, set by simulation so that roughly α of series with no change show one
# (benchmarks/tuning.py). A change can also gain by hiding persistence, and the first has the whole
# series to choose from.
_OFFSET, _FOR_PERSISTENCE, _FIRST_CHANGE, _FIRST_IN_NOISE = -3.0, 0.75, 0.5, 1.5
# One AR, fitted to a short series, reveals little of its persistence: at n = 30 and φ = 0.5, false
# alarms are 12% without this and 4% with it (200 runs). The default noise has no need of it.
_SHORT = 120
# Partitions fitted side by side; t's customary degrees of freedom; EM's steps for its scale.
_LANES, _FREEDOM, _ROUNDS = 8, 4, 4
# -2 ln of the two densities' constants, with the normal's mean square.
_NORMAL, _STUDENT = 1 + math.log(2 * math.pi), -2 * math.log(3 / 8)


def penalty(design: Design, errors: Any, alpha: float) -> float:
    """The penalty on a change: ln n a coefficient, half that for its place, and 2 ln(1/α).

    Under the default noise a knot's place is free, since places nearby fit so nearly alike.
    """
    place = 0 if design.continuous and errors == "auto" else 0.5
    own = (len(design.changing) + place) * math.log(design.observed.sum()) - 2 * math.log(alpha)
    return own + _OFFSET + _FOR_PERSISTENCE * (errors != "iid")


class Criterion:
    """Judges fits to one series under a model's `errors`."""

    def __init__(self, series: Transformed, errors: Any) -> None:
        self.series, self.errors = series, errors
        self._design = pad_design(replace(series.design, observed=series.design.root > 0))
        self._known: dict[Splits, float] = {}  # a search that looks further finds some again

    def values(self, alpha: float, partitions: Sequence[Splits]) -> np.ndarray:
        """The criterion of the partitions for 0, 1, ... changes."""
        return self.of_partitions(partitions) + self.penalties(alpha, len(partitions))

    def penalties(self, alpha: float, counts: int) -> np.ndarray:
        """Those on 0, 1, ... changes."""
        design, count = self.series.design, np.arange(counts)
        first = _FIRST_CHANGE + (self.errors != "iid") * _SHORT / design.observed.sum()
        first = _FIRST_IN_NOISE if self.errors == "auto" else first
        return count * penalty(design, self.errors, alpha) + first * (count > 0)

    def of_partitions(self, partitions: Sequence[Splits]) -> np.ndarray:
        """The deviance of each."""
        series, design = self.series, self.series.design
        if fresh := [splits for splits in partitions if splits not in self._known]:
            fits = residuals_of(design, series.y, fresh)
            if design.continuous:
                fits = (_about_knots(series, self.errors, splits) for splits in fresh)
            added = np.array([*map(len, fresh)]) * len(design.changing_of("level", "trend"))
            self._known.update(zip(fresh, self.of_fits(fits, added)[0], strict=True))
        return np.array([self._known[splits] for splits in partitions])

    def of_fits(self, fits: Iterator[np.ndarray], added: Any, slow: float = 0) -> np.ndarray:
        """For each one's residuals, the deviance; and the long-run variance ratio.

        Each has `added` so many levels and slopes to the model. The ratio is `debiased` by `slow`.
        """
        series, found = self.series, []
        numbers = np.array([series.hidden, series.least_scale, slow], float)
        for first in range(0, len(added), _LANES):
            e = np.array(list(islice(fits, _LANES))) / series.scale
            if self.errors == "auto":
                own = pad_rows(np.array(added[first : first + _LANES], float), _LANES)
                judged = self._under_noise(e, own, numbers)
            else:
                judged = _deviances(*self._named_errors, _in_lanes(e), numbers)
            found.append(judged[:, : len(e)])
        return np.concatenate(found, axis=1)

    @cached_property
    def _named_errors(self) -> tuple[Any, ...]:
        design = self._design
        return make_errors(design, self.errors), design.observed.astype(float), design.time

    @cached_property
    def _unchanged(self) -> tuple[np.ndarray, PackedSeries, FittedNoises]:
        (e,) = residuals_of(self.series.design, self.series.y, [()])
        data = pack_residuals(self._design, pad_rows(e := e / self.series.scale))
        return e, data, noises_of(data)

    def _under_noise(self, e: np.ndarray, added: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        unchanged, data, noises = self._unchanged
        changes = _in_lanes(unchanged - e)[data.rows.order] * data.rows.present[:, None]
        judged = judge_fits(data, noises, changes, added, numbers[0])
        return np.stack(
            [judged.deviance + _for_tails(data, changes, judged, numbers), judged.ratio]
        )


def _in_lanes(rows: np.ndarray) -> np.ndarray:
    return pad_rows(pad_rows(rows, _LANES).T)


def _about_knots(series: Transformed, errors: Any, splits: Splits) -> np.ndarray:
    """The residuals of joined pieces. A knot between observations would otherwise pass for two."""
    between = [a.split for a in find_knots(series.design, series.y, splits, errors) if a.between]
    return next(residuals_of(with_free_knots(series.design, between), series.y, [splits]))


def residuals_of(
    design: Design, y: np.ndarray, partitions: Iterable[Splits]
) -> Iterator[np.ndarray]:
    """The weighted residuals of each partition, with zeros at gaps."""
    columns, weighted = design.weighted(design.columns), design.weighted(y)

    @cache  # partitions have most of their regimes in common
    def regime(start: int, stop: int) -> np.ndarray:
        own = columns[start:stop]
        return weighted[start:stop] - own @ least_squares(own, weighted[start:stop])

    for splits in partitions:
        if design.coupled:
            yield np.nan_to_num(residuals_about(design, y, splits))
        else:
            yield np.concatenate([regime(*ends) for ends in pairwise([0, *splits, len(y)])])


@program
def _for_tails(data: PackedSeries, changes: Array, judged: Judged, numbers: Array) -> Array:
    """What Student's t innovations would take off each deviance."""
    z, rows = innovations(data, changes, judged), data.rows
    normal, best, _ = _normal_or_student(z, rows.count, rows.time, *numbers[:2])
    return best - normal


@program
def _deviances(
    errors: Any, weight: Array, time: Timeline, e: Float[Array, "n lanes"], numbers: Array
) -> Float[Array, "2 lanes"]:
    (hidden, least_scale, slow), n = numbers, weight.sum()
    z, extra, ratio = e, jnp.zeros_like(e[0]), jnp.ones_like(e[0])
    if errors is not None:
        process = errors.fit(e)
        ratio = process.long_run_ratio()
        if isinstance(errors, ArErrors):
            # Fitted changes leave negative correlations, which must not count in their favour.
            kappa = jnp.maximum(process.kappa, 0) if errors.select else process.kappa
            process, orders = Autoregression(kappa), jnp.sum(kappa[1:] != 0, axis=0, dtype=e.dtype)
            extra = orders * jnp.log(n) - 2 * process.log_jacobian(errors.neighbours)
            ratio = Autoregression(debiased(kappa, n, slow) * (kappa != 0)).long_run_ratio()
        # This term allows for the mean that was fitted, as restricted likelihood does.
        extra -= jnp.log(process.long_run_ratio())
        z = process.whiten(e, errors.neighbours)
    _, deviance, noisy = _normal_or_student(z, n, time, hidden, least_scale)
    return jnp.stack([deviance + jnp.where(noisy, extra, 0), ratio])


def _normal_or_student(
    z: Float[Array, "n lanes"], n: Array, time: Timeline, hidden: Array, least_scale: Array
) -> tuple[Array, Array, Array]:
    """The deviance of normal innovations z; the lower of that and t's; and if there is noise."""
    # The floor stops rounding error from deciding between perfect fits.
    variance = jnp.maximum(time.sum_of_squares(z) / n + hidden, 1e-18)

    def rescale(_: Array, scale: Array) -> Array:
        share = time.sum(lambda t: 1 / (1 + _FREEDOM * scale / (loops.row_of(z, t) ** 2 + 1e-30)))
        return jnp.maximum(scale * (_FREEDOM + 1) * share / n, variance / 10 + least_scale)

    # EM starts near t's squared scale, half its variance. A tenth guards against collapse on ties.
    scale = loops.repeat(_ROUNDS, rescale, 0.6 * variance)
    tails = time.sum(lambda t: log(1 + loops.row_of(z, t) ** 2 / (_FREEDOM * scale)))
    student = n * (jnp.log(scale) + _STUDENT) + (_FREEDOM + 1) * tails + jnp.log(n)
    normal = n * (jnp.log(variance) + _NORMAL)
    noisy = variance > 1e-18
    return normal, jnp.where(noisy, jnp.minimum(normal, student), normal), noisy
