"""Compare two files that `answers.py` wrote. Arguments: BEFORE AFTER."""

import pickle
import sys
from pathlib import Path

import numpy as np


def difference(before: np.ndarray, after: np.ndarray | None) -> float:
    """The largest difference over the largest value (or 1); inf if they differ in kind."""
    if after is None or before.shape != after.shape or before.dtype.kind != after.dtype.kind:
        return np.inf
    if before.dtype.kind != "f":
        return 0.0 if np.array_equal(before, after) else np.inf
    finite = np.isfinite(before)
    if not np.array_equal(before[~finite], after[~finite], equal_nan=True):
        return np.inf
    a, b = before[finite], after[finite]
    return float(np.nan_to_num(np.abs(a - b), nan=np.inf).max(initial=0) / np.abs(a).max(initial=1))


def worst_differences(before: Path, after: Path) -> dict[str, tuple[float, str]]:
    """For each case in `after`, its largest difference and the figure that has it."""
    old, new = (pickle.loads(path.read_bytes()) for path in (before, after))
    return {
        case: max((difference(value, found.get(key)), key) for key, value in old[case].items())
        for case, found in new.items()
    }


if __name__ == "__main__":
    for case, (size, key) in worst_differences(*map(Path, sys.argv[1:])).items():
        print(f"{size:8.1e}  {case}: {key}")
