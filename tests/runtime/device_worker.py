"""Print the answers of a test, a power study and a screen. Arguments: [address, process]."""

import json
import sys
from unittest.mock import patch

import jax
import numpy as np

import jaxcp
from jaxcp.runtime import compiler, programs
from jaxcp.runtime.devices import run_blocks, split_evenly


def answers():
    panel, model = np.random.default_rng(0).normal(size=(30, 7)), jaxcp.Model(errors="iid")
    test = jaxcp.fmax_test(panel[:, 0], model, n_resamples=299, batch=32)
    scenario = jaxcp.Scenario(n=30, model=model)
    power = jaxcp.power("fmax", scenario, n_runs=11, n_resamples=39, per_run=True)
    screen = jaxcp.screen(panel, model, n_resamples=39, posterior=False)
    return {
        "test": test.null_distribution.tolist(),
        "power": power[["pvalue", "split"]].to_numpy(float).tolist(),
        "screen": screen[["statistic", "pvalue", "split"]].to_numpy(float).tolist(),
    }


def errors(faulty):
    """What this host raises when the faulty one fails before the shared work, and within it."""

    def work(block):
        if faulty:
            raise MemoryError("no room")
        return np.zeros(len(block))

    found = []
    for call in (
        lambda: jaxcp.fmax_test(np.sin(np.arange(30)) * (not faulty), jaxcp.Model(errors="iid")),
        lambda: run_blocks(work, split_evenly(1000, 1), None, "items"),
    ):
        try:
            call()
        except Exception as error:
            found.append(f"{type(error).__name__}: {error}")
    return found


if __name__ == "__main__":
    raised = []
    if len(sys.argv) > 1:
        address, process = sys.argv[1], int(sys.argv[2])
        jax.distributed.initialize(
            address, 2, process, coordinator_bind_address=address, initialization_timeout=120
        )
        raised = errors(process == 1)
    with patch.object(compiler, "build", wraps=compiler.build) as build:
        found = answers() | {"errors": raised, "compiles": build.call_count}
    found["programs"] = len({key[:-1] for key in programs._held}), len(programs._held)
    print(json.dumps(found | {"devices": [jax.device_count(), jax.process_count()]}))
