"""The exact posterior over partitions, integrated over the parameters that regimes share."""

import math

import numpy as np

from jaxcp.bayes.exact.evidence import solve_one_change
from jaxcp.bayes.exact.grid import grid_size, request_nodes
from jaxcp.bayes.exact.lattice import Node, explore
from jaxcp.bayes.exact.partitions import ProductModel, log_partition_weights, log_places
from jaxcp.bayes.grid_posterior import GridPosterior, from_packed
from jaxcp.bayes.prior import log_count_weights
from jaxcp.bayes.request import Request, with_short_memory

# The prior of the shared scale is uniform in its logarithm, this far to either side of the data's.
_LOG_SCALE_RANGE = 200.0
# A node with less of the posterior than this moves no printed digit.
_NEGLIGIBLE_SHARE = 1e-8
# A judgement: each node costs a pass over all partitions, and neighbours mostly give the same one.
_NODES_SEARCHED_FOR_BEST = 12
_log_sum = np.logaddexp.reduce


class PartitionSum:
    """Forward tables at the nodes where the shared parameters have mass.

    Attributes
    ----------
    shared : (nodes, 2) array
        φ and the scale.
    log_weights : (nodes, max_changes + 1) array
        What turns a partition's `log_joint` into its log probability with the data, by its
        number of changes. With and without a change, the prior sums to 1.
    log_mass : (nodes, max_changes + 1) array
        The same summed over partitions; -inf where it is negligible.
    log_count_prior : (max_changes,) array
        The log prior probability of 1, 2, ... changes, given at least one.
    tables : dict
        The forward table of each node at which changes have mass.
    """

    def __init__(self, request: Request) -> None:
        most, count = request.max_changes, request.prepared.sample.count
        size, least = np.float64(request.prior.effect_size), np.int64(request.prepared.min_size)
        kind = request.family, request.variance, len(request.states), most
        self.model = model = ProductModel(request.packed(), size, least, *kind)
        (phi, phi_weight), step = request_nodes(request), request.family.scale_step(request)
        reach = int(_LOG_SCALE_RANGE / step)
        bounds = [range(len(phi)), range(-reach, reach + 1)]
        stride = 2 ** int(math.log2(grid_size(count) / 4))
        totals = log_partition_weights(model.data.rows.log_prior, request.prepared.min_size, most)
        count_weight = log_count_weights(request.prior, totals)
        self.log_count_prior = count_weight + totals
        tables: dict[Node, np.ndarray] = {}

        def shared(node: Node) -> np.ndarray:
            scale = math.exp(step * node[1]) if reach else 1.0
            return np.array([phi[node[0]], scale / (1 - phi[node[0]] ** 2)])

        def unchanged(node: Node) -> np.ndarray:
            return model.log_joint(shared(node), np.full(most, count))[None] + phi_weight[node[0]]

        def changed(node: Node) -> np.ndarray:
            tables[node], evidence = model.fill_table(shared(node), False, False)
            return evidence + count_weight + phi_weight[node[0]]

        middle = (len(phi) // 2, 0)
        nulls = explore(unchanged, [middle], bounds, stride)
        changes = explore(changed, {middle, max(nulls, key=lambda a: nulls[a][0])}, bounds, stride)
        nodes, none = sorted({*nulls, *changes}), np.full(most, -np.inf)
        self.shared = np.array([shared(node) for node in nodes])
        self.log_weights = np.array([phi_weight[i] + np.r_[0, count_weight] for i, _ in nodes])
        masses = [np.r_[nulls.get(node, -np.inf), changes.get(node, none)] for node in nodes]
        self.log_mass = np.array(masses)
        self.tables = {i: tables[node] for i, node in enumerate(nodes) if node in changes}

    def split_mass(self, node: int, total: float, count: int) -> np.ndarray:
        """The probability of this node with a change at each packed split, given the log `total`.

        The first row is for any change, and the rest for each in turn of just `count` changes.
        """
        forward, log_prior = self.tables[node], self.model.data.rows.log_prior
        backward = self.model.fill_table(self.shared[node], True, False)[0]
        backward = backward - np.where(log_prior > -np.inf, log_prior, 0) - total
        weights = enumerate(self.log_weights[node, 1:], 1)
        masses = [np.exp(log_places(forward, backward, m) + weight) for m, weight in weights]
        return np.vstack([np.concatenate(masses).sum(axis=0), masses[count - 1]])

    def best(self, changes: int) -> np.ndarray:
        """The best of the partitions that are optimal at the most probable nodes."""
        model, mass = self.model, self.log_mass[:, changes]
        ranked = np.argsort(-mass)[: np.sum(mass > mass.max() + math.log(_NEGLIGIBLE_SHARE))]
        candidates = [
            model.trace_back(shared, model.fill_table(shared, False, True)[0], changes)
            for shared in self.shared[ranked[:_NODES_SEARCHED_FOR_BEST]]
        ]

        def log_marginal(splits: np.ndarray) -> float:
            joints = [float(model.log_joint(shared, splits)) for shared in self.shared[ranked]]
            return float(_log_sum(joints + self.log_weights[ranked, changes]))

        return max(np.unique(candidates, axis=0), key=log_marginal)[:changes]


def solve_partitions(request: Request) -> GridPosterior:
    """The posterior of the number of changes and of a change at each split."""
    found, observed = PartitionSum(request), request.prepared.design.observed
    by_count, single = _log_sum(found.log_mass, axis=0), _single_change(request)
    if single is not None:
        by_count[1] = by_count[0] + found.log_count_prior[0] + single.log_bayes_factor
        found.log_mass[:, 1] = found.log_weights[:, 1] = -np.inf
    total = _log_sum(by_count[1:])
    shares = np.exp(_log_sum(found.log_mass[:, 1:], axis=1) - total)
    count_probs, counts = np.exp(by_count[1:] - total), np.arange(1, request.max_changes + 1)
    likeliest = int(np.argmax(count_probs)) + 1
    masses = np.zeros((1 + likeliest, len(found.model.data.y)))
    for node in np.flatnonzero(shares > _NEGLIGIBLE_SHARE).tolist():
        masses += found.split_mass(node, total, likeliest)
    if single is not None:
        packed = single.location_probs[np.flatnonzero(observed)[:-1]]
        masses[: 1 + (likeliest == 1), 1 : len(packed) + 1] += count_probs[0] * packed
    # Rescaling restores what the negligible nodes held.
    probs = masses[0] * (count_probs @ counts / masses[0].sum())
    alone = likeliest == 1 and (single is not None or request.max_changes == 1)
    return from_packed(
        observed,
        location_probs=probs,
        best=[masses[1].argmax()] if alone else found.best(likeliest),
        places=masses[1:],
        log_bayes_factor=float(total - by_count[0]),
        count_probs=count_probs,
    )


def _single_change(request: Request) -> GridPosterior | None:
    """The posterior of just one change, if its prior is not that of two independent regimes."""
    return solve_one_change(with_short_memory(request)) if request.family.least_squares else None
