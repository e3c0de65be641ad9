"""One-line messages on standard error."""

import re
import sys
from contextlib import suppress
from typing import Any

from jaxcp.warnings import DataNote

_SWITCHES = {
    "posterior=False": "--no-posterior",
    "continuous=True": "--continuous",
    "a lower coverage": "a lower --coverage",
    "run trend_test": "run jaxcp test --test trend",
    "pettitt_test": "--test pettitt",
}
_VALUED = "null|at|dependence|method|family|scale|statistic|changes|period|harmonics|alpha"
_COUNTS = "n_resamples|n_components|n_changes|n_draws|n_warmup"
_COMPOUND = f"min_size|min_share|known_changes|max_changes|effect_size|skip_rows|{_COUNTS}"
_KEYWORD = re.compile(
    rf"(?<![\w'-])(?:({_VALUED}|{_COMPOUND})=(?:'(\w+)'|(?=\d))|({_COMPOUND})(?![\w'=]))"
)


def say(kind: str, text: str) -> None:
    """Print a note, warning or error."""
    with suppress(BrokenPipeError):  # that nobody is reading is no reason to stop
        print(f"jaxcp: {kind}: {' '.join(text.split())}", file=sys.stderr)


def show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    """Stands in for `warnings.showwarning`, which adds a path and a line of source."""
    say("note" if category is DataNote else "warning", with_flags(str(message)))


def with_flags(text: str) -> str:
    """A message from the library, with its Python keywords spelt as options.

    Examples
    --------
    >>> with_flags("null='wild' needs min_size of 2, or scale=12")
    '--null wild needs --min-size of 2, or --scale 12'
    """
    for keyword, switch in _SWITCHES.items():
        text = text.replace(keyword, switch)
    return _KEYWORD.sub(lambda m: flag(m[3]) if m[3] else f"{flag(m[1])} {m[2] or ''}", text)


def flag(name: str) -> str:
    """The option for a Python keyword."""
    return "--" + name.replace("_", "-")
