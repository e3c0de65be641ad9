"""Sphinx's settings. To build the site: sphinx-build -W docs build/site."""

from typing import Any

import jaxcp

project, release = "jaxcp", jaxcp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _bars_as_text)


def _bars_as_text(*arguments: Any) -> None:
    """In a docstring |x| is an absolute value, and not a substitution."""
    lines = arguments[-1]
    lines[:] = [line if ">>>" in line else line.replace("|", r"\|") for line in lines]
