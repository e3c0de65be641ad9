"""This checkout against a release, in one run: the same answers, and how soon they come.

python benchmarks/against_release.py [answers warm]

It needs a git clone. Run nothing else meanwhile.
"""

import argparse

import numpy as np
import pandas as pd
from release.agreement import worst_differences
from release.versions import HERE, Version, both_versions
from report import markdown

RELEASE = "41fa9a1"
WARM = [
    "fmax_test(series(1000), Model(trend=1, errors='iid'))",
    "fmax_test(series(100))",
    "fmax_test(series(1000))",
    "sic_test(series(1000))",
    "mcusum_test(series(1000))",
    "robbins_test(series(500), Model(trend=1, period=12, harmonics=2))",
    "multivariate_test(series(500, 3))",
    "posterior(series(100))",
    "posterior(series(1000), Model(trend=1, period=4))",
    "posterior(series(1000), Model(changes='variance'))",
    "posterior(series(200), max_changes=3)",
    "posterior(series(100), family='student_t')",
    "posterior(counts(100), family='negative_binomial')",
    "segment(series(1000))",
    "screen(series(200, 200))",
]


def answers(before: Version, after: Version) -> str:
    files = [version.scratch / "answers.pickle" for version in (before, after)]
    for version, file in zip((before, after), files, strict=True):
        version.run(HERE / "answers.py", file)
    worst = worst_differences(*files)
    rows = {case: [f"{size:.0e}", key] for case, (size, key) in worst.items()}
    return markdown(pd.DataFrame.from_dict(rows, "index", columns=["largest difference", "in"]))


def warm(before: Version, after: Version) -> str:
    """The versions take turns, so that a drift in the machine's speed falls on both."""
    rows = {}
    with before.session() as old, after.session() as new:
        for call in WARM:
            old(call), new(call)
            pairs = []
            while len(pairs) < 5 or (np.sum(pairs) < 4 and len(pairs) < 200):
                pairs.append((old(call), new(call)))
            first, second = np.median(pairs, axis=0)
            rows[f"`{call}`"] = [
                f"{first * 1e3:.1f}",
                f"{second * 1e3:.1f}",
                f"{second / first:.2f}",
            ]
    return markdown(
        pd.DataFrame.from_dict(rows, "index", columns=["release, ms", "now, ms", "ratio"])
    )


def main() -> None:
    parts = {part.__name__: part for part in (answers, warm)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=parts)
    with both_versions(RELEASE) as versions:
        for name in parser.parse_args().parts:
            print(parts[name](*versions), flush=True)


if __name__ == "__main__":
    main()
