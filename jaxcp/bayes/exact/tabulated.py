"""The evidence of partitions of a short series, from a table of every change's inner products.

A chain visits thousands of partitions. With the table it filters the series for none of them.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.bayes.exact.conditional import CoupledModel
from jaxcp.kernels.numerics import AnyArray, log, pytree
from jaxcp.kernels.numerics.linalg import inverse_root
from jaxcp.kernels.search.insertion import UNUSED
from jaxcp.noise.evidence import change_factors
from jaxcp.runtime import program

# Limits on the table's memory, and on the changing columns that a step eliminates one by one.
_MOST_CELLS, _MOST_COLUMNS = 2**23, 12


@pytree
class TabulatedModel(CoupledModel):
    """Products are of whitened columns, net of the no-change model. The errors come last.

    Attributes
    ----------
    products : (n, q, n, q, errors) array
        Those of the columns that a change at each split adds.
    own, scores : (n, q, q, errors) and (n, q, errors) arrays
        Each change's products with itself, and with y.
    squares : (errors,) array
        That of y with itself.
    log_weights : (errors,) array
        Here times the determinants of the whitening and of the no-change model.
    """

    products: AnyArray
    own: AnyArray
    scores: AnyArray
    squares: AnyArray

    def log_joint(self, splits: Array, widths: Array) -> Array:
        return self._given(splits, widths)[0]

    def _summed(self, splits: Array, widths: Array) -> tuple[Array, Array]:
        given, own, scores = self._given(splits, widths)
        factors = change_factors(self.data.rows, self.own, own, scores[:, :, None], self.variances)
        return self._over_errors(splits, given, factors[0])

    def _given(self, splits: Array, widths: Array) -> tuple[Array, Array, Array]:
        """`log_joint`; and `own` and `scores` net of the partition, for a y of length 1."""
        (n, q, lanes), used = self.scores.shape, splits < UNUSED
        at, variances = jnp.where(used, splits, 0), self.variances[widths]
        index, used = (at[:, None] * q + jnp.arange(q)[None]).ravel(), used.repeat(q)
        cross = self.products.reshape(n * q, n * q, lanes)[index] * used[:, None, None]
        small = jnp.moveaxis(cross[:, index] * used[None, :, None], -1, 0)
        inverse, log_det = inverse_root(small + jnp.diag(1 / variances.repeat(q))[None])
        inverse, score = jnp.moveaxis(inverse, 0, -1), self.scores.reshape(n * q, lanes)[index]
        score = jnp.sum(inverse * (score * used[:, None])[None], axis=1)
        own, scores = self.own, self.scores
        for j in range(len(index)):
            unit = sum(inverse[j, i][None] * cross[i] for i in range(j + 1)).reshape(n, q, lanes)  # type: ignore[union-attr]
            own = own - unit[:, :, None] * unit[:, None]
            scores = scores - unit * score[j][None, None]
        least = 16 * jnp.finfo(score.dtype).eps * self.squares
        squares = jnp.maximum(self.squares - jnp.sum(score**2, axis=0), least)
        log_det += q * jnp.log(variances).sum()
        given = self.log_weights - (log_det + self.freedom * log(squares)) / 2
        return given, own, scores / jnp.sqrt(squares)[None, None]


def tabulated(model: CoupledModel, max_changes: int) -> CoupledModel:
    """The model as a chain should take it: with a table, if that is small enough."""
    n, q = len(model.data.y), model.data.rows.to_effects.shape[1]
    if (n * q) ** 2 * len(model.log_weights) > _MOST_CELLS or max_changes * q > _MOST_COLUMNS:
        return model
    return TabulatedModel(model.data, model.min_size, model.effect_size, None, *_table(model))


@program
def _table(model: CoupledModel) -> tuple[Float[Array, "..."], ...]:
    n, (p, q) = len(model.data.y), model.data.rows.to_effects.shape
    white, log_jacobian = model.whitened(model.series.columns(jnp.arange(n)))
    white = jnp.moveaxis(white, -1, 0)
    basis, rest = white[..., :p], white[..., p:]
    inverse, log_det = inverse_root(basis.mT @ basis)
    basis = basis @ inverse.mT
    rest -= basis @ (basis.mT @ rest)
    gram = jnp.moveaxis(rest.mT @ rest, 0, -1)
    products, scores = gram[:-1, :-1].reshape(n, q, n, q, -1), gram[:-1, -1].reshape(n, q, -1)
    own = products[jnp.arange(n), :, jnp.arange(n)]
    return model.log_weights + log_jacobian - log_det / 2, products, own, scores, gram[-1, -1]
