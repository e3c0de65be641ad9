"""A few lengths that every series is padded to, so that a few programs serve them all.

Padding rows are gaps, which every kernel already ignores.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxcp.kernels.numerics import Design
from jaxcp.kernels.numerics.design import BY_ROW

_SHORTEST = 128
# Past this, memory and time matter more than one more compile, so there are four steps a doubling.
_LONG = 2**14


def padded_length(n: int, long: int = _LONG) -> int:
    """The length of the arrays that hold a series of n rows, which is `long` past so many."""
    size = max(_SHORTEST, 2 ** (n - 1).bit_length())
    step = size // 8 if size > long else size
    return step * -(-n // step)


def pad_rows(a: np.ndarray, size: int | None = None, fill: Any = 0, axis: int = 0) -> np.ndarray:
    """`a` filled out along `axis` to `size`, by default its padded length."""
    shape = list(a.shape)
    shape[axis] = (size or padded_length(shape[axis])) - shape[axis]
    return np.concatenate([a, np.full(shape, fill, a.dtype)], axis=axis)


def pad_design(design: Design, size: int | None = None) -> Design:
    """The design with gaps added, up to `size` rows, by default its padded length."""
    rows = {name: pad_rows(getattr(design, name), size) for name in ("columns", "observed", "pool")}
    for name in BY_ROW:
        if (optional := getattr(design, name)) is not None:
            rows[name] = pad_rows(optional, size)
    return replace(design, **rows, admissible=pad_rows(design.admissible, len(rows["pool"]) - 1))  # type: ignore[arg-type]
