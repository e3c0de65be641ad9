"""Several devices, and several processes, give the answers of one device."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from resampling import device_worker

import jaxcp


@pytest.fixture(scope="module")
def expected():
    return device_worker.answers()


def run_workers(arguments, devices):
    root = str(Path(jaxcp.__file__).parents[1])
    flags = f"--xla_force_host_platform_device_count={devices} --xla_backend_optimization_level=0"
    environment = os.environ | {"PYTHONPATH": root, "JAX_PLATFORMS": "cpu", "XLA_FLAGS": flags}
    workers = [
        subprocess.Popen(
            [sys.executable, device_worker.__file__, *own], env=environment, stdout=subprocess.PIPE
        )
        for own in arguments
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0] * len(workers)
    return [json.loads(output[output.index(b"{") :].splitlines()[0]) for output in outputs]


def assert_same(found, expected, devices):
    assert found["devices"] == devices
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-10, err_msg=name)


def test_three_devices(expected):
    (found,) = run_workers([[]], devices=3)
    assert_same(found, expected, [3, 1])


def test_two_processes_on_loopback(expected):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for found in run_workers([[address, "0"], [address, "1"]], devices=1):
        assert_same(found, expected, [2, 2])
