"""Each recursion in the form that an accelerator runs, against the loop that a CPU runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kernels.oracles import noise, quick_jit, with_gaps

import jaxcp
from jaxcp.data.prepared import prepare_series
from jaxcp.data.sample import read_sample
from jaxcp.kernels.errors.arma import Arma
from jaxcp.kernels.errors.autoregression import BURN_IN, Autoregression, make_neighbours
from jaxcp.kernels.errors.garch import Garch, fit_garch
from jaxcp.kernels.errors.kalman import Noises, make_spacing
from jaxcp.kernels.errors.tails import tail_cross, tail_gram
from jaxcp.kernels.numerics import loops
from jaxcp.nulls.chains import Chain, LongChain
from jaxcp.nulls.mixture import NoiseMixture
from jaxcp.resampling.pool import make_pool
from jaxcp.resampling.streams import streams_from
from jaxcp.runtime import pad_design, with_dtype
from jaxcp.runtime.threads import having

N, SIZE, LANES, GAPS = 21, 24, 3, [0, 6, 7, 15]
MODEL = jaxcp.Model()
DESIGN = prepare_series(read_sample(with_gaps(noise(N), GAPS), MODEL, None), MODEL).design
KAPPA = np.array([[0.9, -0.5, 0.2], [-0.4, 0.3, 0.0], [0.2, 0.0, 0.0]])
NOISES = Noises(
    np.array([[0.98, -0.4, 0.6], [0.5, 0.0, 0.9]]),
    np.array([[0.5, 1.0, 0.2], [0.3, 0.0, 0.7]]),
    np.array([[0.0, 0.4, -0.3], [0.0, -0.2, 0.0]]),
    np.array([1.0, 1.2, 0.9]),
)
CODES = np.where(noise(SIZE) > 1, -1, np.random.default_rng(0).integers(3, size=SIZE)) * 1.0


def streams():
    return streams_from(np.uint32([1, 2])).fork(jnp.arange(LANES))


def spacing(design, uneven=False):
    elapsed = 1 + (jnp.arange(SIZE) % 3).astype(design.root.dtype) if uneven else None
    return make_spacing(design.root, jnp.arange(SIZE, dtype=jnp.int32), elapsed, design.time)


def mixture(design, e, noises, _):
    chances = jnp.ones_like(e[:1]) / LANES
    own = NoiseMixture(noises, chances, 1 + chances, jnp.zeros(1, int), spacing(design, True))
    return own.for_accelerator().draw(jnp.pad(e, ((BURN_IN, 0), (0, 0))), streams())


def tails(design, e, noises, _):
    kalman = noises.filter(spacing(design))
    white = kalman(e[:, :2, None])
    return white, tail_gram(kalman, e[:, 1:]), tail_cross(kalman, e[:, 1:], white)


def volatility(design, e, _, kappa):
    garch = Garch(abs(kappa[1]), kappa[2])
    clustered = garch.cluster(e, 1 + 0 * e[:, :1], design.time)
    return clustered, fit_garch(e * abs(jnp.cumsum(e, 0)) / 2, design.root, design.time)[1]


def arma(design, e, _, kappa):
    process = Arma(Autoregression(kappa), kappa[1:])
    burnt = jnp.concatenate([e[:BURN_IN], e])
    return process.whiten(e, make_neighbours(design, 3)), process.colour(burnt, design.time)


def chains(design, e, *_):
    codes, counts = jnp.asarray(CODES, e.dtype), abs(e[1:4])
    long = LongChain(3, codes, design.time, abs(e[8:14, 0]) / abs(e[8:14, 0]).sum(), counts)
    return long.draw(streams()), Chain(3, 2 * codes, design.time, 9).draw(streams())


def permutation(design, e, *_):
    return make_pool(design).permute(e[:, 0], streams())


@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [("float64", 1e-11), pytest.param("float32", 1e-4, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("case", [mixture, tails, volatility, arma, chains, permutation])
def test_the_two_forms_agree(case, dtype, tolerance):
    design = pad_design(DESIGN, SIZE)
    given = with_dtype((design, design.weighted(noise(SIZE, LANES)), NOISES, KAPPA), dtype)

    def run(platform):
        with jax.enable_x64(dtype == "float64"), having(loops.PLATFORM, platform):
            found = quick_jit(lambda *data: case(*data))(*given)
        return [np.asarray(a)[design.observed] for a in jax.tree.leaves(found)]

    for found, expected in zip(run("gpu"), run("cpu"), strict=True):
        assert np.ptp(expected) > 0
        np.testing.assert_allclose(found, expected, tolerance, tolerance * abs(expected).max())
