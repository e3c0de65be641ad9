"""Algebra on long stacks of tiny matrices, where a library call for each would dominate."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.logarithm import log

_MOST_UNROLLED = 3
_BLOCK = 16


def product(a: Float[Array, "... i j"], b: Float[Array, "... j k"]) -> Float[Array, "... i k"]:
    """The matrix product, written so that a short inner dimension fuses with its neighbours."""
    if not 0 < a.shape[-1] <= _MOST_UNROLLED:
        return jnp.matmul(a, b, precision="highest")
    first, *rest = (a[..., :, j, None] * b[..., None, j, :] for j in range(a.shape[-1]))
    return sum(rest, first)


def outer(a: Float[Array, "... i"], b: Float[Array, "... j"]) -> Float[Array, "... i j"]:
    """The outer product over the last axis."""
    return a[..., :, None] * b[..., None, :]


def inverse_root(
    matrix: Float[Array, "... q q"],
) -> tuple[Float[Array, "... q q"], Float[Array, "..."]]:
    """L⁻¹ and ln det(LL'), for the Cholesky factor L of a positive definite `matrix`."""
    size = matrix.shape[-1]
    if size == 0:
        return matrix, jnp.zeros(matrix.shape[:-2], matrix.dtype)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype), matrix.shape)
    if size > _MOST_UNROLLED:
        root = lax.linalg.cholesky(matrix, symmetrize_input=False)
        inverse = lax.linalg.triangular_solve(root, identity, left_side=True, lower=True)
        return inverse, 2 * log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum(-1)
    rows, log_det, rest = [], jnp.zeros((), matrix.dtype), identity
    for _ in range(size):
        pivot = jnp.maximum(matrix[..., :1, :1], jnp.finfo(matrix.dtype).tiny)
        rows.append(rest[..., :1, :] / jnp.sqrt(pivot))
        log_det += log(pivot[..., 0, 0])
        multiplier = matrix[..., 1:, :1] / pivot
        rest = rest[..., 1:, :] - multiplier * rest[..., :1, :]
        matrix = matrix[..., 1:, 1:] - multiplier * matrix[..., :1, 1:]
    return jnp.concatenate(rows, axis=-2), log_det


def invert_root(root: Float[Array, "d d"]) -> tuple[Float[Array, "d d"], Float[Array, ""]]:
    """L⁻¹ and ln det(LL') for one Cholesky factor L."""
    log_det = 2 * jnp.log(jnp.diag(root)).sum()
    if len(root) == 1:
        return 1 / root, log_det
    identity = jnp.eye(len(root), dtype=root.dtype)
    return lax.linalg.triangular_solve(root, identity, left_side=True, lower=True), log_det


def lagged(values: Array, lag: int = 1) -> Array:
    """`values` moved down the first axis by `lag` rows (up, if negative), with zeros let in."""
    widths = [(lag, -lag, 0)] + [(0, 0, 0)] * (values.ndim - 1)
    return lax.pad(values, jnp.zeros((), values.dtype), widths)


def sums_from(values: Array) -> Array:
    """Entry r is the sum of rows r, r + 1, ... of `values`.

    Blocks are summed by a matrix product. On CPU, XLA fuses the last step of `cumsum` into the
    arithmetic that follows, which then runs unvectorised and four times slower.
    """
    n, blocks = len(values), -(-len(values) // _BLOCK)
    series = jnp.pad(values.reshape(n, -1).T, ((0, 0), (0, blocks * _BLOCK - n)))
    series = series.reshape(len(series), blocks, _BLOCK)
    later = lax.cumsum(lagged(series.sum(axis=-1).T, -1), axis=0, reverse=True).T
    triangle = jnp.tri(_BLOCK + 1, _BLOCK, dtype=values.dtype)
    sums = product(jnp.concatenate([series, later[..., None]], axis=-1), triangle)
    return sums.reshape(len(sums), blocks * _BLOCK)[:, :n].T.reshape(values.shape)
