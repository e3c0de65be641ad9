"""Loops over time, running sums, small linear algebra and least squares."""

from jaxcp.kernels.numerics.design import AnyArray, Design, is_traced
from jaxcp.kernels.numerics.linalg import orthonormalise, outer
from jaxcp.kernels.numerics.logarithm import log
from jaxcp.kernels.numerics.loops import Timeline, widen
from jaxcp.kernels.numerics.regression import NoChangeFit
from jaxcp.kernels.numerics.running import lagged, sums_before, sums_from
from jaxcp.kernels.numerics.sweep import Peak, Sweep
from jaxcp.kernels.numerics.trees import pytree, static
