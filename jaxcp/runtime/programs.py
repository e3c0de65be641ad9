"""Functions that are compiled on first use."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import numpy as np


def program(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile `function`, whose positional arguments are data and whose keywords are static.

    It runs in 64 bits unless all its floating-point data are float32, and returns NumPy arrays.
    `options` are for the compiler.
    """
    parameters = inspect.signature(function).parameters.values()
    static = [p.name for p in parameters if p.kind == p.KEYWORD_ONLY]
    compiled = jax.jit(function, static_argnames=static, compiler_options=options)

    @wraps(function)
    def call(*data: Any, **constants: Any) -> Any:
        leaves = jax.tree.leaves(data)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return function(*data, **constants)
        dtypes = {getattr(leaf, "dtype", None) for leaf in leaves}
        with jax.enable_x64(np.dtype("float64") in dtypes or np.dtype("float32") not in dtypes):
            return jax.device_get(compiled(*data, **constants))

    return call


def with_dtype(tree: Any, dtype: Any) -> Any:
    """`tree` with its floating-point arrays in `dtype`."""
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, tree)
