"""A newer JAX, a loop that cannot be fused, a zip archive, and a container's share of the CPU."""

import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiles import finished, python

import jaxcp
from jaxcp.runtime import compiler, devices, fusing
from jaxcp.runtime.programs import program

NEWER_JAX = """
import sys, warnings, jax, numpy as np
jax.__version_info__ = (0, 99, 0)
for gone in ("xla_metadata", "serialize_executable"):
    sys.modules[f"jax.experimental.{gone}"] = None
from jaxcp.runtime.programs import program
from jaxcp.warnings import muted

warnings.simplefilter("always")
double = program(lambda a: 2 * a)
double.__wrapped__.__module__ = "jaxcp"  # so that it would be kept on disk
with muted():
    double(np.ones(1))
print([float(double(np.ones(n)).sum()) for n in (2, 3)])
"""


def test_a_newer_jax_works_and_is_said_once_to_be_slower():
    output, messages = finished(python("-c", NEWER_JAX))
    assert output == "[4.0, 6.0]\n"
    assert messages.count("RuntimeWarning: jaxcp's faster loops") == 1


def halve(a, carried=None):
    return jax.lax.fori_loop(0, 3, lambda _, state: (state[0] / 2, state[1]), (a, carried))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("carried", [lambda a: jax.random.key(a.argmax()), lambda a: 1j * a])
def test_a_loop_that_carries_a_key_or_complex_numbers_is_fused(carried):
    def loop(a):
        return halve(a, carried(a))[0]

    a = np.ones(4000, np.float32)
    compiled = compiler.build(loop, [a], "cpu", 1)
    np.testing.assert_array_equal(compiled(a), a / 8)
    assert "xla_cpu_small_call" in compiled.as_text() or not compiler._FUSES


def test_a_fault_in_fusing_is_not_the_users_but_the_users_own_is(monkeypatch):
    monkeypatch.setattr(fusing, "_as_one_routine", lambda *_: {}["a fault"])
    assert program(lambda a: halve(a)[0])(np.ones(2)).tolist() == [0.125, 0.125]
    with pytest.raises(TypeError, match="reshape") as caught:
        program(lambda a: jnp.reshape(halve(a)[0], 3))(np.ones(2))
    assert "a fault" not in repr(caught.value.__context__)


def test_the_caches_key_covers_code_in_a_zip_archive(tmp_path):
    package, keys = Path(jaxcp.__file__).parent, []
    for edit in ("", "# edited\n"):
        with zipfile.ZipFile(path := tmp_path / f"{len(edit)}.zip", "w") as archive:
            for source in package.rglob("*.py"):
                text = source.read_text("utf-8") + edit * (source.name == "arma.py")
                archive.writestr(source.relative_to(package.parent).as_posix(), text)
        script = "from jaxcp.runtime import cache; print(cache.__file__); print(cache._maker())"
        origin, key = finished(python("-Pc", script, PYTHONPATH=str(path)))[0].splitlines()
        assert origin.startswith(str(path))
        keys.append(key)
    assert keys[0] != keys[1]


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "workers"),
    [
        ("0::/\n", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/\n", {"cpu.max": "max 100000\n"}, 8),
        ("0::/\n", {"cpu.max": "6400000 100000\n"}, 8),
        ("0::/a/b\n", {"a/b/cpu.max": "400000 100000\n", "a/cpu.max": "10000 100000\n"}, 1),
        ("5:cpuset:/\n4:cpu,cpuacct:/docker/a\n0::/\n", version_1("cpu", 200_000), 2),
        ("4:cpu:/job\n", version_1("cpu/job", 400_000) | version_1("cpu", -1), 4),
        ("5:cpuset:/job\n4:cpu:/\n", version_1("cpu/job", 400_000) | version_1("cpu", -1), 8),
        ("0::/\n", {"cpu.max": ""}, 8),
        (None, {}, 8),
    ],
)
def test_threads_keep_to_a_containers_quota(groups, files, workers, monkeypatch, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    read = devices._cpu_quotas
    monkeypatch.setattr(devices, "_cpu_quotas", lambda _: read(tmp_path))
    monkeypatch.setattr(devices.os, "sched_getaffinity", lambda _: range(8), raising=False)
    with jax.default_device(jax.devices("cpu")[0]):
        assert len(devices.worker_devices()) == workers
