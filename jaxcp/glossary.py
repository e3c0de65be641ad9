"""What the arguments that many functions share mean. Each is described here, once."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_SHARED = """
y : array or Series
    The values of the series, with NaN where one is missing.
model : Model, optional
    What the series would look like with no change (its trend, season and errors), and which of
    those terms may change. By default a constant level, with short, slow or long memory.
x : array, optional
    When or where each value was taken: dates, years or a gradient. By default the pandas index
    of y, else 0, 1, 2, ... Rows are put in its order, and locations are given as its values.
null : str, function or object
    How series with no change are made, to judge the statistic against. The default, "bootstrap",
    resamples what the no-change model leaves unexplained, keeps its autocorrelation, and repeats
    the whole analysis on each. It allows for noise that grows or shrinks, and for values piled
    at a limit; "innovations" does not, and "smooth" adds a little noise to the resampled values.
    These take the errors as independent: "gaussian" (normal noise), "permutation" (shuffled
    residuals), "cases" (resampled y) and "wild" (residuals with random signs). Or give one of
    `jaxcp.nulls`, or your own: a JAX function ``null(key, y)`` from the observed values to a series
    like them, or an object whose ``fit(y)`` gives something with such a ``draw(key)``.
design : pytree
    The model on its rows, from `jaxcp.core.design`.
n_resamples : int
    How many series with no change (replicates) to simulate. The p-value is never below
    1 / (1 + n_resamples).
seed : int or JAX key
    Fixes the random numbers, so that the same call gives the same answer.
batch : int, optional
    How many replicates to compute side by side. It affects speed and memory, not the result.
progress : bool, optional
    Whether to show progress. By default, on long runs in a terminal or a notebook.
dtype : {"float64", "float32"}
    The precision of the replicates; "float32" is faster on a GPU.
method : {"auto", "exact", "nuts", "importance"}
    How the posterior is found: in closed form, by numpyro's NUTS sampler, which is slower, or by
    importance sampling. "auto" is exact wherever it can be, but for several changes whose regimes
    join, or share terms or the default noise: those it draws by a collapsed Gibbs sampler.
family : str or function
    The distribution of y. "normal"; "student_t", which tolerates outliers; "gev" or "gumbel" for
    maxima; "gamma" or "lognormal" for positive amounts; "poisson" for counts, "negative_binomial"
    for counts that vary more, and "binomial" for successes in so many trials. For "markov", y holds
    states and their transition table changes. Or a numpyro regime, as for `custom_posterior`.
shared : sequence of str, optional
    All of the family's parameters that the regimes have in common, of "location", "scale", "shape",
    "dispersion" and "nu", or of your own regime's sites. By default the shape of "gev", the
    dispersion of counts, and all but the location of "normal" and "student_t". () shares none.
periods : number or sequence
    Return periods, in years. Unless x is dates or years, each row counts as a year.
prior : Prior, optional
    What is believed about a change beforehand. By default even odds of one, of about one
    standard deviation of the noise, equally likely anywhere.
exposure : array or Series, optional
    For counts, the effort, area or time that each was collected over, row for row with y. Changes
    are then in the rate, which is the count over its exposure. For "binomial" it is the number of
    trials, by default 1. One number serves for all rows.
n_draws : int
    How many draws to keep from each chain, for NUTS and for `Posterior.to_arviz`. A chain over
    several changes takes as many steps, or under the default noise a quarter as many.
n_warmup : int
    How many steps each NUTS chain takes to tune itself, before its draws are kept.
n_chains : int
    How many independent chains to draw.
n_components : int, optional
    For a y with several columns, how many principal components of their correlations to keep. By
    default all, if there are ten rows for each; else those that explain 90% of the variance, up
    to one per ten rows (at least two).
scale : int, optional
    For states: y is monthly rainfall, and the states are the `drought_states` of its `spi` over
    this many months.
dim : str, optional
    The time dimension of a DataArray; by default "time", else the first.
level : float
    The probability that the result should cover, such as 0.95.
readable : bool
    Whether to give sizes as they are printed: each harmonic as the change in its "amplitude" and
    in its "timing" (days later, for dates); on ages, later less earlier; and for a y whose name
    starts with "ln", "log10" or the like, also in per cent.
ax : Axes or sequence of Axes, optional
    The matplotlib axes to draw on. By default a new figure is made.
title : str, optional
    The figure's title, or that of the first Axes given. "" leaves it out.
units : str, optional
    The units of y, for the label of its axis.
effect_sizes : sequence of float
    The prior sizes of a change to try, in standard deviations of the noise.
"""
_HEADING = "Parameters\n----------\n"
_SECTION = re.compile(r"\n\n(?=\w+\n-{3,}\n)")


def documented(function: F, shared: str = _SHARED) -> F:
    """Complete the docstring's Parameters with the `shared` arguments that it leaves out."""
    summary, *sections = _SECTION.split(inspect.cleandoc(function.__doc__ or ""))
    own = sections.pop(0) if sections and sections[0].startswith(_HEADING) else ""
    known = _entries(shared) | _entries(own.removeprefix(_HEADING))
    listed = [known[name] for name in inspect.signature(function).parameters if name in known]
    function.__doc__ = "\n\n".join([summary, _HEADING + "\n".join(listed), *sections])
    return function


def _entries(text: str) -> dict[str, str]:
    return {entry.partition(" ")[0]: entry for entry in re.split(r"\n(?=\S)", text.strip())}
