"""Compile each batched program for an A100, with no GPU, and count what it would do there.

python benchmarks/accelerator.py [--write] [--check] [fmax screen ...]

It needs the extra `cuda`. Nothing is run on a GPU, so there is no timing.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Callable
from functools import partial

os.environ |= {"JAX_PLATFORMS": "cpu", "JAXCP_CACHE_DIR": "off"}

import jax.numpy as jnp
import numpy as np
import pandas as pd
from offline.a100 import Compiled, compiled_for
from races import data
from report import markdown, publish

import jaxcp
from jaxcp.core.registry import TESTS

SHORT, LONG = 1000, 10_000
MOST_LAUNCHES, MOST_GROWTH = 500, 3

Call = Callable[[int], object]


def series(n: int) -> np.ndarray:
    return data.persistent(n)[:, 0]


def default_test(name: str, n: int) -> object:
    own = {"scan": lambda e: jnp.abs(jnp.cumsum(e))[:-1]} if name == "custom" else {}
    y = data.persistent(n, 3) if name == "multivariate" else series(n)
    y = np.digitize(y, [-0.5, 0.5]) if name == "transition" else y
    return getattr(jaxcp, f"{name}_test")(y, **own)


def with_errors(errors: object, n: int) -> object:
    return jaxcp.fmax_test(series(n), jaxcp.Model(errors=errors))


def screen(n: int) -> object:
    return jaxcp.screen(data.persistent(n, 128))


# These must never wait inside a chunk, and have a limit on their launches.
REPLICATES: dict[str, Call] = {
    **{name: partial(default_test, name) for name in (*TESTS, "trend") if name != "likelihood"},
    "regional": lambda n: jaxcp.regional_test(data.persistent(n, 3)),
    'fmax, errors="ar"': partial(with_errors, "ar"),
    'fmax, errors="iid"': partial(with_errors, "iid"),
}
# Of these only Newton's method may wait. Each has its program, and the runs of it to skip.
OTHERS: dict[str, tuple[Call, str, int]] = {
    "likelihood": (lambda n: jaxcp.likelihood_test(series(n), family="gev"), "run_block", 0),
    "fmax, its intervals": (lambda n: with_errors("auto", n).confidence_set(), "run_block", 1),
    "screen, its tests": (screen, "_test_block", 0),
    "screen, its posteriors": (screen, "_weigh_block", 0),
    "power": (lambda n: jaxcp.power("fmax", jaxcp.Scenario(n=n), n_runs=128), "_test_block", 0),
}


def faults(name: str, short: Compiled, long: Compiled | None) -> list[str]:
    """How a program falls short of what docs/devices.md says of it."""
    found = {"waits for the host": short.waits > 0 and name != "likelihood"}
    if long is not None:
        found["waits for the host"] |= long.waits > 0
        found[f"has over {MOST_LAUNCHES} launches"] = short.launches > MOST_LAUNCHES
        found["has launches that grow with n"] = long.launches > MOST_GROWTH * short.launches
    return [f"{name} {fault}" for fault, present in found.items() if present]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="the start of a row's name; by default all")
    parser.add_argument("--write", action="store_true", help="update docs/devices.md")
    parser.add_argument("--check", action="store_true", help="fail if a program is over a limit")
    args, rows, found = parser.parse_args(), {}, []
    warnings.simplefilter("ignore")
    calls = {name: (call, "run_block", 0) for name, call in REPLICATES.items()} | OTHERS
    for name, (call, *program) in calls.items():
        if not name.startswith(tuple(args.names or [""])):
            continue
        short = compiled_for(partial(call, SHORT), *program)
        long = compiled_for(partial(call, LONG), *program) if name in REPLICATES else None
        rows[name] = short.cells() + (long.cells() if long else [""] * 4)
        print(name, *rows[name], sep="  ", file=sys.stderr, flush=True)
        found += faults(name, short, long)
    kinds = "side by side", "launches", "waits", "memory"
    columns = [*kinds, f"n = {LONG:,}: {kinds[0]}", *kinds[1:]]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis(f"n = {SHORT:,}")
    publish("devices.md", "compiled", markdown(table), args.write)
    if args.check and found:
        sys.exit("\n".join(found))


if __name__ == "__main__":
    main()
