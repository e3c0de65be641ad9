"""With no GPU at hand: the accelerator's form of each loop on the CPU, and lowering for both."""

from functools import partial

import jax
import numpy as np
import pytest
from detectors.cases import TESTS, call, series
from kernels.oracles import arma, noise, quick_jit

import jaxcp
from jaxcp.analysis.many import shared
from jaxcp.kernels.numerics import loops
from jaxcp.kernels.search.partition import best_partitions
from jaxcp.resampling import engine
from jaxcp.resampling.streams import streams_from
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
    return with_dtype(experiment, own.dtype), own.words


def assert_lowers(function, *args):
    leaves, tree = jax.tree.flatten(args)
    flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(tree, leaves)))
    shapes = [jax.ShapeDtypeStruct(np.shape(a), jax.numpy.result_type(a)) for a in leaves]
    exported = jax.export.export(flat, platforms=["cuda", "tpu"])(*shapes)
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()


def assert_block_lowers(experiment, words):
    replicator = jax.eval_shape(lambda e: e.replicator(), experiment)
    assert_lowers(partial(engine.run_block, lanes=LANES), replicator, words, *np.int32([0, 1]))


@pytest.mark.parametrize("name", TESTS)
def test_the_parallel_form_gives_the_same_answers(name, monkeypatch):
    expected = call(name, series(name))
    experiment, words = experiment_of(lambda: call(name, series(name)))
    chosen = []
    monkeypatch.setattr(loops, "by_platform", lambda _, parallel: chosen.append(1) or parallel())

    def run(experiment, words):
        chunk = engine.run_chunks(experiment.replicator(), streams_from(words), 0, 1, LANES, 1)
        return experiment.observe().curve, chunk[0, :, 0]

    with jax.enable_x64(True):
        curve, replicates = jax.device_get(quick_jit(run)(experiment, words))
    assert chosen
    np.testing.assert_allclose(curve[np.isfinite(curve)], expected.scan, rtol=1e-8)
    np.testing.assert_allclose(
        replicates, expected.null_distribution[:LANES], rtol=1e-8, atol=1e-12
    )


@pytest.mark.parametrize("name", TESTS)
def test_each_default_null_lowers(name):
    action = partial(call, name, series(name), dtype="float32")
    assert_block_lowers(*experiment_of(action))


def test_the_rainfall_null_lowers():
    action = partial(call, "transition", np.exp(noise(120)), scale=3, dtype="float32")
    assert_block_lowers(*experiment_of(action))


@pytest.mark.parametrize("block", ["_test_block", "_weigh_block"])
def test_the_blocks_for_many_series_lower(block, monkeypatch):
    if block == "_weigh_block":
        monkeypatch.setattr(
            shared, "_test_block", lambda _, stack, *rest, **kind: np.ones((len(stack.y), 3))
        )
    args = arguments_of(shared, block, lambda: jaxcp.screen(noise(40, 2), n_resamples=19))
    with jax.enable_x64(True):
        assert_lowers(partial(getattr(shared, block), **args[-1]), *args[:-1])


def test_the_optimal_partition_lowers():
    search = partial(best_partitions, min_size=3, degree=1, max_changes=2)
    with jax.enable_x64(True):
        assert_lowers(search, noise(30), noise(30, 2), np.ones(30, bool))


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
