"""Each figure shows its result's own numbers."""

from dataclasses import replace

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp import Model

IID = Model(errors="iid")
NILE = jaxcp.datasets.nile()
LATE = np.arange(100) >= 60
NOISE = np.random.default_rng(0).normal(size=(100, 3))
STATES = np.where(np.random.default_rng(1).random(100) < 0.15 + 0.6 * LATE, "dry", "wet")


@pytest.fixture(scope="module")
def both():
    return jaxcp.compare(NILE, IID, tests="fmax", n_resamples=199)


def test_comparison_draws_both_sides_on_one_axis(both, rendered, line):
    figure, test = both.plot(), both.tests["fmax"]
    series, scan, location, sets, null = figure.axes
    assert {"year", "flow", "change after 1898 (p = 0.005)"} <= set(rendered(figure))
    assert all(series.get_shared_x_axes().joined(series, ax) for ax in (scan, location, sets))
    np.testing.assert_array_equal(series.lines[0].get_xydata().T, [NILE.index, NILE])
    np.testing.assert_allclose(line(series, "fit").get_ydata(), NILE.loc[:1898].mean())
    curve = pd.Series(*line(scan, "F-max").get_data()[::-1]).dropna()
    np.testing.assert_array_equal([curve.index, curve], [test.scan.index, test.scan])
    assert line(scan, "5%").get_ydata()[0] == test.critical_value()
    tops = [bar[1] for bar in location.collections[1].get_segments()]
    inside = both.posterior.location_probs[both.credible_set()]
    np.testing.assert_array_equal(np.transpose(tops), [inside.index, inside])
    confidence, credible = set(both.confidence_set()), set(both.credible_set())
    for row, members in zip(
        sets.collections, [confidence, credible, confidence & credible], strict=True
    ):
        runs = [range(int(a[0]), int(b[0]) + 1) for a, b in row.get_segments()]
        assert {year for run in runs for year in run} == members
    assert f"{both.overlap():.0%}" in sets.get_title("left")
    assert null.patches[0].get_data().values.sum() == 199
    assert location.get_legend().get_title().get_text() == "P(change) > 0.999"


def test_callers_axes_are_used_and_no_style_changes(both):
    before = dict(mpl.rcParams)
    figure, axes = plt.subplots(2, 3)
    assert both.plot(ax=axes[0, 0]) is figure
    assert [ax.has_data() for ax in axes.flat] == [True] + [False] * 5
    assert both.plot(ax=axes) is figure
    assert all(ax.has_data() for ax in axes.flat)
    assert axes[1, 2].patches[1].get_height() == pytest.approx(both.posterior.prob_change)
    assert both.plot(ax=axes.ravel()[:5]) is figure
    assert plt.get_fignums() == [figure.number]
    both.plot()
    assert dict(mpl.rcParams) == before
    with pytest.raises(ValueError, match="or 5 for the panels series, scan"):
        both.plot(ax=axes[0])
    with pytest.raises(TypeError, match="ax must be"):
        both.plot(ax=figure)


def test_too_few_replicates_leave_no_critical_line(rendered):
    figure = jaxcp.fmax_test(NILE, IID, n_resamples=9).plot()
    assert not any("critical" in text for text in rendered(figure))
    assert "too few replicates" in figure.axes[1].get_legend().get_title().get_text()


@pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")
def test_sic_has_a_band_and_its_formula_a_tail_curve(rendered, line):
    result = jaxcp.sic_test(NOISE[:, 0] * (1 + 3 * LATE), IID, null="asymptotic")
    figure = result.plot()
    rendered(figure)
    edges = [one.get_ydata()[0] for one in figure.axes[0].lines if one.get_linestyle() == ":"]
    np.testing.assert_allclose(np.diff(edges)[::2], 4 * result.fit["sigma"])
    values, tails = line(figure.axes[2], "asymptotic").get_data()
    assert np.interp(0.05, tails, values) == pytest.approx(result.critical_value(), rel=0.01)


def test_mcusum_marks_every_change(rendered):
    result = jaxcp.mcusum_test(NILE, IID, n_resamples=99)
    figure = result.plot()
    rendered(figure)
    marks = [x.get_xdata()[0] for x in figure.axes[0].lines if x.get_linestyle() == "--"]
    assert len(marks) == 3 and tuple(marks) == result.locations


@pytest.mark.slow
def test_robbins_shows_where_each_part_peaks(rendered, line):
    model = Model(trend=1, period=4, errors="iid")
    result = jaxcp.robbins_test(NILE, model, n_resamples=99)
    figure = result.plot()
    rendered(figure)
    for name in ("trend", "season"):
        assert line(figure.axes[2], name).get_xdata() == result.details["parts"].location[name]


@pytest.mark.slow
def test_multivariate_shows_scores_and_subsets(rendered, line):
    result = jaxcp.multivariate_test(NOISE + 2 * LATE[:, None], IID, n_resamples=199)
    figure = result.plot()
    rendered(figure)
    scores, subsets = result.details["scores"], result.details["subsets"]
    np.testing.assert_array_equal(line(figure.axes[0], "PC2").get_ydata(), scores["PC2"])
    bars = sorted(figure.axes[3].patches, key=lambda bar: bar.get_y())
    np.testing.assert_allclose([bar.get_width() for bar in bars], subsets["statistic"])


@pytest.mark.slow
def test_states_are_named_beside_their_tables(rendered):
    test = jaxcp.transition_test(STATES, n_resamples=99, conditional=True)
    belief = jaxcp.posterior(STATES, family="markov")
    for result in (test, belief):
        figure = result.plot()
        rendered(figure)
        assert [t.get_text() for t in figure.axes[0].get_yticklabels()] == ["dry", "wet"]
        moves = pd.crosstab(STATES[: result.split - 1], STATES[1 : result.split], normalize="index")
        np.testing.assert_allclose(figure.axes[-2].images[0].get_array(), moves)


@pytest.mark.slow
def test_posterior_for_several_counts(rendered):
    counts = np.random.default_rng(2).poisson(np.repeat([2, 12, 2], 20))
    result = jaxcp.posterior(counts, family="poisson", max_changes=3)
    figure = result.plot()
    assert "most probable: changes after 19, 39" in rendered(figure)
    heights = [bar.get_height() for bar in figure.axes[2].patches]
    np.testing.assert_allclose(heights, result.n_changes_probs)


def test_sensitivity(both, rendered):
    figure, table = both.posterior.plot_sensitivity(), both.posterior.sensitivity()
    rendered(figure)
    for ax, column in zip(figure.axes, ["log_bayes_factor", "prob_change"], strict=True):
        np.testing.assert_allclose(ax.lines[0].get_xydata(), table[["effect_size", column]])


def test_diagnostics(both, rendered):
    checks = both.tests["fmax"].diagnostics()
    figure = checks.plot()
    rendered(figure)
    for ax, values in zip(figure.axes[2:4], [checks.acf, checks.pacf], strict=True):
        np.testing.assert_allclose([s[1, 1] for s in ax.collections[0].get_segments()], values[1:])
    drawn = np.transpose([line.get_ydata() for line in figure.axes[4].lines])
    np.testing.assert_array_equal(drawn, checks.spectrum[["fitted", "residuals"]])


def test_candidates(rendered, line):
    result = jaxcp.ace(NILE, n_candidates=1)
    figure = result.plot()
    assert "candidate after 1898" in rendered(figure)
    np.testing.assert_array_equal(line(figure.axes[0], "smooth").get_ydata(), result.smooth)


def test_segmentation_with_no_change_says_so():
    (ax,) = jaxcp.segment(NILE, n_changes=0).plot().axes
    assert ax.get_legend().get_title().get_text() == "no change"
    np.testing.assert_allclose(ax.lines[1].get_ydata(), NILE.mean())


@pytest.mark.slow
def test_html_escapes_the_users_text():
    y = pd.Series(NILE.to_numpy(), [f"<i>{year}" for year in NILE.index], name="<b>flow")
    result = jaxcp.compare(y, IID, tests={"<u>": "fmax"}, n_resamples=199)
    parts = [result.tests["<u>"], result.posterior, jaxcp.segment(y, n_changes=1), jaxcp.ace(y)]
    for page in (part._repr_html_() for part in [result, *parts]):
        assert "&lt;i&gt;1898" in page
        assert not any(tag in page for tag in ("<i>", "<b>", "<u>"))


def band_of(ax):
    (band,) = [one for one in ax.collections if one.get_label() == "95% band"]
    return pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])


def test_the_fit_has_a_band_and_the_change_an_interval(both, line):
    for result in (both.tests["fmax"], both.posterior):
        ax = result.plot().axes[0]
        width = band_of(ax).diff(axis=1)["max"]
        assert width[1950] == pytest.approx(2 * 1.96 * 127 / 72**0.5, rel=0.1)
        (span,) = [one for one in ax.patches if one.get_label() == "95% interval"]
        assert span.get_x() < 1898 < span.get_x() + span.get_width()
    np.testing.assert_allclose(line(ax, "posterior mean").get_ydata(), result.fitted)
    np.testing.assert_allclose(band_of(ax), result.band())
    assert len(result.plot().axes) == 2


@pytest.mark.slow
def test_a_season_is_taken_out_so_that_the_step_shows(rendered):
    t = np.arange(120)
    y = 20 * np.sin(2 * np.pi * t / 12) + 3 * (t >= 60) + np.random.default_rng(0).normal(size=120)
    model = jaxcp.Model(period=12, harmonics=1, changes="level", errors="iid")
    for result in (jaxcp.fmax_test(y, model, n_resamples=99), jaxcp.posterior(y, model)):
        figure = result.plot()
        assert "y, less season" in rendered(figure)
        assert np.std(figure.axes[0].lines[0].get_ydata() - 3 * (t >= 60)) < 1.1
        assert band_of(figure.axes[0]).abs().to_numpy().max() < 4


def test_the_caller_sets_the_title_and_units_and_no_label_is_cut(both, rendered):
    assert {"The Nile", "flow (km³)"} <= set(rendered(both.plot(title="The Nile", units="km³")))
    assert both.plot(title="").get_suptitle() == ""
    assert both.plot(ax=plt.subplots()[1], title="Aswan").axes[0].get_title() == "Aswan"
    name = "dissolved oxygen below the weir, in the morning"
    figure = jaxcp.fmax_test(NILE.rename(name), IID, n_resamples=99).plot()
    assert name in [" ".join(text.split()) for text in rendered(figure)]


def test_wild_replicates_do_not_squash_the_histogram(both):
    test = both.tests["fmax"]
    wild = replace(test, null_distribution=np.r_[test.null_distribution, 1e4, 1e5])
    counts, edges, _ = wild.plot().axes[2].patches[0].get_data()
    assert edges[-1] < 40 and counts.max() < counts.sum() / 2
