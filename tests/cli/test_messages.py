"""Errors and warnings are one line each, and no option is ignored."""

from pathlib import Path

import pytest

from jaxcp.cli import commands


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("", 2, "COMMAND"),
        ("test nile --trend one", 2, "--trend"),
        ("test nile --errors 1", 2, "ARMA orders"),
        ("test nile --method nuts", 2, "--method"),
        ("test nile --test fmax,sic", 2, "one --test"),
        ("test nile --test mann", 2, "choose from fmax"),
        ("test nile --metric d2", 2, "--metric is for --test transition"),
        ("test nile --na 0", 2, "--na is for files"),
        ("test nile --known-changes soon", 2, "x is like 1871"),
        ("test nile --errors iid --null naive --n-resamples 9", 2, "--n-resamples has no effect"),
        ("compare nile --null wild", 2, "needs --test"),
        ("compare nile --scale 12", 2, "--family markov"),
        ("segment nile --n-changes 1 --alpha 0.1", 2, "--alpha has no effect"),
        ("segment nile --n-changes 1 --n-resamples 9", 2, "--n-resamples has no effect"),
        ("screen nile --no-posterior --odds 2", 2, "--odds has no effect"),
        ("test two.csv --y a --dayfirst", 2, "--dayfirst is for dates"),
        ("test two.csv --y a --covariates a", 2, "both --y and --covariates"),
        ("test absent.csv --plot out.txt", 2, ".png"),
        ("screen absent.csv --plot nowhere/out.png", 2, "no folder"),
        ("test absent.csv", 1, "cannot read 'absent.csv'"),
        ("test nil", 1, "nile, co2, elnino"),
        ("test two.csv", 1, "pass --y"),
        ("test two.csv --y a", 1, "too short"),
        ("test nile --min-size 60", 1, "--min-size 60"),
        ("compare nile --family student_t --method exact", 1, "student_t"),
    ],
)
def test_an_error_is_one_line(run, line, status, words):
    Path("two.csv").write_text("year,a,b\n2001,1,5\n2002,3,4\n")
    code, out, (message,) = run(line)
    assert (code, out) == (status, "")
    assert message.startswith("jaxcp: error: ") and words in message


def test_an_unforeseen_error_is_one_line_too(run, monkeypatch):
    def fail(*_):
        raise RuntimeError("out of\nmemory")

    monkeypatch.setattr(commands, "test", fail)
    assert run("test nile") == (1, "", ["jaxcp: error: RuntimeError: out of memory"])


@pytest.mark.slow
def test_a_warning_is_one_line(run):
    status, out, (message,) = run("test nile --errors iid --null naive --json")
    assert status == 0 and out.startswith("{")
    assert message.startswith("jaxcp: warning: --null naive")
