"""The marginal likelihood of one change of variance at every split, given φ.

The regimes' variances are σ² exp(∓ρ/2), and their errors start afresh. Given ρ this is a weighted
regression, so its coefficients and σ integrate as they do for a change of the mean. With A and B
the whitened Gram matrices before and after the split, all follows from A exp(ρ/2) + B exp(-ρ/2).
ρ is then summed over a short lattice about each split's own peak.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcp.bayes.prior import ratio_variances
from jaxcp.kernels.numerics import lagged, log, loops, outer, pytree, static, sums_from
from jaxcp.kernels.numerics.linalg import eliminate
from jaxcp.kernels.numerics.running import running_sum
from jaxcp.kernels.packed import PackedSeries
from jaxcp.noise.evidence import LOG_SHARES, effect_variances

# The spacing is in standard deviations of ρ; the sum then errs by 0.1% in a regime of five. The
# nodes reach 7 of them either way, so a few fixed-point steps find the peak closely enough.
_NODES, _SPACING, _STEPS_TO_PEAK = 13, 1.2, 4
# Past this, rounding error would swamp the quieter regime.
_LARGEST_RATIO = 30.0


@pytree
class VarianceChange:
    """The Gram matrices of p shared columns, those that change, and y, with the splits last."""

    before: Float[Array, "c c n"]
    after: Float[Array, "c c n"]
    log_scale: Float[Array, " n"]
    count: Array
    effect_size: Array
    p: int = static()

    def log_marginals(self) -> tuple[Array, Float[Array, "widths n"]]:
        """The log marginal likelihood of no change, and of each width of the prior and split."""
        left, log_det = eliminate(self.after[..., :1], self.p)
        null = self.log_scale[0] - log_det[0] / 2 - self._freedom / 2 * jnp.log(left[-1, -1, 0])
        return null, logsumexp(self._lattice()[1], axis=0)

    def ratio_moments(self) -> tuple[Float[Array, "widths n"], Float[Array, "widths n"]]:
        """The posterior mean and standard deviation of ρ."""
        ratios, log_mass = self._lattice()
        weights = jax.nn.softmax(log_mass, axis=0)
        mean = jnp.sum(weights * ratios[:, None], axis=0)
        return mean, jnp.sqrt(jnp.sum(weights * (ratios[:, None] - mean[None]) ** 2, axis=0))

    @property
    def _freedom(self) -> Array:
        return self.count - self.p

    def _given(self, ratio: Float[Array, " n"], widths: slice) -> tuple[Array, Array]:
        """For each of these widths, the log of the sum of squares and of the determinants."""
        root = jnp.exp(ratio / 2)[None, None]
        whole = self.before * root + self.after / root
        gram, log_det = eliminate(whole, self.p)
        q, eps = len(gram) - 1, jnp.finfo(gram.dtype).eps
        variances = effect_variances(self.effect_size, max(q, 1))[widths, None]
        ridge = np.diag([1.0] * q + [0.0])[..., None, None] / variances[None, None]
        left, own = eliminate(gram[:, :, None] + ridge, q)
        squares = jnp.maximum(left[0, 0], 4 * eps * whole[-1, -1][None])
        return log(squares), log_det[None] + own + q * jnp.log(variances)

    def _lattice(self) -> tuple[Float[Array, "nodes n"], Float[Array, "nodes widths n"]]:
        """ρ at each node, and the log of the marginal likelihood that the node holds."""
        early = jnp.minimum(jnp.arange(len(self.log_scale), dtype=self.count.dtype), self.count)
        late, variances = self.count - early, ratio_variances(self.effect_size)[:, None]
        # Each regime's degrees of freedom: it gives up half of those that the coefficients take.
        taken = (len(self.after) - 1) / 2
        first, second = (jnp.maximum(n - taken, n / 2 + 0.25) for n in (early, late))

        def climb(_: Array, ratio: Array) -> Array:
            """At the peak, each regime's share of the squares is its share of the freedom."""
            slope = jax.jvp(lambda at: self._given(at, slice(-1, None))[0][0], (ratio,), (ones,))[1]
            share = jnp.clip(slope + 0.5, 1e-12, 1 - 1e-12)
            ratio += log(first * (1 - share) / (second * share))
            return jnp.clip(ratio, -_LARGEST_RATIO, _LARGEST_RATIO)

        ones, information = jnp.ones_like(early), first * second / (2 * (first + second))
        peak = loops.repeat(_STEPS_TO_PEAK, climb, 0 * ones)
        precision = information + 1 / variances[-1]
        step = _SPACING * lax.rsqrt(precision)
        # Zero is on the lattice, so that a prior narrower than a step falls on a node.
        middle = jnp.round(peak * information / precision / step)
        ratios = (middle[None] + (np.arange(_NODES) - _NODES // 2)[:, None]) * step[None]
        log_total = _log_lattice_sum(step[None] ** 2 / variances)
        prior = jnp.asarray(LOG_SHARES, step.dtype)[:, None] - log_total

        def node(ratio: Array) -> Array:
            log_squares, log_det = self._given(ratio, slice(None))
            rest = self.log_scale + (early - late) * ratio / 4
            value = rest[None] - (log_det + self._freedom * log_squares) / 2
            return value + prior - ratio[None] ** 2 / (2 * variances)

        return ratios, lax.map(node, ratios)


def make_variance_change(data: PackedSeries, phi: Array, effect_size: Array) -> VarianceChange:
    """The running sums of a series."""
    rows, whitener = data.rows, data.rows.whitener(phi)
    raw = jnp.concatenate([rows.shared, rows.effects, data.residuals], axis=1)
    p, size = rows.to_shared.shape[1], raw.shape[1]
    rounding = jnp.zeros((1, size, size), raw.dtype).at[0, -1, -1].set(data.rounding)
    white = whitener(raw)
    terms = outer(white, white) + rounding * whitener.scale[:, None, None] ** 2
    unchanged = np.array([True] * p + [False] * (size - p - 1) + [True])
    before = jnp.where(np.outer(unchanged, unchanged)[None], lagged(running_sum(terms)), 0)
    after = lagged(sums_from(terms), -1) + outer(raw, raw) + rounding
    before, after = (jnp.moveaxis(a, 0, -1) for a in (before, after))
    log_scale = whitener.log_scale.sum() - whitener.log_scale
    return VarianceChange(before, after, log_scale, rows.count, effect_size, p)


def _log_lattice_sum(a: Array) -> Array:
    """ln Σ exp(-a j² / 2) over all whole j; for a small a, by Poisson's formula."""
    direct = 1 + 2 * sum(jnp.exp(-a * j**2 / 2) for j in (1, 2, 3))
    dual = jnp.sqrt(2 * math.pi / a) * (1 + 2 * jnp.exp(-2 * math.pi**2 / a))
    return log(jnp.where(a > 3, direct, dual))
