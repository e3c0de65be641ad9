"""With no GPU at hand: the accelerator's form of each loop on the CPU, and lowering for both."""

import time
from collections import OrderedDict
from functools import partial
from itertools import count

import jax
import numpy as np
import pandas as pd
import pytest
from detectors.cases import TESTS, assert_same, call, series
from jax.extend.core import jaxprs_in_params
from kernels.oracles import arma, noise, with_gaps

import jaxcp
from jaxcp.core import many
from jaxcp.kernels.numerics import loops
from jaxcp.kernels.search.partition import extend_search, new_search
from jaxcp.resampling import engine
from jaxcp.runtime import devices, programs, tracing
from jaxcp.runtime.programs import with_dtype
from jaxcp.runtime.threads import having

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
    with having(loops.PLATFORM, "gpu"):
        exported = jax.export.export(flat, platforms=["cuda", "tpu"])(*shapes)
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()


def assert_block_lowers(experiment, seed):
    replicator = jax.eval_shape(partial(engine._begin, for_accelerator=True), experiment)[1]
    block = partial(engine.run_block, lanes=LANES, room=1)
    assert_lowers(block, replicator, seed, *np.int32([0, 1]))


def waits(function, *args):
    """The functions whose loops or branches would make an accelerator wait for the host."""

    def walk(jaxpr):
        for step in jaxpr.eqns:
            if step.primitive.name in ("while", "cond"):
                frames = step.source_info.traceback.frames
                own = (a for a in frames if "jaxcp" in a.file_name and "loops" not in a.file_name)
                yield next(own).function_name
            for inner in jaxprs_in_params(step.params):
                yield from walk(inner)

    with having(loops.PLATFORM, "gpu"):
        return set(walk(jax.make_jaxpr(function)(*args).jaxpr))


def restless(name):
    """Its noise grows and clusters, so that every part of the default null is at work."""
    if name == "transition":
        return series(name)
    y = series(name, size=1).T * np.linspace(1, 4, 60) * np.exp(arma(60, [0.8], seed=3) / 2)
    return y.T


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, "float64") for name in (*TESTS, "trend")]
    + [(name, "float32") for name in ("fmax", "pettitt", "transition")],
)
def test_the_parallel_form_gives_the_same_answers(name, dtype, request):
    test = partial(call, name, restless(name), n_resamples=128)
    expected = test()
    held = request.getfixturevalue("accelerator")
    found = test(dtype=dtype)
    assert {key[3][2][-2] for key in held if key[0].__name__ == "run_block"} == {"gpu"}
    assert found.statistic == pytest.approx(expected.statistic, rel=1e-3)
    pairs = found.null_distribution, expected.null_distribution
    if dtype == "float64":
        np.testing.assert_allclose(*pairs, rtol=1e-8, atol=1e-12)
    else:  # where rounding may draw a neighbouring value, or tip the choice of a split or an order
        assert np.isclose(*pairs, rtol=1e-2, atol=1e-3).mean() >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("name", [*TESTS, "trend"])
def test_each_default_null_lowers_and_never_waits(name):
    experiment, seed = experiment_of(partial(call, name, series(name), dtype="float32"))
    assert_block_lowers(experiment, seed)
    replicator = jax.eval_shape(partial(engine._begin, for_accelerator=True), experiment)[1]
    block = partial(engine.run_block, lanes=LANES, room=1)
    found = waits(block, replicator, seed, *np.int32([0, 1]))
    assert found == ({"maximise", "search"} if name == "likelihood" else set())


@pytest.mark.slow
def test_the_rainfall_null_lowers():
    action = partial(call, "transition", np.exp(noise(120)), scale=3, dtype="float32")
    assert_block_lowers(*experiment_of(action))


@pytest.mark.slow
@pytest.mark.parametrize("block", ["_test_block", "_weigh_block"])
def test_the_blocks_for_many_series_lower_and_never_wait(block, monkeypatch):
    if block == "_weigh_block":
        row = [1.0, 1.0, 0.0, 1.0]  # statistic, p-value, failed fits, split
        monkeypatch.setattr(
            many, "_test_block", lambda test, span, stack, *_, **__: np.tile(row, (len(stack.y), 1))
        )
    args = arguments_of(many, block, lambda: jaxcp.screen(noise(40, 2), n_resamples=19))
    with jax.enable_x64(True):
        function = partial(getattr(many, block), **args[-1])
        assert_lowers(function, *args[:-1])
        assert waits(function, *args[:-1]) == set()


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
    monkeypatch.setattr(devices, "worker_devices", lambda: jax.devices()[:1])
    monkeypatch.setattr(programs, "_held", OrderedDict())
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


def test_an_accelerator_gets_full_calls_of_a_screen_however_long_they_take(
    accelerator, monkeypatch
):
    counts, clock = [], count()
    monkeypatch.setattr("jaxcp.runtime.threads.time.perf_counter", lambda: 10.0 * next(clock))
    monkeypatch.setattr(many, "widest", lambda wanted, *_: min(wanted, 64))

    def block(test, span, stack, series, **_):
        counts.append(int(series))
        return np.ones((len(stack.y), 4))

    monkeypatch.setattr(many, "_test_block", block)
    no_outliers = np.sin(3 * noise(30, 100))
    jaxcp.screen(no_outliers, jaxcp.Model(errors="iid"), n_resamples=39, posterior=False)
    assert counts == [64, 36]


@pytest.mark.parametrize(("workers", "lanes"), [(1, 10_240), (4, 2560)])
def test_each_accelerator_gets_one_chunk_of_a_default_test(accelerator, workers, lanes):
    assert engine.make_engine(9999, 0, None, None, "float64").lanes(1024, 1, workers) == lanes


def test_only_batched_programs_go_to_an_accelerator_and_one_at_a_time(accelerator, monkeypatch):
    def form(a):
        return loops.by_platform(lambda: a, lambda: -a)

    running, run = [], programs._Program.run

    def watched(*given):
        running.append(1)
        time.sleep(0.05)
        assert len(running) == 1
        return running.pop() * run(*given)

    monkeypatch.setattr(programs._Program, "run", watched)
    assert programs.program(form)(np.ones(1)) == 1
    batched = partial(programs.batched_program(form), np.ones(1))
    assert devices.side_by_side(batched, batched, batched) == [-1] * 3


@pytest.mark.parametrize(("asked", "used"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH")])
def test_float32_products_keep_their_precision_unless_asked(asked, used):
    a = np.ones((3, 3), np.float32)
    with jax.default_matmul_precision(asked):
        text = programs.transformable(jax.numpy.matmul).lower(a, a).as_text()
        users = tracing.trace("scan", jax.numpy.matmul, a, a)
    assert f"precision = [{used}, {used}]" in text
    assert f"precision = [{used}, {used}]" in jax.jit(users.__call__).lower(a, a).as_text()


@pytest.mark.slow
def test_an_accelerator_takes_the_parts_of_a_region_side_by_side(request):
    panel = with_gaps(noise(40, 4), ([3, 9, 20], [0, 0, 2]))
    expected = jaxcp.regional_test(panel, n_resamples=127).pvalues
    request.getfixturevalue("accelerator")
    assert 0.02 < expected.min() <= expected.max() < 1
    pd.testing.assert_series_equal(jaxcp.regional_test(panel, n_resamples=127).pvalues, expected)
