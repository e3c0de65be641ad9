"""Several devices, and several processes, give the answers of one device."""

import json
import socket

import numpy as np
import pytest
from compiles import finished, python
from runtime import device_worker


@pytest.fixture(scope="module")
def expected():
    return device_worker.answers()


def run_workers(arguments, devices):
    flags = {
        "JAX_PLATFORMS": "cpu",
        "JAXCP_CACHE_DIR": "off",
        "XLA_FLAGS": f"--xla_force_host_platform_device_count={devices}",
    }
    workers = [python(device_worker.__file__, *own, **flags) for own in arguments]
    try:
        outputs = [finished(worker)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    return [json.loads(output[output.index("{") :].splitlines()[0]) for output in outputs]


def assert_same(found, expected, devices):
    assert found["devices"] == devices
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-10, err_msg=name)


@pytest.mark.slow
def test_three_devices(expected):
    (found,) = run_workers([[]], devices=3)
    assert_same(found, expected, [3, 1])
    distinct, copies = found["programs"]
    assert found["compiles"] == distinct < copies


@pytest.mark.slow
def test_two_processes_on_loopback(expected):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    first, second = run_workers([[address, "0"], [address, "1"]], devices=1)
    # An error on one host ends the call on both, and they are still in step afterwards.
    assert first["errors"] == [
        "RuntimeError: process 1 failed with ValueError: y is constant, so it has no change "
        "to find",
        "RuntimeError: process 1 failed with MemoryError: no room",
    ]
    assert [error.split(":")[0] for error in second["errors"]] == ["UnfitError", "MemoryError"]
    for found in (first, second):
        assert_same(found, expected, [2, 2])
