import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kernels.oracles import noise, prepare, with_gaps
from scipy import stats

from jaxcp.resampling.pool import make_pool
from jaxcp.resampling.seeds import make_seed
from jaxcp.resampling.streams import streams_from

# With some fifty checks, each must be far out to count.
LEVEL = 1e-4


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def draw(function, lanes, seed=0):
    compiled = jax.jit(lambda words: function(streams_from(words).fork(np.arange(lanes))))
    return np.asarray(compiled(make_seed(seed)))


def assert_independent(a, b):
    table = np.histogram2d(a.ravel(), b.ravel(), 16, [(0, 1), (0, 1)])[0]
    assert LEVEL < stats.chisquare(table.ravel()).pvalue < 1 - LEVEL


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_uniforms_are_uniform_and_independent(dtype):
    with jax.enable_x64(dtype == np.float64):
        u, other_seed = (
            draw(lambda s: s.uniform(jnp.arange(512), dtype), 1024, seed) for seed in (0, 1)
        )
        forked = draw(lambda s: s.fork(0).uniform(jnp.arange(512), dtype), 1024)
    assert u.dtype == dtype
    assert 0 < u.min() < u.max() < 1
    assert stats.kstest(u.ravel(), "uniform").pvalue > LEVEL
    assert_independent(u, other_seed)
    assert_independent(u, forked)
    for lag in (1, 2, 16, 256):
        assert_independent(*u.reshape(-1, 2, lag, 1024).swapaxes(0, 1))
        assert_independent(*u.T.reshape(-1, 2, lag, 512).swapaxes(0, 1))
    # A scan adds up long stretches, so weak dependence at many lags would matter too.
    for axis in (0, 1):
        sums = (u - 0.5).sum(axis=axis) / np.sqrt(u.shape[axis] / 12)
        assert stats.kstest(sums, "norm").pvalue > LEVEL


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_normals_are_normal_into_the_tails_and_independent(dtype):
    with jax.enable_x64(dtype == np.float64):
        z = draw(lambda s: s.normal(jnp.arange(1000), dtype), 2000)
        u = draw(lambda s: s.uniform(jnp.arange(1000), dtype), 2000)
    edges = np.r_[-np.inf, np.linspace(-4, 4, 33), np.inf]
    expected = np.diff(stats.norm.cdf(edges)) * z.size
    assert stats.chisquare(np.histogram(z, edges)[0], expected).pvalue > LEVEL
    shares = stats.norm.cdf(z)
    assert_independent(shares[::2], shares[1::2])
    assert_independent(shares[:, ::2], shares[:, 1::2])
    assert_independent(shares, u)


def test_permutations_are_uniform():
    design = prepare(with_gaps(noise(7), [0, 3]), min_size=1)[0]
    rows = draw(lambda s: make_pool(design).permute(jax.numpy.arange(7.0), s), 24_000)[
        design.observed
    ]
    assert np.all(np.sort(rows, axis=0).T == [1, 2, 4, 5, 6])
    counts = np.unique(rows, axis=1, return_counts=True)[1]
    assert len(counts) == 120
    assert stats.chisquare(counts).pvalue > LEVEL


@pytest.mark.parametrize("method", ["resample", "permute"])
def test_draws_are_uniform_over_the_observed_rows_of_their_season(method):
    design = prepare(with_gaps(noise(48), [0, 5, 9]), period=4)[0]
    pool, row = make_pool(design), np.arange(48)
    drawn = draw(lambda s: getattr(pool, method)(jax.numpy.arange(48.0), s), 4000)
    for t in (1, 4, 47):
        values, counts = np.unique(drawn[t], return_counts=True)
        assert values.tolist() == row[design.observed & (row % 4 == t % 4)].tolist()
        assert stats.chisquare(counts).pvalue > LEVEL


def test_seeds():
    for key in (jax.random.key(7), jax.random.PRNGKey(7), np.int64(7)):
        assert make_seed(key).tolist() == make_seed(7).tolist()
    assert make_seed(2**64).tolist() != make_seed(1).tolist()
    words = [make_seed(7), make_seed(8), make_seed(7 + 2**32), make_seed(7, purpose=1)]
    assert len({tuple(pair) for pair in words}) == 4


def test_whole_numbers_are_the_floor_of_the_scaled_uniforms():
    counter, limit = jnp.arange(300), jnp.arange(300.0) ** 2 + 1
    whole = draw(lambda s: s.below(counter, limit), 500)
    scaled = draw(lambda s: s.uniform(counter, float) * limit[:, None], 500)
    np.testing.assert_array_equal(whole, np.floor(scaled))
