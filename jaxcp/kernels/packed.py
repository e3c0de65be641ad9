"""A design with its observed rows packed at the front, and its columns made orthonormal.

Packing turns "the previous observation" into a shift by one row, whatever the gaps. A packed
split r has r observations before it, so entry 0 of an array over splits is free to mean
"no change". Like a `Design`, packing runs in NumPy for one series and is traced for many.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcp.kernels.errors.kalman import Noises, SingleFilter, Spacing, make_spacing
from jaxcp.kernels.errors.prediction import Whitener, one_step
from jaxcp.kernels.numerics import (
    AnyArray,
    Design,
    Timeline,
    lagged,
    orthonormalise,
    pytree,
    static,
)
from jaxcp.kernels.numerics.linalg import inverse_root, product
from jaxcp.kernels.numerics.rounding import rounding_variance
from jaxcp.kernels.search.insertion import Insertion


@pytree
class PackedRows:
    """The packed design. Rows past the last observation are zero.

    Attributes
    ----------
    order : (n,) int array
        The grid row of each packed row.
    present : (n,) bool array
    gap : (n,) int array
        Grid steps since the previous observation; 0 where there is none.
    root : (n,) array
        The design's. The columns, and the y of a `PackedSeries`, are multiplied by it.
    columns : (n, p) array
    to_basis, to_effects : (p, p) and (p, q) arrays
        Combinations of `columns` that span them all, and those that change. Each set is
        orthogonal, with mean square 1.
    to_shared : array
        Likewise for the columns that are fitted afresh beside a change of variance.
    anchor : (n, q) array
        For a hinge, the value of the trend's effects at the last row before each split, which a
        change subtracts so that the pieces join. Else None.
    log_prior : (n,) array
        The log prior probability of each packed split, given one change.
    elapsed : (n,) array
        The time since the previous observation: `gap`, unless the design is `uneven`.
    time : Timeline
        The rows that may hold observations.
    """

    order: AnyArray
    present: AnyArray
    gap: AnyArray
    root: AnyArray
    columns: AnyArray
    to_basis: AnyArray
    to_effects: AnyArray
    to_shared: AnyArray
    anchor: AnyArray
    log_prior: AnyArray
    elapsed: AnyArray
    time: Timeline
    uneven: bool = static()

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

    @property
    def shared(self) -> Float[Array, "n s"]:
        """Orthonormal columns that regimes of unequal variance share."""
        return product(self.columns, self.to_shared)

    @property
    def spacing(self) -> Spacing:
        """When the rows were observed."""
        weight = self.present.astype(self.columns.dtype)
        return make_spacing(weight, self.order, self.elapsed, self.time)

    def whitener(self, errors: Array | Noises) -> Any:
        """The `Whitener` of AR(1) errors with this coefficient, or the like for one noise."""
        if isinstance(errors, Noises):
            return SingleFilter(errors.filter(self.spacing))
        weights, spread = one_step(errors[None], self.gap)
        return Whitener(weights[:, 0], jnp.where(self.present, 1 / spread, 0))

    def shift_at(self, split: Array) -> Float[Array, "p q"]:
        """What a unit of each effect adds to the coefficients of `columns` from `split` on."""
        if self.anchor is None:
            return self.to_effects
        return jnp.asarray(self.to_effects).at[0].add(-jnp.asarray(self.anchor)[split])

    def unpack_splits(self, log_values: AnyArray) -> AnyArray:
        """Log values by packed split as values by grid split, -inf after a gap."""
        xp = log_values.__array_namespace__()
        following = xp.where(lagged(self.present, -1), lagged(log_values, -1), -np.inf)
        if xp is np:
            return following[np.argsort(self.order)][:-1]
        return jnp.zeros_like(log_values).at[self.order].set(following, unique_indices=True)[:-1]


@pytree
class PackedSeries:
    """Packed `y` = columns @ coefficients + residuals @ root', its fit under no change.

    `y` and `residuals` are (n, d), and `residuals` has unit covariance. `rounding` is a variance,
    in those units, to add to each squared innovation. Counts have an `exposure`. A family that
    is sampled from a first `guess` has that, with its bounds, and may have `censored` rows.
    """

    rows: PackedRows
    y: AnyArray
    residuals: AnyArray
    coefficients: AnyArray
    root: AnyArray
    rounding: AnyArray
    exposure: AnyArray = None
    guess: tuple[AnyArray, AnyArray] | None = None
    censored: AnyArray = None

    @property
    def rate(self) -> AnyArray:
        """The mean count for a unit of exposure."""
        return self.y.sum() / (self.exposure * self.rows.present).sum()


def insertion_of(rows: PackedRows, y: AnyArray, min_size: AnyArray) -> Insertion:
    """The packed `y` of one response, ready to have changes put in one at a time."""
    where = rows.anchor, rows.log_prior > -np.inf, rows.count, min_size
    return Insertion(y[:, 0], rows.basis, rows.effects, rows.root, *where)


def pack_rows(design: Design, split_weights: AnyArray, most_seasons: int = 12) -> PackedRows:
    """Pack `design`. `split_weights` holds the prior probabilities of its n - 1 grid splits.

    Beside a change of variance, the cost grows with the cube of the shared columns. So a fixed
    season of more than `most_seasons` columns, which absorbs little of a step, keeps its first fit.
    """
    xp, dtype = design.observed.__array_namespace__(), design.columns.dtype
    order = xp.argsort(~design.observed, stable=True).astype(xp.int32)
    present = design.observed[order]
    gap = xp.where(present & lagged(present), order - lagged(order), 0)
    root, plain = design.root[order], xp.where(present[:, None], design.columns[order], 0)
    columns = plain * root[:, None]
    count = present.sum(dtype=dtype)

    unit = np.eye(columns.shape[1], dtype=dtype)
    select = unit[:, list(design.changing)]
    joined = np.array([[design.terms[j] == "trend" for j in design.changing]], dtype=bool)
    if design.continuous:
        means = ((root @ columns) @ select)[None] / count
        select = select - unit[:, :1] * xp.where(joined, means, 0)
    changing = product(columns, select)
    to_basis, mix = (orthonormalise(a)[1] * xp.sqrt(count) for a in (columns, changing))
    anchor, to_shared = None, to_basis
    if design.continuous:
        anchor = lagged(product(xp.where(joined, product(plain, select), 0), mix))
    if len(held := set(design.columns_of("season")) - set(design.changing)) > most_seasons:
        kept = unit[:, [j for j in range(len(unit)) if j not in held]]
        to_shared = product(kept, orthonormalise(product(columns, kept))[1] * xp.sqrt(count))
    weights = lagged(xp.pad(split_weights.astype(dtype), (0, 1))[order])
    possible = present & (weights > 0)
    log_prior = xp.where(possible, xp.log(xp.where(possible, weights, 1)), -xp.inf)
    mixtures = to_basis, product(select, mix), to_shared
    elapsed = gap.astype(dtype)
    if uneven := design.elapsed is not None:
        elapsed = _since_previous(design.elapsed, order) * (gap > 0)
    when = elapsed, design.time, uneven
    return PackedRows(order, present, gap, root, columns, *mixtures, anchor, log_prior, *when)


def _since_previous(elapsed: AnyArray, order: AnyArray) -> AnyArray:
    """The time `elapsed` before each of the rows in `order`, with that of any rows skipped."""
    clock = elapsed.cumsum()
    skipped = clock[order - 1] - lagged(clock[order])
    return elapsed[order] + skipped * (order - lagged(order) > 1)


def pack_series(rows: PackedRows, y: AnyArray, variance: bool) -> PackedSeries:
    """Pack and fit the grid values `y`. Rounding counts only where the `variance` changes."""
    xp, basis = y.__array_namespace__(), rows.basis
    plain = y.astype(basis.dtype).reshape(len(y), -1)[rows.order]
    plain = xp.where(rows.present[:, None], plain, 0)
    y = plain * rows.root[:, None]
    weights = product(basis.T, y) / rows.count
    e = y - product(basis, weights)
    covariance = product(e.T, e) / rows.count
    inverse, _ = inverse_root(covariance)
    e, root = product(e, inverse.T), product(covariance, inverse.T)
    rounding = xp.zeros((), y.dtype)
    if variance:
        rounding = rounding_variance(plain[:, 0] / root[0, 0], e[:, 0], rows.present, added=True)
    return PackedSeries(rows, y, e, product(rows.to_basis, weights), root, rounding)
