"""Notice each new program, and start fresh Python processes."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import jax
import pytest

import jaxcp
from jaxcp.runtime import cache


@contextmanager
def compiles():
    """A list that gains an entry for each program compiled, or sought on disk, inside the block."""
    names, load = [], cache.load

    def listen(event, duration, **details):
        if "backend_compile" in event:
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(cache, "load", lambda key: names.append(key[:80]) or load(key))
            yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def python(*arguments, **variables):
    """A running Python process that has this jaxcp, with its output in pipes."""
    environment = os.environ | {"PYTHONPATH": str(Path(jaxcp.__file__).parents[1])} | variables
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, **pipes)


def finished(process, status=0):
    """Its output and its messages."""
    try:
        output, messages = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == status, messages
    return output, messages
