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


def test_partial_change_agrees_with_the_single_change_scan():
    y = 6 * T + 2.5 * (T > 0.3) + np.cos(2 * np.pi * np.arange(N) / 12) + noise(0)
    model = Model(trend=1, period=12, harmonics=1, changes="level", errors="iid")
    assert segment(y, model, n_changes=1).split == jaxcp.fmax_test(y, model).split


@pytest.mark.parametrize(
    ("mean", "splits"),
    [
        (3.0 * ((T >= 0.3) & (T < 0.7)), (60, 140)),
        (4 * np.floor(4 * T), (50, 100, 150)),
        (6 * (np.floor(10 * T) % 2), tuple(range(20, 200, 20))),
        (6 * T + 5 * (T >= 0.4), (80,)),
        (8 * T, ()),
        (12 * (T - 0.3) ** 2, ()),
        (3 * np.sin(4 * np.pi * T), ()),
    ],
    ids=["up and back", "stairs", "many", "step on a trend", "line", "parabola", "waves"],
)
def test_default_counts_steps_and_leaves_smooth_trends_whole(mean, splits):
    results = [segment(mean + noise(seed)) for seed in range(10)]
    right = [r for r in results if r.n_changes == len(splits)]
    assert (
        len(right) >= 7
    )  # about 95% are right, and 4 wrong in 10 would then be a 1 in 1,000 event
    assert np.median([r.splits for r in right], axis=0) == pytest.approx(splits, abs=1)
    if not splits:
        assert all("smooth trend" in r.notes[0] for r in right)


def test_default_finds_nothing_in_persistent_noise():
    results = [segment(noise(seed, phi=0.6), seed=seed) for seed in range(150)]
    empty = [r for r in results if r.n_changes == 0]
    assert len(empty) >= 0.9 * len(results)
    assert (empty[0].split, empty[0].location, empty[0].splits) == (None, None, ())
    assert len(empty[0].fit) == 1


def test_noise_free_steps_are_found():
    assert segment(np.repeat([0.0, 3, 1, 2], 50)).splits == (50, 100, 150)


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
    assert jaxcp.fmax_test(y, n_resamples=999).pvalue > 0.05
    assert segment(y, method="binary").splits == pytest.approx((60, 140), abs=1)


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
        ({"method": "optimal", "model": Model(trend=1, continuous=True)}, "continuous"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ValueError, match=cause):
        segment(noise(0), **options)


def test_a_series_too_long_for_the_quadratic_search_is_refused_with_an_alternative():
    with pytest.raises(ValueError, match="method='binary'"):
        segment(np.random.default_rng(0).normal(size=200_000))


def test_a_covariate_that_is_constant_between_two_changes_drops_neither():
    y = np.random.default_rng(0).normal(size=300) + np.repeat([0, 5, 10], 100)
    pulse = (np.arange(300) // 10 == 1) * 1.0
    for method in ("optimal", "binary"):
        found = jaxcp.segment(y, jaxcp.Model(covariates=pulse, changes="level"), method=method)
        assert found.splits == (100, 200)
