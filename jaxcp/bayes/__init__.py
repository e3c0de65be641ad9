"""Posteriors for changes: exact where the model is conjugate, else a numpyro model under NUTS.

The numpyro model loads on first use, so that exact posteriors do not wait for numpyro.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcp.bayes.sampled.model import ChangeModel, numpyro_model

__all__ = ["ChangeModel", "numpyro_model"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("jaxcp.bayes.sampled.model"), name)
    raise AttributeError(f"module 'jaxcp.bayes' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
