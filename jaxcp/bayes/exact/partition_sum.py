"""The exact posterior over partitions, integrated over the parameters that regimes share."""

import math
from dataclasses import dataclass

import numpy as np

from jaxcp.bayes.exact.grid import SPACING, grid_size, request_nodes
from jaxcp.bayes.exact.lattice import Node, explore
from jaxcp.bayes.exact.partitions import log_partition_weights
from jaxcp.bayes.exact.product_model import ProductModel, make_product_model
from jaxcp.bayes.grid_posterior import GridPosterior, on_grid
from jaxcp.bayes.prior import gamma_shape, log_count_weights
from jaxcp.bayes.request import Request

# The prior of the shared scale is uniform in its logarithm, this far to either side of the data's.
_LOG_SCALE_RANGE = 200.0
_NEGLIGIBLE_SHARE = 1e-8
_NODES_SEARCHED_FOR_BEST = 12

_log_sum = np.logaddexp.reduce


@dataclass(frozen=True)
class PartitionSum:
    """Forward tables at the nodes of the lattice of shared parameters.

    Attributes
    ----------
    shared : (nodes, 2) array
        φ and the scale.
    log_weights : (nodes, max_changes + 1) array
        What turns a partition's `log_joint` into its log probability with the data, by its
        number of changes. With and without a change, the prior sums to 1.
    log_mass : (nodes, max_changes + 1) array
        The same summed over partitions; -inf where it is negligible.
    tables : dict
        The forward table of each node at which changes have mass.
    """

    model: ProductModel
    shared: np.ndarray
    log_weights: np.ndarray
    log_mass: np.ndarray
    tables: dict[int, np.ndarray]


def sum_partitions(request: Request) -> PartitionSum:
    """Fill a table wherever the shared parameters have mass."""
    model, most = make_product_model(request), request.max_changes
    count = request.prepared.sample.count
    phi, phi_weight = request_nodes(request)
    size, step = len(phi), _scale_step(request)
    reach = int(_LOG_SCALE_RANGE / step)
    bounds = [range(size), range(-reach, reach + 1)]
    stride = 2 ** int(math.log2(grid_size(count) / 4))

    totals = log_partition_weights(model.data.rows.log_prior, request.prepared.min_size, most)
    count_weight = log_count_weights(request.prior, totals)
    tables: dict[Node, np.ndarray] = {}

    def shared(node: Node) -> np.ndarray:
        scale = math.exp(step * node[1]) if reach else 1.0
        return np.array([phi[node[0]], scale / (1 - phi[node[0]] ** 2)])

    def unchanged(node: Node) -> np.ndarray:
        evidence = model.log_joint(shared(node), np.full(most, count))
        return evidence[None] + phi_weight[node[0]]

    def changed(node: Node) -> np.ndarray:
        tables[node], evidence = model.fill_table(shared(node), False, False)
        return evidence + count_weight + phi_weight[node[0]]

    middle = (size // 2, 0)
    nulls = explore(unchanged, [middle], bounds, stride)
    changes = explore(changed, {middle, max(nulls, key=lambda at: nulls[at][0])}, bounds, stride)
    nodes = sorted({*nulls, *changes})
    none = np.full(most, -np.inf)
    return PartitionSum(
        model,
        np.array([shared(node) for node in nodes]),
        np.array([phi_weight[node[0]] + np.r_[0, count_weight] for node in nodes]),
        np.array([np.r_[nulls.get(node, -np.inf), changes.get(node, none)] for node in nodes]),
        {i: tables[node] for i, node in enumerate(nodes) if node in changes},
    )


def solve_partitions(request: Request) -> GridPosterior:
    """The posterior of the number of changes and of a change at each split."""
    found = sum_partitions(request)
    by_count = _log_sum(found.log_mass, axis=0)
    total = _log_sum(by_count[1:])
    shares = np.exp(_log_sum(found.log_mass[:, 1:], axis=1) - total)
    nodes = np.flatnonzero(shares > _NEGLIGIBLE_SHARE).tolist()
    count_probs, seen = np.exp(by_count[1:] - total), request.prepared.design.observed
    likeliest, after = int(np.argmax(count_probs)) + 1, np.flatnonzero(seen) + 1
    masses = np.sum([_split_mass(found, node, total, likeliest) for node in nodes], axis=0)
    probs, places = on_grid(masses[0], seen), on_grid(masses[1:], seen)
    # Rescaling restores what the negligible nodes held.
    probs *= count_probs @ np.arange(1, request.max_changes + 1) / probs.sum()
    if request.max_changes == 1:
        best = [int(np.argmax(probs)) + 1]
    else:
        best = after[_best_splits(found, likeliest) - 1].tolist()
    places /= places.sum(axis=1, keepdims=True)
    factor = float(total - by_count[0])
    return GridPosterior(factor, count_probs, np.minimum(probs, 1), tuple(best), places)


def _scale_step(request: Request) -> float:
    """The spacing of the lattice in the log of the shared scale; infinite where there is none."""
    if request.family == "poisson":
        shape = gamma_shape(request.prior.effect_size) * (request.max_changes + 1)
        return min(1 / math.sqrt(shape), 0.5)
    if request.family == "normal" and not request.variance:
        # The innovations' log variance is nearly independent of φ, with variance 2/n.
        return min(SPACING * math.sqrt(2 / request.prepared.sample.count), 0.2)
    return math.inf


def _split_mass(found: PartitionSum, node: int, total: float, count: int) -> np.ndarray:
    """The probability of this node with a change at each packed split.

    The first row is for any change, and the rest for each in turn of just `count` changes.
    """
    forward, log_prior = found.tables[node], found.model.data.rows.log_prior
    backward = found.model.fill_table(found.shared[node], True, False)[0]
    backward = backward - np.where(log_prior > -np.inf, log_prior, 0) - total
    weights, most = found.log_weights[node], len(forward)
    mass = np.zeros((1 + count, len(log_prior)))
    for earlier in range(most):
        later = backward[: most - earlier] + weights[earlier + 1 :, None]
        by_later = np.exp(forward[earlier] + later)
        mass[0] += by_later.sum(axis=0)
        if earlier < count:
            mass[1 + earlier] = by_later[count - 1 - earlier]
    return mass


def _best_splits(found: PartitionSum, changes: int) -> np.ndarray:
    """The best of the partitions that are optimal at the most probable nodes."""
    model, mass = found.model, found.log_mass[:, changes]
    ranked = np.argsort(-mass)[: np.sum(mass > mass.max() + math.log(_NEGLIGIBLE_SHARE))]
    candidates = [
        model.trace_back(shared, model.fill_table(shared, False, True)[0], changes)
        for shared in found.shared[ranked[:_NODES_SEARCHED_FOR_BEST]]
    ]

    def log_marginal(splits: np.ndarray) -> float:
        joints = [float(model.log_joint(shared, splits)) for shared in found.shared[ranked]]
        return float(_log_sum(joints + found.log_weights[ranked, changes]))

    return max(np.unique(candidates, axis=0), key=log_marginal)[:changes]
