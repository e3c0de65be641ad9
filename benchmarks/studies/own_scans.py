"""A user's own scans under the default null, and the nulls in `jaxcp.nulls`."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp

import jaxcp
from studies.calibration import ERRORS, rate
from studies.cells import Setting, table

N = 100


def bridge(terms: jax.Array) -> jax.Array:
    return jnp.abs(jnp.cumsum(terms - terms.mean()))[:-1]


def spread(y: jax.Array) -> jax.Array:
    return bridge((y - y.mean()) ** 2)


def quantile(y: jax.Array) -> jax.Array:
    """For a change in how often the upper quintile is passed."""
    return bridge(1.0 * (y > jnp.quantile(y, 0.8)))


def energy(y: jax.Array) -> jax.Array:
    """The energy distance between the two sides, times k (n - k) / n."""
    n, k, apart = len(y), jnp.arange(1, len(y)), jnp.abs(y[:, None] - y)
    first, touching = 2 * jnp.tril(apart).sum(axis=1).cumsum(), apart.sum(axis=1).cumsum()
    across = (touching - first)[:-1]
    second = first[-1] - first[:-1] - 2 * across
    return (2 * across - first[:-1] * (n - k) / k - second * k / (n - k)) / n


def cell(test: Any, runs: int, change: dict[str, float], n: int = N, **noise: Any) -> str:
    noise = {"model": jaxcp.Model(errors="ar")} | noise
    size, power = (rate(test, jaxcp.Scenario(n, **noise, **a), runs) for a in ({}, change))
    return f"{size:.3f} / {power:.2f}"


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    runs, cells = setting.runs(1000), {}
    rows = {"errors='iid'": {"model": jaxcp.Model(errors="iid")}}
    rows |= {name: ERRORS[name] for name in ("iid", "AR(0.5)", "skewed")}
    for scan, on, (row, noise) in product(
        (spread, quantile, energy), ("residuals", "values"), rows.items()
    ):
        test = partial(jaxcp.custom_test, scan=scan, on=on)
        cells[f"{scan.__name__}, on {on}", row] = cell(test, runs, {"variance": 16}, 200, **noise)
    yield "own-scans", table(cells, "scan")

    nulls = {
        "default": "bootstrap",
        "`Block()`": jaxcp.nulls.Block(),
        "`Phase()`": jaxcp.nulls.Phase(),
    }
    tests = {
        "F-max": jaxcp.fmax_test,
        "CUSUM of values": partial(jaxcp.custom_test, scan=bridge, on="values"),
    }
    cells = {
        (f"{name}, {row}", column): cell(
            partial(test, null=null), runs, {"mean": 1.5}, **ERRORS[row]
        )
        for (name, test), row, (column, null) in product(
            tests.items(), ("iid", "AR(0.5)", "AR(0.8)"), nulls.items()
        )
        if (name, column) != ("F-max", "default")  # which has a table of its own
    }
    yield "other-nulls", table(cells)
