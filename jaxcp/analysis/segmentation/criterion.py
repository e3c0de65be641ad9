"""The criterion that chooses the number of changes.

It is a deviance plus a penalty for each change. The deviance is that of a partition's residuals as
errors of the model, with normal or Student's t innovations, whichever fit better. So persistence
and outliers compete with changes to explain the series.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice, pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcp.analysis.segmentation.transformation import Transformed
from jaxcp.analysis.segmentation.under_noise import judge_fits
from jaxcp.data.knots import find_knots
from jaxcp.data.regimes import Splits, least_squares, residuals_about, with_free_knots
from jaxcp.kernels.errors.arma import make_errors
from jaxcp.kernels.errors.autoregression import ArErrors, Autoregression, debiased
from jaxcp.kernels.numerics import Design, Timeline, log, loops
from jaxcp.kernels.packed import PackedSeries
from jaxcp.noise.weighing import pack_residuals
from jaxcp.runtime import pad_design, pad_rows, program

# Parts of the penalty, set by simulation so that at most about α of series with no change show one
# (benchmarks/tuning.py). A change can also gain by hiding persistence, and the first has the whole
# series to choose from.
_OFFSET, _FOR_PERSISTENCE, _FIRST_CHANGE, _FIRST_IN_NOISE = -3.0, 0.75, 0.5, 1.5
# One AR, fitted to a short series, reveals little of its persistence: at n = 30 and φ = 0.5, false
# alarms are 12% without this and 4% with it (200 runs). The default noise has no need of it.
_SHORT = 120
# Partitions fitted side by side; t's customary degrees of freedom; EM's steps for its scale.
_LANES, _FREEDOM, _ROUNDS = 16, 4, 4
# -2 ln of the two densities' constants, with the normal's mean square.
_NORMAL, _STUDENT = 1 + math.log(2 * math.pi), -2 * math.log(3 / 8)


def penalty(design: Design, errors: Any, alpha: float) -> float:
    """The penalty on a change: ln n a coefficient, half that for its place, and 2 ln(1/α).

    Under the default noise a knot's place is free, since places nearby fit so nearly alike.
    """
    place = 0 if design.continuous and errors == "auto" else 0.5
    own = (len(design.changing) + place) * math.log(design.observed.sum()) - 2 * math.log(alpha)
    return own + _OFFSET + _FOR_PERSISTENCE * (errors != "iid")


def criterion(
    series: Transformed, errors: Any, alpha: float, partitions: Sequence[Splits]
) -> np.ndarray:
    """The criterion of each partition."""
    counts = np.array([len(splits) for splits in partitions])
    fits = residuals_of(series.design, series.y, partitions)
    if series.design.continuous:
        fits = (_about_knots(series, errors, splits) for splits in partitions)
    first = _FIRST_CHANGE + (errors != "iid") * _SHORT / series.design.observed.sum()
    first = _FIRST_IN_NOISE if errors == "auto" else first
    penalties = counts * penalty(series.design, errors, alpha) + first * (counts > 0)
    added = counts * len(series.design.changing_of("level", "trend"))
    return deviances(series, errors, fits, added)[0] + penalties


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


def deviances(
    series: Transformed, errors: Any, fits: Iterator[np.ndarray], added: Any, slow: float = 0
) -> np.ndarray:
    """For each of `fits`, the deviance; and the long-run variance ratio, `debiased` by `slow`.

    Each fit has `added` so many levels and slopes to the model.
    """
    design = pad_design(replace(series.design, observed=series.design.root > 0))
    if errors == "auto":
        return _under_noise(series, design, fits, np.asarray(added, float))
    shared = make_errors(design, errors), design.observed.astype(float), design.time
    numbers, found = np.array([series.hidden, series.least_scale, slow], float), []
    while lanes := list(islice(fits, _LANES)):
        e = pad_rows(pad_rows(np.array(lanes) / series.scale, _LANES).T)
        found.append(_deviances(*shared, e, numbers)[:, : len(lanes)])
    return np.concatenate(found, axis=1)


def _under_noise(
    series: Transformed, design: Design, fits: Iterator[np.ndarray], added: np.ndarray
) -> np.ndarray:
    (unchanged,) = residuals_of(series.design, series.y, [()])
    data, found = pack_residuals(design, pad_rows(unchanged / series.scale)), []
    numbers = np.array([series.hidden, series.least_scale], float)
    for first in range(0, len(added), _LANES):
        changes = (unchanged - np.array(list(islice(fits, _LANES)))) / series.scale
        packed = pad_rows(changes, axis=1)[:, data.rows.order] * data.rows.present
        given = (pad_rows(a, _LANES) for a in (packed, added[first : first + _LANES]))
        found.append(
            _noise_deviances(data, *given, numbers, np.int32(len(packed)))[:, : len(packed)]
        )
    return np.concatenate(found, axis=1)


@program
def _noise_deviances(
    data: PackedSeries, changes: Array, added: Array, numbers: Array, count: Array
) -> Float[Array, "2 lanes"]:
    found = judge_fits(data, changes, added, numbers[0], count)
    normal, best, _ = _normal_or_student(
        found.innovations.T, data.rows.count, data.rows.time, *numbers
    )
    return jnp.stack([found.deviance + best - normal, found.ratio])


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
