"""Posteriors for changes: exact where the model is conjugate, else a numpyro model under NUTS.

The numpyro models load on first use, so that exact posteriors do not wait for numpyro.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcp.bayes.sampled.generative import generative_model
    from jaxcp.bayes.sampled.model import ChangeModel, numpyro_model

__all__ = ["ChangeModel", "generative_model", "numpyro_model"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        home = "generative" if name == "generative_model" else "model"
        return getattr(import_module(f"jaxcp.bayes.sampled.{home}"), name)
    raise AttributeError(f"module 'jaxcp.bayes' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
