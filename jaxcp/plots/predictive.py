"""The data beside series that a prior or a posterior would give."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcp.data.axis import make_axis
from jaxcp.glossary import documented
from jaxcp.plots.canvas import Canvas, Panel, stacked
from jaxcp.plots.ruler import Ruler
from jaxcp.plots.style import INK, PALE, VERMILION, legend, with_units
from jaxcp.resampling.seeds import as_key, make_seed
from jaxcp.results.posterior import Posterior

_DRAWS, _SHOWN = 500, 3


@documented
def plot_predictive(
    source: Any,
    *,
    seed: Any = 0,
    ax: Any = None,
    title: str | None = None,
    units: str | None = None,
) -> Figure:
    """Draw the data in the band of simulated series, three of those, and two checks of their shape.

    The checks are the skewness and the lag-1 autocorrelation. Data far out in either are unlike
    what the model gives. One Axes as `ax` takes the first panel.

    Parameters
    ----------
    source : Posterior or numpyro model
        A result, for its posterior predictive. Or for the prior predictive, a
        `bayes.generative_model`, which may be conditioned; give an edited copy the same `data`.

    Examples
    --------
    >>> import jaxcp
    >>> figure = jaxcp.plot_predictive(jaxcp.bayes.generative_model(jaxcp.datasets.nile()))
    """
    rng, kind = np.random.default_rng(make_seed(seed)), "Prior"
    if isinstance(source, Posterior):
        (observed, simulated), kind = _of_posterior(source), "Posterior"
    else:
        observed, simulated = _of_prior(source, seed)
    axis = make_axis(None, observed.index, len(observed))
    ruler, y, simulated = Ruler(axis), observed.to_numpy(float), rng.permutation(simulated)

    def draw_band(ax: Axes) -> None:
        for tail, named in ((0.025, "95% of simulated values"), (0.25, "50%")):
            low, high = (axis.spread(a) for a in np.quantile(simulated, [tail, 1 - tail], axis=0))
            alpha = 0.15 + tail / 2
            ax.fill_between(ruler.x, low, high, color=VERMILION, alpha=alpha, lw=0, label=named)
        ruler.data(ax, axis.spread(y))
        ax.set_ylabel(with_units(str(observed.name), units))
        ruler.label(ax)
        legend(ax)

    def draw_one(values: np.ndarray, ax: Axes) -> None:
        ruler.data(ax, axis.spread(values), color=VERMILION)
        ax.set_ylabel("simulated")
        ruler.label(ax)

    stack = [Panel("band", draw_band, 2.2)]
    stack += [Panel("simulated", partial(draw_one, a), 1.0) for a in simulated[:_SHOWN]]
    shapes = _shapes(np.vstack([y, simulated]))
    side = [Panel(name, partial(_draw_check, name, values)) for name, values in shapes.items()]
    return stacked(Canvas(ax, title), f"{kind} predictive check", stack, side)


def _of_posterior(result: Posterior) -> tuple[pd.Series, np.ndarray]:
    data, sample = result.to_arviz(), result.problem.sample
    if not hasattr(data, "posterior_predictive"):
        raise ValueError('the regime\'s site "y" cannot be sampled, so there is nothing to draw')
    rows = np.flatnonzero(sample.observed)
    rows = rows[1:][np.diff(rows) == 1] if result.states else rows
    y = np.asarray(data["observed_data"]["y"]).reshape(len(rows), -1)
    simulated = np.asarray(data["posterior_predictive"]["y"]).reshape(-1, *y.shape)
    exposure = 1 if sample.exposure is None else sample.exposure[rows]
    observed = pd.Series(y[:, 0] / exposure, sample.axis.labels_before(rows + 1))
    return observed.rename(sample.names[0]), simulated[..., 0] / exposure


def _of_prior(model: Any, seed: Any) -> tuple[pd.Series, np.ndarray]:
    from numpyro.infer import Predictive  # slow to import

    inner = model
    while hasattr(inner, "fn"):  # a handler
        inner = inner.fn
    if not hasattr(getattr(inner, "data", None), "_predictive"):
        raise TypeError(
            "source must be a Posterior or a model from bayes.generative_model; for an edited "
            "copy, set its attribute data to that of the original"
        )
    draws = Predictive(model, num_samples=_DRAWS, parallel=True)(as_key(make_seed(seed)))
    return inner.data._predictive(np.asarray(draws["y"], float))


def _shapes(series: np.ndarray) -> dict[str, np.ndarray]:
    centred = series - series.mean(axis=1, keepdims=True)
    z = centred / (centred.std(axis=1, keepdims=True) + np.finfo(float).tiny)
    return {
        "skewness": np.mean(z**3, axis=1),
        "lag-1 autocorrelation": np.mean(z[:, 1:] * z[:, :-1], axis=1),
    }


def _draw_check(name: str, values: np.ndarray, ax: Axes) -> None:
    ax.hist(values[1:], 30, color=PALE)
    ax.axvline(values[0], color=INK, label=f"data, above {np.mean(values[1:] < values[0]):.0%}")
    ax.set(xlabel=name, ylabel="simulated series", yticks=[])
    legend(ax)
