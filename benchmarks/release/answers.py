"""A spread of seeded calls over every test and family. Arguments: FILE [PATTERN]."""

import pickle
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy.signal import lfilter

import jaxcp
from jaxcp import Model, Prior, Scenario

Case = tuple[str, Callable[[], Any]]
IID = Model(errors="iid")


def series(n: int, seed: int = 0, gaps: float = 0.06, step: float = 1.0) -> np.ndarray:
    """Skewed AR(0.4) noise with a step."""
    rng = np.random.default_rng(seed)
    y = lfilter([1], [1, -0.4], rng.gamma(4, 0.5, n)) + step * (np.arange(n) >= 0.6 * n)
    return np.where(rng.random(n) < gaps, np.nan, y)


def cusum(e: jax.Array) -> jax.Array:
    return jnp.abs(jnp.cumsum(e))[:-1]


def of_test(
    name: str, y: Any, model: Model | None = None, bounds: bool = False, **options: Any
) -> Any:
    result = getattr(jaxcp, f"{name}_test")(y, model, n_resamples=199, seed=3, **options)
    found = result.to_dict() | {"scan": result.scan, "null": result.null_distribution}
    sets = {f"set {p}": result.confidence_set(p) for p in (0.5, 0.8, 0.95) if bounds}
    if bounds and "ar" in result.details:
        found["diagnostics"] = result.diagnostics(whitened=True).to_dict()
    return found | sets | {"fitted": result.fitted}


def of_posterior(y: Any, model: Model | None = None, draws: bool = False, **options: Any) -> Any:
    result = jaxcp.posterior(y, model, seed=3, n_draws=40, n_warmup=30, n_chains=2, **options)
    data = result.to_arviz() if draws else None
    groups = ("posterior", "log_likelihood", "posterior_predictive") if draws else ()
    drawn = {f"{g} {k}": v.values for g in groups for k, v in data[g].data_vars.items()}
    return result.to_dict() | drawn


def tests() -> Iterator[Case]:
    y, long, x = series(97), series(263, 1), np.random.default_rng(5).normal(size=263)
    full = Model(trend=1, period=12, harmonics=2, covariates=x)
    pair = np.column_stack([y, series(97, 2)])
    rain = pd.Series(np.exp(series(301, gaps=0.01)), pd.period_range("1950", periods=301, freq="M"))
    stormy = np.random.default_rng(2).standard_t(5, 150) * np.exp(np.sin(np.arange(150) / 6))
    cases: dict[str, tuple[Any, ...]] = {
        "fmax": (y, None, True),
        "fmax short": (series(23, gaps=0), None, True),
        "fmax long": (series(5003), None, True),
        "fmax garch": (stormy,),
        "fmax trend": (y, Model(trend=1, errors="iid"), True),
        "fmax hinge": (y, Model(trend=2, continuous=True, known_changes=[30])),
        "fmax season": (long, Model(period=12, changes="level", min_size=0.1)),
        "fmax full": (long, full, True),
        "fmax arma": (y, Model(errors=(1, 1))),
        "fmax weights": (y, Model(weights=1 + np.arange(97) % 3), True),
        "fmax noisy start": (y * np.where(np.arange(97) < 25, 4, 1), None, True),
        "pettitt": (y.round(1), None, True),
        "pettitt season": (long, Model(period=12, errors="iid"), True),
        "buishand": (y, None, True),
        "welch": (y, None, True),
        "sic piled": (np.maximum(y, 3), None, True),
        "sic": (y, None, True),
        "sic garch": (stormy,),
        "sic rounded": (y.round(), Model(changes="variance", errors="iid")),
        "mcusum": (y, None, True),
        "mcusum min_size": (y, Model(min_size=8, errors="iid")),
        "robbins": (long, full, True),
        "multivariate": (pair, None, True),
        "transition": (np.floor(long) % 3, None, True),
    }
    for label, arguments in cases.items():
        yield label, partial(of_test, label.split()[0], *arguments)
    for null in ("smooth", "gaussian", "permutation", "cases", "wild", "bonferroni"):
        yield f"fmax {null}", partial(of_test, "fmax", y, Model(period=4), null=null)
    yield "fmax plugin", partial(of_test, "fmax", y, dependence="plugin")
    yield "fmax at", partial(of_test, "fmax", y, at=55)
    for name in ("fmax", "sic"):
        yield (
            f"{name} innovations",
            partial(of_test, name, y.round(), None, True, null="innovations"),
        )
    for null in ("gaussian", "asymptotic"):
        yield f"pettitt {null}", partial(of_test, "pettitt", y, null=null)
    for form in ("arma", "bartlett", "ols"):
        paper = partial(of_test, "robbins", null="asymptotic", statistic=form)
        yield f"robbins {form}", partial(paper, series(263, gaps=0.03 * (form != "arma")), full)
    for search in ("phase", "cart", "ace", [20, 57]):
        yield f"mcusum {search}", partial(of_test, "mcusum", y, IID, candidates=search)
    yield "mcusum sieve", partial(of_test, "mcusum", series(41), null="smooth_sieve")
    yield "welch naive", partial(of_test, "welch", y, null="naive")
    yield "sic asymptotic", partial(of_test, "sic", y, null="asymptotic")
    yield "multivariate gaussian", partial(of_test, "multivariate", pair, null="gaussian")
    yield "custom", partial(of_test, "custom", y, None, True, scan=cusum)
    for null in ("bootstrap", "multinomial"):
        yield f"rainfall {null}", partial(of_test, "transition", rain, scale=3, null=null)
    yield "spi", partial(jaxcp.spi, rain, 6)
    for propose in (jaxcp.phase_analysis, jaxcp.ace, partial(jaxcp.cart, prune="cv")):
        label = getattr(propose, "__name__", "cart")
        yield label, lambda propose=propose: propose(y).to_dict()


def posteriors() -> Iterator[Case]:
    y, long, x = series(97), series(263, 1), np.random.default_rng(5).normal(size=263)
    counts, states = np.floor(2 * y), np.floor(y) % 3
    both = Model(changes=("level", "variance"))
    exact: dict[str, tuple[Any, Model | None, dict[str, Any]]] = {
        "level": (y, None, {"draws": True, "prior": Prior(0.5, 2, {40: 9})}),
        "long": (series(3001), None, {}),
        "full": (long, Model(trend=1, period=4, covariates=x), {"draws": True}),
        "hinge": (y, Model(trend=1, continuous=True, errors="iid"), {}),
        "variance": (y, both, {"draws": True}),
        "rounded": (y.round(), both, {}),
        "multivariate": (np.column_stack([y, series(97, 2)]), None, {"draws": True}),
        "several": (y, None, {"max_changes": 3, "draws": True}),
        "poisson": (counts, None, {"family": "poisson", "max_changes": 2, "draws": True}),
        "markov": (states, None, {"family": "markov", "draws": True}),
    }
    sampled = {
        "normal": (y, Model(errors=(2, 0)), {"draws": True}),
        "variance": (y, both, {}),
        "hinge": (series(31), Model(trend=1, continuous=True, errors="iid"), {}),
        "student_t": (y, None, {"family": "student_t", "draws": True}),
        "poisson": (counts, Model(trend=1), {"family": "poisson"}),
        "negative_binomial": (counts, None, {"family": "negative_binomial", "draws": True}),
        "markov": (states, None, {"family": "markov"}),
    }
    for method, cases in (("exact", exact), ("nuts", sampled)):
        for label, (values, model, options) in cases.items():
            call = partial(of_posterior, values, model, method=method, **options)
            yield f"{method} {label}", call
    yield "custom posterior", lambda: jaxcp.custom_posterior(y, regime, max_changes=2).to_dict()
    bends = Model(trend=1, continuous=True)
    yield "gibbs", partial(of_posterior, y, bends, True, max_changes=2)
    effort = 1.0 + np.arange(97) % 2
    yield "exposure", partial(of_posterior, counts, None, True, family="poisson", exposure=effort)
    for family, values in (("student_t", y), ("negative_binomial", counts), ("markov", states)):
        yield f"generative {family}", partial(simulated, values, family)


def regime(y: jax.Array, x: jax.Array) -> None:
    mode = numpyro.sample("mode", dist.Normal(3, 2))
    numpyro.sample("y", dist.Gumbel(mode, numpyro.sample("spread", dist.LogNormal(0, 1))), obs=y)


def simulated(y: np.ndarray, family: str) -> dict[str, jax.Array]:
    model = jaxcp.bayes.generative_model(y, family=family)
    return numpyro.infer.Predictive(model, num_samples=3)(jax.random.key(0))


def analyses() -> Iterator[Case]:
    y, few = series(97), {"n_resamples": 99, "seed": 3}
    steps = series(141, step=0) + np.repeat([0, 4, -1], 47)
    panel = np.column_stack([series(97, seed) for seed in range(5)])
    shared = Model(period=4, changes="level")
    study = Scenario(n=45, mean=1, ar=0.3, gaps=0.1, n_covariates=1, changes="level")
    chain = Scenario(n=70, transitions=[[0.7, 0.3], [0.4, 0.6]])
    runs = partial(jaxcp.power, n_runs=7, per_run=True, **few)
    yield "compare", lambda: jaxcp.compare(y, **few).to_dict()
    yield "compare variance", lambda: jaxcp.compare(y, Model(changes="variance"), **few).to_dict()
    yield "explain", lambda: jaxcp.explain(y, n_draws=20, **few).to_dict()
    yield "screen pettitt", partial(jaxcp.screen, panel, test="pettitt", **few)
    yield "segment", lambda: jaxcp.segment(steps, **few).to_dict()
    yield "segment shared", lambda: jaxcp.segment(steps, shared, n_changes=2).to_dict()
    yield "segment binary", lambda: jaxcp.segment(steps, IID, method="binary", **few).to_dict()
    yield "screen", partial(jaxcp.screen, panel, **few)
    yield "screen mcusum", partial(jaxcp.screen, panel, Model(min_size=0.1), test="mcusum", **few)
    yield "screen sic", partial(jaxcp.screen, panel, IID, test="sic", **few)
    yield "power", partial(runs, ["fmax", "posterior"], study)
    yield "power t", partial(runs, "robbins", Scenario(50, IID, errors="t", garch=(0.1, 0.5)))
    yield "power chain", partial(runs, "transition", chain)
    yield "power pair", partial(runs, "multivariate", Scenario(40, IID, n_responses=2, mean=1))


def edges() -> Iterator[Case]:
    """Sizes of one, ends that are missing, and lengths at a step of the padding."""
    y, ends = series(128, gaps=0), np.r_[[np.nan] * 9, series(70), [np.nan] * 50]
    wide = np.column_stack([series(60, seed, gaps=0) for seed in range(6)])
    few, panel = {"n_resamples": 99, "seed": 3}, np.column_stack([ends, series(129, 4)])
    cases: dict[str, tuple[Any, Model | None, dict[str, Any]]] = {
        "fmax tiny": (y[:8], None, {"bounds": True}),
        "fmax full length": (y, None, {"bounds": True}),
        "fmax missing ends": (ends, None, {"bounds": True}),
        "fmax ar1": (y, Model(errors=(1, 0)), {"bounds": True}),
        "fmax ar9": (y[:30], Model(errors=(9, 0)), {}),
        "fmax ma": (ends, Model(errors=(0, 1)), {"bounds": True}),
        "fmax one lane": (y, IID, {"batch": 1}),
        "fmax float32": (y, None, {"dtype": "float32"}),
        "fmax seasons": (series(150), Model(period=12), {}),
        "fmax shuffled ends": (ends, IID, {"null": "permutation"}),
        "mcusum one": (ends, None, {"max_changes": 1, "bounds": True}),
        "mcusum short sieve": (y[:12], None, {"null": "sieve", "max_changes": 2}),
        "robbins no lags": (y, IID, {"statistic": "bartlett", "bandwidth": 0}),
        "robbins many lags": (y[:20], IID, {"statistic": "bartlett", "bandwidth": 25}),
        "multivariate one": (wide, IID, {"n_components": 1, "null": "wild"}),
        "multivariate six": (wide, IID, {"n_components": 6, "null": "smooth"}),
        "transition conditional": (np.floor(ends) % 2, None, {"metric": "d4", "conditional": True}),
        "transition part year": (
            np.exp(y[:125]),
            None,
            {"scale": 1, "null": "markov", "bounds": True},
        ),
    }
    for label, (values, model, options) in cases.items():
        yield f"edge {label}", partial(of_test, label.split()[0], values, model, **options)
    bartlett = partial(jaxcp.robbins_test, statistic="bartlett")
    yield (
        "edge screen bartlett",
        partial(jaxcp.screen, panel, Model(period=2, errors="iid"), test=bartlett, **few),
    )
    yield (
        "edge screen sieve",
        partial(
            jaxcp.screen,
            panel,
            test=partial(jaxcp.mcusum_test, null="sieve"),
            posterior=False,
            **few,
        ),
    )
    yield "edge screen float32", partial(jaxcp.screen, panel, IID, dtype="float32", **few)
    yield (
        "edge power rainfall",
        partial(
            jaxcp.power,
            partial(jaxcp.transition_test, scale=2),
            Scenario(130, generator=rainfall),
            n_runs=3,
            per_run=True,
            **few,
        ),
    )
    yield "edge exact ends", partial(of_posterior, ends, draws=True)
    yield "edge exact window", partial(of_posterior, series(2500, gaps=0.7), draws=True)
    yield (
        "edge exact variances",
        partial(of_posterior, y, Model(trend=1, changes=("trend", "variance")), max_changes=2),
    )
    yield "edge nuts tiny", partial(of_posterior, wide[:11, :2], IID, True, method="nuts")
    yield "edge segment ends", lambda: jaxcp.segment(ends, Model(trend=1), n_changes=4).to_dict()


def rainfall(key: jax.Array, n: int) -> jax.Array:
    return jax.random.exponential(key, (n,))


def flatten(value: Any, path: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Every array, number and text in a result, by its path."""
    if isinstance(value, pd.DataFrame):
        value = {name: column.tolist() for name, column in value.items()}
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for key, item in value.items():
            yield from flatten(item, f"{path}/{key}")
        return
    try:
        yield path, np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        yield path, np.asarray(value, dtype=str)


def default_to_short_memory() -> None:
    """Make ``errors="ar"`` the default, as it was in the release."""
    Model.__init__.__defaults__ = tuple(
        "ar" if a == "auto" else a for a in Model.__init__.__defaults__
    )


if __name__ == "__main__":
    default_to_short_memory()
    warnings.simplefilter("ignore")
    found = {}
    for label, call in (*tests(), *posteriors(), *analyses(), *edges()):
        if re.search("".join(sys.argv[2:]), label):
            found[label] = dict(flatten(call()))
            jax.clear_caches()  # each program holds memory maps, of which a process has few
    with open(sys.argv[1], "wb") as file:
        pickle.dump(found, file)
