"""What every test promises, under its default null."""

import json
import pickle
import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from compiles import compiles
from detectors.cases import GAPS, NUMERIC, RESAMPLES, SPLIT, TESTS, N, assert_same, call, series

import jaxcp

pytestmark = pytest.mark.filterwarnings("error")
every_test = pytest.mark.parametrize("name", TESTS)
MONTHS = pd.date_range("2001-03-01", periods=N, freq="MS")


@cache
def baseline(name):
    return call(name, series(name))


def labelled(y, index=None):
    return (pd.Series if y.ndim == 1 else pd.DataFrame)(y, index=index)


@pytest.mark.slow
@every_test
def test_the_change_is_found_and_reported_consistently(name):
    result = baseline(name)
    assert (result.split, result.location) == (SPLIT, SPLIT - 1)
    assert result.split in result.splits
    assert result.locations == tuple(split - 1 for split in result.splits)
    assert (result.method, result.n_resamples) == (name, RESAMPLES)
    assert result.statistic == result.scan.max()
    assert not result.scan.index.isin(GAPS).any()
    exceeding = np.sum(result.null_distribution >= result.statistic * (1 - 1e-12))
    assert result.pvalue == (1 + exceeding) / 200
    assert result.pvalue_se == pytest.approx((result.pvalue * (1 - result.pvalue) / 199) ** 0.5)
    assert result.critical_value(0.05) == np.sort(result.null_distribution)[189]
    assert result.critical_value(0.001) == np.inf
    assert result.fit.n.sum() == N - len(GAPS)
    assert pd.DataFrame(result.residuals).iloc[GAPS].isna().all(axis=None)


@pytest.mark.slow
@every_test
@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(1900, 1900 + N),
        MONTHS,
        MONTHS.to_period(),
        pd.date_range("2001-01-31", periods=N, freq="ME"),
        pd.date_range("2020-10-24", periods=N, freq="h", tz="Europe/London"),
        pd.date_range("2020-03-01", periods=N, tz="Europe/London"),
        pd.Index(1.6e9 + 86400.0 * np.arange(N)),
    ],
    ids=["years", "months", "periods", "month ends", "zoned hours", "zoned days", "epoch seconds"],
)
def test_labels_and_absent_rows(name, index):
    y = labelled(series(name), index)
    shuffled = y.sample(frac=1, random_state=0)
    results = [call(name, y), call(name, shuffled.to_numpy(), x=shuffled.index)]
    for result in [*results, absent := call(name, y.dropna())]:
        assert_same(result, baseline(name))
        assert result.location == index[SPLIT - 1]
        assert result.scan.index.equals(index[baseline(name).scan.index])
    assert [result.split for result in results] == [SPLIT, SPLIT]
    assert absent.split == SPLIT - 3
    assert results[1].fitted.index.equals(index)


@every_test
def test_kinds_of_input_agree_and_are_left_alone(name):
    y = series(name)
    frozen, frame = y.copy(), labelled(y.copy())
    frozen.flags.writeable = False
    kinds = [
        frozen,
        frame,
        y.tolist(),
        np.where(np.isnan(y), None, y).tolist(),
        jnp.asarray(y),
        np.ma.masked_array(np.nan_to_num(y, nan=-999).astype(int), np.isnan(y)),
        frame.astype("Float64"),
        frame.astype("Int64"),
        frame.dropna().astype(int),
    ]
    for kind in kinds:
        assert_same(call(name, kind), baseline(name))
    assert frame.equals(labelled(y))


@pytest.mark.parametrize("name", NUMERIC)
def test_the_units_of_y_do_not_matter(name):
    y = series(name)
    assert_same(call(name, 1e9 + y), baseline(name), 1e-7)
    small = call(name, 1e-9 * y)
    assert_same(small, baseline(name), 1e-7, unit=1e-9 if name == "custom" else 1)
    assert small.splits == baseline(name).splits


@pytest.mark.parametrize("name", ["fmax", "mcusum"])
def test_time_reversal_where_nothing_is_whitened(name):
    y = series(name, gaps=[])
    forward, backward = call(name, y), call(name, y[::-1])
    np.testing.assert_allclose(backward.scan, forward.scan[::-1], rtol=1e-8)
    assert backward.split == N - forward.split


@pytest.mark.slow
@every_test
def test_a_replicate_depends_on_the_seed_and_its_number_alone(name):
    y, expected = series(name), baseline(name)
    assert_same(call(name, y, batch=3), expected)
    assert_same(call(name, y, seed=jax.random.key(0)), expected, 0)
    fewer = call(name, y, n_resamples=150).null_distribution
    np.testing.assert_array_equal(fewer, expected.null_distribution[:150])
    assert np.mean(call(name, y, seed=1).null_distribution == expected.null_distribution) < 0.2


@pytest.mark.slow
@every_test
def test_other_lengths_gaps_and_sizes_compile_nothing(name):
    baseline(name).confidence_set()
    y = series(name, seed=3, gaps=[1, 9, 40, 50])
    # A user's scan takes exactly the observations, so their number must stay.
    others = [y] if name == "custom" else [y[:43], np.concatenate([y, y[5:]])]
    with compiles() as compiled, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "family='normal' does not suit")  # y twice changes thrice
        for other in others:
            call(name, other, jaxcp.Model(min_size=7), seed=5, n_resamples=77).confidence_set()
        assert compiled == []
        jax.jit(lambda a: a + 1)(1.0)
    assert compiled


@pytest.mark.slow
@every_test
def test_json_pickle_and_text(name):
    result = call(name, labelled(series(name), MONTHS))
    contents = result.to_dict()
    assert json.loads(json.dumps(contents, allow_nan=False)) == contents
    assert (contents["location"], contents["pvalue"]) == ("2004-02-01", result.pvalue)
    assert pickle.loads(pickle.dumps(result)).to_dict() == contents
    assert "2004-02" in repr(result) and "2004-02-01" not in repr(result)
    assert "2004-02" in result._repr_html_()


@pytest.mark.slow
def test_no_global_setting_of_jax_changes():
    script = (
        "import jax; before = dict(jax.config.values); from jaxcp import *; "
        "fmax_test(datasets.nile(), Model(errors='iid'), n_resamples=9); "
        "assert before.items() <= jax.config.values.items(); "
        "assert jax.numpy.ones(1).dtype == 'float32'"
    )
    subprocess.run(
        [sys.executable, "-c", script], cwd=Path(jaxcp.__file__).parents[1], check=True, timeout=200
    )


def test_the_progress_bar_counts_replicates_only_when_asked(capsys):
    call("fmax", series("fmax"))
    assert capsys.readouterr().err == ""
    call("fmax", series("fmax"), progress=True)
    assert "199/199" in capsys.readouterr().err


@pytest.mark.parametrize("progress", [None, False])
def test_a_long_run_in_a_terminal_shows_progress_unless_told_not_to(progress, capsys, monkeypatch):
    monkeypatch.setattr("jaxcp.runtime.notices._SECONDS_BEFORE_PROGRESS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("jaxcp.resampling.engine.BLOCK_CELLS", 1)  # many rounds of work
    call("fmax", series("fmax"), progress=progress, n_resamples=9999)
    assert ("replicates" in capsys.readouterr().err) == (progress is None)


ROW, NOISE = np.arange(N), np.random.default_rng(1).normal(size=N)
AWKWARD = {
    "rounded": np.round(NOISE / 2),
    "flat stretch": np.where(ROW < 25, 0, NOISE),
    "unit root": NOISE.cumsum(),
    "one spike": 1.0 * (ROW == 30),
    "alternating": ROW % 2.0,
    "outlier": NOISE + 1e12 * (ROW == 7),
}


def awkward(name, y):
    y = np.where(np.isin(ROW, GAPS), np.nan, y)
    with warnings.catch_warnings(action="ignore", category=jaxcp.CalibrationWarning):
        return call(name, np.column_stack([y, NOISE[::-1]]) if name == "multivariate" else y)


@pytest.mark.parametrize("name", NUMERIC)
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_series_give_finite_results(name, kind):
    result = awkward(name, AWKWARD[kind])
    assert np.isfinite([result.statistic, *result.null_distribution]).all()
    assert np.isfinite(result.fit.select_dtypes("number")).all(axis=None)
    assert 0 < result.pvalue <= 1


@pytest.mark.parametrize("name", NUMERIC)
def test_a_noise_free_step_is_found(name):
    result = awkward(name, 0.1 + 0.7 * (ROW >= 27))
    assert np.isfinite(result.statistic)
    assert result.split == 27
    assert result.pvalue <= 0.05
