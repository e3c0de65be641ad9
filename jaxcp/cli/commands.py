"""Each command as a call of the library."""

import inspect
from functools import partial
from typing import Any

import jaxcp
from jaxcp.bayes.families.base import make_family
from jaxcp.cli.messages import flag, say
from jaxcp.cli.options import Options, as_labels, given, refuse
from jaxcp.cli.parser import TESTS, UsageError
from jaxcp.core.registry import read_call
from jaxcp.data.model import Model, as_model, changes_variance
from jaxcp.resampling.pvalues import Formula
from jaxcp.warnings import muted

_EFFORT = ("n_resamples", "seed")
_SAMPLER = ("n_draws", "n_warmup")
_PRIOR = ("effect_size", "odds")
_OF_TESTS = (
    *("null", "at", "max_changes", "candidates", "statistic", "bandwidth", "dependence"),
    *("n_components", "metric", "conditional", "scale", "family", "shared", "exposure"),
)
_UNTESTED = "as no test is run"
_SEARCHES = ("exhaustive", "phase", "cart", "ace")


def compare(y: Any, model: Model | None, options: Options) -> Any:
    """``jaxcp compare``."""
    of_posterior = "method", "family", "scale", "n_components", "exposure", "shared", *_SAMPLER
    own = given(options, *_EFFORT, *of_posterior)
    if "scale" in options and not make_family(options.get("family", "normal")).categorical:
        raise UsageError("--scale needs --family markov")
    rest = {name: value for name, value in options.items() if name not in own}
    if given(options, "test", "at", "dependence"):
        own["tests"] = _tests(options.get("test", ["fmax"]), y, rest)
    else:
        refuse(rest, _OF_TESTS, "needs --test, to say which test it is for")
    result = jaxcp.compare(y, model, **own, **_prior(options))
    if result.posterior.method == "exact":
        refuse(options, _SAMPLER, "has no effect on an exact posterior")
    if result.posterior.method == "importance":
        refuse(options, ("n_warmup",), "has no effect on importance sampling")
    return result


def test(y: Any, model: Model | None, options: Options) -> Any:
    """``jaxcp test``."""
    return _drawing_test(y, model, options)(y, model, **given(options, *_EFFORT))


def segment(y: Any, model: Model | None, options: Options) -> Any:
    """``jaxcp segment``."""
    own = given(options, *_EFFORT, "method", "n_changes", "max_changes", "alpha", "min_share")
    rest = {name: value for name, value in options.items() if name not in own}
    if "n_changes" in options:
        refuse(options, ("alpha",), "has no effect with --n-changes")
    if "min_share" in options:
        refuse(options, ("alpha", "n_resamples"), f"has no effect with --min-share, {_UNTESTED}")
    if given(rest, "test", *_OF_TESTS) or as_model(model).censored is not None:
        own["test"] = _one_test(y, model, rest)
    result = jaxcp.segment(y, model, **own)
    if "n_changes" in options and result.method == "optimal":
        refuse(options, ("n_resamples",), f"has no effect with --n-changes, {_UNTESTED}")
    return result


def explain(y: Any, model: Model | None, options: Options) -> Any:
    """``jaxcp explain``."""
    own = given(options, *_EFFORT, "shapes", "n_draws")
    return jaxcp.explain(y, model, **own, **_prior(options))


def screen(y: Any, model: Model | None, options: Options) -> Any:
    """``jaxcp screen``."""
    own = given(options, *_EFFORT, "intervals", "field") | _prior(options)
    if "no_posterior" in options:
        refuse(options, _PRIOR, "has no effect with --no-posterior")
        own["posterior"] = False
    table = jaxcp.screen(y, model, test=_drawing_test(y, model, options), **own)
    if "field" in options:
        count, pvalue = table.attrs["field_count"], table.attrs["field_pvalue"]
        say(
            "note",
            f"field significance: p = {pvalue:.4g}; on the region's replicates {count} reject",
        )
    return by_series(table)


def by_series(table: Any) -> Any:
    """The table of a screen, with a name for its index."""
    return table if table.index.nlevels > 1 else table.rename_axis(table.index.name or "series")


def regional(y: Any, model: Model | None, options: Options) -> Any:
    """``jaxcp regional``."""
    return jaxcp.regional_test(y, model, **given(options, *_EFFORT), **_prior(options))


def homogenise(y: Any, model: Model | None, options: Options) -> Any:
    """``jaxcp homogenise``."""
    own = given(options, *_EFFORT, "n_chains", "n_draws", "coordinates", "known_changes")
    return jaxcp.homogenise(y, model, **own)


def _prior(options: Options) -> Options:
    settings = given(options, *_PRIOR)
    return {"prior": jaxcp.Prior(**settings)} if settings else {}


def _drawing_test(y: Any, model: Model | None, options: Options) -> Any:
    """`_one_test`, if it draws the replicates that the options ask for."""
    function, null = _one_test(y, model, options), options.get("null")
    with muted():  # the test itself will warn
        recipe = read_call("test", function, also=("trend",)).configure(as_model(model))
    if isinstance(recipe.preset.null, Formula):
        unused = _EFFORT if options["command"] == "screen" else ("n_resamples",)
        refuse(options, unused, f"has no effect with --null {null}, which is a formula")
    return function


def _one_test(y: Any, model: Model | None, options: Options) -> Any:
    fits = {
        "transition": "scale" in options,
        "likelihood": "family" in options,
        "pettitt": as_model(model).censored is not None,
        "multivariate": y.ndim > 1 and options["command"] != "screen",
        "sic": changes_variance(as_model(model)),
        "fmax": True,
    }
    names = options.get("test", [next(name for name in fits if fits[name])])
    if len(names) > 1:
        raise UsageError(f"{options['command']} takes one --test; compare takes several")
    return _tests(names, y, options)[names[0]]


def _tests(names: list[str], y: Any, options: Options) -> dict[str, Any]:
    """Each named test, bound to the options that it takes."""
    for name in names:
        if name not in TESTS:
            raise UsageError(f"--test {name!r} is not available; choose from {', '.join(TESTS)}")
    keywords = given(options, *_OF_TESTS)
    if "likelihood" in names and "family" not in options and options["command"] != "compare":
        raise UsageError("--test likelihood needs --family")
    if "candidates" in keywords:
        first, *others = keywords["candidates"]
        search = first in _SEARCHES and not others
        keywords["candidates"] = first if search else as_labels(options, "candidates", y.index)
    if "at" in keywords:
        (keywords["at"],) = as_labels({"at": [keywords["at"]]}, "at", y.index)
    functions = {name: getattr(jaxcp, f"{name}_test") for name in TESTS}
    takes = {name: inspect.signature(functions[name]).parameters for name in TESTS}
    for keyword in keywords:
        if not any(keyword in takes[name] for name in names):
            owner = " or ".join(name for name in TESTS if keyword in takes[name])
            raise UsageError(f"{flag(keyword)} is for --test {owner}, not {','.join(names)}")
    return {name: partial(functions[name], **given(keywords, *takes[name])) for name in names}
