"""With no GPU at hand: the accelerator's form of each loop on the CPU, and lowering for both."""

from collections import OrderedDict
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from detectors.cases import TESTS, assert_same, call, series
from kernels.oracles import arma, noise, quick_jit, with_gaps

import jaxcp
from jaxcp.core import many
from jaxcp.kernels.numerics import loops
from jaxcp.kernels.search.partition import extend_search, new_search
from jaxcp.resampling import engine
from jaxcp.resampling.streams import streams_from
from jaxcp.runtime import devices, programs
from jaxcp.runtime.programs import with_dtype

LANES = 16


class Intercepted(Exception):
    """Carries the arguments of a call that was not made."""


def arguments_of(module, name, action):
    def stop(*args, **constants):
        raise Intercepted(*args, constants)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Intercepted) as caught:
        patch.setattr(module, name, stop)
        action()
    return caught.value.args


def experiment_of(action):
    own, experiment, *_ = arguments_of(engine.Engine, "run", action)
    return with_dtype(experiment, own.dtype), own.seed


def assert_lowers(function, *args):
    leaves, tree = jax.tree.flatten(args)
    flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(tree, leaves)))
    shapes = [jax.ShapeDtypeStruct(np.shape(a), jax.numpy.result_type(a)) for a in leaves]
    exported = jax.export.export(flat, platforms=["cuda", "tpu"])(*shapes)
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()


def assert_block_lowers(experiment, seed):
    replicator = jax.eval_shape(lambda e: e.start()[1], experiment)
    assert_lowers(
        partial(engine.run_block, lanes=LANES, room=2), replicator, seed, *np.int32([0, 1])
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", TESTS)
def test_the_parallel_form_gives_the_same_answers(name, monkeypatch):
    expected = call(name, series(name))
    experiment, seed = experiment_of(lambda: call(name, series(name)))
    chosen = []
    monkeypatch.setattr(loops, "by_platform", lambda _, parallel: chosen.append(1) or parallel())

    def run(experiment, seed):
        observed, replicator = experiment.start()
        return observed.curve, engine.run_chunk(replicator, streams_from(seed), 0, LANES)[:, 0]

    with jax.enable_x64(True):
        curve, replicates = jax.device_get(quick_jit(run)(experiment, seed))
    assert chosen
    np.testing.assert_allclose(curve[np.isfinite(curve)], expected.scan, rtol=1e-8)
    np.testing.assert_allclose(
        replicates, expected.null_distribution[:LANES], rtol=1e-8, atol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", TESTS)
def test_each_default_null_lowers(name):
    action = partial(call, name, series(name), dtype="float32")
    assert_block_lowers(*experiment_of(action))


@pytest.mark.slow
def test_the_rainfall_null_lowers():
    action = partial(call, "transition", np.exp(noise(120)), scale=3, dtype="float32")
    assert_block_lowers(*experiment_of(action))


@pytest.mark.slow
@pytest.mark.parametrize("block", ["_test_block", "_weigh_block"])
def test_the_blocks_for_many_series_lower(block, monkeypatch):
    if block == "_weigh_block":
        row = [1.0, 1.0, 0.0, 1.0]  # statistic, p-value, failed fits, split
        monkeypatch.setattr(
            many, "_test_block", lambda test, span, stack, *_, **__: np.tile(row, (len(stack.y), 1))
        )
    args = arguments_of(many, block, lambda: jaxcp.screen(noise(40, 2), n_resamples=19))
    with jax.enable_x64(True):
        assert_lowers(partial(getattr(many, block), **args[-1]), *args[:-1])


def test_the_optimal_partition_lowers():
    data = (
        noise(30),
        noise(30, 2),
        np.ones(30),
        np.ones(30, bool),
        np.arange(1, 31),
        np.int32(3),
        np.int32([0, 30]),
    )
    with jax.enable_x64(True):
        assert_lowers(partial(extend_search, degree=1), new_search(30, 2, 2), *data)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "trend"), [("fmax", 2), ("sic", 0)])
def test_float32_is_within_monte_carlo_error_of_float64_on_a_long_series(name, trend):
    y, model = 1e4 + arma(10_000, [0.5]), jaxcp.Model(trend=trend)
    double, single = (
        call(name, y, model, n_resamples=511, dtype=d) for d in ("float64", "float32")
    )
    assert 0.01 < double.pvalue < 0.99
    assert abs(single.pvalue - double.pvalue) <= double.pvalue_se
    assert single.statistic == pytest.approx(double.statistic, rel=1e-2)
    assert single.split == double.split


@pytest.fixture
def accelerator(monkeypatch):
    """The CPU, treated as an accelerator with 64 MB to spend."""
    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    monkeypatch.setattr(devices, "memory_budget", lambda: 2**26)
    monkeypatch.setattr(programs, "_held", OrderedDict())
    monkeypatch.setenv("JAXCP_CACHE_DIR", "off")
    return programs._held


@pytest.mark.slow
def test_chunks_are_as_wide_as_the_programs_real_memory_allows(request):
    y, model = noise(250), jaxcp.Model(period=24, errors="iid")
    expected = jaxcp.fmax_test(y, model, n_resamples=2000)
    held = request.getfixturevalue("accelerator")
    assert_same(jaxcp.fmax_test(y, model, n_resamples=2000), expected)
    (*_, (_, constants, _), _), used = held.popitem()
    # The series alone would take 4 MB for all 2,048 lanes; its running sums take far more.
    assert 64 < dict(constants)["lanes"] < 2048
    assert 2**26 / 4 < used.memory <= 2**26


@pytest.mark.slow
def test_an_accelerator_takes_the_series_of_a_screen_side_by_side(request):
    panel = with_gaps(noise(50, 5), ([3, 9, 20], [0, 0, 2]))
    screen = partial(jaxcp.screen, panel, jaxcp.Model(errors="iid"), n_resamples=99)
    expected, held = screen(), request.getfixturevalue("accelerator")
    pd.testing.assert_frame_equal(screen(), expected, rtol=1e-9)
    # A loop over series would need no more memory for many than for one.
    *_, one, many = (
        entry.memory for key, entry in held.items() if key[0].__name__ == "_test_block"
    )
    assert 20 * one < many <= 2**26
