import json
import pickle
from functools import partial
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jaxcp
from jaxcp import Model, segment

N = 200
T = np.arange(N) / N


def noise(seed, phi=0.0):
    shocks = np.random.default_rng(seed).normal(size=N + 200)
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], shocks)[200:]


@pytest.mark.parametrize(
    ("splits", "rss"),  # R strucchange, breakpoints(Nile ~ 1, h = 15)
    [
        ((28,), 1597457.194),
        ((28, 83), 1552923.616),
        ((28, 68, 83), 1538096.513),
        ((28, 45, 68, 83), 1507888.476),
    ],
)
def test_nile_partitions_from_r(splits, rss):
    model = Model(min_size=15)
    result = segment(jaxcp.datasets.nile(), model, method="optimal", n_changes=len(splits))
    assert result.splits == splits
    assert result.rss == pytest.approx(rss, abs=1e-3)
    assert (result.split, result.location) == (28, 1898)


@pytest.mark.parametrize("trend", [0, 1, 2])
def test_optimal_partition_beats_every_other(trend):
    rng = np.random.default_rng(trend)
    x = np.sort(rng.uniform(0, 9, 26))
    x[10] = x[11]
    y = rng.normal(size=26) + np.sin(x)
    y[[4, 17]] = np.nan
    seen = ~np.isnan(y)

    def rss(splits):
        total = 0
        for start, stop in pairwise([0, *splits, 26]):
            rows = start + np.flatnonzero(seen[start:stop])
            if len(rows) < 4:
                return np.inf
            total += np.polyfit(x[rows], y[rows], trend, full=True)[1][0]
        return total

    allowed = [k for k in range(1, 26) if seen[k - 1] and x[k] > x[k - 1]]
    best = min(combinations(allowed, 2), key=rss)
    result = segment(y, Model(trend=trend, min_size=4), x=x, n_changes=2)
    assert result.splits == best
    assert result.rss == pytest.approx(rss(best), rel=1e-9)


@pytest.mark.slow
def test_partial_change_agrees_with_the_single_change_scan():
    y = 6 * T + 2.5 * (T > 0.3) + np.cos(2 * np.pi * np.arange(N) / 12) + noise(0)
    model = Model(trend=1, period=12, harmonics=1, changes="level", errors="iid")
    assert segment(y, model, n_changes=1).split == jaxcp.fmax_test(y, model).split


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "splits"),
    [
        (3.0 * ((T >= 0.3) & (T < 0.7)), (60, 140)),
        (4 * np.floor(4 * T), (50, 100, 150)),
        (6 * (np.floor(10 * T) % 2), tuple(range(20, 200, 20))),
    ],
    ids=["up and back", "stairs", "many"],
)
def test_default_counts_steps(mean, splits):
    right = [r for seed in range(10) if (r := segment(mean + noise(seed))).n_changes == len(splits)]
    assert len(right) >= 7  # about 95% are right; 4 wrong in 10 would be a 1 in 1,000 event
    assert np.median([r.splits for r in right], axis=0) == pytest.approx(splits, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [8 * T, 24 * (T - 0.3) ** 2, 3 * np.sin(4 * np.pi * T)])
def test_a_smooth_curve_that_fits_better_is_noted_and_drawn(mean):
    result = segment(mean + noise(0))
    assert "smooth trend" in result.notes[-1]
    (curve,) = (a for a in result.plot().axes[0].lines if "smooth" in a.get_label())
    assert np.std(curve.get_ydata() - mean) < 0.4


def test_a_staircase_keeps_its_steps_though_a_line_fits_better():
    result = segment(
        np.repeat(np.arange(15.0), 10) + 0.3 * np.random.default_rng(0).normal(size=150)
    )
    assert result.splits == pytest.approx(range(10, 150, 10), abs=1)
    assert len(result.fit) == 15 and "degree 1" in result.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw",
    [
        lambda g: (g.random(N) < 0.3) * g.gamma(0.7, 8, N),
        lambda g: g.lognormal(size=N),
        lambda g: g.standard_t(3, N),
        lambda g: g.normal(size=N) + 8 * (g.random(N) < 0.02),
        lambda g: g.normal(size=N) * np.where(T < 0.2, 4, 1),
    ],
    ids=["rain", "lognormal", "t(3)", "outliers", "a noisy start"],
)
def test_awkward_noise_neither_makes_changes_nor_hides_them(draw):
    series = [draw(np.random.default_rng(seed)) for seed in range(60)]
    assert sum(segment(y).n_changes > 0 for y in series) <= 8  # 5%, and three standard errors
    found = [segment(y + 4 * (T >= 0.6)).splits for y in series]
    assert sum(any(abs(k - 120) <= 3 for k in splits) for splits in found) >= 52


@pytest.mark.slow
def test_outliers_are_listed_marked_and_left_out_of_the_fit():
    y = pd.Series(3.0 * (T >= 0.5) + noise(0), range(1801, 2001))
    clean = y.drop([1830, 1999])
    y[[1830, 1999]] = 50, -40
    result = segment(y)
    assert (result.locations, result.outliers.to_dict()) == ((1900,), {1830: 50, 1999: -40})
    np.testing.assert_allclose(
        result.fit["level"], [clean.loc[:1900].mean(), clean.loc[1901:].mean()]
    )
    assert result.rss == pytest.approx(result.path["rss"][1])
    (marks,) = (a for a in result.plot().axes[0].lines if a.get_label() == "outlier")
    assert marks.get_xdata().tolist() == [1830, 1999] and "1830, 1999" in repr(result)
    with pytest.warns(jaxcp.CalibrationWarning, match="rests on .* 1830"):
        segment(y, n_changes=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "added"),
    [
        (Model(trend=1, continuous=True), lambda x, k: np.maximum(x - x[k - 1], 0)),
        (Model(trend=1, changes="level"), lambda x, k: x >= x[k]),
    ],
    ids=["knots", "steps under a trend"],
)
@pytest.mark.parametrize("seed", range(3))
def test_coupled_splits_are_placed_together(model, added, seed):
    rng = np.random.default_rng(seed)
    x, y = np.sort(rng.uniform(0, 9, 32)), rng.normal(size=32).cumsum()

    def rss(splits):
        return np.linalg.lstsq(np.column_stack([x**0, x, *(added(x, k) for k in splits)]), y)[1][0]

    for count in (2, 3):
        every = [a for a in combinations(range(32), count) if min(np.diff([0, *a, 32])) >= 3]
        result = segment(y, model, x=x, n_changes=count)
        assert result.splits == min(every, key=rss)
        assert result.rss == pytest.approx(rss(result.splits))


@pytest.mark.slow
def test_the_count_of_knots():
    t = np.arange(100)
    y = np.interp(t, [0, 30, 70, 99], [0, 15, 15, 0]) + 0.3 * np.random.default_rng(0).normal(
        size=100
    )
    result = segment(y, Model(trend=1, continuous=True))
    assert (result.method, result.locations) == ("optimal", (30, 70))


def test_the_path_has_the_best_partition_for_each_count():
    y = 3.0 * ((T >= 0.3) & (T < 0.7)) + noise(0)
    result = segment(y)
    path = result.path
    assert path["criterion"].idxmin() == result.n_changes == 2
    for count in range(5):
        given = segment(y, n_changes=count)
        assert (path["splits"][count], path["rss"][count]) == (
            given.splits,
            pytest.approx(given.rss),
        )
    assert len(result.plot_path().axes) == 2
    assert segment(y, method="binary").path["splits"].map(len).tolist() == [0, 1, 2]


@pytest.mark.slow
def test_min_share_describes_and_claims_nothing():
    y = np.repeat([0, 10, 11, 5], 50) + 0.3 * noise(0)
    assert segment(y).n_changes == 3
    result = segment(y, min_share=0.05)
    assert result.splits == (50, 150) and "No change is claimed to be significant" in repr(result)
    total = np.sum((y - y.mean()) ** 2)
    assert result.path["criterion"].min() == pytest.approx(result.rss / total + 2 * 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["optimal", "binary"])
def test_each_change_has_an_interval_of_its_own(method):
    y = np.repeat([0, 9, 7.5], [60, 70, 70]) + noise(1)
    changes = segment(y, Model(errors="iid"), method=method).changes
    assert changes.loc[0, ["first", "location", "last"]].tolist() == [59] * 3
    assert 115 < changes["first"][1] <= 129 <= changes["last"][1] < 145
    assert changes["first"][1] < changes["last"][1] and (changes["pvalue"] < 0.05).all()


def test_intervals_cover():
    mean, true, covered = 2.5 * (np.floor(4 * T) % 2), np.array([49, 99, 149]), []
    for seed in range(80):
        changes = segment(mean + noise(seed, 0.5), n_changes=3).changes
        covered.append((changes["first"] <= true) & (true <= changes["last"]))
    assert np.mean(covered) > 0.9


@pytest.mark.slow
def test_a_long_series_is_pruned_without_loss():
    y = np.repeat([0, 4, 1, 5, 0, 2], [1000, 987, 20, 1993, 700, 1300]) + np.random.default_rng(
        0
    ).normal(size=6000)
    result = segment(y)
    assert result.splits == segment(y, n_changes=5).splits
    assert (result.changes["pvalue"] < 0.05).all()


@pytest.mark.slow
def test_default_finds_nothing_in_persistent_noise():
    results = [segment(noise(seed, phi=0.6), seed=seed) for seed in range(150)]
    empty = [r for r in results if r.n_changes == 0]
    assert len(empty) >= 0.9 * len(results)
    assert (empty[0].split, empty[0].location, empty[0].splits) == (None, None, ())
    assert len(empty[0].fit) == 1


def test_noise_free_steps_are_found():
    assert segment(np.repeat([0.0, 3, 1, 2], 50)).splits == (50, 100, 150)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "binary"])
def test_labels_gaps_units_and_row_order(method):
    y = pd.Series(4 * np.floor(3 * T) + noise(1), pd.date_range("2000", periods=N, freq="MS"))
    y.iloc[[5, 66, 150]] = np.nan
    result = segment(y, method=method, alpha=0.01)
    assert result.splits == (66, 134)
    assert result.locations == (y.index[65], y.index[133])
    shuffled = (1e9 + y.dropna()).sample(frac=1, random_state=0)
    assert segment(shuffled, method=method, alpha=0.01).locations == result.locations
    np.testing.assert_allclose(result.fitted + result.residuals, y)
    assert json.loads(json.dumps(result.to_dict()))["splits"] == [66, 134]
    assert pickle.loads(pickle.dumps(result)).splits == result.splits
    assert segment(y, method=method, max_changes=1).n_changes <= 1


def test_binary_segmentation_sees_two_changes_that_hide_each_other():
    y = 4.0 * ((T >= 0.3) & (T < 0.7)) + noise(0)
    assert jaxcp.fmax_test(y, Model(errors="ar"), n_resamples=999).pvalue > 0.05
    for model in Model(), Model(errors="ar"):
        assert segment(y, model, method="binary").splits == pytest.approx((60, 140), abs=1)


@pytest.mark.slow
def test_binary_segmentation_takes_other_tests():
    y = noise(2) * np.where((T >= 0.35) & (T < 0.7), 6, 1)
    found = segment(y, Model(changes="variance", errors="iid"), alpha=0.01)
    assert found.method == "binary"
    assert found.splits == pytest.approx((70, 140), abs=3)

    steps = 5 * np.floor(3 * T) + noise(3)
    welch = partial(jaxcp.welch_test, n_resamples=499)
    assert segment(steps, Model(errors="iid"), test=welch, n_changes=2).splits == (67, 134)

    states = ["a", "b"] * 50 + (["a"] * 10 + ["b"] * 10) * 5
    found = segment(states, test="transition", n_changes=1)
    assert found.split == pytest.approx(100, abs=3)
    assert "share of a" in found.fit


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_changes": 90}, "does not fit"),
        ({"method": "best"}, "method"),
        ({"alpha": 1e-5}, "n_resamples"),
        ({"n_changes": 1, "max_changes": 2}, "not both"),
        ({"method": "optimal", "test": "sic"}, "test"),
        ({"method": "optimal", "model": Model(changes="variance")}, "variance"),
        ({"min_share": 0.1, "n_changes": 2}, "not both"),
        ({"min_share": 0.1, "method": "binary"}, "min_share is for least squares"),
        ({"min_share": 1}, "between 0 and 1"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ValueError, match=cause):
        segment(noise(0), **options)


@pytest.mark.slow
def test_a_covariate_that_is_constant_between_two_changes_drops_neither():
    y = np.random.default_rng(0).normal(size=300) + np.repeat([0, 5, 10], 100)
    pulse = (np.arange(300) // 10 == 1) * 1.0
    for method in ("optimal", "binary"):
        found = jaxcp.segment(
            y, jaxcp.Model(covariates=pulse, changes="level", errors="iid"), method=method
        )
        assert found.splits == (100, 200)
