"""Each command gives what the library gives."""

import io
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp import Model

NILE = jaxcp.datasets.nile()
IID = Model(errors="iid")
CHEAP = "--errors iid --n-resamples 199"


@pytest.fixture
def river():
    table = NILE.to_frame().assign(Rain=np.random.default_rng(0).normal(size=100).round(2))
    table.to_csv("river.csv")
    return table


def test_compare_prints_the_table_and_saves_the_figure(run):
    status, out, err = run(f"compare nile --test fmax {CHEAP} --plot nile.png")
    assert (status, err) == (0, [])
    assert out == f"{jaxcp.compare(NILE, IID, tests='fmax', n_resamples=199)!r}\n"
    assert "75.93" in out and "1898" in out
    assert Path("nile.png").read_bytes().startswith(b"\x89PNG")


def test_saving_a_figure_leaves_the_callers_backend_and_figures_alone(run):
    backend = plt.get_backend()
    plt.switch_backend("svg")
    try:
        own = plt.figure()
        assert run(f"test nile {CHEAP} --plot nile.png")[0] == 0
        assert (plt.get_backend(), plt.get_fignums()) == ("svg", [own.number])
        assert jaxcp.fmax_test(NILE, IID, n_resamples=199).plot() is plt.gcf()
    finally:
        plt.close("all")
        plt.switch_backend(backend)


@pytest.mark.slow
def test_compare_passes_on_the_prior_and_the_tests_options(as_json):
    found = as_json(f"compare nile --test fmax,mcusum --max-changes 2 {CHEAP} --odds 0.1 --seed 3")
    tests = {"fmax": "fmax", "mcusum": partial(jaxcp.mcusum_test, max_changes=2)}
    prior = jaxcp.Prior(odds=0.1)
    expected = jaxcp.compare(NILE, IID, tests=tests, n_resamples=199, seed=3, prior=prior)
    assert found == expected.to_dict()


@pytest.mark.slow
def test_model_options_and_covariates_by_name(as_json, river):
    model = "--trend 1 --covariates rain --changes level,rain --known-changes 1940 --min-size 0.1"
    same = Model(
        trend=1,
        covariates=river[["Rain"]],
        changes=("level", "Rain"),
        known_changes=1940,
        errors="iid",
        min_size=0.1,
    )
    expected = jaxcp.fmax_test(NILE, same, n_resamples=199)
    assert as_json(f"test river.csv {model} {CHEAP}") == expected.to_dict()


def test_standard_input_with_the_readers_options(run, monkeypatch):
    days = pd.date_range("2001-01-01", periods=100, freq="MS").strftime("%d/%m/%Y")
    cells = [f"{value:.1f}".replace(".", ",") for value in NILE]
    cells[3], cells[7] = "-9999", "néant"
    rows = ["Nile at Aswan", "date;débit", *map(";".join, zip(days, cells, strict=True))]
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO("\n".join(rows).encode("cp1252"))))
    reader = "--na -9999 --na néant --dayfirst --decimal , --encoding cp1252"
    status, out, err = run(f"test - {reader} {CHEAP}")
    assert status == 0 and "of débit" in out and "after 2003-04 " in out
    assert err and all(line.startswith("jaxcp: note: ") for line in err)


def test_a_sheet_of_a_workbook(as_json, run):
    with pd.ExcelWriter("book.xlsx") as book:
        NILE.iloc[:50].to_excel(book, sheet_name="early")
        NILE.to_excel(book, sheet_name="all")
    assert as_json(f"test book.xlsx --sheet all {CHEAP}") == as_json(f"test nile {CHEAP}")
    assert run("test book.xlsx --sheet all --encoding utf-8")[0] == 2


def test_several_columns_choose_the_multivariate_test(as_json, river):
    expected = jaxcp.multivariate_test(river, IID, n_resamples=199).to_dict()
    assert as_json(f"test river.csv --y flow,rain {CHEAP}") == expected


@pytest.mark.slow
def test_text_is_read_as_states(as_json):
    states = pd.Series(np.where(NILE > 900, "high", "low"), NILE.index, name="state")
    states.to_csv("states.csv")
    expected = jaxcp.transition_test(states, n_resamples=99, metric="d3").to_dict()
    assert as_json("test states.csv --test transition --metric d3 --n-resamples 99") == expected


def test_an_infinite_critical_value_is_null(as_json):
    assert as_json("test nile --errors iid --n-resamples 9")["critical_value"] is None


def test_segment(as_json):
    found = as_json("segment nile --n-changes 2 --min-size 15 --plot steps.svg")
    assert found["splits"] == [28, 83]
    assert "changes after 1898, 1953" in Path("steps.svg").read_text()


def test_screen_reports_every_column(as_json, run, river):
    river.assign(stuck=1).to_csv("river.csv")
    rows = as_json(f"screen river.csv {CHEAP} --plot screen.pdf")
    statuses = {row["series"]: row["status"] for row in rows}
    assert statuses == {"flow": "ok", "Rain": "ok", "stuck": "constant"}
    assert [rows[0]["location"], rows[0]["pvalue"], rows[2]["pvalue"]] == [1898, 0.005, None]
    assert Path("screen.pdf").read_bytes().startswith(b"%PDF")
    out = run(f"screen river.csv {CHEAP} --no-posterior")[1]
    assert "1898" in out and "prob_change" not in out


@pytest.mark.slow
def test_weights_a_date_and_the_calendar_year(as_json, run, tmp_path):
    random = np.random.default_rng(0)
    x, weights = (
        np.sort(random.uniform(2000, 2010, 100)).round(4),
        random.uniform(1, 9, 100).round(2),
    )
    y = (np.sin(2 * np.pi * x) + (x > 2006) + random.normal(size=100) / np.sqrt(weights)).round(4)
    pd.DataFrame({"time": x, "flow": y, "w": weights}).to_csv(tmp_path / "a.csv", index=False)
    line = "a.csv --weights w --period year --harmonics 1 --changes level --n-resamples 99"
    line += " --errors iid"
    model = jaxcp.Model(period="year", harmonics=1, changes="level", weights=weights, errors="iid")
    expected = jaxcp.fmax_test(y, model, x=x, at=2006, n_resamples=99)
    found = as_json(f"compare {line} --at 2006")
    assert found["tests"]["fmax"]["statistic"] == pytest.approx(expected.statistic)
    assert found["posterior"]["credible_set"] == [expected.location]
    assert "a season of 1 year" in found["posterior"]["model"]
    assert "is for --test fmax" in run(f"test {line} --at 2006 --test welch")[2][-1]
    assert "no effect on an exact" in run(f"compare {line} --n-draws 99")[2][-1]


def test_a_column_of_mostly_text_is_not_left_out_in_silence(run, tmp_path):
    rows = [f"{1990 + i},{i * 7 % 5},{['ND', 'BDL', '3.1'][i % 3]}" for i in range(30)]
    (tmp_path / "a.csv").write_text("\n".join(["year,a,b", *rows]))
    assert any("left out 'b'" in line for line in run("test a.csv --n-resamples 99")[2])


@pytest.mark.slow
def test_explain(run, as_json):
    status, out, _ = run("explain nile --shapes constant,trend,step --plot a.svg --units km3")
    assert status == 0 and out.startswith("flow is best explained as a step after 1898")
    assert as_json("explain nile --shapes trend,step --effect-size 2")["prior"]["effect_size"] == 2
    assert run("explain nile --trend 1")[0] == run("explain nile --title Nile")[0] == 2


def test_a_trend_and_a_screens_intervals(run, as_json):
    found = as_json("test nile --test trend --null asymptotic")
    assert found["statistic"] == -1387 and found["slopes"][0]["estimate"] == pytest.approx(-2.6)
    (row,) = as_json("screen nile --errors iid --intervals --no-posterior --n-resamples 199")
    assert row["n"] == 100 and row["first"] <= 1898 <= row["last"]
    assert row["lower"] < row["size"] < row["upper"] < 0
    status, _, (message,) = run("compare nile --test trend")
    assert status == 1 and "jaxcp test --test trend" in message
    assert run("test nile --no-fill")[0] == run("test nile --months 1,2")[0] == 2
