"""Stationary AR fits, one per lane, on series with gaps.

A fit is held as its partial autocorrelations kappa. Any values inside (-1, 1) are stationary, and
zeros past the chosen order let lanes differ in order within one compiled program.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import loops
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.pytree import pytree, static

MOST_PERSISTENT = 0.99
BURN_IN = 16
# An observation further back than this is not used to predict across a gap.
_LONGEST_REACH = 8


@pytree
class Neighbours:
    """Which earlier rows are observed.

    Attributes
    ----------
    weight : (n,) array
    pairs : (n, order) array
        1 where row t and row t - order + j are both observed.
    previous : (n,) int array
        The last observed row before t.
    case : (n,) int array
        r - 1 if just the r rows before t are observed, up to the order. After that come the
        distances 2, 3, ... to `previous`, and last the case with nothing in reach.
    """

    weight: AnyArray
    pairs: AnyArray
    previous: AnyArray
    case: AnyArray


def make_neighbours(design: Design, order: int) -> Neighbours:
    """Look `order` rows back from each row of the design."""
    xp = design.observed.__array_namespace__()
    weight = design.observed.astype(design.columns.dtype)
    n, reach = len(weight), max(order, _LONGEST_REACH)
    padded = xp.concatenate([xp.zeros(reach, weight.dtype), weight])
    earlier = xp.stack([padded[reach - lag : reach - lag + n] for lag in range(1, reach + 1)])
    run = xp.cumprod(earlier[:order], axis=0).sum(axis=0).astype(xp.int32)
    near = earlier[:_LONGEST_REACH]
    distance = xp.where(near.any(axis=0), near.argmax(axis=0) + 1, _LONGEST_REACH + 1)
    distance = distance.astype(xp.int32)
    return Neighbours(
        weight,
        (earlier[:order][::-1] * weight[None]).T,
        xp.maximum(xp.arange(n, dtype=xp.int32) - distance, 0),
        xp.where(run > 0, run - 1, order + distance - 2).astype(xp.int32),
    )


@pytree
class Autoregression:
    """x_t = phi_1 x_{t-1} + ... + phi_p x_{t-p} + z_t, as `kappa` of shape (p, *lanes)."""

    kappa: Array

    def coefficients(self) -> Float[Array, "p *lanes"]:
        """phi."""
        return predictors(self.kappa)[-1]

    def theta(self) -> Float[Array, "0 *lanes"]:
        """The moving-average coefficients, of which there are none."""
        return self.kappa[:0]

    def long_run_ratio(self) -> Float[Array, "*lanes"]:
        """The long-run variance over the variance: (1 + phi) / (1 - phi) for an AR(1)."""
        return jnp.prod((1 + self.kappa) / (1 - self.kappa), axis=0)

    def whiten(self, e: Float[Array, "n *lanes"], neighbours: Neighbours) -> Array:
        """One-step prediction errors, all scaled to the innovations' variance; zero at gaps.

        Each row is predicted from the unbroken run of observations before it, or just after a
        gap from the last observation. For an AR(1) that is exact.
        """
        order, lanes = len(self.kappa), e.ndim - 1
        unexplained = jnp.cumprod(1 - self.kappa**2, axis=0)
        first = self.kappa[0]
        across = jnp.stack([*(first**d for d in range(2, _LONGEST_REACH + 1)), 0 * first])
        padding = [(0, 0), (0, order - 1)] + [(0, 0)] * lanes
        taps = jnp.concatenate([predictors(self.kappa), jnp.pad(across[:, None], padding)])
        gain = jnp.sqrt(unexplained[-1:] / jnp.concatenate([unexplained, 1 - across**2]))
        table = jnp.concatenate([gain[:, None], -gain[:, None] * taps], axis=1)

        def row(t: Array) -> Array:
            here = loops.row_of(neighbours, t)
            rows = [t, here.previous, *(jnp.maximum(t - lag, 0) for lag in range(2, order + 1))]
            values = [loops.row_of(e, source) for source in rows]
            return here.weight * loops.weighted_sum(loops.row_of(table, here.case), values)

        return loops.map_over_time(row, len(e))

    def colour(self, z: Float[Array, "burn+n *lanes"]) -> Float[Array, "n *lanes"]:
        """The process driven by innovations z, of which the first `BURN_IN` are used up.

        It starts at its stationary variance, so the burn-in need not grow with persistence.
        """
        order, phi = len(self.kappa), self.coefficients()
        start = z[0] / jnp.sqrt(jnp.prod(1 - self.kappa**2, axis=0))
        x = jnp.concatenate([jnp.broadcast_to(start, (order, *start.shape)), z[1:]])

        def step(t: Array, x: Array) -> Array:
            window = lax.dynamic_slice_in_dim(x, t, order + 1, allow_negative_indices=False)
            value = window[order] + loops.weighted_sum(
                phi, [window[order - lag] for lag in range(1, order + 1)]
            )
            return lax.dynamic_update_index_in_dim(
                x, value, t + order, 0, allow_negative_indices=False
            )

        return lax.fori_loop(0, len(z) - 1, step, x)[order - 1 + BURN_IN :]


@pytree
class ArErrors:
    """Fits AR models of the order of `neighbours`, or with `select` of the best order by BIC.

    `textbook` asks for plain Yule-Walker, on the usual sample autocorrelations.
    """

    neighbours: Neighbours
    select: bool = static()
    textbook: bool = static(default=False)

    def fit(self, e: Float[Array, "n *lanes"], slow: int = 0) -> Autoregression:
        """One fit for each lane of residuals, corrected for the bias from `slow` regressors."""
        count = self.neighbours.weight.sum()
        kappa = partial_correlations(correlations(e, self.neighbours, self.textbook))
        corrected = debiased(kappa, count, slow)
        if not self.select:
            return Autoregression(corrected)
        # Order 0 is not on offer: a short series hides its autocorrelation.
        lag = loops.widen(jnp.arange(len(kappa)), e.ndim - 1)
        # Gaps leave fewer pairs to learn each lag from, and fewer observations allow fewer lags.
        order = (lag + 1).astype(e.dtype)
        pairs = loops.widen(self.neighbours.pairs.sum(axis=0)[::-1], e.ndim - 1)
        bic = jnp.cumsum((pairs + order) * jnp.log1p(-(kappa**2)) + jnp.log(count), axis=0)
        bic = jnp.where(order**3 <= count, bic, jnp.inf)
        return Autoregression(jnp.where(lag <= bic.argmin(axis=0)[None], corrected, 0))


def debiased(kappa: Float[Array, "p *lanes"], count: Array, slow: int) -> Array:
    """Undo the O(1/n) bias of a fit to the residuals from `slow` slowly varying regressors.

    For an AR(1) that bias is -(1 + 3 phi) / n with a mean, and -(2 + 4 phi) / n with a line.
    """
    if not slow:
        return kappa
    even = loops.widen(jnp.arange(len(kappa)) % 2 == 1, kappa.ndim - 1)
    bias = slow * (1 + kappa) + 2 * kappa + even.astype(kappa.dtype)
    return jnp.clip(kappa + bias / count, -MOST_PERSISTENT, MOST_PERSISTENT)


def correlations(
    e: Float[Array, "n *lanes"], neighbours: Neighbours, textbook: bool = False
) -> Float[Array, "p *lanes"]:
    """Autocorrelations at lags 1..p, as 2 sum(a b) / sum(a^2 + b^2) over observed pairs (a, b).

    This is Burg's ratio. With the same pairs above and below, it loses little to gaps or to the
    ends of a persistent series. The `textbook` ratio has the whole sum of squares below.
    """
    order, lanes = neighbours.pairs.shape[1], e.ndim - 1
    padded = jnp.pad(e, [(order, 0)] + [(0, 0)] * lanes)
    pairs = loops.widen(neighbours.pairs, lanes)

    def terms(t: Array) -> tuple[Array, Array]:
        window = lax.dynamic_slice_in_dim(padded, t, order, allow_negative_indices=False)
        now = loops.row_of(padded, t + order)[None]
        return window * now, loops.row_of(pairs, t) * (window**2 + now**2)

    products, squares = loops.sum_over_time(terms, len(e))
    if textbook:
        lags = loops.widen(jnp.arange(order, 0, -1, dtype=e.dtype), lanes)
        paired = (pairs.sum(axis=0) + lags) / neighbours.weight.sum()  # 1 without gaps
        squares = 2 * paired * loops.sum_of_squares(e)[None]
    return (2 * products / jnp.where(squares > 0, squares, 1))[::-1]


def partial_correlations(
    rho: Float[Array, "p *lanes"], limit: float = MOST_PERSISTENT
) -> Float[Array, "p *lanes"]:
    """Solve the Yule-Walker equations by Schur's recursion, keeping each |kappa| <= `limit`."""

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        forward, backward = state
        kappa = jnp.clip(forward[:1] / backward[:1], -limit, limit)
        # Rounding or a clipped step must not leave a variance that is not positive.
        variance = backward[:1] * (1 - kappa**2)
        updated = jnp.concatenate([variance, (backward - kappa * forward)[1:]])
        return (jnp.roll(forward - kappa * backward, -1, axis=0), updated), kappa[0]

    start = (rho, jnp.concatenate([jnp.ones_like(rho[:1]), rho[:-1]]))
    return lax.scan(step, start, length=len(rho))[1]


def predictors(kappa: Float[Array, "p *lanes"]) -> Float[Array, "p p *lanes"]:
    """Row r holds the coefficients of the best predictor from r + 1 lags (Durbin-Levinson)."""

    def step(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        forward, backward = state[0], jnp.roll(state[1], 1, axis=0)
        forward, backward = forward - k[None] * backward, backward - k[None] * forward
        return (forward, backward), -forward[1:]

    one = jnp.concatenate([jnp.ones_like(kappa[:1]), jnp.zeros_like(kappa)])
    return lax.scan(step, (one, one), kappa)[1]
