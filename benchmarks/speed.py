"""Time jaxcp's public calls beside its peers, after checking that their answers agree.

python benchmarks/speed.py [--write] [waits peers trend likelihood noise tests ...]

Run nothing else meanwhile. jaxcp uses a GPU if JAX has one; the part `gpu` races it with the CPU.
"""

import argparse
import os
import platform
import tempfile
from collections.abc import Callable, Iterable, Iterator
from importlib.metadata import version

import numpy as np
import pandas as pd
from races import data
from races.timer import Timing, accelerator, time_command, time_import, time_python, time_r
from report import markdown, publish

import jaxcp

# Critical values come from different random numbers: three standard errors of their difference.
TOLERANCES = {"statistic": 1e-6, "critical": 0.03, "split": 0, "splits": 0, "count": 0}
ON_A_GPU = {
    "F-max, iid": ("test", {"errors": "iid"}),
    "F-max": ("test", {"persistent": True}),
    "F-max, n = 10,000": ("test", {"persistent": True, "n": 10_000}),
    "Pettitt": ("test", {"name": "pettitt", "persistent": True}),
    "`screen` of 500 series": ("screen", {"series": 500}),
}

Rows = dict[str, list[str]]
Entry = tuple[str, Timing | None]


def ours(contestant: str = "test", **options: object) -> Timing:
    timing = time_python(f"ours.{contestant}", **options)
    assert timing is not None
    return timing


def seconds(value: float) -> str:
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:.2g}×"


def figures(timing: Timing) -> list[str]:
    return [seconds(timing.first), seconds(timing.warm), f"{timing.megabytes:.0f} MB"]


def show(rows: Rows, *extra: str, first: bool = True) -> str:
    columns = ["first call", "warm", "peak memory", *extra]
    padded = {name: row + [""] * (len(columns) - len(row)) for name, row in rows.items()}
    return markdown(pd.DataFrame.from_dict(padded, "index", columns=columns).iloc[:, 1 - first :])


def over(own: Timing, name: str, peer: Timing) -> str:
    """The peer's warm time over jaxcp's, once their answers are seen to agree."""
    for key, value in peer.answer.items():
        np.testing.assert_allclose(value, own.answer[key], rtol=TOLERANCES[key], err_msg=name)
    return times(peer.warm * (data.REPLICATES if name.endswith("one replicate") else 1) / own.warm)


def installed(others: Iterable[Entry]) -> Iterator[tuple[str, Timing]]:
    for name, peer in others:
        if peer is None:
            print(f"Skipped {name}, which is not installed.")
        else:
            yield name, peer


def add_race(rows: Rows, work: str, own: Timing, *others: Entry) -> None:
    rows[f"**{work}**: jaxcp"] = figures(own)
    rows |= {name: [*figures(peer), over(own, name, peer)] for name, peer in installed(others)}


def trend() -> str:
    rows: Rows = {}
    for n in (100, 1000):
        own, peer = ours(name="trend", n=n, errors="iid"), time_python("peers.mann_kendall", n=n)
        add_race(rows, f"n = {n:,}", own, (f"pymannkendall, n = {n:,}, one replicate", peer))
        rows[f"jaxcp with the default noise, n = {n:,}"] = figures(ours(name="trend", n=n))
    return show(rows, "peer's time over jaxcp's")


def likelihood() -> str:
    rows: Rows = {}
    own, peer = ours("likelihood"), time_python("peers.gev_fits")
    assert peer is not None
    np.testing.assert_allclose(peer.answer["statistic"], own.answer["statistic"], rtol=1e-5)
    rows["**GEV, n = 60, 999 replicates**: jaxcp"] = figures(own)
    rows["SciPy at each split, one replicate"] = [*figures(peer), times(999 * peer.warm / own.warm)]
    for n in (100, 1000, 10_000):
        rows[f"Poisson, n = {n:,}, 999 replicates"] = figures(
            ours("likelihood", family="poisson", n=n)
        )
    normal, gev = (ours("printed", family=family) for family in ("normal", "gev"))
    rows["**a printed `compare`, n = 60**: normal"] = figures(normal)
    rows["GEV"] = [*figures(gev), f"{times(gev.first / normal.first)}, on the first call"]
    return show(rows, "time over that of the row in bold")


def peers() -> str:
    rows: Rows = {}

    def race(work: str, own: Timing, *others: Entry) -> None:
        for i, (name, peer) in enumerate(installed(others)):
            first = "" if name.endswith("one replicate") else times(peer.first / own.first)
            rows[name] = ["" if i else work, seconds(peer.warm), over(own, name, peer), first]

    race(
        "F-max bootstrap, `trend=1`, iid",
        ours(trend=1, errors="iid", null="innovations"),
        ("Numba loop, one thread", time_python("loops.independent", threads=1)),
        ("Numba loop, two threads", time_python("loops.independent", threads=2)),
        ("batched NumPy prefix sums", time_python("peers.numpy_batches")),
        ("plain `jit(vmap)` over `cumsum`", time_python("peers.plain_jax")),
        ("strucchange `Fstats`, one replicate", time_r("Fstats", data.noise())),
    )
    race(
        "F-max bootstrap, AR errors",
        ours(errors="ar", persistent=True, null="innovations", dependence="plugin"),
        ("Numba AR loop, one thread", time_python("loops.autoregressive", threads=1)),
        ("Numba AR loop, two threads", time_python("loops.autoregressive", threads=2)),
    )
    race(
        "level shift, iid",
        ours(errors="iid", min_size=1, null="innovations"),
        ("pyhomogeneity `snht_test`", time_python("peers.snht")),
    )
    for name, theirs in (("pettitt", "pettitt_test"), ("buishand", "buishand_u_test")):
        race(
            f"{name.title()}, iid",
            ours(name=name, errors="iid"),
            (f"pyhomogeneity `{theirs}`", time_python("peers.homogeneity", test=theirs)),
        )
    race(
        "optimal partition, 3 changes",
        ours("partition"),
        ("ruptures `Dynp(jump=1)`", time_python("peers.ruptures", kind="Dynp")),
        ("ruptures `KernelCPD`", time_python("peers.ruptures", kind="KernelCPD")),
        ("strucchange `breakpoints`", time_r("breakpoints", data.steps())),
    )
    race(
        "exact posterior, Nile, AR errors",
        ours("nile_posterior", errors="ar"),
        ("MCMCpack `MCMCregressChange`", time_r("MCMCregressChange", jaxcp.datasets.nile())),
    )
    for name in ("Poisson", "normal"):
        race(
            f"`custom_posterior`, {name}, n = 100",
            ours("own_regime", name=name),
            (f"numpyro NUTS, {name}", time_python("peers.nuts", name=name, jitted=False)),
            (f"the same inside `jit`, {name}", time_python("peers.nuts", name=name, jitted=True)),
        )
    columns = ["doing", "its warm time", "over jaxcp's", "its first call over jaxcp's"]
    return markdown(pd.DataFrame.from_dict(rows, "index", columns=columns))


def tests() -> str:
    rows: Rows = {}
    importing, plain = time_import(), None
    others = "pettitt", "buishand", "mcusum", "sic", "welch", "robbins", "multivariate"
    for errors in ("iid", "ar", "auto"):
        options = {"errors": errors, "persistent": errors != "iid"}
        fmax = ours(**options)
        cost = "" if plain is None else times(fmax.warm / plain.warm)
        rows[f"fmax, {errors}"], plain = [*figures(fmax), cost, times(fmax.first / importing)], fmax
        for name in others[: 1 if errors == "auto" else None]:
            timing = ours(name=name, **options)
            ratios = times(timing.warm / fmax.warm), times(timing.first / importing)
            rows[f"{name}, {errors}"] = [*figures(timing), *ratios]
    rows["transition, rainfall"] = figures(ours(name="transition"))
    table = show(rows, "over F-max", "first call over `import jax`")
    return f"{table}\n\n`import jax` took {seconds(importing)}."


def scaling() -> str:
    rows: Rows = {}
    sizes = [(1000, 9999), (10_000, 9999), (100_000, 9999), (1000, 999), (1000, 99_999)]
    for errors in ("iid", "ar", "auto"):
        rates = []
        for n, replicates in sizes[: 3 if errors == "auto" else None]:
            timing = ours(n=n, replicates=replicates, trend=1, errors=errors)
            rates.append(timing.warm / n / replicates * 1e9)
            cells = [*figures(timing), f"{rates[-1]:.1f}", times(rates[-1] / rates[0])]
            rows[f"{errors}, n = {n:,}, {replicates:,} replicates"] = cells
    rows["one scan and the exact posterior, ar, n = 1,000,000"] = figures(ours("million"))
    return show(rows, "ns per observation and replicate", "over that at n = 1,000", first=False)


def screen() -> str:
    rows: Rows = {}
    for errors in ("iid", "ar"):
        # The rate of a call long enough that its fixed costs do not count.
        single = ours(n=500, replicates=99_999, persistent=True, errors=errors)
        timing, implied = (
            ours("screen", series=2000, errors=errors),
            single.warm / 99_999 * 999 * 2000,
        )
        rows[errors] = [*figures(timing), seconds(implied), times(timing.warm / implied)]
    return show(rows, "single-series rate implies", "ratio")


def segment() -> str:
    rows: Rows = {}
    warm = {}
    for n, steps in ((10_000, 10), (100_000, 100)):
        case, name = {"n": n, "steps": steps}, f"{steps} steps, n = {n:,}"
        default, iid = (ours("segmentation", errors=a, **case) for a in ("auto", "iid"))
        pelt, seeded = (
            time_python("peers.skchange", detector=a, **case)
            for a in ("PELT", "SeededBinarySegmentation")
        )
        assert default.answer == iid.answer == {"count": steps}
        add_race(rows, f"{name}, default noise", default, (f"skchange `PELT`, n = {n:,}", pelt))
        add_race(
            rows,
            f"{name}, iid",
            iid,
            (f"skchange `SeededBinarySegmentation`, n = {n:,}", seeded),
            (f"fastcpd, n = {n:,}", time_python("peers.fastcpd", **case)),
        )
        warm[n] = np.array([default.warm, iid.warm])
    growth = [times(ratio) for ratio in warm[100_000] / warm[10_000]]
    daily: Rows = {}
    white = ours("seasonal_segmentation", years=3, smooth=False)
    daily["white, 3 years"] = figures(white)
    for years in (3, 52):
        timing = ours("seasonal_segmentation", years=years, smooth=True)
        daily[f"smooth, {years} years"] = [*figures(timing), times(timing.warm / white.warm)]
    return "\n\n".join(
        [
            show(rows, "peer's time over jaxcp's"),
            f"Ten times the rows and the steps take {growth[0]} as long, or with iid errors "
            f"{growth[1]}. Daily series whose regimes share two harmonics:",
            show(daily, "over the first row"),
        ]
    )


def gpu() -> str:
    """Each call on this machine's accelerator, and kept to its CPU."""
    if (kind := accelerator()) is None:
        return "JAX has no GPU here."
    rows: Rows = {}
    for name, (contestant, options) in ON_A_GPU.items():
        cpu = ours(contestant, on_cpu=True, **options)
        rows[f"**{name}**: CPU"] = figures(cpu)
        for dtype in ("float64", "float32"):
            own = ours(contestant, dtype=dtype, **options)
            if "critical" in cpu.answer:
                critical = own.answer["critical"], cpu.answer["critical"]
                np.testing.assert_allclose(*critical, rtol=TOLERANCES["critical"], err_msg=name)
            rows[f"{name}: {kind}, {dtype}"] = [*figures(own), times(cpu.warm / own.warm)]
    return show(rows, "the CPU's time over this")


def network() -> str:
    rows: Rows = {}
    timings = {count: ours("network", stations=count) for count in (10, 100, 1000)}
    for count, timing in timings.items():
        ratio = [times(timing.warm / timings[count // 10].warm)] if count > 10 else []
        rows[f"{count:,} stations"] = [*figures(timing), *ratio]
    return show(rows, "over the row above")


def noise() -> str:
    rows: Rows = {}
    for n in (100, 1000, 10_000):
        new, old = (ours("comparison", n=n, errors=errors) for errors in ("auto", "ar"))
        rows[f"n = {n:,}"] = [
            *figures(new),
            times(new.first / old.first),
            times(new.warm / old.warm),
        ]
    return show(rows, "first call over `ar`", "warm over `ar`")


def waits() -> str:
    rows = {}
    for line in (
        "compare nile",
        "compare nile --family student_t",
        "segment gistemp --annual mean",
    ):
        with tempfile.TemporaryDirectory() as cache:
            rows[f"`jaxcp {line}`"] = [seconds(time_command(line, cache)) for _ in range(2)]
    return markdown(pd.DataFrame.from_dict(rows, "index", columns=["first", "again"]))


def files() -> str:
    rows: Rows = {}
    for layout in data.LAYOUTS:
        own, peer = ours("read", layout=layout), time_python("peers.read_csv", layout=layout)
        assert peer is not None
        np.testing.assert_allclose(own.answer["sum"], peer.answer["sum"])
        rows[layout] = [*figures(own), seconds(peer.warm), times(own.warm / peer.warm)]
    return show(rows, "`pandas.read_csv`", "ratio")


def machine() -> str:
    import jax

    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy"))
    return (
        f"Measured on {os.cpu_count()} {platform.machine()} cores, with JAX on "
        f"{jax.default_backend()}; Python {platform.python_version()}, {packages}."
    )


def main() -> None:
    races = waits, peers, trend, likelihood, noise, tests, scaling, screen, network, segment, files
    parts: dict[str, Callable[[], str]] = {f.__name__: f for f in (gpu, *races)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown part: {', '.join(sorted(unknown))}")
    for name in args.parts or parts:
        publish("performance.md", name, parts[name](), args.write and name != "gpu")
    # Last, or this process would hold a GPU's memory while the contestants run.
    publish("performance.md", "machine", machine(), args.write)


if __name__ == "__main__":
    main()
