"""The level and power of each default, beside short memory alone and the published recipe."""

from collections.abc import Iterable, Iterator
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
RUNS = {"default": (1000, 250), "ar": (2000, 250)}  # for false alarms, and for the power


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


def scenario(test: str, n: int, errors: str, shift: float, assumed: str = "auto") -> jaxcp.Scenario:
    odd = (DISTORTED | SPIKY).get(errors, {})
    options = {"ar": odd.get("ar", ())} if odd else (ERRORS | WILD)[errors] | {"mean": shift}
    period = None if "seasonal_sd" not in options else 4 if n < 100 else 12
    changes = None if test == "sic" or period is None else "trend"
    model = jaxcp.Model(
        trend=int(test == "fmax-trend"), period=period, changes=changes, errors=assumed
    )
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


def cell(test: Any, pair: Iterable[jaxcp.Scenario], runs: list[int], calibrated: bool) -> str:
    """The false alarms and the power, in a `pair` of scenarios with so many `runs` of each."""
    size, power = (rate(test, one, count) for one, count in zip(pair, runs, strict=True))
    bold = "**" * bool(calibrated and size > 0.075)
    return f"{bold}{size:.3f}{bold} ({power:.2f})"


def column(setting: Setting, name: str, n: int, kind: str, **options: Any) -> dict[str, str]:
    """By row, the cells of a test under the "default", under "ar", or with its published null."""
    calibrated = kind in RUNS
    test = partial(getattr(jaxcp, f"{name.split('-')[0]}_test"), **options)
    test = test if calibrated else partial(test, null=kind)
    runs, assumed = (
        list(map(setting.runs, RUNS.get(kind, (1000, 125)))),
        "ar" if kind == "ar" else "auto",
    )
    return {
        row: cell(
            test, (scenario(name, n, row, a, assumed) for a in (0.0, SHIFTS[n])), runs, calibrated
        )
        for row in rows_for(name)
    }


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
        cells = {}
        # A chain of states has short memory whatever the model's errors.
        kinds = ("ar", published) if name == "transition" else (*RUNS, published)
        for n, kind in product(SHIFTS, kinds):
            found = column(setting, name, n, kind)
            cells |= {(row, f"n = {n}, {kind}"): text for row, text in found.items()}
        yield name, table(cells)
        jax.clear_caches()

    if not setting.tables or "buishand-forms" in setting.tables:
        cells = {}
        for form, n in product(("q", "range"), SHIFTS):
            found = column(setting, "buishand", n, "ar", statistic=form)
            cells |= {(row, f"{form}, n = {n}"): text for row, text in found.items()}
        yield "buishand-forms", table(cells)

    if setting.tables and "rainfall" not in setting.tables:
        return
    cells = {}
    pair = jaxcp.Scenario(1212, generator=rainfall).grid(late=[1.0, 0.85])
    for null in ("bootstrap", "markov", "multinomial"):
        test = partial(jaxcp.transition_test, scale=12, null=null)
        runs = [setting.runs(1000), setting.runs(125)]
        cells["SPI-12, 101 years", null] = cell(test, pair, runs, null == "bootstrap")
    yield "rainfall", table(cells)
