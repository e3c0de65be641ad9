"""Warning categories, so that users can filter them or turn them into errors."""

import inspect
import warnings
from pathlib import Path


class CalibrationWarning(UserWarning):
    """The chosen recipe is known not to hold its level on data like these."""


class SamplingWarning(UserWarning):
    """An MCMC run shows poor R-hat, a low effective sample size or divergences."""


def warn(message: str, category: type[Warning] = CalibrationWarning) -> None:
    """Warn at the first line outside jaxcp, which is the user's call."""
    package = Path(__file__).parent
    frame, level = inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
