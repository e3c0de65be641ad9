"""The user's own nulls and scans, and the nulls in `jaxcp.nulls`."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiles import compiles
from detectors.cases import SPLIT, TESTS, N, call, cusum, series
from kernels.oracles import arma, noise, with_gaps
from scipy import stats

import jaxcp
from jaxcp import Model, Scenario, core, nulls

IID, FEW, NILE = Model(errors="iid"), {"n_resamples": 199}, jaxcp.datasets.nile()
WIDER = noise(200) * np.repeat([1, 4], 100)
slow = partial(pytest.param, marks=pytest.mark.slow)


def shuffle(key, y):
    return jax.random.permutation(key, y)


def spread(e):
    return jnp.abs(jnp.cumsum(e**2 - (e**2).mean()))[:-1]


def energy(y):
    y = y.reshape(len(y), -1)
    apart, k = jnp.linalg.norm(y[:, None] - y, axis=-1), jnp.arange(1, len(y))
    centred = apart - apart.mean(axis=0) - apart.mean(axis=1)[:, None] + apart.mean()
    within = jnp.cumsum(2 * jnp.tril(centred).sum(axis=1) - jnp.diag(centred))
    return -within[:-1] * len(y) / (k * (len(y) - k))


def quantile(y):
    above = y > jnp.quantile(y, 0.8)
    return jnp.abs(jnp.cumsum(above - above.mean()))[:-1]


@pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")
@pytest.mark.parametrize(
    "name", [name if name in ("fmax", "pettitt") else slow(name) for name in TESTS]
)
def test_every_test_treats_a_draw_of_ones_own_null_as_it_does_data(name):
    y, other = series(name), series(name, seed=1, size=0)
    other = other[~np.isnan(y).reshape(N, -1)[:, 0]]
    if name == "transition":  # whose replicates are brought to the data's persistence
        other = np.nanmax(y) - y[~np.isnan(y)]
    model = None if name == "transition" else IID
    result = call(name, y, model, null=lambda key, y: jnp.asarray(other), n_resamples=3)
    refilled = y.copy()
    refilled[~np.isnan(y)] = other.ravel()
    expected = call(name, refilled, model, n_resamples=3).statistic
    if name in ("mcusum", "custom"):  # whose replicates are brought to the data's spread
        expected *= np.nanstd(y) / np.nanstd(refilled)
    if name == "pettitt":  # or to that of its ranks
        expected *= stats.rankdata(y[~np.isnan(y)]).std() / stats.rankdata(other).std()
    assert result.split == SPLIT and result.null == "<lambda>"
    np.testing.assert_allclose(result.null_distribution, expected, 1e-6)


@pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")
def test_a_null_has_its_own_distribution_whatever_its_form():
    class Fitted:
        def fit(self, y):
            self.y = y
            return self

        def draw(self, key):
            return shuffle(key, self.y)

    class Stateless:
        fit, draw = staticmethod(jnp.asarray), staticmethod(shuffle)

    y = with_gaps(np.exp(3 * noise(N)), [3, 4])
    found = [
        jaxcp.fmax_test(y, IID, null=a, n_resamples=2000)
        for a in (shuffle, Fitted(), Stateless(), "permutation", "gaussian")
    ]
    function, fitted, stateless, named, other = (a.null_distribution for a in found)
    assert function.tolist() == fitted.tolist() == stateless.tolist()
    assert stats.ks_2samp(function, named).pvalue > 1e-3 > stats.ks_2samp(function, other).pvalue


@pytest.mark.slow
@pytest.mark.parametrize("null", [shuffle, nulls.Block(3), nulls.Phase()])
def test_in_screen_segment_and_power(null):
    test, steps = partial(jaxcp.fmax_test, null=null), noise(90) + np.repeat([0, 5, 10], 30)
    panel = with_gaps(noise(N, 2), ([3, 9], [1, 1]))
    table = jaxcp.screen(panel, IID, test=test, posterior=False, **FEW)
    assert table.pvalue.tolist() == [test(y, IID, **FEW).pvalue for y in panel.T]
    found = jaxcp.segment(steps, IID, test=test, n_changes=2, **FEW)
    assert found.splits == (30, 60)
    rates = jaxcp.power(test, Scenario(N, IID), n_runs=400, **FEW).rejection_rate
    assert 0 < rates[0] < 0.05 + 3 * (0.05 * 0.95 / 400) ** 0.5


@pytest.mark.parametrize(
    ("null", "cause"),
    [
        (lambda key, y: y[1:], r"of shape \(100,\)"),
        (lambda key, y: np.random.default_rng().permutation(y), "traceable by JAX"),
        slow(lambda key, y: jnp.log(shuffle(key, y) - 800), "finite values"),
        (nulls.Block, r"Block\(\)"),
        (3, "a function null"),
    ],
)
def test_a_bad_null(null, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jaxcp.fmax_test(NILE, IID, null=null, n_resamples=9)


@pytest.mark.slow
def test_nulls_for_states():
    y = series("transition")
    assert call("transition", y, null=nulls.Block(4)).pvalue < 0.05
    with pytest.raises(ValueError, match="not states"):
        call("transition", y, null=nulls.Phase())
    with pytest.raises(ValueError, match="like those of y"):
        call("transition", y, null=lambda key, y: y + 0.5)


@pytest.mark.slow
def test_a_null_with_no_model_warns_where_it_rejects_too_often():
    step = 6 * (np.arange(100) >= 50)
    test = partial(jaxcp.fmax_test, null=nulls.Block(3), **FEW)
    with pytest.warns(jaxcp.CalibrationWarning, match="only part of the errors' autocorrelation"):
        test(arma(100, [0.6]) + step)
    with warnings.catch_warnings(action="error"):
        assert test(arma(100, [-0.1]) + step).pvalue < 0.05


def replicates(y, null, count=400):
    design = core.design(len(y), IID)
    with jax.enable_x64():
        return np.asarray(jax.vmap(lambda i: core.replicate(i, y, design, null))(jnp.arange(count)))


def test_blocks_are_runs_of_whole_rows_with_the_given_mean_length():
    rows = with_gaps(np.arange(50.0), [7, 8])
    drawn = replicates(np.column_stack([rows, rows**2]), nulls.Block(5))[:, ~np.isnan(rows)]
    np.testing.assert_array_equal(drawn[..., 0] ** 2, drawn[..., 1])
    place = np.searchsorted(rows[~np.isnan(rows)], drawn[..., 0])
    assert np.mean(np.diff(place) % 48 == 1) == pytest.approx(4 / 5 + 1 / (5 * 48), abs=0.01)
    assert np.bincount(place.ravel()).std() < 0.1 * 400
    with pytest.raises(ValueError, match="length"):
        nulls.Block(0.5)


@pytest.mark.slow
def test_the_default_block_grows_with_the_autocorrelation():
    def kept(y):
        drawn = replicates(y, nulls.Block())
        following = dict(zip(y, np.roll(y, -1), strict=True))
        return np.mean(np.vectorize(following.get)(drawn[:, :-1]) == drawn[:, 1:])

    for y in (noise(200), arma(200, [0.8])):
        r = np.corrcoef(y[1:], y[:-1])[0, 1]
        length = max(((2 * r / (1 - r**2)) ** 2 * 200) ** (1 / 3), 1)
        assert kept(y) == pytest.approx(1 - 1 / length, abs=0.05)


@pytest.mark.parametrize("gaps", [[], slow([7])])
def test_random_phases_keep_the_spectra_and_the_cross_spectrum(gaps):
    y = with_gaps(
        np.column_stack([arma(50, [0.6]), np.roll(arma(50, [0.6]), 2) + noise(50, seed=1)]), gaps
    )
    seen = ~np.isnan(y[:, 0])
    given, drawn = (
        np.fft.rfft(y[seen], axis=0),
        np.fft.rfft(replicates(y, nulls.Phase())[:, seen], axis=1),
    )
    for one in drawn[:5]:
        np.testing.assert_allclose(one * one[:, :1].conj(), given * given[:, :1].conj(), atol=1e-9)
    assert (
        stats.kstest(np.angle(drawn[:, 1:-1, 0]).ravel(), "uniform", (-np.pi, 2 * np.pi)).pvalue
        > 1e-3
    )


def test_a_variable_that_has_changed_is_never_answered_by_an_old_program():
    def scan(e):
        return cusum(e) * (jnp.arange(len(e) - 1) >= start)

    results = []
    for start in (0, 60):  # noqa: B007
        results.append(jaxcp.custom_test(NILE, IID, scan=scan, **FEW))
    assert [result.split for result in results] == [28, 61]
    assert 1898 in results[0].confidence_set()  # which is computed only now
    with compiles() as compiled:
        jaxcp.custom_test(NILE, IID, scan=lambda e: scan(e), **FEW)
    assert compiled == []


@pytest.mark.slow
def test_nor_is_a_constant_in_a_jitted_helper_of_a_null_or_a_generator():
    def adding(step):
        return jax.jit(lambda y: y + step)

    steps = [height * (np.arange(100) >= 50) for height in (0.0, 1e4)]

    def null(key, y):
        return helper(shuffle(key, y))

    def generator(key):
        return helper(jax.random.normal(key, (100,)))

    found = []
    for helper in map(adding, steps):  # noqa: B007
        pvalue = jaxcp.fmax_test(NILE, IID, null=null, **FEW).pvalue
        found.append((pvalue, round(Scenario(generator=generator).simulate(1)[0].mean(), -2)))
    assert found == [(0.005, 0), (1, 5000)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("null", ["bootstrap", slow("permutation")])
def test_a_scan_for_spread_finds_a_change_of_spread_and_claims_no_more(null):
    model = Model(changes="variance", errors="iid")
    result = jaxcp.custom_test(WIDER, model, scan=spread, null=null, **FEW)
    assert result.pvalue == 0.005 and abs(result.split - 100) < 10
    assert "whatever the scan measures" in repr(result)
    assert not any(word in repr(result) for word in ("rose", "fell", "sigma"))
    assert "fit" not in result.plot().axes[0].get_legend_handles_labels()[1]


@pytest.mark.slow
def test_a_scan_for_the_level_may_say_so_and_let_the_noise_drift():
    model = Model(changes="level", errors="iid")
    with pytest.warns(jaxcp.CalibrationWarning, match="p-value allows for that"):
        assert jaxcp.custom_test(WIDER, model, scan=spread, **FEW).pvalue > 0.1


@pytest.mark.slow
def test_screen_and_segment_give_a_custom_scan_no_size():
    test = partial(jaxcp.custom_test, scan=spread)
    with pytest.warns(jaxcp.CalibrationWarning):  # of the posterior, which is for the level
        table = jaxcp.screen(WIDER[:, None] + 9 * (np.arange(200) >= 100)[:, None], IID, test=test)
    assert table["size"].isna().all()
    found = jaxcp.segment(WIDER, IID, test=test, **FEW)
    assert found.n_changes == 1 and "whatever the scan measures" in repr(found)
    assert "fit" not in found.plot().axes[0].get_legend_handles_labels()[1]


@pytest.mark.slow
@pytest.mark.parametrize("scan", [spread, quantile, energy])
def test_power_for_a_sixteenfold_variance_under_the_default(scan):
    test, study = partial(jaxcp.custom_test, scan=scan), Scenario(200).grid(variance=[1, 16])
    size, power = jaxcp.power(test, study, n_runs=200, n_resamples=39).rejection_rate
    assert size <= 0.05 + 3 * (0.05 * 0.95 / 200) ** 0.5 and power > 0.9


def test_a_scan_on_values_gets_y_as_given_and_so_do_its_replicates():
    rain = with_gaps(np.maximum(noise(N) + (np.arange(N) >= 30), 0).round(1), [5])
    seen = rain[~np.isnan(rain)]

    def wet_days(y):
        return jnp.cumsum(y > 0) + 1e3 * (~jnp.isin(y, seen)).sum()

    result = jaxcp.custom_test(rain, IID, scan=wet_days, on="values", null="permutation", **FEW)
    assert result.scan.tolist() == np.cumsum(seen > 0)[2:-3].tolist()
    assert set(result.null_distribution) <= set(np.sum(seen > 0) - np.arange(4.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("on", "null"),
    [
        ("values", "bootstrap"),
        ("values", nulls.Block(3)),
        ("values", shuffle),
        ("residuals", "bootstrap"),
    ],
)
def test_several_columns(on, null):
    y = with_gaps(noise(80, 3) * np.repeat([1, 5], 40)[:, None] + [0, 100, -7], [9])
    result = jaxcp.custom_test(y, Model(min_size=10), scan=energy, on=on, null=null, **FEW)
    assert result.pvalue <= 0.05 and abs(result.split - 40) <= 3 and 39 in result.confidence_set()
    assert result.to_dict()["split"] == result.split and result.plot().axes
    if on == "values":
        with jax.enable_x64():
            expected = energy(y[~np.isnan(y[:, 0])])[9:-9]
        np.testing.assert_allclose(result.scan, expected)
