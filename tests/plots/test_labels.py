"""Every kind of label on the x axis, and gaps."""

import io

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num

import jaxcp

VALUES = jaxcp.datasets.nile().to_numpy()
MONTHS = pd.date_range("2001-01-01", periods=100, freq="MS")


def plot(y, **options):
    return jaxcp.fmax_test(y, jaxcp.Model(errors="iid"), n_resamples=199, **options).plot()


@pytest.mark.parametrize("index", [MONTHS, MONTHS.to_period("M"), MONTHS.tz_localize("Asia/Tokyo")])
def test_dates(index, rendered, line):
    figure = plot(pd.Series(VALUES, index))
    assert {"2004", "date"} <= set(rendered(figure))
    assert line(figure.axes[0], "change").get_xdata()[0] == date2num(MONTHS[27])


def test_missing_values_and_absent_dates_both_break_the_line(rendered):
    y = pd.Series(VALUES, MONTHS).drop(MONTHS[50:60])
    y.iloc[[10, 12]] = np.nan
    figure = plot(y)
    rendered(figure)
    data, scan = figure.axes[0].lines[0], figure.axes[1].lines[0]
    assert np.flatnonzero(np.isnan(data.get_ydata())).tolist() == [10, 12, *range(50, 60)]
    assert np.flatnonzero(data.get_markevery()).tolist() == [11]
    assert np.isnan(scan.get_ydata()[50:60]).all()


def test_a_gradient_is_drawn_as_points(rendered):
    x = np.round(np.random.default_rng(0).lognormal(2, 0.5, 100))
    figure = plot(VALUES, x=pd.Series(x, name="phosphorus"))
    assert "phosphorus" in rendered(figure)
    data = figure.axes[0].lines[0]
    assert data.get_linestyle() == "None"
    assert sorted(map(tuple, data.get_xydata())) == sorted(zip(x, VALUES, strict=True))


def test_large_numbers_on_both_axes(rendered):
    figure = plot(1e9 + VALUES, x=1.6e9 + 60.0 * np.arange(100))
    assert "change after 1600001620 (p = 0.005)" in rendered(figure)


def test_text_labels_may_repeat(rendered, line):
    figure = plot(pd.Series(VALUES, [f"sampling site {i % 7}" for i in range(100)]))
    assert any(text.startswith("sampling") for text in rendered(figure))
    assert np.nanargmax(line(figure.axes[1], "F-max").get_ydata()) == 27


def test_the_users_text_is_not_read_as_maths():
    index = pd.Index([f"${i}^$" for i in range(100)], name=r"$\nothing$")
    with mpl.rc_context({"svg.fonttype": "none"}), io.StringIO() as file:
        plot(pd.Series(VALUES, index, name="$a_{ or $b")).savefig(file, format="svg")
        page = file.getvalue()
    assert all(f">{text}<" in page for text in ("$a_{ or $b", r"$\nothing$", "$0^$"))


@pytest.mark.slow
def test_a_long_series_keeps_its_peak_in_few_bars(rendered):
    y = np.random.default_rng(0).normal(size=20_000)
    result = jaxcp.posterior(y, jaxcp.Model(errors="iid"))
    figure = result.plot()
    rendered(figure)
    tops = np.array([s[1] for bars in figure.axes[1].collections for s in bars.get_segments()])
    assert len(tops) <= 2002
    assert tops[tops[:, 1].argmax()].tolist() == [result.location, result.location_probs.max()]


@pytest.mark.parametrize(("unit", "last"), [("Y", 100), ("M", 9.25), ("D", 1.27)])
def test_a_model_run_from_the_year_1(unit, last, rendered):
    dates = (np.datetime64("0001", unit) + np.arange(100)).astype("M8[s]")
    figure = plot(pd.Series(VALUES, pd.DatetimeIndex(dates)))
    assert "year" in rendered(figure)
    assert figure.axes[0].get_xlim() == pytest.approx((1, last), abs=0.02 * last)
