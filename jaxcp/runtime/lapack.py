"""Keep batched linear algebra on a CPU from deadlocking, under jaxlib before 0.11.1.

There a LAPACK call on a batch of 200,000 operations or more hands all of it to XLA's thread pool,
and waits. But XLA makes the call from a thread of that same pool. Once every thread is in such a
call, from several programs or from independent parts of one, none is left to do the work. A smaller
batch, or a single matrix, is done by the calling thread. So each batch becomes a loop over those.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxlib.version import __version_info__

# Of matrices with no side over n, jaxlib counts at most 32 n³ operations for each, in any routine.
_MOST_CUBES = 200_000 // 32
_ROUTINES = """
    cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr schur svd
    triangular_solve tridiagonal tridiagonal_solve
"""


def lower(traced: Any, platform: str) -> Any:
    """``traced.lower()``, with no LAPACK call that would wait for other threads."""
    if platform != "cpu" or __version_info__ >= (0, 11, 1):
        return traced.lower()
    # JAX's private modules are safe to use here, since these versions can no longer change.
    from jax._src.interpreters import mlir
    from jax._src.lax import linalg

    def rule(routine: Any, context: Any, *operands: Any, **options: Any) -> Any:
        shapes = [a.shape for a in context.avals_in]
        batch = max(shapes, key=len)[:-2]
        side = max(1, *(n for shape in shapes for n in shape[len(batch) :]))
        most = max(_MOST_CUBES // side**3, 1)
        if math.prod(batch) <= most:
            usual = mlir._platform_specific_lowerings["cpu"][routine].rule
            return usual(context, *operands, **options)
        looped = partial(_in_batches, partial(routine.bind, **options), batch, most)
        return mlir.lower_fun(looped, routine.multiple_results)(context, *operands)

    routines = [getattr(linalg, f"{name}_p") for name in _ROUTINES.split()]
    rules: Any = tuple((routine, partial(rule, routine)) for routine in routines)
    return traced.lower(_private_parameters=mlir.LoweringParameters(rules))


def _in_batches(routine: Any, batch: tuple[int, ...], most: int, *arrays: Any) -> Any:
    steps = -(-math.prod(batch) // most)
    shape = steps, -(-math.prod(batch) // steps)
    # `resize` fills up the last step with the first matrices, and then drops their results.
    parts = [jnp.resize(a, shape + a.shape[len(batch) :]) for a in arrays]
    found = lax.map(lambda own: routine(*own), parts)
    return jax.tree.map(lambda a: jnp.resize(a, batch + a.shape[2:]), found)
