"""The likelihood test in `compare`, `screen`, `segment`, `power` and the command line."""

import json
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from likelihood.by_scipy import simulate

import jaxcp
from jaxcp import Model, Scenario, likelihood_test
from jaxcp.cli import main

pytestmark = pytest.mark.slow
ROW, IID = np.arange(60), Model(errors="iid")
EFFORT = 1.0 + ROW % 4
POISSON = partial(likelihood_test, family="poisson", exposure=EFFORT)


def counts(shift, seed=0):
    return simulate("poisson", shift + np.log(EFFORT), seed)


def test_a_long_series_of_counts_is_compared_by_least_squares_first():
    y = np.random.default_rng(0).poisson(np.repeat([5, 7], 501))
    both = jaxcp.compare(y, IID, family="poisson", n_resamples=19)
    assert next(iter(both.tests)) == "fmax" and "likelihood" in list(both.tests)
    assert "F-max" in str(both) and "Likelihood" not in str(both)


def test_counts_are_compared_by_their_likelihood_and_keep_the_other_tests():
    y = counts(0.6 * (ROW >= 25))
    both = jaxcp.compare(y, IID, family="poisson", exposure=EFFORT, n_resamples=99)
    assert list(both.tests)[:2] == ["likelihood", "fmax"]
    lead, k = both.tests["likelihood"], both.split
    rates = [y[part].sum() / EFFORT[part].sum() for part in (slice(k), slice(k, None))]
    np.testing.assert_allclose(lead.fit.level, rates, rtol=1e-5)
    np.testing.assert_allclose(both.effects().estimate, rates[1] - rates[0], rtol=0.1)


def test_a_screens_row_is_the_single_call():
    panel = np.column_stack(
        [counts(0.6 * (ROW >= 25)), counts(0 * ROW, 1), counts(0 * ROW, 2) - 0.5]
    )
    panel[7, 1] = np.nan
    table = jaxcp.screen(panel, IID, test=POISSON, n_resamples=99, intervals=True)
    assert table.status.tolist() == ["ok", "ok", "outside the support"]
    for y, (_, row) in zip(panel.T[:2], table.iterrows(), strict=False):
        one = POISSON(y, IID, n_resamples=99)
        assert (row.pvalue, row.split, row.failed_fits) == (one.pvalue, one.split, 0)
        assert (row["size"], row.upper) == pytest.approx(
            one.effects().iloc[0][["estimate", "upper"]].tolist()
        )
        belief = jaxcp.posterior(y, IID, family="poisson", exposure=EFFORT)
        assert row.prob_change == pytest.approx(belief.prob_change)


def test_segment_fits_all_its_regimes_together():
    y, back = pd.Series(counts(2.0 * (ROW // 20 == 1))), np.random.default_rng(0).permutation(60)
    own = partial(POISSON, exposure=EFFORT[back])
    found = jaxcp.segment(y.iloc[back], IID, test=own, n_changes=2, n_resamples=99)
    assert found.splits == pytest.approx((20, 40), abs=1)
    regime = np.searchsorted(found.splits, ROW, "right")
    rates = np.bincount(regime, y) / np.bincount(regime, EFFORT)
    np.testing.assert_allclose(found.fit.level, rates, rtol=1e-5)
    effects = found.effects()
    assert effects.lower[0] > 0 > effects.upper[1] and "changed 2 times" in repr(found)
    none = jaxcp.segment(counts(0 * ROW), IID, test=POISSON, n_resamples=99)
    assert none.n_changes == 0 and none.to_dict()["effects"] == [] and none.plot().axes


def test_power_studies_both_schools():
    def generator(key, n, shift):
        return jax.random.poisson(key, EFFORT * 3 * (1 + shift * (np.arange(n) >= 30))) * 1.0

    tests = {
        "test": POISSON,
        "posterior": partial(jaxcp.posterior, family="poisson", exposure=EFFORT),
    }
    grid = Scenario(60, IID, at=30, generator=generator).grid(shift=[0.0, 1.0])
    table = jaxcp.power(tests, grid, n_runs=40, n_resamples=99)
    assert table.rejection_rate[:2].max() < 0.15 and table.located[2:].min() > 0.8
    with pytest.raises(ValueError, match="needs counts"):
        jaxcp.power(POISSON, Scenario(60), n_runs=2)
    with pytest.raises(ValueError, match="needs a family"):
        jaxcp.power("likelihood", Scenario(60))


def test_a_detectable_rise_is_found_as_often_as_was_asked():
    result = POISSON(counts(0 * ROW), IID, n_resamples=99)
    rate, rise = counts(0 * ROW).sum() / EFFORT.sum(), result.detectable(at=29)

    def generator(key):
        return jax.random.poisson(key, EFFORT * (rate + rise * (ROW >= 30))) * 1.0

    found = jaxcp.power(POISSON, Scenario(60, IID, generator=generator), n_runs=400, n_resamples=99)
    assert found.rejection_rate[0] == pytest.approx(0.8, abs=0.08)


def test_the_command_line(tmp_path, capsys):
    def run(line, status=0):
        assert (
            main([*line.split(), str(tmp_path / "a.csv"), "--json", "--n-resamples=99"]) == status
        )
        out, err = capsys.readouterr()
        return err if status else json.loads(out)

    y, amounts = counts(0.6 * (ROW >= 25)), simulate("lognormal", -1.0 * (ROW >= 25))
    zinc = [
        f"<{limit}" if a < limit else a
        for a, limit in zip(amounts, np.repeat([2, 0.5], 30), strict=True)
    ]
    table = pd.DataFrame({"year": 1950 + ROW, "birds": y, "hours": EFFORT, "zinc": zinc})
    table.to_csv(tmp_path / "a.csv", index=False)
    of_birds = "--y birds --exposure hours --family poisson --errors iid"
    expected = POISSON(y, IID, n_resamples=99)
    assert run(f"test {of_birds}")["statistic"] == pytest.approx(expected.statistic)
    assert run(f"segment {of_birds}")["splits"] == [expected.split]
    assert run(f"compare {of_birds} --test likelihood")["split"] == expected.split
    assert run(f"screen {of_birds}")[0]["pvalue"] == expected.pvalue
    of_zinc = "--y zinc --non-detects censor --errors iid"
    assert run(f"test {of_zinc} --from 1952")["method"] == "pettitt"
    assert run(f"test {of_zinc} --family lognormal --shared none")["details"]["shared"] == []
    assert "--test pettitt" in run(f"test {of_zinc} --test fmax", 1)
    assert "cannot go with --non-detects censor" in run(f"test {of_zinc} --annual max", 2)
    assert "needs --family" in run("test --y birds --test likelihood", 2)
    assert "--family is for --test likelihood" in run("test --y birds --test sic --family gev", 2)
