"""Threads, Ctrl-C, and what is shown meanwhile."""

import os
import signal
import sys
import threading
import time
from functools import partial

import jax
import numpy as np
import pytest
from compiles import finished, python

import jaxcp
from jaxcp.runtime import compiler, devices, notices, programs, threads

# Each would run for an hour or more. The quick call before it compiles the same programs.
ENDLESS = """
import signal, threading, numpy as np, jaxcp
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
y, iid = np.random.default_rng(0).normal(size=1000), jaxcp.Model(errors="iid")
for call in (
    lambda n: jaxcp.compare(y, iid, n_resamples=n),
    lambda n: jaxcp.screen(y[:, None], iid, n_resamples=n, posterior=False),
):
    call(99)
    try:
        print("running", flush=True)
        call(10**9)
    except KeyboardInterrupt:
        for thread in set(threading.enumerate()) - {threading.main_thread()}:
            thread.daemon or thread.join()
        print("stopped", flush=True)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs signals")
def test_ctrl_c_ends_the_call_and_its_threads():
    process = python("-c", ENDLESS)
    watchdog = threading.Timer(240, process.kill)
    watchdog.start()
    try:
        for _ in range(2):
            assert process.stdout.readline() == "running\n"
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            assert process.stdout.readline() == "stopped\n"
        finished(process)
    finally:
        watchdog.cancel()
        process.kill()


def test_slices_cover_the_work_and_shrink_when_it_is_slow(monkeypatch):
    now, sizes, seen = [0.0], [], []
    monkeypatch.setattr(threads.time, "perf_counter", lambda: now[0])
    for part in threads.paced(range(5, 500), 2, 100):
        now[0] += len(part) * (1e-4 if part.start < 200 else 0.024)
        sizes.append(len(part))
        seen += part
    assert seen == list(range(5, 500))
    assert sizes[:6] == [2, 100, 100, 100, 10, 10]


def test_workers_have_the_callers_matmul_precision():
    def precision(_):
        return jax.default_matmul_precision.value

    with jax.default_matmul_precision("highest"):
        assert list(devices.on_workers(precision, range(3))) == ["highest"] * 3
    assert list(devices.on_workers(precision, range(3))) == [None] * 3


def test_an_error_in_one_task_does_not_wait_for_the_others():
    ended = threading.Event()

    def endless():
        try:
            while True:
                threads.stop_if_abandoned()
                time.sleep(0.01)
        finally:
            ended.set()

    with pytest.raises(ZeroDivisionError):
        devices.side_by_side(endless, lambda: 1 / 0)
    assert ended.wait(60)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (True, False, False), (False, None, False)],
)
def test_a_slow_compile_shows_a_line_to_whoever_is_watching(
    terminal, progress, shown, capsys, monkeypatch
):
    monkeypatch.setattr(notices, "_SECONDS_BEFORE_NOTICE", 0)
    monkeypatch.setattr(notices, "_SECONDS_PER_TICK", 0.01)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    nile, iid = jaxcp.datasets.nile(), jaxcp.Model(errors="iid")
    jaxcp.custom_test(nile, iid, scan=lambda e: e[1:], n_resamples=9, progress=progress)
    text = capsys.readouterr().err
    assert ("compiling" in text) == shown
    assert text.rstrip("\r").rpartition("\r")[2].strip() == ""  # and it is wiped afterwards


@pytest.mark.parametrize("progress", [None, False])
@pytest.mark.parametrize(
    ("call", "words"),
    [
        (partial(jaxcp.posterior, max_changes=2), "working"),
        (jaxcp.segment, "working"),
        pytest.param(partial(jaxcp.posterior, method="nuts"), "steps/s", marks=pytest.mark.slow),
    ],
)
def test_a_long_call_shows_its_progress(call, words, progress, capsys, monkeypatch):
    run = programs._Program.run
    monkeypatch.setattr(programs._Program, "run", lambda *a: time.sleep(0.02) or run(*a))
    monkeypatch.setattr(notices, "_SECONDS_BEFORE_PROGRESS", 0)
    monkeypatch.setattr(notices, "_SECONDS_PER_TICK", 0.005)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    call(jaxcp.datasets.nile(), jaxcp.Model(errors="iid"), progress=progress)
    text = capsys.readouterr().err
    assert words in text if progress is None else text == ""
    assert text.rstrip("\r").rpartition("\r")[2].strip() == ""


def test_loops_are_fused_even_where_xla_would_drop_an_input():
    def loops(a, unused, empty):
        once = jax.lax.fori_loop(0, 1, lambda i, state: (state[0] + 1, state[0]), (a, unused))
        return jax.lax.fori_loop(0, 50, lambda i, b: b * 0.5 + empty.sum() + 0 * unused, once[1])

    data = np.ones(4000), np.ones(4000), np.ones(0)
    np.testing.assert_allclose(programs.program(loops)(*data), 0.5**50)
    text = compiler.build(loops, [a.astype(np.float32) for a in data], "cpu", 1).as_text()
    assert "xla_cpu_small_call" in text or not compiler._FUSES


def test_a_warning_from_a_worker_points_at_the_users_line():
    naive = partial(jaxcp.fmax_test, null="naive")
    with pytest.warns(jaxcp.CalibrationWarning, match="naive") as caught:
        jaxcp.compare(jaxcp.datasets.nile(), jaxcp.Model(errors="iid"), tests=naive)
    assert [warning.filename for warning in caught] == [__file__]
