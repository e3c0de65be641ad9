"""The size and power of each test's default beside its published recipe."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp

import jaxcp
from jaxcp.analysis.many.simulate import make_source
from studies.cells import Setting, table

# The size of the change in each power cell, in standard deviations.
SHIFTS = {30: 3.0, 100: 1.5, 400: 0.75}
ERRORS: dict[str, dict[str, Any]] = {
    "iid": {},
    "AR(0.5)": {"ar": 0.5},
    "AR(0.8)": {"ar": 0.8},
    "AR(2)": {"ar": (0.5, 0.3)},
    "MA(1)": {"ma": 0.6},
    "skewed": {"errors": "exponential"},
    "GARCH": {"garch": (0.25, 0.5)},
    "seasonal variance": {"seasonal_sd": 3},
    "20% gaps": {"ar": 0.5, "gaps": 0.2},
}
PUBLISHED = {
    "fmax": "gaussian",
    "fmax-trend": "gaussian",
    "welch": "cases",
    "sic": "asymptotic",
    "mcusum": "sieve",
    "robbins": "asymptotic",
    "multivariate": "cases",
    "transition": "multinomial",
}
SEED = 2026


def classed(key: jax.Array, n: int, source: Any) -> jax.Array:
    """A simulated series cut into drought states, as if it were an SPI."""
    return jnp.sum(source.draw(key)[0][:n, None] < jnp.array([0, -1, -1.5]), axis=1)


def rainfall(key: jax.Array, n: int, late: float) -> jax.Array:
    """Independent seasonal gamma rainfall, multiplied by `late` in the second half."""
    month = jnp.arange(n)
    scale = (40 + 20 * jnp.cos(2 * jnp.pi * month / 12)) * jnp.where(month >= n // 2, late, 1)
    return jax.random.exponential(key, (2, n)).sum(axis=0) * scale


def scenario(test: str, n: int, errors: str, shift: float) -> jaxcp.Scenario:
    options = ERRORS[errors] | {"mean": shift}
    period = None if "seasonal_sd" not in options else 4 if n < 100 else 12
    changes = None if test == "sic" or period is None else "trend"
    model = jaxcp.Model(trend=int(test == "fmax-trend"), period=period, changes=changes)
    if test == "multivariate":
        options |= {"n_responses": 3, "correlation": 0.5}
    plain = jaxcp.Scenario(n, model, **options)
    if test != "transition":
        return plain
    return jaxcp.Scenario(
        n, generator=classed, parameters={"source": make_source(plain)}, gaps=plain.gaps
    )


def rate(test: Any, one: jaxcp.Scenario, runs: int) -> float:
    return jaxcp.power(test, one, n_runs=runs, n_resamples=199, seed=SEED)["rejection_rate"][0]


def cell(test: Any, null: jaxcp.Scenario, changed: jaxcp.Scenario, runs: int, default: bool) -> str:
    size = rate(test, null, runs)
    text = f"{size:.3f}"
    missed = default and not 0.025 <= size <= 0.075
    return f"{f'**{text}**' if missed else text} ({rate(test, changed, max(runs // 8, 50)):.2f})"


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    for name, published in PUBLISHED.items():
        function, cells = getattr(jaxcp, f"{name.split('-')[0]}_test"), {}
        for n, null, errors in product(SHIFTS, ("bootstrap", published), ERRORS):
            default = null == "bootstrap"
            pair = (scenario(name, n, errors, shift) for shift in (0.0, SHIFTS[n]))
            column = f"n = {n}, {'default' if default else null}"
            runs = setting.runs(2000 if default else 1000)
            cells[errors, column] = cell(partial(function, null=null), *pair, runs, default)
        yield name, table(cells)
        jax.clear_caches()

    cells = {}
    pair = jaxcp.Scenario(1212, generator=rainfall).grid(late=[1.0, 0.85])
    for null in ("bootstrap", "markov", "multinomial"):
        test = partial(jaxcp.transition_test, scale=12, null=null)
        cells["SPI-12, 101 years", null] = cell(
            test, *pair, setting.runs(1000), null == "bootstrap"
        )
    yield "rainfall", table(cells)
