"""Algebra on long stacks of tiny matrices, where a library call for each would dominate.

Whatever takes `AnyArray` works on NumPy and on JAX arrays alike.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.numerics.design import AnyArray
from jaxcp.kernels.numerics.logarithm import log

_MOST_UNROLLED, _MOST_UNROLLED_BY_LANE = 3, 16


def product(a: AnyArray, b: AnyArray) -> AnyArray:
    """The matrix product, written so that a short inner dimension or a small result fuses."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    if a.shape[-1] > _MOST_UNROLLED and max(a.shape[-2], b.shape[-1]) <= _MOST_UNROLLED:
        return jnp.sum(a[..., :, None, :] * b.mT[..., None, :, :], axis=-1)
    if not 0 < a.shape[-1] <= _MOST_UNROLLED:
        return jnp.matmul(a, b, precision="highest")
    first, *rest = (a[..., :, j, None] * b[..., None, j, :] for j in range(a.shape[-1]))
    return sum(rest, first)


def product_by_lane(a: Float[Array, "n i k lanes"], b: Float[Array, "#n k j lanes"]) -> Array:
    """The matrix product in each row and lane."""
    if a.shape[2] > _MOST_UNROLLED_BY_LANE:
        return jnp.einsum("nikl,nkjl->nijl", a, b, precision="highest")
    return sum(a[:, :, k, None] * b[:, None, k] for k in range(a.shape[2]))  # type: ignore[return-value]


def outer(a: Float[Array, "... i"], b: Float[Array, "... j"]) -> Float[Array, "... i j"]:
    """The outer product over the last axis."""
    return a[..., :, None] * b[..., None, :]


def inverse_root(matrix: AnyArray) -> tuple[AnyArray, AnyArray]:
    """L⁻¹ and ln det(LL'), where LL' is each positive definite matrix on the last two axes."""
    xp, size = matrix.__array_namespace__(), matrix.shape[-1]
    if size == 0:
        return matrix, xp.zeros(matrix.shape[:-2], matrix.dtype)
    identity = xp.broadcast_to(xp.eye(size, dtype=matrix.dtype), matrix.shape)
    if size > _MOST_UNROLLED and xp is not np:
        root = lax.linalg.cholesky(matrix, symmetrize_input=False)
        inverse = lax.linalg.triangular_solve(root, identity, left_side=True, lower=True)
        return inverse, 2 * log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum(-1)
    inverse, pivots = _cholesky_steps(matrix, identity, [None] * size)
    return inverse, sum(map(np.log if xp is np else log, pivots))


def pseudo_inverse_root(
    matrix: AnyArray, floors: list[AnyArray], right: AnyArray = None
) -> AnyArray:
    """L⁻¹ or L⁻¹ `right`, where LL' is each matrix on the first two axes and may be singular.

    A direction whose pivot is at or below its entry of `floors` is left out.
    """
    xp = matrix.__array_namespace__()
    matrix = xp.moveaxis(matrix, (0, 1), (-2, -1))
    if right is None:
        right = xp.broadcast_to(xp.eye(len(floors), dtype=matrix.dtype), matrix.shape)
    else:
        right = xp.moveaxis(right, (0, 1), (-2, -1))
    return xp.moveaxis(_cholesky_steps(matrix, right, floors)[0], (-2, -1), (0, 1))


def _cholesky_steps(
    matrix: AnyArray, right: AnyArray, floors: list[Any]
) -> tuple[AnyArray, list[Any]]:
    """Cholesky's steps, applied to `right` too, and their pivots."""
    xp, rows, pivots = matrix.__array_namespace__(), [], []
    for floor in floors:
        pivots.append(xp.maximum(matrix[..., 0, 0], xp.finfo(matrix.dtype).tiny))
        scale = 1 / xp.sqrt(pivots[-1])
        if floor is not None:
            scale = xp.where(matrix[..., 0, 0] > floor, scale, 0)
        below = matrix[..., 1:, :1] * scale[..., None, None]
        rows.append(right[..., :1, :] * scale[..., None, None])
        right = right[..., 1:, :] - below * rows[-1]
        matrix = matrix[..., 1:, 1:] - below * below.mT
    return xp.concatenate(rows, axis=-2), pivots


def eliminate(matrix: Array, count: int) -> tuple[Array, Array]:
    """What the first `count` columns leave of each matrix, on the first two axes, and ln det."""
    log_det, info = jnp.zeros_like(matrix[0, 0]), jnp.finfo(matrix.dtype)
    for floor in [4 * info.eps * jnp.abs(matrix[j, j]) + info.tiny for j in range(count)]:
        pivot = jnp.maximum(matrix[0, 0], floor)
        matrix = matrix[1:, 1:] - matrix[1:, :1] * (matrix[0, 1:] / pivot[None])[None]
        log_det += log(pivot)
    return matrix, log_det


def invert_triangle(root: Float[Array, "d d"]) -> tuple[Float[Array, "d d"], Float[Array, ""]]:
    """L⁻¹ and ln det(LL') for one Cholesky factor L."""
    if len(root) == 1:
        return 1 / root, 2 * jnp.log(root[0, 0])
    log_det = 2 * jnp.log(jnp.diag(root)).sum()
    identity = jnp.eye(len(root), dtype=root.dtype)
    return lax.linalg.triangular_solve(root, identity, left_side=True, lower=True), log_det


def orthonormalise(columns: AnyArray, eps: float | None = None) -> tuple[AnyArray, AnyArray]:
    """An orthonormal basis of (n, p) `columns`, and the triangle T with basis = columns @ T.

    A column that the earlier ones span, to a precision of `eps`, is zero in both. This is
    Gram-Schmidt, because a library's QR can do neither that nor extended precision.
    """
    xp, (n, p) = columns.__array_namespace__(), columns.shape
    negligible = (100 * (eps or xp.finfo(columns.dtype).eps)) ** 2
    vectors = xp.concatenate([columns.T, xp.eye(p, dtype=columns.dtype)], axis=1)
    basis = vectors[:0]
    for original in vectors:
        vector = original
        for _ in range(2):  # a second pass keeps the basis orthogonal
            vector = vector - (basis[:, :n] @ vector[:n]) @ basis
        square = vector[:n] @ vector[:n]
        independent = square > negligible * (original[:n] @ original[:n])
        unit = xp.where(independent, vector, 0) / xp.sqrt(xp.where(independent, square, 1))
        basis = xp.concatenate([basis, unit[None]])
    return basis[:, :n].T, basis[:, n:].T
