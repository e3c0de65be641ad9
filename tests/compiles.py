"""Count what XLA compiles."""

from contextlib import contextmanager

import jax


@contextmanager
def compiles():
    """A list that gains the name of each program compiled inside the block."""
    names = []

    def listen(event, duration, **details):
        if "backend_compile" in event:
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
