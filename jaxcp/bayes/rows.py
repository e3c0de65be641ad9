"""A design with its observed rows packed at the front, and its columns made orthonormal.

Packing turns "the previous observation" into a shift by one row, whatever the gaps. A packed
split r has r observations before it, so entry 0 of an array over splits is free to mean
"no change".
"""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxcp.bayes.linalg import inverse_root, lagged, product
from jaxcp.kernels.design import Design
from jaxcp.kernels.pytree import pytree


@pytree
class Rows:
    """The packed design. Rows past the last observation are zero.

    Attributes
    ----------
    order
        The grid row of each packed row.
    gap
        Grid steps since the previous observation; 0 where there is none.
    to_basis, to_effects
        Combinations of `columns` that span them all, and those that change. Each set is
        orthogonal, with mean square 1.
    anchor
        For a hinge, the value of the trend's effects at the last row before each split, which a
        change subtracts so that the pieces join. Else None.
    log_prior
        The log prior probability of each packed split, given one change.
    """

    order: Int[Array, " n"]
    present: Bool[Array, " n"]
    gap: Int[Array, " n"]
    columns: Float[Array, "n p"]
    to_basis: Float[Array, "p p"]
    to_effects: Float[Array, "p q"]
    anchor: Float[Array, "n q"] | None
    log_prior: Float[Array, " n"]

    @property
    def count(self) -> Array:
        """The number of observations."""
        return self.present.sum(dtype=self.columns.dtype)

    @property
    def basis(self) -> Float[Array, "n p"]:
        """Orthonormal columns of the no-change model."""
        return product(self.columns, self.to_basis)

    @property
    def effects(self) -> Float[Array, "n q"]:
        """Orthonormal columns that change."""
        return product(self.columns, self.to_effects)

    def shift_at(self, split: Array) -> Float[Array, "p q"]:
        """What a unit of each effect adds to the coefficients of `columns` from `split` on."""
        if self.anchor is None:
            return self.to_effects
        return jnp.asarray(self.to_effects).at[0].add(-jnp.asarray(self.anchor)[split])

    def pack(self, y: Array) -> Float[Array, "n d"]:
        """Grid values in packed order, with a column per response."""
        values = jnp.asarray(y, self.columns.dtype).reshape(len(self.order), -1)
        return jnp.where(self.present[:, None], values[self.order], 0)

    def unpack_splits(self, log_values: Float[Array, " n"]) -> Float[Array, " n-1"]:
        """Log values by packed split as values by grid split, -inf after a gap."""
        following = jnp.where(lagged(self.present, -1), lagged(log_values, -1), -jnp.inf)
        return jnp.zeros_like(log_values).at[self.order].set(following, unique_indices=True)[:-1]


@pytree
class Residuals:
    """y = columns @ coefficients + values @ root', where `values` has unit covariance."""

    values: Float[Array, "n d"]
    coefficients: Float[Array, "p d"]
    root: Float[Array, "d d"]


def make_rows(design: Design, split_weights: Float[Array, " n-1"]) -> Rows:
    """Pack `design`. `split_weights` holds the prior probabilities of its grid splits."""
    observed = jnp.asarray(design.observed)
    row = jnp.arange(len(observed), dtype=jnp.int32)
    seen = jnp.cumsum(observed, dtype=jnp.int32)
    target = jnp.where(observed, seen - 1, seen[-1] + row - seen)
    order = jnp.zeros_like(row).at[target].set(row, unique_indices=True)
    present = row < seen[-1]
    gap = jnp.where(present & (row > 0), order - lagged(order), 0)
    columns = jnp.where(present[:, None], jnp.asarray(design.columns)[order], 0)
    count = seen[-1].astype(columns.dtype)

    select = jnp.eye(columns.shape[1], dtype=columns.dtype)[:, list(design.changing)]
    joined = jnp.array([design.terms[j] == "trend" for j in design.changing], dtype=bool)
    if design.continuous:
        select = select.at[0].add(-jnp.where(joined, columns.sum(0) @ select / count, 0))
    changing = product(columns, select)
    mix = _orthonormaliser(changing, count)
    anchor = None
    if design.continuous:
        anchor = lagged(product(jnp.where(joined[None], changing, 0), mix))
    weights = lagged(jnp.pad(jnp.asarray(split_weights, columns.dtype), (0, 1))[order])
    log_prior = jnp.where(present, jnp.log(weights), -jnp.inf)
    to_basis = _orthonormaliser(columns, count)
    return Rows(order, present, gap, columns, to_basis, product(select, mix), anchor, log_prior)


def residuals_of(rows: Rows, y: Float[Array, "n d"]) -> Residuals:
    """The standardised least-squares residuals of packed `y` under no change."""
    basis = rows.basis
    weights = product(basis.T, y) / rows.count
    values = y - product(basis, weights)
    covariance = product(values.T, values) / rows.count
    whitener, _ = inverse_root(covariance)
    return Residuals(
        product(values, whitener.T),
        product(rows.to_basis, weights),
        product(covariance, whitener.T),
    )


def _orthonormaliser(columns: Float[Array, "n p"], count: Array) -> Float[Array, "p p"]:
    size = columns.shape[1]
    if size <= 1:
        return inverse_root(product(columns.T, columns) / count)[0]
    triangle = jnp.linalg.qr(columns, mode="r")
    triangle *= jnp.sign(jnp.diag(triangle))[:, None] / jnp.sqrt(count)
    return solve_triangular(triangle, jnp.eye(size, dtype=columns.dtype))
