"""A result as text, JSON or a figure."""

import json
import os
import sys
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcp.cli.parser import UsageError
from jaxcp.data.axis import make_axis
from jaxcp.results.base import plain, show_on, show_probability

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff")


def check_plot_path(path: Path) -> None:
    """Refuse a figure that could not be saved, before the work that it would show."""
    if path.suffix.lower() not in _FORMATS:
        raise UsageError(f"--plot {str(path)!r} must end in one of {', '.join(_FORMATS)}")
    if not path.parent.is_dir():
        raise UsageError(f"--plot {str(path)!r}: there is no folder {str(path.parent)!r}")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise UsageError(f"--plot {str(path)!r} cannot be written")


def print_result(result: Any, labels: pd.Index, as_json: bool) -> None:
    """Print a result, or the table of a screen."""
    if as_json:
        text = json.dumps(plain(result), allow_nan=False, indent=2)
    elif isinstance(result, pd.DataFrame):
        cells = result.astype(object).map(show_on(make_axis(None, labels, len(labels))))
        if "prob_change" in result:
            cells["prob_change"] = result["prob_change"].map(show_probability)
        text = cells.rename_axis(None).to_string()
    else:
        text = repr(result)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)


def save_plot(result: Any, labels: pd.Index, path: Path, **texts: Any) -> None:
    """Save the result's figure, without a display."""
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    from jaxcp.plots.screen import plot_screen

    draw = partial(plot_screen, result, labels) if isinstance(result, pd.DataFrame) else result.plot
    figure = draw(**texts)
    try:
        figure.savefig(path, dpi=150)
    finally:
        plt.close(figure)
