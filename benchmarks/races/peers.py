"""Python peers, and plain ways to write the F-max bootstrap for a linear trend."""

from collections.abc import Callable
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from races import data

Call = Callable[[], dict[str, Any]]
LEAST = 3


def _design() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An orthonormal basis, the residuals, and C_k^-1 for each admissible split."""
    y = data.noise()
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, data.N), 2))[0]
    gram = np.cumsum(basis[:, :, None] * basis[:, None], axis=0)[LEAST - 1 : -LEAST]
    return basis, y - basis @ (basis.T @ y), np.linalg.inv(gram - gram @ gram)


def _fmax(xp: Any, y: Any, basis: Any, inverse: Any) -> Any:
    """The statistic along the last axis, by prefix sums."""
    e = y - (y @ basis) @ basis.T
    a, b = (xp.cumsum(e * basis[:, j], axis=-1)[..., LEAST - 1 : -LEAST] for j in range(2))
    drop = (a * (inverse[:, 0, 0] * a + 2 * inverse[:, 0, 1] * b) + inverse[:, 1, 1] * b * b).max(
        axis=-1
    )
    return drop / 2 / (((e * e).sum(axis=-1) - drop) / (data.N - 4))


def bootstrap(replicates: Callable[[np.ndarray, np.ndarray, np.ndarray], Any]) -> Call:
    def call() -> dict[str, Any]:
        basis, e, inverse = _design()
        null = np.asarray(replicates(basis, e, inverse))
        return {
            "statistic": float(_fmax(np, e, basis, inverse)),
            "critical": np.quantile(null, 0.95),
        }

    return call


def numpy_batches() -> Call:
    def replicates(basis: np.ndarray, e: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        rng = np.random.default_rng(0)
        sizes = map(len, np.array_split(range(data.REPLICATES), data.REPLICATES // 32))
        draws = (e[rng.integers(data.N, size=(size, data.N))] for size in sizes)
        return np.concatenate([_fmax(np, y, basis, inverse) for y in draws])

    return bootstrap(replicates)


def plain_jax() -> Call:
    import jax

    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def replicates(basis: Any, e: Any, inverse: Any) -> Any:
        def one(key: Any) -> Any:
            return _fmax(
                jax.numpy, e[jax.random.randint(key, (data.N,), 0, data.N)], basis, inverse
            )

        return jax.vmap(one)(jax.random.split(jax.random.key(0), data.REPLICATES))

    return bootstrap(replicates)


def snht() -> Call:
    import pyhomogeneity

    y = data.noise()

    def call() -> dict[str, Any]:
        result = pyhomogeneity.snht_test(y, sim=data.REPLICATES)
        explained = result.T / (data.N - 1)  # the share of the sum of squares
        return {"statistic": explained / (1 - explained) * (data.N - 2), "split": int(result.cp)}

    return call


def homogeneity(test: str) -> Call:
    import pyhomogeneity

    y, function = data.noise(), getattr(pyhomogeneity, test)

    def call() -> dict[str, Any]:
        result = function(y, sim=data.REPLICATES)
        return {"statistic": float(result.U), "split": int(result.cp)}

    return call


def mann_kendall(n: int) -> Call:
    """One replicate of a bootstrap over the package's test."""
    import pymannkendall

    y = data.noise(n)
    return lambda: {"statistic": float(pymannkendall.original_test(y).s)}


def gev_fits() -> Call:
    """One replicate: SciPy's fit at each split, with one shape, from the fit with no change."""
    from scipy import optimize, stats

    y = data.maxima()

    def loss(point: np.ndarray, split: int) -> float:
        shape, *sides = point
        parts = zip(np.split(y, [split]), sides[:2], np.exp(sides[2:]), strict=True)
        return sum(stats.genextreme.nnlf((shape, mode, scale), part) for part, mode, scale in parts)

    def call() -> dict[str, Any]:
        shape, mode, scale = none = stats.genextreme.fit(y)
        start = [shape, mode, mode, np.log(scale), np.log(scale)]
        with np.errstate(invalid="ignore"):
            least = min(optimize.minimize(loss, start, (split,)).fun for split in range(12, 49))
        return {"statistic": 2 * (stats.genextreme.nnlf(none, y) - least)}

    return call


def ruptures(kind: str) -> Call:
    import ruptures

    y = data.steps()
    cost = {"model": "l2", "jump": 1} if kind == "Dynp" else {"kernel": "linear"}
    search = getattr(ruptures, kind)
    return lambda: {
        "splits": list(map(int, search(min_size=data.MIN_SEGMENT, **cost).fit(y).predict(3)[:-1]))
    }


def skchange(detector: str, n: int, steps: int) -> Call:
    """With its defaults, which take the noise as white with variance 1."""
    from skchange import detectors

    y, search = data.square_wave(n, steps)[:, None], getattr(detectors, detector)
    return lambda: {"count": len(search().fit(y).predict(y))}


def fastcpd(n: int, steps: int) -> Call:
    """Likewise, since it is told the variance."""
    from fastcpd import detect_mean

    y = data.square_wave(n, steps)
    return lambda: {"count": len(detect_mean(y, variance_estimation=np.eye(1)).cp_set)}


def nuts(name: str, jitted: bool) -> Call:
    """Four chains of 1,000 tuning steps and 1,000 draws, with the split summed out."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import handlers
    from numpyro.infer import MCMC, NUTS
    from studies.regimes import CONJUGATES

    jax.config.update("jax_enable_x64", True)
    y, regime = data.stepped(name), CONJUGATES[name].regime

    def model(y: Any) -> None:
        sums = []
        for side in ("before", "after"):
            scope, hidden = handlers.scope(prefix=side), handlers.block(hide=["y"])
            with scope, hidden, handlers.trace() as sites:
                regime(y, None)
            sums.append(jnp.cumsum(sites["y"]["fn"].log_prob(y)))
        logs = (sums[0] + sums[1][-1] - sums[1])[LEAST - 1 : -LEAST]
        numpyro.deterministic("probs", jax.nn.softmax(logs))
        numpyro.factor("likelihood", jax.nn.logsumexp(logs))

    def chain(key: Any) -> Any:
        mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, progress_bar=False)
        mcmc.run(key, y)
        return mcmc.get_samples()["probs"].mean(axis=0)

    run, keys = jax.jit(chain) if jitted else chain, jax.random.split(jax.random.key(0), 4)
    return lambda: {"split": int(sum(run(key) for key in keys).argmax()) + LEAST}


def read_csv(layout: str) -> Call:
    """It leaves the dates as text."""
    import pandas as pd

    folder = TemporaryDirectory()
    path = data.large_file(layout, folder.name)
    read = partial(pd.read_csv, path, **data.LAYOUTS[layout])
    return lambda _=folder: {"sum": read().filter(regex=r"y\d*$").to_numpy().sum()}
