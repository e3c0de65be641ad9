"""Have XLA compile each plain loop as one native routine, for a CPU.

XLA otherwise compiles each operation of a loop's body apart, and dispatches them one by one at
every step. It makes this exception itself by marking a call: before JAX 0.12.1 only for loops over
tiny arrays, and since then for most of jaxcp's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun, jaxprs_in_params

from jaxcp.kernels.numerics import loops
from jaxcp.runtime.threads import having

# What such a routine may hold. XLA hands matrix products, sorts and the like to a library.
_PLAIN = """
    abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp clz
    concatenate cond convert_element_type copy cos cummax cumprod cumsum custom_jvp_call div
    dynamic_slice dynamic_update_slice eq erfc exp floor gather ge gt integer_pow iota is_finite jit
    le log log1p lt max min mul ne neg not optimization_barrier or pad pow reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n
    shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub transpose unstack while xor
"""
_LOOPS = ("while", "scan")
_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}
# Newer versions decline the mark on a loop whose step has independent parts, but not on that step.
_DECLINES = jax.__version_info__ >= (0, 12)
# Where XLA marks the loops, marking them again only copies what they carry.
_MARKS_LOOPS = jax.__version_info__ >= (0, 12, 1)


def fused(function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)``, with its loops marked."""
    with having(loops.AS_ROUTINE, _marked_step if _DECLINES else None):
        if _MARKS_LOOPS:
            return function(*arguments)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    found = jax.jit(jaxpr_as_fun(_rewritten(traced)))(*arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _marked_step(step: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """A loop's ``step(t, state)`` as the call of a routine."""

    def call(t: Any, state: Any) -> Any:
        state, marked = jax.jit(lambda t, state: (step(t, state), t + 1))(t, state)
        return lax.optimization_barrier((state, set_xla_metadata(marked, **_MARK)))[0]

    return call


def _marked(step: Any) -> Any:
    """The step, with each outermost plain loop in it replaced by a call of a routine."""
    if not _holds_a_loop(step):
        return step
    if step.primitive.name not in _LOOPS or not _is_plain(step):
        return step.replace(params=jax.tree.map(_rewritten, step.params))
    variables = [v for v in step.invars if not isinstance(v, Literal)]

    def call(*values: Any) -> list[Any]:
        rest = iter(values)
        inputs = [v.val if isinstance(v, Literal) else next(rest) for v in step.invars]
        return _as_one_routine(partial(step.primitive.bind, **step.params), inputs)

    (replacement,) = jax.make_jaxpr(jax.jit(call))(*(v.aval for v in variables)).eqns
    return replacement.replace(invars=variables, outvars=step.outvars)


def _as_one_routine(run: Callable[..., list[Any]], inputs: list[Any]) -> list[Any]:
    # XLA aborts on a routine that ignores an input. So it also returns a checksum of them all, and
    # the barriers stop the optimiser from folding an input in or dropping that checksum.
    def routine(given: dict[int, Any]) -> tuple[list[Any], Any]:
        fixed = (a if np.size(a) else np.zeros(a.shape, a.dtype) for a in inputs)
        every = [given.get(i, a) for i, a in enumerate(fixed)]
        return run(*every), sum(map(_first_number, given.values()))

    given = {i: a for i, a in enumerate(inputs) if isinstance(a, jax.core.Tracer) and a.size}
    if not given:
        return run(*inputs)
    found, checksum = jax.jit(routine)(lax.optimization_barrier(given))
    checksum = set_xla_metadata(checksum, **_MARK)
    return [lax.optimization_barrier((a, checksum))[0] for a in found]


def _first_number(a: Any) -> Any:
    if jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key):
        a = jax.random.key_data(a)
    return a[(0,) * a.ndim].real.astype(np.float32)


def _rewritten(part: Any) -> Any:
    if not isinstance(part, ClosedJaxpr):
        return part
    return part.replace(jaxpr=part.jaxpr.replace(eqns=[_marked(step) for step in part.jaxpr.eqns]))


def _inner(step: Any) -> list[Any]:
    return [inner for jaxpr in jaxprs_in_params(step.params) for inner in jaxpr.eqns]


def _holds_a_loop(step: Any) -> bool:
    return step.primitive.name in _LOOPS or any(map(_holds_a_loop, _inner(step)))


def _is_plain(step: Any) -> bool:
    return step.primitive.name in _PLAIN.split() and all(map(_is_plain, _inner(step)))
