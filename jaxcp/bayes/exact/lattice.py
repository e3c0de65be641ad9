"""Find the nodes of a fine lattice that hold the mass of an integrand, without visiting all."""

from collections.abc import Callable, Iterable

import numpy as np

Node = tuple[int, ...]

# Nodes within this of the peak in log units, down to 1 part in 22,000, are kept with neighbours.
_DEPTH = 10.0


def explore(
    log_terms: Callable[[Node], np.ndarray],
    starts: Iterable[Node],
    bounds: list[range],
    stride: int,
) -> dict[Node, np.ndarray]:
    """The values of `log_terms` at every node where their sum matters.

    Climbs each term from the best of `starts` in steps that halve from `stride`, then spreads
    out from the peaks. The terms may peak in different places.
    """
    found = {node: log_terms(node) for node in starts}

    def visit(centres: Iterable[Node], step: int) -> bool:
        fresh = {node for centre in centres for node in _around(centre, step, bounds)} - set(found)
        found.update({node: log_terms(node) for node in sorted(fresh)})
        return bool(fresh)

    def peaks() -> set[Node]:
        nodes = list(found)
        return {nodes[i] for i in np.argmax(list(found.values()), axis=0)}

    def high_ground() -> list[Node]:
        heights = np.logaddexp.reduce(list(found.values()), axis=1)
        high = heights > heights.max() - _DEPTH
        return [node for node, keep in zip(found, high, strict=True) if keep]

    while stride:
        if not visit(peaks(), stride):
            stride //= 2
    while visit(high_ground(), 1):
        pass
    return found


def _around(centre: Node, step: int, bounds: list[range]) -> list[Node]:
    return [
        (*centre[:axis], moved, *centre[axis + 1 :])
        for axis, allowed in enumerate(bounds)
        for moved in (centre[axis] - step, centre[axis] + step)
        if moved in allowed
    ]
