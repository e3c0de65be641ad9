"""Stationary AR fits to series with gaps, which lie side by side on the last axes ("lanes").

A fit is held as its partial autocorrelations kappa. Any values inside (-1, 1) are stationary, and
zeros past the chosen order let lanes differ in order within one compiled program.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import AnyArray, Design, Timeline, lagged, loops, pytree, static
from jaxcp.kernels.numerics.recursions import autoregress
from jaxcp.kernels.numerics.running import running_sum

MOST_PERSISTENT = 0.99  # a numerical guard, since a unit root has no finite variance
BURN_IN = 16  # a limit on work, which `colour` can keep short
# A limit on work: an observation further back than this is not used to predict across a gap.
_LONGEST_REACH = 8
# In a lenient fit a lag's penalty is this times √n, up to the BIC's ln n. At n = 100, F-max's false
# alarms under AR(2) errors are 4.0% at 0, 5.9% here and 7.6% with the BIC's, and its power under
# AR(1) errors is 59%, 76% and 85% (benchmarks/tuning.py, 1,000 runs).
_LENIENT_PENALTY = 0.2


@pytree
class Neighbours:
    """Which earlier rows are observed.

    Attributes
    ----------
    weight : (n,) array
    pairs : (n, order) array
        1 where row t and row t - 1 - j are both observed.
    previous : (n,) int array
        The last observed row before t.
    case : (n,) int array
        r - 1 if just the r rows before t are observed, up to the order. After that come the
        distances 2, 3, ... to `previous`, and last the case with nothing in reach.
    count, pair_counts : float and (order,) array
        The sums of `weight` and of `pairs`.
    pairs_so_far : (n,) array
        The running sum of the first column of `pairs`.
    ragged, ragged_count : (n,) int array and int
        First the observed rows that, near a gap or an end, are not in two pairs at every lag; and
        how many they are.
    uses : (n, order) array
        In how many pairs each of those is, at each lag; then zeros.
    plain : (n, order + 1) array
        Ones, but for 0 in the last column of a ragged row.
    """

    weight: AnyArray
    pairs: AnyArray
    previous: AnyArray
    case: AnyArray
    count: AnyArray
    pair_counts: AnyArray
    pairs_so_far: AnyArray
    ragged: AnyArray
    ragged_count: AnyArray
    uses: AnyArray
    plain: AnyArray
    time: Timeline


def make_neighbours(design: Design, order: int) -> Neighbours:
    """Look `order` rows back from each row of the design."""
    xp = design.observed.__array_namespace__()
    weight = design.observed.astype(design.columns.dtype)
    n, reach = len(weight), max(order, _LONGEST_REACH)
    earlier = xp.stack([lagged(weight, lag) for lag in range(1, reach + 1)])
    later = xp.stack([lagged(weight, -lag) for lag in range(1, order + 1)])
    uses = ((earlier[:order] + later) * weight[None]).T
    ragged = design.observed & (uses < 2).any(axis=1)
    run = xp.cumprod(earlier[:order], axis=0).sum(axis=0).astype(xp.int32)
    near = earlier[:_LONGEST_REACH]
    distance = xp.where(near.any(axis=0), near.argmax(axis=0) + 1, _LONGEST_REACH + 1)
    distance = distance.astype(xp.int32)
    pairs, first = (earlier[:order] * weight[None]).T, xp.argsort(~ragged, stable=True)
    return Neighbours(
        weight,
        pairs,
        xp.maximum(xp.arange(n, dtype=xp.int32) - distance, 0),
        xp.where(run > 0, run - 1, order + distance - 2).astype(xp.int32),
        weight.sum(),
        pairs.sum(axis=0),
        running_sum(pairs[:, 0]),
        first.astype(xp.int32),
        ragged.sum(dtype=xp.int32),
        xp.where(ragged[:, None], uses, 0)[first],
        xp.pad(~ragged[:, None], ((0, 0), (order, 0)), constant_values=True).astype(weight.dtype),
        design.time,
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
        across, gain = self._gains()
        padding = [(0, 0), (0, order - 1)] + [(0, 0)] * lanes
        taps = jnp.concatenate([predictors(self.kappa), jnp.pad(across[:, None], padding)])
        table = jnp.concatenate([gain[:, None], -gain[:, None] * taps], axis=1)

        def row(t: Array) -> Array:
            weight, case = loops.row_of((neighbours.weight, neighbours.case), t)
            previous = loops.row_of(neighbours.previous, t)
            rows = [t, previous, *(jnp.maximum(t - lag, 0) for lag in range(2, order + 1))]
            values = [loops.row_of(e, source) for source in rows]
            return weight * loops.weighted_sum(loops.row_of(table, case), values)

        return neighbours.time.map(row)

    def log_jacobian(self, neighbours: Neighbours) -> Float[Array, "*lanes"]:
        """The log determinant of `whiten`."""
        log_gain = jnp.log(self._gains()[1])

        def term(t: Array) -> Array:
            weight, case = loops.row_of((neighbours.weight, neighbours.case), t)
            return weight * loops.row_of(log_gain, case)

        return neighbours.time.sum(term)

    def _gains(self) -> tuple[Array, Array]:
        """The correlation across each length of gap, and the scale of each `Neighbours.case`."""
        unexplained, first = jnp.cumprod(1 - self.kappa**2, axis=0), self.kappa[0]
        across = jnp.stack([*(first**d for d in range(2, _LONGEST_REACH + 1)), 0 * first])
        return across, jnp.sqrt(unexplained[-1:] / jnp.concatenate([unexplained, 1 - across**2]))

    def colour(self, z: Float[Array, "burn+n *lanes"], time: Timeline) -> Float[Array, "n *lanes"]:
        """The process driven by innovations z, of which the first `BURN_IN` are used up.

        It starts at its stationary variance, so the burn-in need not grow with persistence.
        """
        order, phi = len(self.kappa), self.coefficients()
        start = z[0] / jnp.sqrt(jnp.prod(1 - self.kappa**2, axis=0))

        # Each value is stored a step late, so that its sum is not split up to update x in place.
        def step(t: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            x = loops.with_row(carried[0], t, carried[1])
            past = [loops.row_of(x, jnp.maximum(t - lag, 0)) for lag in range(order)]
            return x, loops.row_of(x, t + 1) + loops.weighted_sum(phi, past)

        return loops.by_platform(
            lambda: loops.repeat(time.length + BURN_IN, step, (z, start))[0],
            lambda: autoregress(phi[None], jnp.concatenate([start[None], z[1:]]), held=True),
        )[BURN_IN:]


@pytree
class ArErrors:
    """Fits AR models of the order of `neighbours`, or with `select` of the best order by BIC.

    `textbook` asks for plain Yule-Walker, on the usual sample autocorrelations. `lenient` lowers
    the penalty in a short series, to keep the lags that it cannot rule out.
    """

    neighbours: Neighbours
    select: bool = static()
    textbook: bool = static(default=False)
    lenient: bool = static(default=False)

    def fit(self, e: Float[Array, "n *lanes"], slow: Any = 0) -> Autoregression:
        """One fit for each series of residuals, `debiased` for `slow` regressors."""
        return self.fit_with_gain(e, slow)[0]

    def fit_with_gain(self, e: Array, slow: Any = 0) -> tuple[Autoregression, Array]:
        """`fit`, and how much lower its penalised deviance is than that of independent errors."""
        count = self.neighbours.count
        kappa = partial_correlations(correlations(e, self.neighbours, self.textbook))
        corrected, kept = debiased(kappa, count, slow), jnp.log1p(-(kappa**2))
        # Gaps leave fewer pairs to learn each lag from, and fewer observations allow fewer lags.
        pairs = loops.widen(self.neighbours.pair_counts, e.ndim - 1)
        if not self.select:
            return Autoregression(corrected), -jnp.sum(pairs * kept, axis=0)
        # Order 0 is not on offer: a short series hides its autocorrelation.
        lag = loops.widen(jnp.arange(len(kappa)), e.ndim - 1)
        order, penalty = (lag + 1).astype(e.dtype), jnp.log(count)
        if self.lenient:
            penalty = jnp.minimum(penalty, _LENIENT_PENALTY * jnp.sqrt(count))
        bic = jnp.cumsum((pairs + order) * kept + penalty, axis=0)
        chosen = lag <= jnp.where(order**3 <= count, bic, jnp.inf).argmin(axis=0)[None]
        gain = -jnp.sum(jnp.where(chosen, pairs * kept + penalty, 0), axis=0)
        return Autoregression(jnp.where(chosen, corrected, 0)), gain


def debiased(kappa: Float[Array, "p *lanes"], count: Array, slow: Any) -> Array:
    """Undo the O(1/n) bias of a fit to residuals; `slow` counts the level and trend columns.

    For an AR(1) that bias is -(1 + 3 phi) / n with a mean, and -(2 + 4 phi) / n with a line.
    """
    if isinstance(slow, int) and not slow:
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
    uses = loops.widen(neighbours.uses, lanes)
    padded = jnp.pad(e, [(order, 0)] + [(0, 0)] * lanes)
    plain = loops.widen(neighbours.plain, lanes)

    def terms(t: Array) -> Array:
        window = lax.dynamic_slice_in_dim(padded, t, order + 1, allow_negative_indices=False)
        return window * loops.row_of(plain, t) * loops.row_of(e, t)[None]

    def ragged_squares(i: Array) -> Array:
        value = loops.row_of(e, loops.row_of(neighbours.ragged, i))
        return loops.row_of(uses, i) * value[None] ** 2

    # Most rows add the same square at every lag, so they are summed once.
    sums = neighbours.time.sum(terms)[::-1]
    squares = 2 * sums[:1] + neighbours.time.first(neighbours.ragged_count).sum(ragged_squares)
    if textbook:
        lags = loops.widen(jnp.arange(1, order + 1, dtype=e.dtype), lanes)
        pairs = loops.widen(neighbours.pair_counts, lanes)
        paired = (pairs + lags) / neighbours.count  # 1 without gaps
        squares = 2 * paired * neighbours.time.sum_of_squares(e)[None]
    return 2 * sums[1:] / jnp.where(squares > 0, squares, 1)


def partial_correlations(rho: Float[Array, "p *lanes"]) -> Float[Array, "p *lanes"]:
    """Solve the Yule-Walker equations by Schur's recursion, with |kappa| <= `MOST_PERSISTENT`."""

    def step(state: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
        forward, backward = state
        kappa = jnp.clip(forward[:1] / backward[:1], -MOST_PERSISTENT, MOST_PERSISTENT)
        # Rounding or a clipped step must not leave a variance that is not positive.
        variance = backward[:1] * (1 - kappa**2)
        updated = jnp.concatenate([variance, (backward - kappa * forward)[1:]])
        return (jnp.roll(forward - kappa * backward, -1, axis=0), updated), kappa[0]

    start = (rho, jnp.concatenate([jnp.ones_like(rho[:1]), rho[:-1]]))
    return loops.whole(len(rho)).scan(step, start)


def predictors(kappa: Float[Array, "p *lanes"]) -> Float[Array, "p p *lanes"]:
    """Row r holds the coefficients of the best predictor from r + 1 lags (Durbin-Levinson)."""

    def step(state: tuple[Array, Array], lag: Array) -> tuple[tuple[Array, Array], Array]:
        k = loops.row_of(kappa, lag)
        forward, backward = state[0], jnp.roll(state[1], 1, axis=0)
        forward, backward = forward - k[None] * backward, backward - k[None] * forward
        return (forward, backward), -forward[1:]

    one = jnp.concatenate([jnp.ones_like(kappa[:1]), jnp.zeros_like(kappa)])
    return loops.whole(len(kappa)).scan(step, (one, one))
