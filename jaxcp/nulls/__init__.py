"""Ways to draw series with no change, for any test's `null`. The names listed here are public."""

from jaxcp.nulls.block import Block
from jaxcp.nulls.phase import Phase

__all__ = ["Block", "Phase"]
