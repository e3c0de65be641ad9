"""Independent draws from an exact posterior, in the form that the sampler's draws have."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp
from jaxtyping import Array

from jaxcp.bayes.exact.evidence import Evidence, series_evidence
from jaxcp.bayes.exact.grid import MOST_NODES
from jaxcp.bayes.exact.partition_sum import sum_partitions
from jaxcp.bayes.exact.product_model import ProductModel
from jaxcp.bayes.grid_posterior import Parameters
from jaxcp.bayes.packed import PackedSeries, pack_series
from jaxcp.bayes.prior import effect_variances
from jaxcp.bayes.request import Request
from jaxcp.kernels.numerics.loops import Timeline
from jaxcp.resampling.seeds import as_key
from jaxcp.runtime.padding import pad_rows, padded_length
from jaxcp.runtime.programs import program


def draw_exactly(request: Request, key: Array, count: int) -> tuple[Parameters, Array]:
    """Parameters and packed splits, each with `count` draws on a first axis. `key` is two words."""
    log_odds = np.log(request.prior.odds)
    if request.family == "normal" and request.max_changes == 1 and not request.variance:
        evidence = series_evidence(request.prepared, request.prior)
        parameters, splits = _mean_changes(
            evidence, pad_rows(request.y), log_odds, key, count=count
        )
    else:
        found = sum_partitions(request)
        log_mass = found.log_mass + log_odds * (np.arange(request.max_changes + 1) > 0)
        blank, nodes = next(iter(found.tables.values())), padded_length(len(log_mass))
        tables = np.stack([found.tables.get(node, blank) for node in range(nodes)])
        lattice = pad_rows(found.shared), tables, pad_rows(log_mass, fill=-np.inf)
        parameters, splits = _partitions(found.model, *lattice, key, count=count)
    return parameters | {"pacf": parameters["pacf"][:, : request.order]}, splits


@program
def _mean_changes(
    evidence: Evidence, y: Array, log_odds: Array, key: Array, *, count: int
) -> tuple[Parameters, Array]:
    rows, fit = evidence.rows, pack_series(evidence.rows, y, variance=False)
    marginals = evidence.marginals(fit)
    keys = jax.random.split(as_key(key), 3)
    levels = 1 - jax.random.uniform(keys[0], (count,))

    changed, unchanged = (evidence.quadrature(marginals, change) for change in (True, False))
    nodes = changed.count.astype(jnp.int32)

    def offer(_: None, i: Array) -> tuple[None, tuple[Array, Array, Array]]:
        """φ at a node, its mass, and the (width, split) that each draw would take there."""
        change = i < nodes
        phi, log_weight = jnp.where(
            change, jnp.stack(changed.node(i)), jnp.stack(unchanged.node(i - nodes))
        )
        null, table = marginals(phi)
        table = jnp.where(
            rows.log_prior[None] > -jnp.inf, table + rows.log_prior[None], -jnp.inf
        ).ravel()
        held = jnp.cumsum(jax.nn.softmax(table))
        mass = jnp.where(change, logsumexp(table) + log_odds, null) + log_weight
        return None, (phi, mass, jnp.where(change, jnp.searchsorted(held, levels * held[-1]), 0))

    phi, mass, cells = Timeline(2 * nodes, 2 * MOST_NODES).scan(offer, None)
    # Each draw takes the next noise for as many nodes as there are, whatever the room for them.
    place, draw = jnp.arange(len(mass))[None], jnp.arange(count)
    noise = jax.random.gumbel(keys[1], (count * len(mass),))[draw[:, None] * 2 * nodes + place]
    node = jnp.where(place < 2 * nodes, mass[None] + noise, -jnp.inf).argmax(axis=1)
    cell = cells[node, draw]
    width, split = jnp.divmod(cell, len(y))
    given = jax.random.split(keys[2], count), phi[node], width, split
    parameters = lax.map(lambda draw: _regression(evidence, fit, *draw), given)
    return parameters, jnp.where(split > 0, split, len(y))[:, None]


def _regression(
    evidence: Evidence, fit: PackedSeries, key: Array, phi: Array, width: Array, split: Array
) -> Parameters:
    """A draw from the normal-inverse-Wishart posterior at one φ, prior width and split."""
    rows, keys = evidence.rows, jax.random.split(key, 3)
    (p, q), d = rows.to_effects.shape, fit.residuals.shape[1]
    shift = rows.shift_at(split) * (split > 0)
    added = (jnp.arange(len(rows.gap)) >= split)[:, None] * (rows.columns @ shift)
    white = rows.whitener(phi)(jnp.concatenate([rows.basis, added, fit.residuals], axis=1))
    ridge = jnp.eye(q, p + q + d, p) / jnp.sqrt(
        effect_variances(evidence.effect_size, q * d)[width]
    )
    triangle = jnp.linalg.qr(jnp.concatenate([white, ridge]), mode="r")
    k = p + q

    # Bartlett's factor of a Wishart matrix.
    chi = jnp.sqrt(jax.random.chisquare(keys[0], rows.count - p - jnp.arange(d)))
    bartlett = jnp.tril(jax.random.normal(keys[1], (d, d)), -1) + jnp.diag(chi)
    half = solve_triangular(bartlett, triangle[k:, k:], lower=True)
    root = jnp.linalg.cholesky(half.T @ half)
    noise = jax.random.normal(keys[2], (k, d)) @ root.T
    weights = solve_triangular(triangle[:k, :k], triangle[:k, k:] + noise) @ fit.root.T
    first = fit.coefficients + rows.to_basis @ weights[:p]
    return {
        "coefficients": jnp.stack([first, first + shift @ weights[p:]]),
        "root": jnp.stack([fit.root @ root] * 2),
        "pacf": phi[None],
    }


@program
def _partitions(
    model: ProductModel, shared: Array, tables: Array, log_mass: Array, key: Array, *, count: int
) -> tuple[Parameters, Array]:
    fit, regimes = model.data, model.max_changes + 1

    def draw(key: Array) -> tuple[Parameters, Array]:
        keys = jax.random.split(key, 3)
        node, changes = jnp.divmod(jax.random.categorical(keys[0], log_mass.ravel()), regimes)
        splits = model.trace_back(shared[node], tables[node], changes, keys[1])
        own = jax.vmap(model.regimes(shared[node]).draw)(
            jax.random.split(keys[2], regimes), *model.bounds(splits)
        )
        # ConjugateRegimes past the last change repeat the last one.
        own = jax.tree.map(lambda values: values[jnp.minimum(jnp.arange(regimes), changes)], own)
        if model.family == "poisson":
            own = {"coefficients": own["log_rate"][:, None, None]}
        elif model.family == "normal":
            shifts = (own["effects"] @ fit.rows.to_effects.T)[..., None] * fit.root[None]
            own = {
                "coefficients": fit.coefficients[None] + shifts,
                "root": own["sigma"][:, None, None] * fit.root[None],
            }
        return own | {"pacf": shared[node, :1]}, splits

    return lax.map(draw, jax.random.split(as_key(key), count))
