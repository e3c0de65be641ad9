"""Costa, Gonçalves and Teixeira (2016): Tables 9 to 14."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcp
from studies.cells import Setting, rates, table

TEST = partial(jaxcp.sic_test, null="asymptotic", model=jaxcp.Model(errors="iid", min_size=2))
COLUMNS = list(product((50, 150, 500), (0.0, 0.3)))
CHANGES = list(product((0.2, 0.5, 0.8), ((0.6, 0.3), (2, 0.6))))
VARIANCES = (0.5, 1, 1.5)
TOLERANCE = {50: 6, 150: 12, 500: 24}
THEIR_RUNS = 2000
# In thousandths, a row for each of VARIANCES or CHANGES and a column for each of COLUMNS.
PUBLISHED = {
    9: "50 133 52 138 48 161; 48 114 47 146 39 163; 48 123 42 141 44 168",
    10: "307 403 443 544 571 687; 316 388 442 555 569 677; 298 375 431 532 585 685",
    11: "130 280 475 710 995 999; 310 443 939 953 1000 1000; 356 716 962 996 1000 1000;"
    "409 621 985 995 1000 1000; 773 973 1000 1000 1000 1000; 617 866 998 1000 1000 1000",
    12: "402 521 717 889 998 1000; 538 608 911 958 1000 1000; 601 864 992 1000 1000 1000;"
    "595 786 994 999 1000 1000; 919 995 1000 1000 1000 1000; 781 938 1000 1000 1000 1000",
    13: "55 127 336 426 889 875; 214 273 825 773 984 975; 252 534 839 894 990 986;"
    "301 450 896 875 994 990; 689 886 980 987 1000 1000; 512 713 959 939 997 996",
    14: "136 208 295 452 749 843; 247 313 572 639 872 920; 365 620 825 909 983 997;"
    "348 531 803 867 945 976; 777 909 963 983 998 999; 589 765 920 945 972 996",
}


def published(number: int) -> np.ndarray:
    return np.array([row.split() for row in PUBLISHED[number].split(";")], float) / 1000


def separate_regimes(
    draw: Callable[..., jax.Array],
    key: jax.Array,
    n: int,
    shift: float,
    first: float,
    second: float,
) -> jax.Array:
    """Two unrelated AR(0.3) stretches, with the shift added to the second one's innovations."""
    spread = jnp.sqrt((1 - 0.3**2) * jnp.array([first, second]))
    shocks = draw(key, (n, 2)) * spread + jnp.array([0, shift])
    paths = jax.lax.scan(lambda last, shock: (0.3 * last + shock,) * 2, jnp.zeros(2), shocks)[1]
    return paths[n // 2 :].T.ravel()


SEPARATE = {
    "normal": partial(separate_regimes, jax.random.normal),
    "exponential": partial(separate_regimes, lambda *args: jax.random.exponential(*args) - 1),
}


def simulate(scenario: jaxcp.Scenario, runs: int, seed: int) -> pd.Series:
    tolerance = TOLERANCE[scenario.n]
    return jaxcp.power(TEST, scenario, n_runs=runs, seed=seed, tolerance=tolerance).iloc[0]


def run(setting: Setting) -> Iterator[tuple[str, str]]:
    runs = setting.runs(4000)
    for number, errors in ((9, "normal"), (10, "exponential")):
        cells = {}
        for (i, variance), (j, (n, phi)) in product(enumerate(VARIANCES), enumerate(COLUMNS)):
            scenario = jaxcp.Scenario(n, sd=variance**0.5, ar=phi, errors=errors)
            ours = simulate(scenario, runs, seed=i)["rejection_rate"]
            cell = rates(published(number)[i, j], THEIR_RUNS, ours, runs)
            cells[str(variance), f"n = {n}, φ = {phi:g}"] = cell
        yield f"costa-{number}", table(cells, "σ²")

    for number, errors in ((11, "normal"), (12, "exponential")):
        power, located = {}, {}
        for (i, (shift, (first, second))), (j, (n, phi)) in product(
            enumerate(CHANGES), enumerate(COLUMNS)
        ):
            stated = jaxcp.Scenario(
                n, mean=shift, sd=first**0.5, variance=second / first, ar=phi, errors=errors
            )
            variants = {"": stated}
            if phi:
                variants[", as we infer it"] = jaxcp.Scenario(
                    n,
                    generator=SEPARATE[errors],
                    parameters={"shift": shift, "first": first, "second": second},
                )
            for suffix, scenario in variants.items():
                ours = simulate(scenario, runs, seed=i)
                cell = f"{shift}; {first} → {second}{suffix}", f"n = {n}, φ = {phi:g}"
                power[cell] = rates(
                    published(number)[i, j], THEIR_RUNS, ours["rejection_rate"], runs
                )
                located[cell] = rates(
                    published(number + 2)[i, j], THEIR_RUNS, ours["located"], runs
                )
        yield f"costa-{number}", table(power, "shift; σ²")
        yield f"costa-{number + 2}", table(located, "shift; σ²")
