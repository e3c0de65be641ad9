"""Checks of scalar arguments, with messages that name the argument and the remedy."""

from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


class UnfitError(ValueError):
    """This series, and not the call, is at fault. `reason` says how, in a word or two."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason

    def __reduce__(self) -> tuple[Any, ...]:
        return UnfitError, (self.reason, str(self))


def some_of(items: Sequence[str], most: int = 20) -> str:
    """For a message: the first few items, and a count of the rest."""
    return ", ".join(items[:most]) + f" and {len(items) - most} more" * (len(items) > most)


def scalar(value: Any) -> Any:
    """An array with no axes, such as JAX gives, as the Python value that it holds."""
    return value.item() if getattr(value, "shape", None) == () else value


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` as an int of at least `least`."""
    value = scalar(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def real_number(name: str, value: Any) -> float:
    """Return `value` as a finite float."""
    value = scalar(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not np.isfinite(float(value)):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)


def probability(name: str, value: Any) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    if not 0 < real_number(name, value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(scalar(value), bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def flag_or_none(name: str, value: Any) -> bool | None:
    """A `flag` that may be left undecided."""
    return None if value is None else flag(name, value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is not available; choose from {listed}")
    return value
