"""The importance sampler's proposal: a mixture with a Student's t part for each of some stretches.

A part matches the weighted moments of earlier draws, if their effective sample size allows. Else it
is a Laplace approximation, by Newton's method from the best of them. The derivatives are finite
differences at the scale of the part itself, so the model need not be smooth, and may be impossible
outside some region. The constants here bear on the Monte Carlo error alone, which is measured.
"""

import math
from functools import cache, partial
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float
from scipy.special import ndtri

from jaxcp.bayes.custom.regime import Regime
from jaxcp.kernels.numerics import AnyArray, log, pytree
from jaxcp.runtime import program

# Each part gives this many draws to a batch. A share from the prior bounds the weights.
_EACH, PRIOR_SHARE = 32, 1 / 16
_FREEDOM = 4  # tails heavier than a posterior's; `sobol_t` relies on χ²(4) = -2 ln(uv)
_MOST_STEPS, _MOST_CELLS = 30, 2**22
# The multiples of a Newton step that the line search tries.
_STRIDES = np.r_[0, 4.0 ** np.arange(-5, 3), 0.5, 2]
# Parts start from different subsets of the draws, so that they may find different modes.
_STARTS = 8


@pytree
class Mixture:
    """Parts that are each ``centre + root @ t``, for a standard multivariate Student's t."""

    centres: AnyArray
    roots: AnyArray
    inverses: AnyArray
    log_dets: AnyArray

    def draw(self, rng: np.random.Generator, from_prior: np.ndarray) -> np.ndarray:
        """A batch: randomised Sobol draws of each part, and then those `from_prior`."""
        parts, d = self.centres.shape
        t = sobol_t(parts * _EACH, d, rng)
        z = self.centres[:, None] + t.reshape(parts, _EACH, d) @ self.roots.mT
        return np.concatenate([z.reshape(-1, d), from_prior])

    def given(self, held: np.ndarray, values: np.ndarray) -> "Mixture":
        """That of the other coordinates, given the `values` of those that are `held`."""
        roots = np.linalg.qr(np.hstack([self.roots[:, held], self.roots[:, ~held]]).mT, "r").mT
        s = held.sum()
        away = np.linalg.solve(roots[:, :s, :s], (values - self.centres[:, held])[..., None])
        return mixture_of(
            self.centres[:, ~held] + (roots[:, s:, :s] @ away)[..., 0], roots[:, s:, s:]
        )

    def log_density(self, z: Float[Array, "j d"], log_prior: Array) -> Float[Array, " j"]:
        """That of a batch."""
        parts, d = self.centres.shape
        t = jnp.sum(self.inverses[..., None] * (z.T[None] - self.centres[..., None])[:, None], 2)
        power = (_FREEDOM + d) / 2
        base = jnp.fmin(1 + jnp.sum(t**2, axis=1) / _FREEDOM, 1e300)
        each = -power * log(base) - self.log_dets[:, None]
        constant = math.lgamma(power) - math.lgamma(_FREEDOM / 2)
        constant += math.log((1 - PRIOR_SHARE) / parts) - d / 2 * math.log(_FREEDOM * math.pi)
        return jnp.logaddexp(logsumexp(each, axis=0) + constant, log_prior + math.log(PRIOR_SHARE))


def batch_size(parts: int) -> int:
    """The draws in a batch from so many parts."""
    return round(parts * _EACH / (1 - PRIOR_SHARE))


def fit_mixture(
    regime: Regime, z: np.ndarray, log_weights: np.ndarray, stretches: np.ndarray, root: np.ndarray
) -> Mixture:
    """A part for each (start, stop), given draws with log weights that make them the prior's.

    `root` is a first guess at the spread that one observation leaves.
    """
    guesses = root / np.sqrt(np.diff(stretches))[..., None]
    return mixture_of(*_fit(regime, z, log_weights, stretches, guesses))


def mixture_of(centres: np.ndarray, roots: np.ndarray) -> Mixture:
    """The mixture with these parts."""
    return Mixture(centres, roots, np.linalg.inv(roots), np.linalg.slogdet(roots)[1])


def sobol_t(count: int, d: int, rng: np.random.Generator) -> np.ndarray:
    """Randomised Sobol draws of the standard multivariate Student's t."""
    shift = rng.integers(2**32, size=d + 2, dtype=np.uint32)
    uniform = ((_sobol(count, d + 2) ^ shift) + 0.5) / 2**32
    chi_squared = -2 * np.log(uniform[:, d] * uniform[:, d + 1])
    return ndtri(uniform[:, :d]) * np.sqrt(_FREEDOM / chi_squared)[:, None]


@cache
def _sobol(count: int, dimensions: int) -> np.ndarray:
    from scipy.stats import qmc  # slow to import

    points = qmc.Sobol(dimensions, bits=32, seed=0).random_base2(math.ceil(math.log2(count)))
    return (points[:count] * 2**32).astype(np.uint32)


@program
def _fit(
    regime: Regime, z: Array, log_weights: Array, stretches: Array, guesses: Array
) -> tuple[Array, Array]:
    (log_prior, terms), d = regime.weigh(z), z.shape[1]
    row = jnp.arange(len(terms))[None]
    inside = ((row >= stretches[:, :1]) & (row < stretches[:, 1:])).astype(z.dtype)
    likelihood = inside @ terms
    weights = jax.nn.softmax(likelihood + log_weights[None])
    means = weights @ z
    away = z[None] - means[:, None]
    # A t's variance is twice its scale matrix, so a part has 1.6 times that of its target.
    roots = jnp.linalg.cholesky(0.8 * jnp.einsum("kj,kja,kjb->kab", weights, away, away))
    enough = (jnp.sum(weights**2, axis=1) < 1 / (8 * d + 8)) & jnp.isfinite(roots).all(axis=(1, 2))

    own = jnp.arange(len(z))[None] % _STARTS == jnp.arange(len(inside))[:, None] % _STARTS
    best = z[jnp.where(own, likelihood + log_prior[None], -jnp.inf).argmax(axis=1)]
    # A vague prior's spread can be astronomical.
    guesses = jnp.clip(guesses, *(sign * (1 + jnp.abs(best))[..., None] for sign in (-1, 1)))
    centres = jnp.where(enough[:, None], means, best)
    roots = jnp.where(enough[:, None, None], roots, guesses)
    at_once = max(1, min(_MOST_CELLS // (len(terms) * (d * d + d + 1)), len(inside)))
    return lax.map(partial(_laplace, regime), (inside, centres, roots, enough), batch_size=at_once)


def _laplace(regime: Regime, start: tuple[Array, ...]) -> tuple[Array, Array]:
    """The mode of one stretch's posterior, and the root of its covariance there."""
    inside, centre, root, done = start
    d, unit = len(centre), np.eye(len(centre))
    pairs = np.array(list(combinations(range(d), 2)), int).reshape(-1, 2)
    probes = np.concatenate([unit, unit[pairs].sum(axis=1)])

    def height(z: Array) -> Array:
        log_prior, terms = regime.weigh(z)
        return log_prior + jnp.sum(inside[:, None] * terms, axis=0)

    def step(state: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        centre, root, _, steps = state
        around = height(centre[None] + np.concatenate([0 * unit[:1], probes, -probes]) @ root.T)
        up, down = jnp.clip(around[1:] - around[0], -1e12, 1e12).reshape(2, -1)
        bend = -(up + down)
        mixed = (bend[d:] - bend[pairs].sum(axis=1)) / 2
        upper = jnp.zeros((d, d)).at[pairs[:, 0], pairs[:, 1]].set(mixed)
        curvature, axes = jnp.linalg.eigh(jnp.diag(bend[:d]) + upper + upper.T)
        curvature = jnp.maximum(jnp.abs(curvature), 1 / 16)
        move = root @ axes @ ((up - down)[:d] / 2 @ axes / curvature)
        along = height(centre[None] + _STRIDES[:, None] * move[None])
        stride, gain = jnp.asarray(_STRIDES)[along.argmax()], along.max() - along[0]
        done = (gain < 0.1) & (jnp.abs(jnp.log(curvature)).max() < 1)
        # Short of the full power of -1/2, which would oscillate at an edge of the support.
        root = root @ axes * jnp.minimum(curvature, 1e3)[None] ** -0.42
        return jnp.where(gain > 0, centre + stride * move, centre), root, done, steps + 1

    state = centre, root, done, jnp.zeros((), int)
    return lax.while_loop(lambda a: ~a[2] & (a[3] < _MOST_STEPS), step, state)[:2]
