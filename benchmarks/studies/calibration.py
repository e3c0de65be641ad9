"""The size and power of each test's default beside its published recipe."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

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
# Errors that are distorted after they are drawn, and after any change is added.
DISTORTED: dict[str, dict[str, Any]] = {
    "noisy start": {"early": 4.0},
    "noisy start, AR(0.5)": {"early": 4.0, "ar": 0.5},
    "growing noise": {"growth": 4.0},
    "31% at a limit": {"limit": -0.5, "ar": 0.5},
    "50% at a limit": {"limit": 0.0, "ar": 0.5},
    "69% at a limit": {"limit": 0.5, "ar": 0.5},
    "lognormal": {"log_sd": 1.5, "ar": 0.5},
}
# Further rows, for the tests that weigh the jump or use ranks.
WILD: dict[str, dict[str, Any]] = {
    "skewed, AR(0.8)": {"errors": "exponential", "ar": 0.8},
    "t(3), AR(0.8)": {"errors": "t", "df": 3, "ar": 0.8},
}
SPIKY: dict[str, dict[str, Any]] = {
    "70% zeros": {"limit": 0.52, "power": 2.0},
    "2% outliers": {"outliers": 0.02},
}
PUBLISHED = {
    "fmax": "gaussian",
    "fmax-trend": "gaussian",
    "pettitt": "asymptotic",
    "buishand": "gaussian",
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


def distorted(
    key: jax.Array, n: int, source: Any, shift: float, spread: Any, **odd: Any
) -> jax.Array:
    """A simulated series with each row's `spread`, then cut off, exponentiated or spiked."""
    e = source.draw(key)[0][:n]
    y = (e.T * spread + shift * (jnp.arange(n) >= n // 2)).T
    cut, spike = (
        jnp.maximum(y, odd["limit"]),
        jax.random.uniform(jax.random.fold_in(key, 1), y.shape),
    )
    cut = jnp.where(odd["power"] != 1, (cut - odd["limit"]) ** odd["power"], cut)
    cut += 10 * jnp.sign(spike - 0.5) * (jnp.minimum(spike, 1 - spike) < odd["outliers"] / 2)
    return jnp.where(odd["log_sd"] > 0, jnp.exp(odd["log_sd"] * y), cut)


def rainfall(key: jax.Array, n: int, late: float) -> jax.Array:
    """Independent seasonal gamma rainfall, multiplied by `late` in the second half."""
    month = jnp.arange(n)
    scale = (40 + 20 * jnp.cos(2 * jnp.pi * month / 12)) * jnp.where(month >= n // 2, late, 1)
    return jax.random.exponential(key, (2, n)).sum(axis=0) * scale


def scenario(test: str, n: int, errors: str, shift: float) -> jaxcp.Scenario:
    odd = (DISTORTED | SPIKY).get(errors, {})
    options = {"ar": odd.get("ar", ())} if odd else (ERRORS | WILD)[errors] | {"mean": shift}
    period = None if "seasonal_sd" not in options else 4 if n < 100 else 12
    changes = None if test == "sic" or period is None else "trend"
    model = jaxcp.Model(trend=int(test == "fmax-trend"), period=period, changes=changes)
    if test == "multivariate":
        options |= {"n_responses": 3, "correlation": 0.5}
    plain = jaxcp.Scenario(n, model, **options)
    if odd:
        spread = np.linspace(1, odd.get("growth", 1), n)
        spread[: n // 5] *= odd.get("early", 1)
        usual = {"limit": -np.inf, "log_sd": 0.0, "power": 1.0, "outliers": 0.0}
        sizes = {name: odd.get(name, value) for name, value in usual.items()}
        # The step is in standard deviations of the whole record's noise.
        sizes |= {"shift": shift * np.sqrt(np.mean(spread**2)), "spread": spread}
        given = {"source": make_source(plain), **sizes}
        return jaxcp.Scenario(n, model, generator=distorted, parameters=given)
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


def rows_for(test: str) -> list[str]:
    """To SIC, noise that drifts is a change; states have no noise to distort."""
    if test == "transition":
        return list(ERRORS)
    if test.split("-")[0] in ("fmax", "pettitt", "buishand"):
        return [*ERRORS, *WILD, *DISTORTED, *SPIKY]
    drifting = [name for name, odd in DISTORTED.items() if {"early", "growth"} & set(odd)]
    return [name for name in (*ERRORS, *DISTORTED) if test != "sic" or name not in drifting]


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    for name, published in PUBLISHED.items():
        if setting.tables and name not in setting.tables:
            continue
        function, cells = getattr(jaxcp, f"{name.split('-')[0]}_test"), {}
        for n, null, errors in product(SHIFTS, ("bootstrap", published), rows_for(name)):
            default = null == "bootstrap"
            pair = (scenario(name, n, errors, shift) for shift in (0.0, SHIFTS[n]))
            column = f"n = {n}, {'default' if default else null}"
            runs = setting.runs(2000 if default else 1000)
            cells[errors, column] = cell(partial(function, null=null), *pair, runs, default)
        yield name, table(cells)
        jax.clear_caches()

    if not setting.tables or "buishand-forms" in setting.tables:
        cells = {}
        for form, n, errors in product(("q", "range"), SHIFTS, rows_for("buishand")):
            pair = (scenario("buishand", n, errors, shift) for shift in (0.0, SHIFTS[n]))
            test = partial(jaxcp.buishand_test, statistic=form)
            cells[errors, f"{form}, n = {n}"] = cell(test, *pair, setting.runs(2000), True)
        yield "buishand-forms", table(cells)

    if setting.tables and "rainfall" not in setting.tables:
        return
    cells = {}
    pair = jaxcp.Scenario(1212, generator=rainfall).grid(late=[1.0, 0.85])
    for null in ("bootstrap", "markov", "multinomial"):
        test = partial(jaxcp.transition_test, scale=12, null=null)
        cells["SPI-12, 101 years", null] = cell(
            test, *pair, setting.runs(1000), null == "bootstrap"
        )
    yield "rainfall", table(cells)
