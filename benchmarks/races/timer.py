"""Time one contestant in a new process: its first call, its warm calls and its peak memory."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

_NOT_INSTALLED = 3
_WARM_SECONDS, _MOST_WARM_CALLS = 2.0, 30
_TOO_LONG_TO_REPEAT = 300.0  # seconds; such a first call stands for a warm one


@dataclass(frozen=True)
class Timing:
    """Seconds, and megabytes of the whole process. `warm` is the median."""

    first: float
    warm: float
    answer: dict[str, Any]
    megabytes: float


def time_python(contestant: str, on_cpu: bool = False, **options: Any) -> Timing | None:
    """`contestant` is "module.function" in this package; None if a peer is not installed."""
    command = [sys.executable, "-m", "races.timer", contestant, json.dumps(options)]
    return _run(command, {"JAX_PLATFORMS": "cpu"} if on_cpu else None)


def accelerator() -> str | None:
    """The kind of device that JAX would use, unless that is the CPU."""
    code = "import jax; d = jax.devices()[0]; print(d.device_kind * (d.platform != 'cpu'))"
    return subprocess.check_output([sys.executable, "-c", code], text=True).strip() or None


def time_r(contestant: str, y: Any) -> Timing | None:
    """None if R or the package is not installed."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as file:
        np.savetxt(file, y)
        file.flush()
        return _run(["Rscript", str(Path(__file__).with_name("peers.R")), contestant, file.name])


def time_import() -> float:
    """The median time of ``import jax`` in a new process."""
    code = "import time; t = time.perf_counter(); import jax; print(time.perf_counter() - t)"
    return float(
        np.median([float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)])
    )


def time_command(line: str, cache: str) -> float:
    """The seconds that a command of jaxcp takes, with its programs kept in `cache`."""
    start, environment = time.perf_counter(), os.environ | {"JAXCP_CACHE_DIR": cache}
    command = [sys.executable, "-m", "jaxcp", *line.split()]
    subprocess.run(command, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def _run(command: list[str], variables: dict[str, str] | None = None) -> Timing | None:
    here, cold = (
        Path(__file__).parents[1],
        os.environ | {"JAXCP_CACHE_DIR": "off"} | (variables or {}),
    )
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, cwd=here, env=cold
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    code = os.waitstatus_to_exitcode(status)
    if code == _NOT_INSTALLED:
        return None
    if code:
        raise RuntimeError(f"{' '.join(command)} failed")
    per_megabyte = 2**20 if sys.platform == "darwin" else 2**10
    return Timing(**json.loads(output.splitlines()[-1]), megabytes=usage.ru_maxrss / per_megabyte)


def _measure(contestant: str, options: dict[str, Any]) -> None:
    warnings.simplefilter("ignore")  # some races give a model data that it warns of
    module, name = contestant.split(".")
    try:
        call = getattr(import_module(f"races.{module}"), name)(**options)
    except ModuleNotFoundError:
        if module == "ours":
            raise
        sys.exit(_NOT_INSTALLED)
    times: list[float] = []
    while len(times) < 2 or (sum(times[1:]) < _WARM_SECONDS and len(times) <= _MOST_WARM_CALLS):
        start = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - start)
        if times[0] > _TOO_LONG_TO_REPEAT:
            times.append(times[0])
    print(json.dumps({"first": times[0], "warm": np.median(times[1:]), "answer": answer}))


if __name__ == "__main__":
    _measure(sys.argv[1], json.loads(sys.argv[2]))
