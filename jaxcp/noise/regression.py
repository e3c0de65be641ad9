"""The Gram matrices of many regressions under each noise, to weigh one against another."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcp.kernels.errors.kalman import KalmanFilter
from jaxcp.kernels.numerics import Timeline, loops
from jaxcp.kernels.packed import PackedSeries
from jaxcp.noise.evidence import gram_by_lane
from jaxcp.noise.weighing import over_noises
from jaxcp.runtime import pad_rows, program

# So that a few programs serve: the regressions in a call, and the room for their added columns.
_MOST_STACKED, _MOST_CELLS, _FEW_COLUMNS, _MORE_COLUMNS = 64, 2**20, 2, 6


def whitened_grams(data: PackedSeries, added: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a stack of (observations, terms) columns that are `added` to the no-change model.

    Returns each noise's log prior probability plus log Jacobian; and the Gram matrices, by stack
    and noise, of the basis, the added columns and the residuals, in that order.
    """
    (n, d), p, count = data.y.shape, data.rows.to_basis.shape[1], added.shape[2]
    room = _FEW_COLUMNS if count <= _FEW_COLUMNS else _MORE_COLUMNS * -(-count // _MORE_COLUMNS)
    added, grams = pad_rows(pad_rows(added, n, axis=1), room, axis=2), []
    size = int(np.clip(_MOST_CELLS // n, 1, _MOST_STACKED))
    for part in np.split(added, range(size, len(added), size)):
        log_weights, gram = _grams(data, pad_rows(part, size), np.int32(len(part)))
        grams.append(gram[: len(part)])
    kept = np.r_[:p, p + d : p + d + count, p : p + d]
    return log_weights, np.moveaxis(np.concatenate(grams)[:, kept][:, :, kept], -1, 1)


@program
def _grams(data: PackedSeries, added: Float[Array, "stack n c"], count: Array) -> Any:
    def visit(_: None, kalman: KalmanFilter, white: Array, log_weights: Array) -> Any:
        def gram(_: None, i: Array) -> tuple[None, Array]:
            own = kalman(loops.row_of(added, i)[..., None])
            return None, gram_by_lane(jnp.concatenate([white, own], axis=1), data.rows.time)

        grams = Timeline(count, len(added)).scan(gram, None)
        return None, (log_weights + data.y.shape[1] * kalman.log_scale.sum(axis=0), grams)

    return over_noises(data, visit, None)[1]
