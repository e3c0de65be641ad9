"""The options that the user gave."""

from typing import Any

import pandas as pd

from jaxcp.cli.messages import flag
from jaxcp.cli.parser import UsageError, number

Options = dict[str, Any]


def given(options: Options, *names: str) -> Options:
    """Those of the named options that the user gave."""
    return {name: options[name] for name in names if name in options}


def refuse(options: Options, names: tuple[str, ...], reason: str) -> None:
    """Raise if the user gave any of the named options."""
    for name in given(options, *names):
        raise UsageError(f"{flag(name)} {reason}")


def as_labels(options: Options, name: str, index: pd.Index) -> list[Any]:
    """An option's items as labels of `index`. Dates stay text, which pandas looks up."""
    if not pd.api.types.is_numeric_dtype(index):
        return options[name]
    try:
        return [number(item) for item in options[name]]
    except ValueError:
        items = ",".join(options[name])
        raise UsageError(f"{flag(name)} has {items!r}, but x is like {index[0]}") from None
