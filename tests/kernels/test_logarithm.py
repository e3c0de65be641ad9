import jax
import numpy as np
from scipy.special import ndtr

from jaxcp.kernels.numerics.logarithm import log
from jaxcp.kernels.numerics.special import normal_share


def test_the_logarithm_is_good_to_a_few_units_in_the_last_place():
    near_one = 1 + np.outer([-1, 1], np.geomspace(1e-16, 0.5, 2000)).ravel()
    seams = np.outer(2.0 ** np.arange(-9, 9, 0.5), [1 - 2e-16, 1, 1 + 3e-16]).ravel()
    x = np.concatenate([np.geomspace(3e-308, 1e308, 50_000), near_one, seams])
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=4 * np.finfo(float).eps)


def test_its_derivative_and_its_float32_form():
    x = np.geomspace(1e-9, 1e9, 20)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(log)))(x), 1 / x)
    single = log(x.astype(np.float32))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, np.log(x), rtol=1e-6)


def test_the_normal_probability_that_picks_a_rank():
    z = np.linspace(-12, 12, 20_001)
    np.testing.assert_allclose(jax.jit(normal_share)(z), ndtr(z), rtol=0, atol=1e-11)
