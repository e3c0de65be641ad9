"""Non-detects: reading them, ranking them, their likelihood, and who refuses them."""

import io
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from likelihood.by_scipy import ratios, simulate
from scipy import stats

import jaxcp
from jaxcp import Model, core
from jaxcp.kernels.statistics.gehan import detection_limits, kaplan_meier

slow, LATE = pytest.mark.slow, np.arange(200) >= 100
LIMIT = np.where(LATE, 0.01, 0.05)
TESTS = {"pettitt": jaxcp.pettitt_test, "trend": jaxcp.trend_test}
TESTS["likelihood"] = partial(jaxcp.likelihood_test, family="lognormal")


def record(seed, factor=1.0, errors="iid"):
    true = np.random.default_rng(seed).lognormal(np.log(0.03), 0.8, 200) * np.where(LATE, factor, 1)
    return np.maximum(true, LIMIT), Model(censored=true < LIMIT, errors=errors)


def certain_signs(y, below):
    """Entry (i, j) is 1 if value i surely exceeds value j, and -1 if it surely lies below."""
    above = ~below[:, None] & np.where(below[None], y[:, None] >= y[None], y[:, None] > y[None])
    return above * 1 - above.T


def test_the_rank_statistics_count_the_pairs_whose_order_is_certain():
    y, model = record(0, 0.7)
    y, below = y.round(2), model.censored.to_numpy(bool)  # with ties, at the limits too
    signs = certain_signs(y, below)
    pettitt, trend = (TESTS[name](y, model, n_resamples=19) for name in ("pettitt", "trend"))
    np.testing.assert_allclose(pettitt.scan, np.abs(signs.sum(axis=1).cumsum())[:-1], atol=1e-6)
    assert trend.statistic == np.tril(signs).sum()
    slope = trend.slopes().iloc[0]
    less = (
        np.tril(certain_signs(y - (slope.estimate + a) * np.arange(200), below))
        for a in (-1e-9, 1e-9)
    )
    assert next(less).sum() >= 0 >= next(less).sum() and slope.lower < slope.estimate < slope.upper


def test_the_probabilities_are_kaplan_and_meiers_and_limits_are_carried():
    y, model = record(1)
    below, design = model.censored.to_numpy(bool), core.design(200, model).complete
    flipped = stats.ecdf(stats.CensoredData(-y[~below], right=-y[below])).sf
    low, high = kaplan_meier(y, design)
    np.testing.assert_allclose(np.where(below, high, low), flipped.evaluate(-y), atol=1e-12)
    limits = detection_limits(y, design)
    assert np.all(limits <= y) and np.mean(limits == LIMIT) > 0.95


@slow
@pytest.mark.parametrize("family", ["lognormal", "gamma"])
def test_the_censored_ratio_is_scipys(family):
    true, limit = simulate(family, -0.8 * LATE[70:130]), np.repeat([2.5, 0.5], 30)
    y, below = np.maximum(true, limit), true < limit
    result = jaxcp.likelihood_test(
        y, Model(censored=below, errors="iid"), family=family, n_resamples=19
    )
    expected = ratios(family, y, result.scan.index[::9] + 1, (1, 1), censored=below)
    np.testing.assert_allclose(result.scan.iloc[::9], expected, atol=2e-3)


@slow
@pytest.mark.parametrize("name", TESTS)
def test_a_falling_limit_is_no_change_and_a_halving_is(name):
    def rejections(factor, runs):
        with warnings.catch_warnings(action="ignore"):
            each = (TESTS[name](*record(i, factor), n_resamples=19, seed=i) for i in range(runs))
            return sum(result.pvalue <= 0.05 for result in each)

    assert rejections(1, 120) <= stats.binom.ppf(0.99, 120, 0.05)
    assert rejections(0.5, 20) >= 14


@slow
def test_both_sides_and_the_default_noise_see_through_a_falling_limit():
    steady, halved = (
        jaxcp.compare(*record(0, a, "auto"), family="lognormal", n_resamples=99) for a in (1, 0.5)
    )
    assert steady.tests["likelihood"].pvalue > 0.05 and steady.posterior.prob_change < 0.5
    assert "steadily" not in repr(steady) and steady.trend_log_bayes_factor is None
    assert halved.tests["likelihood"].pvalue == 0.01 and halved.posterior.prob_change > 0.9
    assert "That is a fall of" in " ".join(repr(halved).split())
    assert jaxcp.pettitt_test(*record(0, 1, "auto"), n_resamples=199).pvalue > 0.05


@slow
@pytest.mark.parametrize("name", TESTS)
def test_plots_and_text_show_the_non_detects(name):
    y, model = record(2, 0.4)
    result = TESTS[name](y, model, n_resamples=99)
    (marks,) = [line for line in result.plot().axes[0].lines if line.get_marker() == "v"]
    np.testing.assert_allclose(marks.get_ydata(), y[model.censored == 1])
    assert f"{model.censored.sum():.0f} of 200, below 0.01, 0.05" in repr(result)
    if name != "trend":  # the mean falls by 0.025, and the median by 0.018
        assert -0.033 < result.effects().estimate[0] < -0.012
    assert result.to_dict()["pvalue"] == 0.01


@slow
def test_screen_and_segment_take_them():
    (a, first), (b, second) = record(0), record(1, 0.3)
    flags = pd.DataFrame({"b": second.censored, "a": first.censored})
    model, panel = Model(censored=flags, errors="iid"), pd.DataFrame({"a": a, "b": b})
    table = jaxcp.screen(panel, model, test="pettitt", posterior=False, n_resamples=99)
    singly = [jaxcp.pettitt_test(*one, n_resamples=99) for one in ((a, first), (b, second))]
    assert table.pvalue.tolist() == [one.pvalue for one in singly]
    np.testing.assert_allclose(table["size"], [one.effects().estimate[0] for one in singly])
    found = jaxcp.segment(b, second, test=TESTS["likelihood"], n_resamples=99)
    assert abs(found.split - 100) < 8 and found.changes.pvalue.min() == 0.01


@pytest.mark.parametrize(
    "call",
    [
        *(
            jaxcp.fmax_test,
            jaxcp.sic_test,
            jaxcp.welch_test,
            jaxcp.buishand_test,
            jaxcp.mcusum_test,
        ),
        *(jaxcp.robbins_test, jaxcp.segment, jaxcp.explain, partial(jaxcp.custom_test, scan=abs)),
        partial(jaxcp.posterior, family="student_t"),
        lambda y, model: jaxcp.multivariate_test(np.c_[y, y[::-1]], model),
        lambda y, model: jaxcp.transition_test(y > 0.05, model),
        lambda y, model: jaxcp.screen(y[:, None], model),
        lambda y, model: jaxcp.screen(y[:, None], model, test="pettitt"),
        lambda y, model: core.posterior(y, core.design(200, model)),
        jaxcp.phase_analysis,
        jaxcp.cart,
        jaxcp.ace,
        lambda y, model: core.test(0, y, core.design(200, model)),
    ],
)
def test_other_methods_refuse_them_and_name_those_that_do_not(call):
    with pytest.raises(ValueError, match="censored values; use pettitt_test or trend_test, or lik"):
        call(*record(0, errors="auto"))


def test_bad_input():
    y, model = record(0)
    for call, message in [
        (lambda: Model(censored=["<", ""]), "remark == '<'"),
        (lambda: Model(censored=LATE, weights=y), "both weights and censored"),
        (lambda: jaxcp.pettitt_test(y, Model(censored=LATE[1:])), "unequal lengths"),
        (lambda: jaxcp.pettitt_test(y, Model(censored=y > 0)), "only 0 of its values"),
        (lambda: jaxcp.pettitt_test(y, Model(censored=np.where(LATE, 1, np.nan))), "missing at 0"),
        (lambda: jaxcp.pettitt_test(y, model, null="asymptotic"), "cannot honour censored"),
        (
            lambda: jaxcp.trend_test(y, Model(censored=LATE, covariates=y)),
            "covariates or harmonics",
        ),
        (lambda: jaxcp.compare(pd.DataFrame({"y": y, "censored": LATE})), "is no response"),
        (lambda: jaxcp.power("pettitt", jaxcp.Scenario(200, model)), "no detection limits"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def read(text, *y, **options):
    return jaxcp.read(io.StringIO(text), *y, non_detects="censor", **options)


@pytest.mark.parametrize(
    "text",
    [
        "year,zinc\n2001,<0.5\n2002,0.7\n2003,\n2004,<0.1\n",
        "year,remark,zinc\n2001,<,0.5\n2002,,0.7\n2003,,\n2004,<,0.1\n",
        "year;zinc;limit\n2001;ND;0,5\n2002;0,7;0,5\n2003;;0,1\n2004;ND;0,1\n",
    ],
)
def test_read_keeps_each_limit_and_marks_it(text):
    table = read(text, "zinc")
    assert list(table) == ["zinc", "censored"] and table.censored.dtype == bool
    np.testing.assert_array_equal(table.zinc, [0.5, 0.7, np.nan, 0.1])
    assert table.censored.tolist() == [True, False, False, True]


def test_read_marks_each_of_several_series():
    long = "year,site,zinc\n2002,A,3\n2001,A,<1\n2001,B,2\n2002,B,<4\n2003,B,5\n"
    for table in (read(long, by="site"), read("year,A,B\n2001,<1,2\n2002,3,<4\n2003,,5\n")):
        assert table["censored"].to_numpy().tolist() == [[True, False], [False, True], [False] * 2]
        assert table["values"]["B"].tolist() == [2, 4, 5]
    assert not read("year,zinc\n2001,1\n2002,2\n").censored.any()
    with pytest.raises(ValueError, match="above a limit"):
        read("year,zinc\n2001,<1\n2002,>2000\n2003,3\n")


@pytest.mark.parametrize("zone", [None, "America/Chicago"])
@pytest.mark.parametrize("stamp", ["day", "noon", "period"])
def test_a_daily_covariate_joins_the_samples_by_their_day(zone, stamp):
    days, rng = pd.date_range("2000-01-01", periods=900), np.random.default_rng(0)
    taken = np.sort(rng.choice(900, 40))
    times = (days[taken] + pd.to_timedelta(rng.integers(8, 18, 40), "h")).tz_localize(zone)
    index = {"day": days, "noon": days + pd.Timedelta(hours=12), "period": days.to_period("D")}
    flow = pd.Series(rng.normal(size=900), index[stamp], name="flow")
    y = pd.Series(rng.normal(size=40), times)
    sample = jaxcp.data.sample.read_sample(y, Model(covariates=flow))
    assert sample.count == 40
    np.testing.assert_array_equal(sample.covariates[sample.observed, 0], flow.iloc[taken])


@slow
def test_the_arkansas_river(real_data):
    table = real_data("arkansas_ammonia_samples.csv", index_col=0, parse_dates=True)
    model = Model(censored=table.remark == "<", errors="ar")
    result = TESTS["likelihood"](table.nh3, model, n_resamples=199)
    assert result.location.year == 1998 and result.pvalue == 0.005
