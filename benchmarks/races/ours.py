"""jaxcp's public calls. Each function prepares a call, which returns its answer."""

from collections.abc import Callable
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import jaxcp
from races import data

Call = Callable[[], dict[str, Any]]


def test(
    name: str = "fmax",
    n: int = data.N,
    replicates: int = data.REPLICATES,
    persistent: bool = False,
    null: str = "bootstrap",
    dependence: str | None = None,
    dtype: str = "float64",
    **model: Any,
) -> Call:
    function, y = getattr(jaxcp, f"{name}_test"), data.noise(n)
    if persistent:
        y = data.persistent(n)[:, 0]
    options = {"dtype": dtype} | ({"scale": 12} if name == "transition" else {})
    options |= {"dependence": dependence} if dependence else {}
    if name == "multivariate":
        y = data.persistent(n, 3)
    elif name == "transition":
        y = np.random.default_rng(0).gamma(2.0, 40.0, n)

    def call() -> dict[str, Any]:
        result = function(y, jaxcp.Model(**model), null=null, n_resamples=replicates, **options)
        return {
            "statistic": result.statistic,
            "split": result.split,
            "critical": result.critical_value(),
        }

    return call


def likelihood(family: str = "gev", n: int = 60, replicates: int = 999) -> Call:
    y = data.maxima() if family == "gev" else np.random.default_rng(0).poisson(3, n)
    test = partial(jaxcp.likelihood_test, y, family=family, n_resamples=replicates)
    return lambda: {"statistic": test().statistic}


def printed(family: str) -> Call:
    return lambda: {"length": len(repr(jaxcp.compare(data.maxima(), family=family)))}


def partition() -> Call:
    y, model, segment = data.steps(), jaxcp.Model(min_size=data.MIN_SEGMENT), jaxcp.segment
    return lambda: {"splits": segment(y, model, method="optimal", n_changes=3).splits}


def segmentation(n: int, steps: int, **model: Any) -> Call:
    y, segment = data.square_wave(n, steps), jaxcp.segment
    return lambda: {"count": segment(y, jaxcp.Model(**model)).n_changes}


def seasonal_segmentation(years: int, smooth: bool) -> Call:
    y, model = data.daily(years, smooth), jaxcp.Model(period="year", harmonics=2, changes="level")
    return lambda: {"count": jaxcp.segment(y, model).n_changes}


def nile_posterior(errors: str) -> Call:
    nile, model, posterior = jaxcp.datasets.nile(), jaxcp.Model(errors=errors), jaxcp.posterior
    return lambda: {"split": posterior(nile, model).split}


def own_regime(name: str) -> Call:
    from studies.regimes import CONJUGATES

    y, regime = data.stepped(name), CONJUGATES[name].regime
    return lambda: {"split": jaxcp.custom_posterior(y, regime).split}


def million() -> Call:
    y = data.noise(10**6) + 0.1 * (np.arange(10**6) >= 400_000)
    test, model = partial(jaxcp.fmax_test, n_resamples=1), jaxcp.Model(errors="ar")
    return lambda: {"splits": [test(y, model).split, jaxcp.posterior(y, model).split]}


def comparison(n: int, errors: str) -> Call:
    y, model = data.persistent(n)[:, 0], jaxcp.Model(errors=errors)
    return lambda: {"split": jaxcp.compare(y, model).split}


def screen(series: int, dtype: str = "float64", **model: Any) -> Call:
    panel = data.persistent(500, series)
    panel[np.random.default_rng(1).random(panel.shape) < 0.05] = np.nan
    screen = partial(jaxcp.screen, panel, jaxcp.Model(**model), dtype=dtype)
    return lambda: {"tested": int(screen()["pvalue"].count())}


def network(stations: int) -> Call:
    from studies.networks import Case, simulate

    values, places, *_ = simulate(Case(stations), np.random.default_rng(0))
    return lambda: {"breaks": len(jaxcp.homogenise(values, coordinates=places).breaks)}


def read(layout: str) -> Call:
    folder, by = TemporaryDirectory(), "site" if "sites" in layout else None
    path, read = data.large_file(layout, folder.name), jaxcp.read
    return lambda _=folder: {"sum": read(path, by=by).to_numpy().sum()}
