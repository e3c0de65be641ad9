"""The marginal likelihood of one change of the mean at every split, given φ.

With Z the whitened columns that a change adds, less their projection on the no-change model,
C = Z'Z, e the whitened residuals, S = e'e and N = Z'e, a prior variance g gives the Bayes factor

    det(I + gC)^(-d/2) det(I - S⁻¹ N'(C + I/g)⁻¹ N)^(-(n - p)/2)

for d responses and p columns. N and C are running sums, and C does not depend on y.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.errors.prediction import Whitener
from jaxcp.kernels.numerics import lagged, outer, pytree, sums_from
from jaxcp.kernels.numerics.linalg import inverse_root, product
from jaxcp.kernels.packed import PackedRows
from jaxcp.noise.evidence import LOG_SHARES, change_columns, effect_variances


@pytree
class MeanChange:
    """All that depends on the design and φ alone.

    Attributes
    ----------
    basis, effects
        The whitened columns; `basis` is orthonormal. A hinge has the level as a last effect.
    entry
        What the first row after a split has beyond `effects`, as the row before it is unchanged.
    gain
        Maps N to a vector whose square is N'(C + I/g)⁻¹N, for each width of the prior and split.
    penalty
        The terms of the log Bayes factor without y, and the width's log prior probability.
    """

    whitener: Whitener
    basis: Float[Array, "n p"]
    effects: Float[Array, "n c"]
    entry: Float[Array, "n c"]
    gain: Float[Array, "widths n q c"]
    penalty: Float[Array, "widths n"]
    constant: Float[Array, ""]
    freedom: Float[Array, ""]

    def log_marginals(self, y: Float[Array, "n d"]) -> tuple[Array, Float[Array, "widths n"]]:
        """The log marginal likelihood of no change, and of each width and split."""
        # With time as the last axis, XLA's CPU reductions run along contiguous memory.
        white = self.whitener(y).T
        white = (white - product(product(white, self.basis), self.basis.T)).T
        inverse, log_det = inverse_root(product(white.T, white))
        white = product(white, inverse.T)
        score = sums_from(outer(self.effects, white)) + outer(self.entry, white)
        explained = product(self.gain, score[None])
        if explained.shape[-2] > explained.shape[-1]:
            explained = explained.mT
        identity = jnp.eye(explained.shape[-2], dtype=y.dtype)[None, None]
        # A perfect fit leaves rounding error alone, of either sign.
        slack = 4 * jnp.finfo(y.dtype).eps
        _, log_left = inverse_root(identity * (1 + slack) - product(explained, explained.mT))
        log_left = jnp.maximum(log_left, identity.shape[-1] * jnp.log(slack))
        null = self.constant - self.freedom / 2 * log_det
        return null, null + self.penalty - self.freedom / 2 * log_left


def make_mean_change(
    rows: PackedRows, phi: Array, effect_size: Array, responses: int
) -> MeanChange:
    """Do the work that all series with this design share."""
    whitener = rows.whitener(phi)
    basis = whitener(rows.basis)
    inverse, log_det = inverse_root(product(basis.T, basis))
    basis = product(basis, inverse.T)

    raw, (n, q), dtype = change_columns(rows), rows.effects.shape, basis.dtype
    effects = whitener(raw)
    entry = (whitener.scale * whitener.carry)[:, None] * lagged(raw)
    tail = sums_from(outer(effects, basis))
    overlap = tail + outer(entry, basis)
    first = effects + entry
    gram = product(tail, tail[:1].mT) + outer(first, first) - outer(effects, effects)
    gram -= product(overlap, overlap.mT)

    identity = jnp.eye(q, dtype=dtype)
    if rows.anchor is not None:
        join = jnp.concatenate([jnp.broadcast_to(identity, (n, q, q)), -rows.anchor[..., None]], -1)
        gram = product(product(join, gram), join.mT)
    variances = effect_variances(effect_size, q * responses)
    # The prior's precision must outweigh the rounding error of the running sums.
    ridge = jnp.maximum(1 / variances, 16 * jnp.finfo(dtype).eps * jnp.sum(effects**2))
    gain, log_dets = inverse_root(gram[None] + ridge[:, None, None, None] * identity[None, None])
    if rows.anchor is not None:
        gain = product(gain, join[None])
    penalty = jnp.asarray(LOG_SHARES, dtype) + responses * q / 2 * jnp.log(ridge)
    penalty = penalty[:, None] - responses / 2 * log_dets
    constant = responses * (whitener.log_scale.sum() - log_det / 2)
    freedom = rows.count - basis.shape[1]
    return MeanChange(whitener, basis, effects, entry, gain, penalty, constant, freedom)
