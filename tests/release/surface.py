"""Describe what programs can rely on. To pin a release: python tests/release/surface.py FILE."""

import inspect
import json
import sys
from functools import cache

import numpy as np
import numpyro
import pandas as pd

import jaxcp
from jaxcp.cli.parser import make_parser

IID, FEW = jaxcp.Model(errors="iid"), {"n_resamples": 39}


def public(thing):
    names = getattr(thing, "__all__", None) or dir(thing)
    return sorted(name for name in names if not name.startswith("_"))


def arguments(function):
    """Each argument's place (None for a keyword alone) and default."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return {
        p.name: {
            "place": place if p.kind == p.POSITIONAL_OR_KEYWORD else None,
            "default": "required" if p.default is p.empty else repr(p.default),
        }
        for place, p in enumerate(parameters)
    }


def members(thing):
    """The public attributes, with the arguments of those that are methods."""
    found = {name: getattr(type(thing), name, None) for name in public(thing)}
    return {k: arguments(v) if inspect.isfunction(v) else {} for k, v in found.items()}


def keys(value):
    """The keys of JSON data at every depth; a list of records has those of its first."""
    if isinstance(value, list) and value:
        return keys(value[0])
    return {name: keys(item) for name, item in value.items()} if isinstance(value, dict) else {}


def labels(table, rows=False):
    found = {"columns": table.columns, "index names": table.index.names}
    found |= {"rows": table.index} if rows else {}
    return {axis: {str(label): {} for label in values} for axis, values in found.items()}


def names():
    found = {}
    for module in (jaxcp, jaxcp.bayes, jaxcp.datasets, jaxcp.kernels):
        for name in public(module):
            thing = getattr(module, name)
            built_by_users = name in ("Model", "Prior", "Scenario")
            callable_by_users = inspect.isfunction(thing) or built_by_users
            found[f"{module.__name__}.{name}"] = arguments(thing) if callable_by_users else {}
    return found


def regime(y, x):
    mean = numpyro.sample("mean", numpyro.distributions.Normal(900, 200))
    numpyro.sample("y", numpyro.distributions.Normal(mean, 130), obs=y)


@cache
def results():
    nile, rng = jaxcp.datasets.nile(), np.random.default_rng(0)
    seasonal = jaxcp.Model(trend=1, period=4, covariates=rng.normal(size=100), errors="iid")
    both = jaxcp.compare(nile, IID, **FEW)
    return {
        "fmax": jaxcp.fmax_test(nile, **FEW),
        "welch": both.tests["welch"],
        "mcusum": both.tests["mcusum"],
        "sic": jaxcp.sic_test(nile, IID, **FEW),
        "robbins": jaxcp.robbins_test(nile, seasonal, **FEW),
        "multivariate": jaxcp.multivariate_test(rng.normal(size=(100, 2)), IID, **FEW),
        "transition": jaxcp.transition_test(rng.integers(2, size=100), **FEW),
        "diagnostics": both.tests["fmax"].diagnostics(),
        "posterior": both.posterior,
        "compare": both,
        "segment": jaxcp.segment(nile, IID, **FEW),
        "candidates": jaxcp.cart(nile),
        "pettitt": both.tests["pettitt"],
        "buishand": both.tests["buishand"],
        "custom": jaxcp.custom_test(nile, IID, scan=lambda e: abs(e.cumsum()), **FEW),
        "custom posterior": jaxcp.custom_posterior(nile, regime),
        "explain": jaxcp.explain(nile, IID, shapes=["constant", "trend", "step"], **FEW),
    }


def fields():
    inputs = {"Model": IID, "Prior": jaxcp.Prior(), "Scenario": jaxcp.Scenario()}
    return {name: members(thing) for name, thing in (inputs | results()).items()}


def json_keys():
    return {name: keys(result.to_dict()) for name, result in results().items()}


def tables():
    made, nile = results(), jaxcp.datasets.nile()
    study = jaxcp.Scenario(n=100, model=IID).grid(mean=[0, 1])
    draws = made["posterior"].to_arviz()
    groups = ("posterior", "posterior_predictive", "log_likelihood", "observed_data")
    found = {
        "compare": labels(made["compare"].table, rows=True),
        "changes": labels(made["segment"].changes),
        "sensitivity": labels(made["posterior"].sensitivity()),
        "screen": labels(jaxcp.screen(nile.to_frame(), IID, **FEW)),
        "power": labels(jaxcp.power("fmax", study, n_runs=2, **FEW)),
        "power per run": labels(jaxcp.power("fmax", study, n_runs=2, per_run=True, **FEW)),
        "path": labels(made["segment"].path),
        "band": labels(made["posterior"].band()),
        "regimes": labels(made["posterior"].regimes.table),
        "explain": labels(made["explain"].table, rows=True),
        "arviz": {g: {str(name): {} for name in draws[g].variables} for g in groups},
    }
    for name, result in made.items():
        if hasattr(result, "fit"):
            found[f"{name} fit"] = labels(result.fit)
        if hasattr(result, "effects"):
            found[f"{name} effects"] = labels(result.effects())
        for key, detail in getattr(result, "details", {}).items():
            if isinstance(detail, pd.DataFrame):
                found[f"{name} {key}"] = labels(detail, rows=key in ("parts", "subsets"))
    return found


def flags():
    (commands,) = [a.choices for a in make_parser()._actions if a.dest == "command"]
    return {
        name: {
            flag: {"takes a value": action.nargs != 0} | {c: {} for c in action.choices or ()}
            for action in command._actions
            for flag in action.option_strings
        }
        for name, command in commands.items()
    }


PARTS = {part.__name__: part for part in (names, fields, json_keys, tables, flags)}

if __name__ == "__main__":
    sections = []
    for name, part in PARTS.items():
        lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in part().items())
        sections.append(f'"{name}": {{\n' + ",\n".join(lines) + "\n}")
    with open(sys.argv[1], "w") as file:
        file.write("{\n" + ",\n".join(sections) + "\n}\n")
