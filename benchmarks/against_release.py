"""This checkout against a release, in one run: the same answers, and how soon they come.

python benchmarks/against_release.py {answers,start,warm,explain} ...

It needs Linux and a git clone. Run nothing else meanwhile.
"""

import argparse
import platform
from importlib.metadata import version

import numpy as np
import pandas as pd
from release.agreement import worst_differences
from release.versions import HERE, Version, both_versions
from report import markdown

RELEASE = "89bab8f"
NUTS = "posterior(datasets.nile(), family='student_t')"
# 129, 513 and 1,025 are just past a step of the padding.
WARM = [
    *(f"fmax_test(series({n}))" for n in (100, 129, 513, 1000, 1025)),
    *(f"fmax_test(series({n}), Model(trend=1, errors='iid'))" for n in (513, 1000)),
    "fmax_test(series(500), null='permutation')",
    "fmax_test(series(500), Model(period=12))",
    "sic_test(series(1000))",
    "mcusum_test(series(1000))",
    "robbins_test(series(500), Model(trend=1, period=12, harmonics=2))",
    "multivariate_test(series(500, 3))",
    "transition_test(counts(1000) % 3)",
    "posterior(series(100))",
    "posterior(series(1000), Model(trend=1))",
    "posterior(series(1000), Model(changes='variance'))",
    "posterior(series(200), max_changes=3)",
    "segment(series(1000))",
    "screen(series(200, 200))",
]


def table(rows: dict[str, list[str]], *columns: str) -> str:
    return markdown(pd.DataFrame.from_dict(rows, "index", columns=list(columns)))


def duration(seconds: float) -> str:
    return (
        f"{seconds * 1e3:.3g} ms"
        if seconds < 0.9995
        else f"{seconds:.3g} s"
        if seconds < 999
        else f"{seconds:,.0f} s"
    )


def timed(before: float, after: float) -> list[str]:
    """Both times, and their ratio."""
    return [duration(before), duration(after), f"{after / before:.2g}"]


def answers(before: Version, after: Version) -> str:
    files = [version.scratch / "answers.pickle" for version in (before, after)]
    for code, file in zip((before, after), files, strict=True):
        code.run(HERE / "answers.py", file)
    worst = worst_differences(*files)
    return table(
        {case: [f"{size:.0e}", key] for case, (size, key) in worst.items()}, "difference", "in"
    )


def start(before: Version, after: Version) -> str:
    def command(code: Version) -> list[float]:
        cache = code.new_cache()
        return [code.run("-m", "jaxcp", "compare", "nile", environment=cache) for _ in range(2)]

    def in_new_processes(code: Version, *sessions: list[str]) -> list[list[float]]:
        cache, found = code.new_cache(), []
        for calls in sessions:
            with code.session(cache) as seconds:
                found.append([seconds(call) for call in calls])
        return found

    old, new = np.median([(command(before), command(after)) for _ in range(3)], axis=0)
    rows = {
        "`jaxcp compare nile`, empty cache": timed(old[0], new[0]),
        "the same, again": timed(old[1], new[1]),
    }
    fifty = [f"repr(compare(series({n})))" for n in np.linspace(30, 1000, 50, dtype=int)]
    totals = (np.sum(in_new_processes(code, fifty)) for code in (before, after))
    rows["`compare` on 50 series of 30 to 1,000 points, empty cache"] = timed(*totals)
    old, new = (np.ravel(in_new_processes(code, [NUTS], [NUTS])) for code in (before, after))
    rows["a first NUTS call"] = timed(old[0], new[0])
    rows["the same, in a new process"] = timed(old[1], new[1])
    return table(rows, "release", "now", "ratio")


def warm(before: Version, after: Version) -> str:
    """The versions take turns, so that a drift in the machine's speed falls on both."""
    rows = {}
    with before.session() as old, after.session() as new:
        for call in WARM:
            old(call), new(call)
            pairs = []
            while len(pairs) < 5 or (np.sum(pairs) < 3 and len(pairs) < 200):
                pairs.append((old(call), new(call)))
            rows[f"`{call}`"] = timed(*np.median(pairs, axis=0))
    return table(rows, "release", "now", "ratio")


def explain(before: Version, after: Version) -> str:
    """A printed `explain` of the Nile, with an empty cache and then warm."""
    call = "repr(explain(datasets.nile()))"
    with before.session() as old, after.session() as new:
        first, *rest = [(old(call), new(call)) for _ in range(6)]
    rows = {"first call": timed(*first), "warm": timed(*np.median(rest, axis=0))}
    return table(rows, f"release {RELEASE}", "now", "ratio")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parts = {part.__name__: part for part in (answers, start, warm, explain)}
    parser.add_argument("parts", nargs="+", choices=parts)
    options = parser.parse_args()
    stack = f"Python {platform.python_version()}, jax {version('jax')}:"
    with both_versions(RELEASE) as versions:
        for name in options.parts:
            print(f"\n## {name}\n\n{stack}\n\n{parts[name](*versions)}", flush=True)


if __name__ == "__main__":
    main()
