import jax
import pytest


@pytest.fixture(autouse=True)
def strict_float64():
    """Kernels must not lean on silent promotion of dtypes or ranks."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        yield
