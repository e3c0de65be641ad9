"""Independent draws from an exact posterior, in the form that the sampler's draws have."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp
from jaxtyping import Array

from jaxcp.bayes.exact.conditional import CoupledModel, make_coupled_model
from jaxcp.bayes.exact.evidence import Evidence, series_evidence
from jaxcp.bayes.exact.grid import MOST_NODES
from jaxcp.bayes.exact.noise_draws import draw_cells
from jaxcp.bayes.exact.noises import ChangeOfVariance
from jaxcp.bayes.exact.partition_sum import PartitionSum
from jaxcp.bayes.exact.partitions import ProductModel
from jaxcp.bayes.exact.variance_change import make_variance_change
from jaxcp.bayes.grid_posterior import GridPosterior, Parameters
from jaxcp.bayes.request import Request, with_short_memory
from jaxcp.kernels.errors.kalman import Noises
from jaxcp.kernels.errors.prediction import Whitener
from jaxcp.kernels.numerics import Timeline, widen
from jaxcp.kernels.packed import PackedSeries, pack_series
from jaxcp.kernels.search.insertion import UNUSED
from jaxcp.noise.evidence import effect_variances
from jaxcp.noise.weighing import Change
from jaxcp.resampling.seeds import as_key
from jaxcp.runtime import pad_rows, padded_length, program

_RULED_OUT = -1e9  # as a log weight; finite, so that two of them can be subtracted


def draw_exactly(
    request: Request, found: GridPosterior, key: Any, count: int, changes: int | None = None
) -> tuple[Parameters, Array]:
    """Parameters and packed splits, each with `count` draws on a first axis. `key` is key data.

    With `changes`, they are given that there are just so many.
    """
    counts = np.arange(request.max_changes + 1)
    weights = np.log(request.prior.odds) * (counts > 0)
    if changes is not None:
        weights = np.where(counts == changes, 0, _RULED_OUT)
    if found.partitions is not None:
        states = _pick_partitions(found, weights, key, count)
        parameters, splits = _coupled(make_coupled_model(request), *states, key)
    elif not request.family.least_squares:
        parameters, splits = _of_partitions(request, weights, key, count)
    elif request.max_changes == 1:
        parameters, splits = _of_one_change(request, weights[1] - weights[0], key, count)
    else:
        parameters, splits = _of_any_count(request, found, weights, key, count)
    pacf = parameters["pacf"][:, : request.order]
    if (own := request.prior._persistence) is not None:  # draws between nodes may pass its ends
        pacf = np.clip(pacf, *np.sin(own.edges[[0, -1]]))
    return parameters | {"pacf": pacf}, splits


def _of_one_change(request: Request, log_odds: float, key: Any, count: int) -> Any:
    evidence, y = series_evidence(request.prepared, request.prior), pad_rows(request.y)
    if isinstance(evidence, Evidence):
        return _one_change(evidence, y, np.float64(log_odds), key, count=count)
    return _one_change_in_noise(evidence.change(y), np.float64(log_odds), key, count=count)


def _of_partitions(request: Request, weights: np.ndarray, key: Any, count: int) -> Any:
    summed = PartitionSum(request)
    log_mass = summed.log_mass + weights
    blank, nodes = next(iter(summed.tables.values())), padded_length(len(log_mass))
    tables = np.stack([summed.tables.get(node, blank) for node in range(nodes)])
    lattice = pad_rows(summed.shared), tables, pad_rows(log_mass, fill=-np.inf)
    return _partitions(summed.model, *lattice, key, count=count)


def _of_any_count(
    request: Request, found: GridPosterior, weights: np.ndarray, key: Any, count: int
) -> Any:
    """Draws of independent regimes, but for those with one change, which has its own prior."""
    one = np.arange(len(weights)) == 1
    alone = _pick_counts(found, weights, np.random.default_rng(key), count) == 1
    if not alone.all():
        others = _of_partitions(request, np.where(one, -np.inf, weights), key, count)
        if not alone.any():
            return others
    single, split = _of_one_change(with_short_memory(request), -_RULED_OUT, key, count)
    # Regimes past the last change repeat the last one.
    single |= {
        name: single[name][:, np.minimum(range(len(one)), 1)] for name in ("coefficients", "root")
    }
    splits = np.where(one[1:], split, request.prepared.sample.count)
    if alone.all():
        return single, splits
    return jax.tree.map(
        lambda a, b: np.where(widen(alone, a.ndim - 1), a, b), (single, splits), others
    )


@program
def _one_change_in_noise(change: Change, log_odds: Array, key: Array, *, count: int) -> Any:
    keys, variance = jax.random.split(as_key(key)), isinstance(change, ChangeOfVariance)
    noise, width, split, ratio = draw_cells(change, log_odds, keys[0], count)
    given = jax.random.split(keys[1], count), noise, width, split, ratio
    parameters = lax.map(partial(_regression, change.data, change.effect_size, variance), given)
    return parameters, jnp.where(split > 0, split, len(change.data.y))[:, None]


@program
def _one_change(
    evidence: Evidence, y: Array, log_odds: Array, key: Array, *, count: int
) -> tuple[Parameters, Array]:
    log_prior, fit = evidence.rows.log_prior[None], pack_series(evidence.rows, y, evidence.variance)
    marginals = evidence.marginals(fit)
    keys = jax.random.split(as_key(key), 5)
    levels = 1 - jax.random.uniform(keys[0], (count,))

    changed, unchanged = (evidence.quadrature(marginals, change) for change in (True, False))
    nodes = changed.count.astype(jnp.int32)

    def at_node(_: None, i: Array) -> tuple[None, tuple[Array, ...]]:
        """φ at a node, its mass, and the (width, split) and ρ that each draw would take there."""
        change = i < nodes
        with_change, without = jnp.stack(changed.node(i)), jnp.stack(unchanged.node(i - nodes))
        phi, log_weight = jnp.where(change, with_change, without)
        null, table = marginals(phi)
        table = jnp.where(log_prior > -jnp.inf, table + log_prior, -jnp.inf).ravel()
        held = jnp.cumsum(jax.nn.softmax(table))
        mass = jnp.where(change, logsumexp(table) + log_odds, null) + log_weight
        cell, ratio = jnp.searchsorted(held, levels * held[-1]), jnp.zeros(count)
        if evidence.variance:
            moments = make_variance_change(fit, phi, evidence.effect_size).ratio_moments()
            mean, spread = (a.ravel()[cell] for a in moments)
            ratio = mean + spread * jax.random.normal(keys[3], (count,))
        return None, (phi, mass, jnp.where(change, cell, 0), jnp.where(change, ratio, 0))

    phi, mass, cells, ratios = Timeline(2 * nodes, 2 * MOST_NODES).scan(at_node, None)
    # Each draw takes the next noise for as many nodes as there are, whatever the room for them.
    place, draw = jnp.arange(len(mass))[None], jnp.arange(count)
    noise = jax.random.gumbel(keys[1], (count * len(mass),))[draw[:, None] * 2 * nodes + place]
    node = jnp.where(place < 2 * nodes, mass[None] + noise, -jnp.inf).argmax(axis=1)
    cell = cells[node, draw]
    width, split = jnp.divmod(cell, len(y))
    phi = _jitter_phi(keys[4], phi[node], split > 0)
    given = jax.random.split(keys[2], count), phi, width, split, ratios[node, draw]
    parameters = lax.map(partial(_regression, fit, evidence.effect_size, evidence.variance), given)
    return parameters, jnp.where(split > 0, split, len(y))[:, None]


def _regression(fit: PackedSeries, effect_size: Array, uneven: bool, given: Any) -> Parameters:
    """A draw from the normal-inverse-Wishart posterior at one noise, prior width, split and ρ.

    The variance changes if it is `uneven`.
    """
    key, errors, width, split, ratio = given
    rows, keys = fit.rows, jax.random.split(key, 3)
    to_shared = rows.to_shared if uneven else rows.to_basis
    p, q, d = to_shared.shape[1], rows.to_effects.shape[1], fit.residuals.shape[1]
    row, whitener = jnp.arange(len(rows.gap)), rows.whitener(errors)
    weight = jnp.exp(jnp.where(row < split, ratio, -ratio) / 4)
    if uneven and isinstance(whitener, Whitener):  # whose second regime starts afresh
        fresh = row == split
        whitener = Whitener(
            jnp.where(fresh, 0, whitener.carry), jnp.where(fresh, 1, whitener.scale)
        )
    shift = rows.shift_at(split) * (split > 0)
    added = (row >= split)[:, None] * (rows.columns @ shift)
    white = whitener(jnp.concatenate([rows.columns @ to_shared, added, fit.residuals], axis=1))
    k, variance = p + q, effect_variances(effect_size, max(q * d, 1))[width]
    ridge = jnp.eye(q, k + d, p) / jnp.sqrt(variance)
    rounding = jnp.eye(1, k + d, k) * jnp.sqrt(
        fit.rounding * jnp.sum((weight * whitener.scale) ** 2)
    )
    triangle = jnp.linalg.qr(jnp.concatenate([weight[:, None] * white, ridge, rounding]), mode="r")

    # Bartlett's factor of a Wishart matrix.
    chi = jnp.sqrt(jax.random.chisquare(keys[0], rows.count - p - jnp.arange(d)))
    bartlett = jnp.tril(jax.random.normal(keys[1], (d, d)), -1) + jnp.diag(chi)
    half = solve_triangular(bartlett, triangle[k:, k:], lower=True)
    root = jnp.linalg.cholesky(half.T @ half)
    noise = jax.random.normal(keys[2], (k, d)) @ root.T
    weights = solve_triangular(triangle[:k, :k], triangle[:k, k:] + noise) @ fit.root.T
    first = fit.coefficients + to_shared @ weights[:p]
    return {
        "coefficients": jnp.stack([first, first + shift @ weights[p:]]),
        "root": jnp.stack([fit.root @ root * jnp.exp(side * ratio / 4) for side in (-1, 1)]),
        **_of_errors(errors),
    }


def _of_errors(errors: Any) -> dict[str, Any]:
    """The parameters for an AR(1) coefficient, or for a noise, which has a lag-1 correlation."""
    if isinstance(errors, Noises):
        return {"pacf": errors.lag_one(), "noise": errors}
    return {"pacf": errors[None]}


@program
def _partitions(
    model: ProductModel, shared: Array, tables: Array, log_mass: Array, key: Array, *, count: int
) -> tuple[Parameters, Array]:
    regimes = model.max_changes + 1

    def draw(given: tuple[Array, ...]) -> tuple[Parameters, Array]:
        keys, node, changes, between = given
        splits = model.trace_back(shared[node], tables[node], changes, keys[1])
        draw_regimes = jax.vmap(model.family.conjugate(model, between).draw)
        own = draw_regimes(jax.random.split(keys[2], regimes), *model.bounds(splits))
        # Regimes past the last change repeat the last one.
        own = jax.tree.map(lambda values: values[jnp.minimum(jnp.arange(regimes), changes)], own)
        return own | {"pacf": between[:1]}, splits

    keys = jax.vmap(lambda own: jax.random.split(own, 3))(jax.random.split(as_key(key), count))
    cell = jax.vmap(jax.random.categorical, (0, None))(keys[:, 0], log_mass.ravel())
    node, changes = jnp.divmod(cell, regimes)
    phi, variance = shared[node].T
    spare = jax.random.split(jax.random.fold_in(as_key(key), count))
    log_scale = _jitter(spare[0], jnp.log(variance * (1 - phi**2)), changes > 0)
    phi = _jitter_phi(spare[1], phi, changes > 0)
    between = jnp.stack([phi, jnp.exp(log_scale) / (1 - phi**2)], axis=1)
    return lax.map(draw, (keys, node, changes, between))


def _pick_counts(found: GridPosterior, weights: np.ndarray, rng: Any, count: int) -> np.ndarray:
    """The number of changes in each draw."""
    logs = np.r_[0, found.log_bayes_factor + np.log(found.count_probs + 1e-300)] + weights
    return rng.choice(len(logs), count, p=np.exp(logs - np.logaddexp.reduce(logs)))


def _pick_partitions(
    found: GridPosterior, weights: np.ndarray, key: Any, count: int
) -> list[np.ndarray]:
    """The splits and widths of `count` partitions that the chains visited, or of none."""
    rng = np.random.default_rng(key)
    counts = _pick_counts(found, weights, rng, count)
    splits = np.full((count, len(found.count_probs)), UNUSED)
    widths = np.zeros_like(splits)
    for changes, visits in enumerate(found.partitions, 1):
        rows = rng.integers(len(visits.splits), size=np.sum(counts == changes))
        splits[counts == changes] = visits.splits[rows]
        widths[counts == changes] = visits.widths[rows]
    order = splits.argsort(axis=1)
    return [np.take_along_axis(a, order, axis=1) for a in (splits, widths)]


@program
def _coupled(
    model: CoupledModel, splits: Array, widths: Array, key: Array
) -> tuple[Parameters, Array]:
    data, rows, (count, most) = model.data, model.data.rows, splits.shape
    keys, p = jax.random.split(as_key(key), 3), rows.to_basis.shape[1]

    def pick_errors(given: tuple[Array, Array, Array]) -> Any:
        return model.chosen(jax.random.categorical(given[0], model.log_joint(*given[1:])))

    def draw(given: tuple[Array, Array, Array, Array]) -> Parameters:
        (first_key, second_key), fit = jax.random.split(given[0]), model.fit(*given[1:])[0]
        sigma = jnp.sqrt(fit.squares / jax.random.chisquare(first_key, model.freedom))
        weights = (fit.score + sigma * jax.random.normal(second_key, fit.score.shape)) @ fit.inverse
        shift = jax.vmap(lambda k, own: rows.shift_at(k) @ own * (k < UNUSED))
        shifts = shift(given[1], weights[p:].reshape(most, -1))
        levels = jnp.cumsum(jnp.concatenate([(rows.to_basis @ weights[:p])[None], shifts]), axis=0)
        return {
            "coefficients": data.coefficients[None] + levels[..., None] * data.root[None],
            "root": jnp.stack([sigma * data.root] * (most + 1)),
            **_of_errors(given[3]),
        }

    errors = lax.map(pick_errors, (jax.random.split(keys[0], count), splits, widths))
    if not isinstance(errors, Noises):
        errors = _jitter_phi(keys[1], errors, splits[:, 0] < UNUSED)
    parameters = lax.map(draw, (jax.random.split(keys[2], count), splits, widths, errors))
    return parameters, jnp.minimum(splits, len(data.y))


def _jitter_phi(key: Array, phi: Array, changed: Array) -> Array:
    """`_jitter` on the scale of φ's grid. The result is kept just inside ±1, to be stationary."""
    return jnp.sin(_jitter(key, jnp.arcsin(phi), changed)) * (1 - 1e-9)


def _jitter(key: Array, draws: Array, changed: Array) -> Array:
    """Draws from the nodes of a grid, spread between them so that they do not form a comb.

    Those with a change, and those without, keep their mean and variance, which the grid resolves.
    """
    gaps = jnp.diff(jnp.sort(draws))
    step = jnp.where(gaps > 1e-9, gaps, jnp.inf).min()
    mean = jnp.where(changed, draws.mean(where=changed), draws.mean(where=~changed))
    variance = jnp.where(changed, draws.var(where=changed), draws.var(where=~changed))
    added = jnp.minimum(step**2 / 4, variance)
    shrunk = (draws - mean) * jnp.sqrt(1 - added / (variance + 1e-30))
    return mean + shrunk + jnp.sqrt(added) * jax.random.normal(key, draws.shape)
