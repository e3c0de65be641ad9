"""The shortcuts that `segment` takes in a long series, against the work that they spare."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from jaxcp import Model, segment
from jaxcp.analysis.segmentation import optimal
from jaxcp.analysis.segmentation.contenders import judge_contenders
from jaxcp.analysis.segmentation.optimal import Searcher
from jaxcp.data.prepared import prepare_series
from jaxcp.data.regimes import residuals_about
from jaxcp.data.sample import read_sample

IID = Model(errors="iid")


def noise(n):
    return np.random.default_rng(0).normal(size=n)


@pytest.mark.parametrize("trend", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_pruned_partitions_are_all_but_the_exact_ones(trend):
    row = np.arange(2000)
    y = noise(2000) + 2.0 * (row // 300 % 2) + 4 * (abs(row - 1003) < 4)
    y[row % 17 == 0] = np.nan
    model = Model(trend=trend, weights=1 + row % 3)
    series = prepare_series(read_sample(y, model, None), model)
    searcher = Searcher(series.design, series.y, prune=True)
    exact, pruned = Searcher(series.design, series.y, prune=False).path(12), searcher.path(12)
    squares = [np.nansum(residuals_about(series.design, series.y, a) ** 2) for a in pruned.splits]
    np.testing.assert_allclose(pruned.squares, squares, rtol=1e-7)
    assert searcher.refined(pruned.splits[8]) == exact.splits[8]
    # Each coefficient of a partition that fits only noise may lose a few units of deviance.
    assert np.all(2000 * np.log(pruned.squares / exact.squares) < 6 * (trend + 1))


def test_changes_that_crowd_one_stretch_are_all_found():
    row = np.arange(5000)
    y = noise(5000) + 8 * (row // 12 % 2) * (row < 720)
    assert segment(y, IID).splits == tuple(range(12, 721, 12))


@pytest.mark.parametrize("best", [0, 1, 37, 90, 192])
def test_the_least_criterion_is_found_from_few_counts(best):
    counts, asked = np.arange(193), []
    plain = -2e4 * np.log1p(counts)  # as in persistent noise, where every change seems to gain
    deviances = -60.0 * np.minimum(counts, best) + 3 * (counts % 2)
    found = judge_contenders(lambda a: asked.extend(a) or deviances[a], plain, 20.0 * counts)
    assert found.argmin() == best and found[best] == deviances[best] + 20 * best
    assert len(set(asked)) == len(asked) < 60


@pytest.mark.slow
def test_the_path_of_a_long_series_is_least_at_the_chosen_count():
    y = lfilter([1], [1, -0.7], noise(6000)) + 6 * (np.arange(6000) // 430 % 2)
    result = segment(y, Model(errors="ar"))
    assert result.n_changes == result.path["criterion"].idxmin() == 13
    assert np.isfinite(result.path["criterion"]).all()


@pytest.mark.slow
def test_many_steps_beside_a_shared_trend_and_season():
    row = np.arange(6000)
    y = noise(6000) + 5 * (row // 400) - row / 100 + np.sin(row / 10)
    model = Model(trend=1, period=20 * np.pi, harmonics=1, changes="level", errors="iid")
    assert segment(y, model).splits == tuple(range(400, 6000, 400))


@pytest.mark.slow
def test_smooth_daily_noise_does_not_move_dozens_of_splits(monkeypatch):
    moved, settle = [], optimal._settle
    monkeypatch.setattr(optimal, "_settle", lambda *a: moved.append(len(a[1])) or settle(*a))
    daily = pd.Series(
        lfilter([1], [1, -1.3, 0.32], noise(1096)), pd.date_range("2000", periods=1096)
    )
    result = segment(daily, Model(period="year", harmonics=2, changes="level"))
    assert result.n_changes == 0 and len(result.path) > 2 * max(moved)
