"""`custom_posterior` against closed forms; and calibration on series drawn from a model's prior."""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import jax
import numpy as np
from numpyro.infer import Predictive

import jaxcp
from jaxcp import Model
from studies.cells import Setting, table
from studies.regimes import CONJUGATES, enumerated, extreme, extreme_series


def against_closed_forms(runs: int) -> dict[tuple[str, str], str]:
    """The largest errors, over no change, a weak and a large step, and a step up and back."""
    cells = {}
    for (name, family), (n, most) in product(CONJUGATES.items(), [(100, 1), (1000, 1), (40, 3)]):
        t, errors = np.arange(n) / n, []
        shifts = 0 * t, (t > 0.6) * 6 / n**0.5, (t > 0.37) * 5.0, (abs(t - 0.49) < 0.18) * 3.0
        for shift, seed in product(shifts, range(runs)):
            y = family.simulate(np.random.default_rng(seed), shift)
            found = jaxcp.custom_posterior(y, family.regime, max_changes=most, seed=seed)
            factor, places, _, _ = enumerated(y, family.evidence, most)
            apart = np.abs(found.location_probs - places).sum() / (2 * places.sum())
            errors.append((apart, abs(found.log_bayes_factor - factor)))
        column = f"n = {n:,}" + f", up to {most} changes" * (most > 1)
        cells[name, column] = "{:.3f} / {:.3f}".format(*np.max(errors, axis=0))
    return cells


def reliability(name: str, runs: list[tuple[Any, int | None]]) -> dict[tuple[str, str], str]:
    """From results, each with its true split if there is one."""
    stated = np.array([result.prob_change for result, _ in runs])
    changed = np.array([split is not None for _, split in runs])
    sets = [(result.location_probs[result.credible_set(0.9)], k) for result, k in runs if k]
    gaps = np.bincount(np.minimum(10 * stated, 9).astype(int), changed - stated)
    return {
        (name, "90% set covers"): f"{np.mean([k - 1 in held.index for held, k in sets]):.1%}",
        (name, "and holds"): f"{np.mean([held.sum() for held, _ in sets]):.1%}",
        (name, "calibration error"): f"{np.abs(gaps).sum() / len(runs):.3f}",
    }


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    warnings.simplefilter("ignore", jaxcp.SamplingWarning)
    yield "custom-errors", table(against_closed_forms(5 if setting.full else 1), "regime")

    rng, runs = np.random.default_rng(0), setting.runs(1000)
    series = (extreme_series(rng, 60) for _ in range(runs))
    found = [(jaxcp.custom_posterior(y, extreme), k if k < len(y) else None) for y, k in series]
    cells = reliability("`custom_posterior`, generalised extreme values", found)
    normal, counts = rng.normal(size=60), rng.poisson(6, 60)
    short = partial(Model, errors="ar")  # as `generative_model` has them
    cases: dict[str, tuple[Any, dict[str, Any]]] = {
        "level": (normal, {"model": short()}),
        "trend": (normal, {"model": short(trend=1)}),
        "bend": (normal, {"model": short(trend=1, continuous=True)}),
        "level and variance": (normal, {"model": short(changes=("level", "variance"))}),
        "Poisson, with exposure": (counts, {"family": "poisson", "exposure": 1 + counts / 3}),
        "Markov": (counts % 3, {"family": "markov"}),
    }
    for name, (y, options) in cases.items():
        with jax.enable_x64():
            model = jaxcp.bayes.generative_model(y, **options)
            draws = jax.device_get(Predictive(model, num_samples=runs)(jax.random.key(0)))
        found = [
            (jaxcp.posterior(y, **options), split if changed else None)
            for y, changed, split in zip(draws["y"], draws["changed"], draws["split"], strict=True)
            if np.ptp(y) and np.abs(y).max() < 1e12  # else constant, or past all rounding
        ]
        cells |= reliability(f"`generative_model`, {name}", found)
    yield "own-models", table(cells, "series of 60 points from")
