"""Work is not lost: to a write that fails, a closed pipe or Ctrl-C."""

import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxcp
from jaxcp.analysis.many import screen, screening
from jaxcp.cli import run as steps

CHEAP = "--errors iid --n-resamples 199"
OPTIONS = {"model": jaxcp.Model(errors="iid"), "n_resamples": 199}
# A limit on the size of files stands in for a full disk.
ON_A_FULL_DISK = """import resource, sys
from jaxcp.cli import main
import matplotlib.font_manager
resource.setrlimit(resource.RLIMIT_FSIZE, (300, 300))
for name in ("output out.csv", "output out.nc", "plot out.png"):
    print("status", main([*sys.argv[1:], *f"--{name}".split()]))
"""


@pytest.fixture
def panel():
    values = np.random.default_rng(0).normal(size=(40, 12)).round(3)
    frame = pd.DataFrame(values, pd.RangeIndex(1901, 1941, name="year")).add_prefix("s")
    frame.to_csv("panel.csv")
    return frame


@pytest.fixture
def interrupt(monkeypatch):
    """Have Ctrl-C come once a function has been called so many times, in blocks of four series."""

    def after(owner, name, calls):
        function, count = getattr(owner, name), itertools.count()

        def interrupted(*arguments, **inner):
            if not inner and next(count) >= calls:
                raise KeyboardInterrupt
            return function(*arguments, **inner)

        monkeypatch.setattr(screen, "block_size", lambda *_: 4)
        monkeypatch.setattr(screen.devices, "cores", lambda: 1)
        monkeypatch.setattr(owner, name, interrupted)

    return after


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_write_that_fails_leaves_the_old_file_and_prints_the_result(panel, tmp_path):
    names = ["out.csv", "out.nc", "out.png"]
    for name in names:
        Path(name).write_text("earlier work")
    line = [sys.executable, "-B", "-c", ON_A_FULL_DISK, *f"screen panel.csv {CHEAP}".split()]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert done.stdout.count("status 1") == done.stdout.count("s11") == 3
    assert all(f"'{name}' was not written" in done.stderr for name in names)
    assert [Path(name).read_text() for name in names] == ["earlier work"] * 3
    assert sorted(path.name for path in tmp_path.iterdir()) == [*names, "panel.csv"]


def test_an_output_keeps_its_link_and_its_permissions(run, panel):
    Path("real.csv").touch(0o600)
    Path("out.csv").symlink_to("real.csv")
    assert run(f"screen panel.csv {CHEAP} --output out.csv")[0] == 0
    assert Path("out.csv").is_symlink() and Path("real.csv").stat().st_mode & 0o777 == 0o600
    assert len(pd.read_csv("real.csv")) == 12


def test_a_closed_pipe_does_not_cost_the_figure(monkeypatch):
    def closed(*_):
        raise BrokenPipeError

    monkeypatch.setattr(steps, "print_result", closed)
    options = {"command": "test", "source": "nile", "errors": "iid", "n_resamples": 199}
    with pytest.raises(BrokenPipeError):
        steps.run(options | {"plot": "nile.png"})
    assert Path("nile.png").read_bytes().startswith(b"\x89PNG")


def test_ctrl_c_while_printing_does_not_wait_for_the_figure(run, interrupt):
    interrupt(steps, "print_result", 0)
    assert run(f"test nile {CHEAP} --plot nile.png")[0] == 130
    assert not Path("nile.png").exists()


def test_an_interrupted_screen_has_its_finished_rows(panel, interrupt):
    whole = jaxcp.screen(panel, **OPTIONS).drop(columns="qvalue")
    interrupt(screening.Screening, "run", 2)
    with pytest.raises(KeyboardInterrupt) as stop:
        jaxcp.screen(panel, **OPTIONS)
    table = stop.value.table
    assert table["status"].tolist() == ["ok"] * 8 + ["interrupted"] * 4
    pd.testing.assert_frame_equal(table[whole.columns][:8], whole[:8])
    assert table["pvalue"][8:].isna().all() and table["qvalue"][:8].notna().all()


def test_so_it_has_if_interrupted_among_the_intervals(panel, interrupt):
    interrupt(screening, "run_sample", 3)
    with pytest.raises(KeyboardInterrupt) as stop:
        jaxcp.screen(panel, **OPTIONS, intervals=True)
    assert stop.value.table[["pvalue", "first", "lower"]].count().tolist() == [12, 3, 3]


@pytest.mark.parametrize("name", ["out.csv", "out.nc"])
def test_the_command_writes_them(run, panel, interrupt, name):
    interrupt(screening.Screening, "run", 2)
    status, _, err = run(f"screen panel.csv {CHEAP} --output {name}")
    assert status == 130 and "8 of 12 series were finished" in err[0]
    table = pd.read_csv(name) if name == "out.csv" else xr.load_dataset(name).to_dataframe()
    assert table["pvalue"].count() == 8 and (table["status"] == "interrupted").sum() == 4
