"""A p-value and a posterior as pure functions, for your own `jit`, `vmap` and `grad`.

The names listed here are public. Every test and analysis in jaxcp runs on the same parts.
"""

from jaxcp.core.layout import design
from jaxcp.core.posteriors import posterior
from jaxcp.core.testing import replicate, test

__all__ = ["design", "posterior", "replicate", "test"]
