"""ARMA fits by conditional least squares, for series side by side on the last axes ("lanes")."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.errors.autoregression import (
    BURN_IN,
    MOST_PERSISTENT,
    ArErrors,
    Autoregression,
    Neighbours,
    debiased,
    make_neighbours,
    predictors,
)
from jaxcp.kernels.numerics import Design, Timeline, lagged, loops, pytree, static
from jaxcp.kernels.numerics.recursions import state_space

# Limits on work: the optimiser's steps, the impulse response's terms, and the order under BIC.
_ITERATIONS = 16
_IMPULSE_LENGTH = 512
_HIGHEST_CHOSEN_ORDER = 6


@pytree
class Arma:
    """x_t = sum of phi_i x_{t-i} + z_t + sum of theta_j z_{t-j}.

    `moving` holds the partial autocorrelations of the AR with coefficients -theta, which keeps
    the model invertible. A pure MA has one zero AR coefficient.
    """

    ar: Autoregression
    moving: Array

    def coefficients(self) -> Float[Array, "p *lanes"]:
        """phi."""
        return self.ar.coefficients()

    def theta(self) -> Float[Array, "q *lanes"]:
        """The moving-average coefficients."""
        return -predictors(self.moving)[-1]

    def long_run_ratio(self) -> Float[Array, "*lanes"]:
        """The long-run variance over the variance."""
        lanes = self.moving.shape[1:]
        impulse = jnp.zeros((_IMPULSE_LENGTH, *lanes), self.moving.dtype).at[BURN_IN].set(1)
        response = self.colour(impulse, loops.whole(_IMPULSE_LENGTH - BURN_IN))
        gain = (1 + self.theta().sum(axis=0)) / (1 - self.coefficients().sum(axis=0))
        return gain**2 / jnp.sum(response**2, axis=0)

    def whiten(self, e: Float[Array, "n *lanes"], neighbours: Neighbours) -> Array:
        """The residual recursion from zeros. A gap takes its prediction, with residual 0."""
        phi, theta = self.coefficients(), self.theta()

        def step(state: tuple[Array, Array], t: Array) -> tuple[object, Array]:
            (past, shocks), (value, weight) = state, loops.row_of((e, neighbours.weight), t)
            prediction = loops.weighted_sum(phi, past) + loops.weighted_sum(theta, shocks)
            shock = weight * (value - prediction)
            past = jnp.concatenate([(prediction + shock)[None], past[:-1]])
            return (past, jnp.concatenate([shock[None], shocks[:-1]])), shock

        def at_once() -> Array:
            # The state is the past and then the shocks, whose latest entries are `filled` anew.
            lanes, unit = e.ndim - 1, np.eye(len(phi) + len(theta), dtype=e.dtype)
            filled, weight = unit[0] + unit[len(phi)], neighbours.weight[:, None]
            shift = np.roll(unit, 1, axis=0) * (1 - filled[:, None])
            predicted = loops.widen(unit[:1] - weight * filled[None], lanes + 1)
            both = jnp.concatenate([phi, theta])[None, None]
            matrix = loops.widen(shift, lanes)[None] + predicted * both
            forcing = loops.widen(weight * filled[None], lanes + 1) * e[:, None, None]
            return state_space(matrix, forcing)[:, len(phi), 0]

        start = tuple(jnp.zeros((len(a), *e.shape[1:]), e.dtype) for a in (phi, theta))
        return loops.by_platform(lambda: neighbours.time.scan(step, start), at_once)

    def colour(self, z: Float[Array, "burn+n *lanes"], time: Timeline) -> Float[Array, "n *lanes"]:
        """The process driven by innovations z, of which the first `BURN_IN` are used up."""
        past = [lagged(z, lag) for lag in range(1, len(self.moving) + 1)]
        return self.ar.colour(z + loops.weighted_sum(self.theta()[:, None], past), time)


@pytree
class ArmaErrors:
    """Fits ARMA(p, q) models, q >= 1, by Levenberg-Marquardt from the AR(p) fit."""

    neighbours: Neighbours
    p: int = static()
    q: int = static()

    def fit(self, e: Float[Array, "n *lanes"], slow: Any = 0) -> Arma:
        """One fit for each series of residuals. The AR part is `debiased` for `slow` regressors."""
        size, lanes = self.p + self.q, e.shape[1:]

        def model(kappa: Array) -> Arma:
            ar = kappa[: self.p] if self.p else jnp.zeros_like(kappa[:1])
            return Arma(Autoregression(ar), kappa[self.p :])

        def residuals(kappa: Array) -> Array:
            return model(kappa).whiten(e, self.neighbours)

        def improve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            kappa, damping = state
            identity = jnp.eye(size, dtype=e.dtype)
            directions = jnp.broadcast_to(loops.widen(identity, len(lanes)), (size, size, *lanes))
            along = jax.vmap(lambda d: jax.jvp(residuals, (kappa,), (d,)), out_axes=(None, 0))
            z, slopes = along(directions)
            loss = jnp.sum(z**2, axis=0)
            ridge = loops.widen(damping * loss + jnp.finfo(e.dtype).eps ** 2, 2)
            normal = jnp.einsum("in...,jn...->...ij", slopes, slopes)
            normal += ridge * jnp.broadcast_to(identity, normal.shape)
            gradient = jnp.einsum("in...,n...->...i", slopes, z)
            move = jnp.moveaxis(jnp.linalg.solve(normal, gradient[..., None])[..., 0], -1, 0)
            trial = jnp.clip(kappa - move, -MOST_PERSISTENT, MOST_PERSISTENT)
            better = jnp.sum(residuals(trial) ** 2, axis=0) < loss
            return jnp.where(better[None], trial, kappa), damping * jnp.where(better, 0.25, 8)

        ar = ArErrors(self.neighbours, select=False).fit(e).kappa[: self.p]
        start = jnp.concatenate([ar, jnp.zeros((self.q, *lanes), e.dtype)])
        damping = jnp.full(lanes, 0.05, e.dtype)  # it and its factors set only the convergence
        kappa = lax.fori_loop(0, _ITERATIONS, improve, (start, damping))[0]
        ar = debiased(kappa[: self.p], self.neighbours.count, slow)
        return model(jnp.concatenate([ar, kappa[self.p :]]))

    def fit_with_gain(self, e: Float[Array, "n *lanes"]) -> tuple[Arma, Array]:
        """`fit`, and how much lower its deviance is than that of independent errors."""
        process, time, tiny = self.fit(e), self.neighbours.time, jnp.finfo(e.dtype).tiny ** 0.5
        before = time.sum_of_squares(e) + tiny
        after = time.sum_of_squares(process.whiten(e, self.neighbours)) + tiny
        return process, self.neighbours.count * jnp.log(before / after)


Errors = ArErrors | ArmaErrors
Process = Autoregression | Arma


def as_arma(process: Process) -> Arma:
    """An AR as an ARMA whose one MA coefficient is zero."""
    if isinstance(process, Arma):
        return process
    return Arma(process, jnp.zeros_like(process.kappa[:1]))


def make_errors(
    design: Design, errors: str | tuple[int, int], textbook: bool = False
) -> Errors | None:
    """The fitter for a model's `errors`; None for "iid". See `ArErrors` for `textbook`."""
    if errors == "iid":
        return None
    if isinstance(errors, str):
        highest = min(_HIGHEST_CHOSEN_ORDER, int(len(design.observed) ** (1 / 3) + 1e-9))
        return ArErrors(make_neighbours(design, highest), select=True, textbook=textbook)
    p, q = errors
    if q:
        return ArmaErrors(make_neighbours(design, max(p, 1)), p, q)
    return ArErrors(make_neighbours(design, max(p, 1)), select=False, textbook=textbook)
