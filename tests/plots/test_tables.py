"""The figures of power studies and screens."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxcp
from jaxcp.plots.screen import plot_screen

SCENARIO = jaxcp.Scenario(n=40, model=jaxcp.Model(errors="iid"))


def study(scenarios, **options):
    return jaxcp.power(["fmax", "posterior"], scenarios, n_runs=40, n_resamples=99, **options)


@pytest.fixture(scope="module")
def table():
    return study(SCENARIO.grid(sd=[1, 2, 3], mean=[2, 0]))


@pytest.fixture(scope="module")
def runs():
    return study(SCENARIO.grid(mean=[0, 1]), per_run=True)


def test_power_has_a_panel_per_setting_and_a_band_per_curve(table, rendered, line):
    figure = jaxcp.plot_power(table)
    rendered(figure)
    titles = [ax.get_legend().get_title().get_text() for ax in figure.axes]
    assert titles == ["sd = 1", "sd = 2", "sd = 3"]
    rows = table.query("sd == 2 and test == 'fmax'").sort_values("mean")
    ax = figure.axes[1]
    np.testing.assert_array_equal(line(ax, "fmax").get_xydata(), rows[["mean", "rejection_rate"]])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(min((rows.rejection_rate + 2 * rows.se).max(), 1))


def test_one_axes_takes_every_curve(table, line):
    figure, ax = plt.subplots()
    assert jaxcp.plot_power(table, x="sd", ax=ax) is figure
    rows = table.query("mean == 2 and test == 'posterior'")
    curve = line(ax, "posterior, mean = 2")
    np.testing.assert_array_equal(curve.get_xydata(), rows[["sd", "rejection_rate"]])


def test_named_scenarios_are_categories(rendered):
    named = dict(zip(["no change", "a step"], SCENARIO.grid(mean=[0, 2]), strict=True))
    assert set(named) <= set(rendered(jaxcp.plot_power(study(named))))


def test_evidence_pairs_the_runs_in_any_order(runs, rendered, line):
    figure = jaxcp.plot_evidence(runs.sample(frac=1, random_state=0), odds=2)
    rendered(figure)
    test, belief = (runs[(runs["mean"] == 1) & (runs.test == t)] for t in ("fmax", "posterior"))
    points = line(figure.axes[0], "mean = 1").get_xydata()
    assert sorted(map(tuple, points)) == sorted(zip(test.pvalue, belief.prob_change, strict=True))
    # At p = 0.05, -e p ln p is 0.407.
    bound = np.interp(0.05, *line(figure.axes[0], "−e p ln p").get_data())
    assert bound == pytest.approx(2 / 2.407, abs=1e-3)


def test_the_wrong_table_is_refused(table, runs):
    with pytest.raises(ValueError, match="with per_run=True"):
        jaxcp.plot_evidence(table)
    with pytest.raises(ValueError, match="without per_run"):
        jaxcp.plot_power(runs)
    with pytest.raises(ValueError, match="no posterior"):
        jaxcp.plot_evidence(runs[runs.test == "fmax"])


def test_screen_marks_discoveries_and_skips_untested_series(rendered, line):
    panel = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 4)), range(1981, 2021))
    panel.loc[2001:, 0] += 6
    panel[3] = 1.0
    table = jaxcp.screen(panel, SCENARIO.model, n_resamples=99)
    figure = plot_screen(table, panel.index)
    assert "Best split in each of 3 series" in rendered(figure)
    assert line(figure.axes[0], "q ≤").get_xydata().tolist() == [[2000, 0]]
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["0", "1", "2"]


def test_a_large_screen_names_its_strongest_series(rendered):
    values = np.random.default_rng(1).normal(size=(40, 45))
    values[20:, 41] += 6
    panel = pd.DataFrame(values, columns=[f"the river at bridge {i}" for i in range(45)])
    table = jaxcp.screen(panel, SCENARIO.model, n_resamples=999)
    texts = rendered(plot_screen(table, panel.index, title="Rivers"))
    assert {"the river at bridge 41", "Rivers"} <= set(texts)
    assert sum(text.startswith("the river") for text in texts) == 30


@pytest.mark.parametrize("dims", [("lat", "lon"), ("lon", "lat")])
def test_a_grid_is_drawn_as_a_map(dims, rendered, line):
    values = np.random.default_rng(2).normal(size=(40, 3, 4))
    values[25:, 2, 1] -= 7
    values[:, 0, 0] = np.nan
    places = {"time": np.arange(1981, 2021), "lat": [60, 50, 40], "lon": [0, 5, 10, 15]}
    grid = xr.DataArray(values, places).transpose("time", *dims)
    table = jaxcp.screen(grid, SCENARIO.model)
    figure = plot_screen(table, places["time"], units="K")
    assert {"lat", "lon", "size (K)", "change after"} <= set(rendered(figure))
    sizes, years = (ax.collections[0].get_array() for ax in figure.axes[:2])
    assert sizes.shape == (3, 4) and sizes.mask[2, 0]
    assert sizes[0, 1] == table["size"].min() and years[0, 1] == 2005
    assert [5, 40] in line(figure.axes[0], "q ≤").get_xydata().tolist()
    assert plot_screen(table, places["time"], ax=plt.subplots(2)[1]).axes[1].has_data()
