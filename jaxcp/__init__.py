"""Did this series change, and where? A bootstrap p-value beside a Bayesian posterior.

Names load on first use, so that ``import jaxcp`` and ``jaxcp --help`` do not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcp import core as core
    from jaxcp import datasets as datasets
    from jaxcp import kernels as kernels
    from jaxcp import nulls as nulls
    from jaxcp.analysis.compare import compare as compare
    from jaxcp.analysis.explain import explain as explain
    from jaxcp.analysis.many.power import power as power
    from jaxcp.analysis.many.scenario import Scenario as Scenario
    from jaxcp.analysis.many.screen import screen as screen
    from jaxcp.analysis.network.homogenise import homogenise as homogenise
    from jaxcp.analysis.network.homogenise import homogenize as homogenize
    from jaxcp.analysis.region.regional import regional_test as regional_test
    from jaxcp.analysis.segmentation.segment import segment as segment
    from jaxcp.bayes.custom.posterior import custom_posterior as custom_posterior
    from jaxcp.bayes.posterior import posterior as posterior
    from jaxcp.bayes.prior import Prior as Prior
    from jaxcp.data.aggregates.annual import annual as annual
    from jaxcp.data.aggregates.drought import drought_states as drought_states
    from jaxcp.data.aggregates.drought import spi as spi
    from jaxcp.data.model import Model as Model
    from jaxcp.detectors.buishand import buishand_test as buishand_test
    from jaxcp.detectors.candidates import ace as ace
    from jaxcp.detectors.candidates import cart as cart
    from jaxcp.detectors.candidates import phase_analysis as phase_analysis
    from jaxcp.detectors.custom import custom_test as custom_test
    from jaxcp.detectors.fmax import fmax_test as fmax_test
    from jaxcp.detectors.likelihood import likelihood_test as likelihood_test
    from jaxcp.detectors.mcusum import mcusum_test as mcusum_test
    from jaxcp.detectors.multivariate import multivariate_test as multivariate_test
    from jaxcp.detectors.pettitt import pettitt_test as pettitt_test
    from jaxcp.detectors.robbins import robbins_test as robbins_test
    from jaxcp.detectors.sic import sic_test as sic_test
    from jaxcp.detectors.transition import transition_test as transition_test
    from jaxcp.detectors.trend import trend_test as trend_test
    from jaxcp.detectors.welch import welch_test as welch_test
    from jaxcp.files.read import read as read
    from jaxcp.plots.power import plot_evidence as plot_evidence
    from jaxcp.plots.power import plot_power as plot_power
    from jaxcp.plots.predictive import plot_predictive as plot_predictive
    from jaxcp.plots.screen import plot_screen as plot_screen
    from jaxcp.results.comparison import Comparison as Comparison
    from jaxcp.results.explanation import Explanation as Explanation
    from jaxcp.results.posterior import Posterior as Posterior
    from jaxcp.results.segmentation import Segmentation as Segmentation
    from jaxcp.results.stations.homogenisation import Homogenisation as Homogenisation
    from jaxcp.results.stations.regional import RegionalResult as RegionalResult
    from jaxcp.results.test import TestResult as TestResult
    from jaxcp.results.trend import TrendResult as TrendResult
    from jaxcp.warnings import CalibrationWarning as CalibrationWarning
    from jaxcp.warnings import DataNote as DataNote
    from jaxcp.warnings import SamplingWarning as SamplingWarning

__version__ = "0.2.0"

_SUBPACKAGES = ("bayes", "core", "datasets", "kernels", "nulls")
_HOMES = {
    "read": "files.read",
    "annual": "data.aggregates.annual",
    "Model": "data.model",
    "fmax_test": "detectors.fmax",
    "welch_test": "detectors.welch",
    "sic_test": "detectors.sic",
    "mcusum_test": "detectors.mcusum",
    "robbins_test": "detectors.robbins",
    "multivariate_test": "detectors.multivariate",
    "transition_test": "detectors.transition",
    "pettitt_test": "detectors.pettitt",
    "buishand_test": "detectors.buishand",
    "trend_test": "detectors.trend",
    "likelihood_test": "detectors.likelihood",
    "custom_test": "detectors.custom",
    "phase_analysis": "detectors.candidates",
    "cart": "detectors.candidates",
    "ace": "detectors.candidates",
    "spi": "data.aggregates.drought",
    "drought_states": "data.aggregates.drought",
    "posterior": "bayes.posterior",
    "custom_posterior": "bayes.custom.posterior",
    "Prior": "bayes.prior",
    "compare": "analysis.compare",
    "explain": "analysis.explain",
    "segment": "analysis.segmentation.segment",
    "screen": "analysis.many.screen",
    "regional_test": "analysis.region.regional",
    "homogenise": "analysis.network.homogenise",
    "homogenize": "analysis.network.homogenise",
    "power": "analysis.many.power",
    "Scenario": "analysis.many.scenario",
    "plot_power": "plots.power",
    "plot_evidence": "plots.power",
    "plot_predictive": "plots.predictive",
    "plot_screen": "plots.screen",
    "TestResult": "results.test",
    "TrendResult": "results.trend",
    "Posterior": "results.posterior",
    "Comparison": "results.comparison",
    "Explanation": "results.explanation",
    "Segmentation": "results.segmentation",
    "RegionalResult": "results.stations.regional",
    "Homogenisation": "results.stations.homogenisation",
    "CalibrationWarning": "warnings",
    "DataNote": "warnings",
    "SamplingWarning": "warnings",
}
__all__ = [*_HOMES, *_SUBPACKAGES]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"jaxcp.{name}")
    if name in _HOMES:
        return getattr(import_module(f"jaxcp.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxcp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
