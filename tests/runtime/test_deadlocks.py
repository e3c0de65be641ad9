"""Work that could wait for ever. It runs in processes of its own, which are killed if it does."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiles import finished, python

from jaxcp.runtime.programs import program

# Before 0.11.1, jaxlib's LAPACK calls wait for XLA's pool while they hold one of its threads. Two
# cores make a pool of two, which independent calls in one program, or two programs, use up.
TWO_CORES = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax.numpy as jnp, numpy as np, jaxcp
"""
ONE_PROGRAM = """
from jaxcp.runtime.programs import program

def solves(a):
    return sum(jnp.linalg.solve(a + k * jnp.eye(6), a).mean() for k in (2, 6, 18))

solves.__module__ = "jaxcp"  # so that it is kept on disk
print({round(float(program(solves)(np.ones((20_000, 6, 6)))), 9) for _ in range(10)})
"""
A_USERS_SCAN = """
def scan(e):
    lags = jnp.stack([jnp.roll(e, k) for k in (1, 2, 3)], axis=1)
    gram = jnp.cumsum(lags[:, :, None] * lags[:, None], axis=0)
    cross = jnp.cumsum(lags * e[:, None], axis=0)[..., None]
    fits = [jnp.linalg.solve(gram + ridge * jnp.eye(3), cross) for ridge in (1, 3, 9, 27)]
    return (cross * sum(fits)).sum(axis=(1, 2))

y = np.random.default_rng(0).normal(size=200)
print(len(jaxcp.custom_test(y, jaxcp.Model(errors="iid"), scan=scan).null_distribution))
"""
FORKS = """
import multiprocessing, numpy as np, jaxcp
from jaxcp import fmax_test, spi

def test(_):
    return fmax_test(jaxcp.datasets.nile(), jaxcp.Model(errors="iid"), null="bonferroni").split

def index(_):
    return len(spi(1.0 + np.arange(120) % 7, 1))

def in_a_child(work):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.apply_async(work, [0]).get(120))
        except RuntimeError as error:
            print(error)

in_a_child(test)
print(test(0))
in_a_child(test)
in_a_child(index)
"""


@pytest.mark.slow
def test_independent_solves_in_one_program_end_and_so_do_they_from_the_disk(tmp_path):
    for _ in range(2):
        output, _ = finished(python("-c", TWO_CORES + ONE_PROGRAM, JAXCP_CACHE_DIR=str(tmp_path)))
        assert output == f"{{{round(1 / 8 + 1 / 12 + 1 / 24, 9)}}}\n"
        assert len(list(tmp_path.glob("programs/*"))) == 1


@pytest.mark.slow
def test_a_users_scan_may_solve():
    assert finished(python("-c", TWO_CORES + A_USERS_SCAN))[0] == "9999\n"


def test_large_batches_of_linear_algebra_keep_their_values():
    def factors(a, b):
        positive = a @ a.mT + jnp.eye(4)
        slope = jax.grad(lambda m: jnp.linalg.slogdet(m)[1].sum())(positive)
        solved = jnp.linalg.solve(positive, b), jnp.linalg.cholesky(positive), slope
        return *solved, jnp.linalg.eigvalsh(positive), jnp.abs(jnp.linalg.qr(b, mode="r"))

    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(3, 101, 4, 4)), rng.normal(size=(3, 101, 4, 20))
    positive = a @ a.mT + np.eye(4)
    expected = np.linalg.solve(positive, b), np.linalg.cholesky(positive), np.linalg.inv(positive)
    expected += np.linalg.eigvalsh(positive), np.abs(np.linalg.qr(b, mode="r"))
    for found, wanted in zip(program(factors)(a, b), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-10)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_works_before_any_call_and_is_told_to_spawn_after_one():
    before, own, *after = finished(python("-c", FORKS))[0].splitlines()
    assert before == own == "28"
    assert ["get_context('spawn')" in line for line in after] == [True, True]
