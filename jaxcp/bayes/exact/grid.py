"""The grid on which the coefficient φ of AR(1) errors is integrated.

The posterior of arcsin φ has a standard deviation near 1/√n wherever φ lies, so the grid is even in
arcsin φ. It spans the support of the prior, which by default is uniform on (-1, 1).
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxcp.bayes.persistence import ArPrior
from jaxcp.bayes.prior import Prior, check_ar_prior
from jaxcp.bayes.request import Request
from jaxcp.data.model import Model
from jaxcp.kernels.numerics import AnyArray, loops, pytree

# In posterior standard deviations. The midpoint rule then errs by 2 exp(-2π² / 1.5²) = 0.03%.
SPACING = 1.5
_LEAST_NODES = 32  # so that a short series, whose posterior is far from normal, is resolved too
# Past this many nodes, finding the peak of φ's posterior is cheaper than visiting them all. The
# window about it then reaches 15 standard deviations to either side.
MOST_NODES, WINDOW = 100, 20


def grid_size(n: int) -> int:
    """The number of nodes that resolves the posterior of φ from n values."""
    return max(_LEAST_NODES, math.ceil(math.pi * math.sqrt(n) / SPACING))


@pytree
class Grid:
    """`count` nodes, from node `first` in steps of `stride`, of a grid of `size`; all are floats.

    A grid of one node is independent errors.
    """

    size: AnyArray
    count: AnyArray
    first: AnyArray
    stride: AnyArray
    prior: ArPrior | None = None

    def node(self, i: AnyArray) -> tuple[AnyArray, AnyArray]:
        """φ at the i-th of these nodes, and the log prior probability that it stands for."""
        xp, half_step = i.__array_namespace__(), math.pi / (2 * self.size)
        index = self.first + self.stride * i.astype(self.size.dtype)
        angle = (2 * index + 1 - self.size) * half_step
        # In float32 the outermost nodes of a fine grid would round to 1.
        most = 1 - 4 * xp.finfo(angle.dtype).eps
        weight = xp.log(xp.cos(angle) * xp.sin(half_step) * self.stride)
        if self.prior is not None:
            step = (self.prior.edges[-1] - self.prior.edges[0]) / self.size
            angle = self.prior.edges[0] + (index + 0.5) * step
            weight = self.prior.at(angle) + xp.log(step * self.stride)
        return xp.clip(xp.sin(angle), -most, most), weight

    @property
    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """`node` for them all."""
        return self.node(np.arange(int(self.count)))

    def around_peak(self, height: Callable[[Array], Array], sparsity: Array) -> "Grid":
        """Of a whole grid, the nodes that hold the mass of a long series' narrow posterior.

        `height` is the log marginal likelihood at φ, and `sparsity` the rows of the series for
        each pair of neighbours: gaps widen the posterior beyond what its length suggests.
        """
        size = self.size

        def narrow(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            centre, reach = bracket
            trial = centre + reach * jnp.arange(-3, 4, dtype=size.dtype) / 4
            phi, weight = self.node(trial)
            heights = lax.map(height, phi) + (0 if self.prior is None else weight)
            return trial[jnp.argmax(heights)], reach / 4

        rounds = jnp.ceil(jnp.log2(size / 8) / 2 - 1e-9)
        centre, _ = loops.repeat(rounds, narrow, ((size - 1) / 2, size / 2))
        stride = jnp.minimum(jnp.floor(jnp.sqrt(sparsity)), size // WINDOW)
        last = size - 1 - stride * (WINDOW - 1)
        first = jnp.clip(jnp.round(centre) - stride * WINDOW / 2, 0, last)
        return Grid(size, jnp.full_like(size, WINDOW), first, stride, self.prior)


def whole_grid(n: int, model: Model, prior: Prior) -> Grid:
    """Every node of the grid for n values."""
    check_ar_prior(prior, model)
    size, own = 1 if model.errors == "iid" else grid_size(n), prior._persistence
    if own is not None:  # which may be narrow or steep, and so gets all the nodes that come cheap
        size = max(math.ceil(size * np.ptp(own.edges) / math.pi), MOST_NODES)
    count, first, stride = np.array([size, 0, 1], float)
    return Grid(count, count, first, stride, own)


def request_nodes(request: Request) -> tuple[np.ndarray, np.ndarray]:
    """Each φ that a request sums over, and its log prior probability."""
    model = request.prepared.model if request.order else Model(errors="iid")
    return whole_grid(len(request.y), model, request.prior).nodes
