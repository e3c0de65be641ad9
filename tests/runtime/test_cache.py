"""Programs on disk and in memory."""

import gc
import os
import re
import sys
from collections import OrderedDict
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from compiles import compiles, finished, python

import jaxcp
from jaxcp.runtime import cache, compiler, programs

NILE, IID = jaxcp.datasets.nile(), jaxcp.Model(errors="iid")
posix = pytest.mark.skipif(os.name == "nt", reason="Windows has no such permissions")


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXCP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(programs, "_held", OrderedDict())
    return tmp_path / "cache" / "programs"


@pytest.fixture
def builds(monkeypatch):
    """Call ``builds(action)`` as in a new process: its result, and how many programs it traced."""
    build, calls = compiler.build, []
    monkeypatch.setattr(compiler, "build", lambda *a: calls.append(1) or build(*a))

    def count(action):
        programs._held.clear()
        calls.clear()
        return action(), len(calls)

    return count


def one_program():
    return jaxcp.fmax_test(NILE, IID, null="bonferroni").statistic


pytestmark = pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")


@pytest.mark.slow
def test_two_processes_at_once_fill_it_and_a_third_traces_nothing(folder):
    # Five changing columns take the posterior through LAPACK, which a loaded program must find.
    line = ["-m", "jaxcp", "compare", "nile", "--errors", "iid", "--period", "5"]
    first, second = [finished(process) for process in [python(*line), python(*line)]]
    made = sorted(folder.iterdir())
    output, log = finished(python(*line, JAX_LOG_COMPILES="1"))
    assert first == second == (output, "")
    assert set(re.findall(r"Finished (?:tracing|XLA compilation of) (\w+)", log)) == {"cholesky"}
    assert sorted(folder.iterdir()) == made != []


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-900] + bytes(100) + b[-800:]],
    ids=["empty", "cut short", "overwritten"],
)
def test_a_damaged_entry_is_replaced(damage, folder, builds):
    expected, _ = builds(one_program)
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [builds(one_program), builds(one_program)] == [(expected, 1), (expected, 0)]


def test_an_intact_entry_that_will_not_load_is_replaced(folder, builds):
    expected, _ = builds(one_program)
    (entry,) = folder.iterdir()
    entry.write_bytes(cache._checksum(entry, b"no program") + b"no program")
    assert [builds(one_program), builds(one_program)] == [(expected, 1), (expected, 0)]


@pytest.mark.parametrize("changed", ["code", "jax", "processor"])
def test_the_key_covers(changed, monkeypatch):
    before = cache._maker.__wrapped__()
    if changed == "code":
        monkeypatch.setattr(cache, "_CODE", cache.hashlib.sha256(b"edited"))
    elif changed == "jax":
        monkeypatch.setattr(cache, "version", lambda name: "0.0")
    else:
        monkeypatch.setattr(cache.platform, "machine", lambda: "another")
    cache.store("a program", b"content")
    assert cache._maker() == before and cache.load("a program") == b"content"
    monkeypatch.setattr(cache, "_maker", cache._maker.__wrapped__)
    assert cache.load("a program") is None


@pytest.mark.slow
def test_a_users_function_is_never_stored(folder):
    def scan_for(power):
        return lambda e: jnp.abs(jnp.cumsum(e))[:-1] ** power

    def generator(key, n):
        return jnp.arange(n) % 3.0

    one, two = (jaxcp.custom_test(NILE, IID, scan=scan_for(p), n_resamples=9) for p in (1, 2))
    assert two.statistic == pytest.approx(one.statistic**2)
    assert not folder.exists()
    jaxcp.power("fmax", jaxcp.Scenario(30, IID, generator=generator), n_runs=2, n_resamples=9)
    assert len(list(folder.iterdir())) == 1  # the test, and not the generator


@posix
def test_it_is_private_and_trusts_nothing_that_is_not(folder):
    cache.store("a program", b"content")
    (entry,) = folder.iterdir()
    assert [path.stat().st_mode & 0o777 for path in (folder, entry)] == [0o700, 0o600]
    for path, mode in ((entry, 0o600), (folder, 0o700)):
        assert cache.load("a program") == b"content"
        path.chmod(mode | 0o022)
        assert cache.load("a program") is None
        path.chmod(mode)


def test_the_disk_drops_what_was_used_longest_ago(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 3500)
    for age, name in enumerate("abc"):
        cache.store(name, bytes(1000))
        os.utime(cache._path(name), (age, age))
    cache.load("a")
    cache.store("d", bytes(1000))
    assert [name for name in "abcd" if cache.load(name)] == ["a", "c", "d"]


@posix
def test_where_it_goes(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXCP_CACHE_DIR", "off")
    assert cache.cache_directory() is None
    monkeypatch.delenv("JAXCP_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.cache_directory() == tmp_path / "jaxcp" / "programs"


@pytest.mark.parametrize("fault", ["no folder", "no room"])
def test_a_cache_that_cannot_be_written_is_passed_over(fault, monkeypatch, tmp_path):
    def refuse(*_, **__):
        raise OSError("read-only file system")

    (tmp_path / "file").touch()
    if fault == "no folder":
        monkeypatch.setenv("JAXCP_CACHE_DIR", str(tmp_path / "file" / "cache"))
    else:
        monkeypatch.setattr(cache.tempfile, "NamedTemporaryFile", refuse)
    assert one_program() == pytest.approx(75.93, abs=0.005)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="counts Linux's memory maps")
def test_memory_holds_the_latest_programs_and_frees_the_rest(monkeypatch):
    def maps():
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    monkeypatch.setattr(programs, "_MOST_PROGRAMS", 3)
    double, counts = programs.program(lambda a: 2 * a), []
    for n in range(1, 41):
        assert double(np.ones(n)).sum() == 2 * n
        counts.append(maps() if n in (10, 40) else 0)
    assert counts[39] - counts[9] < 30  # each would hold at least three
    with compiles() as compiled:
        double(np.ones(38))
        assert compiled == []
        double(np.ones(37))
    assert compiled


@pytest.mark.slow
def test_it_works_beside_jaxs_own_cache(tmp_path):
    script = "import jaxcp, numpy; print(jaxcp.spi(1.0 + numpy.arange(120) % 7, 1).iloc[-1])"
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    own["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    # The second process stores what JAX's cache gave it, and the third finds that.
    folders = [str(tmp_path / name) for name in ("first", "second", "second")]
    outputs = {finished(python("-c", script, JAXCP_CACHE_DIR=f, **own))[0] for f in folders}
    assert outputs == {f"{jaxcp.spi(1.0 + np.arange(120) % 7, 1).iloc[-1]}\n"}
