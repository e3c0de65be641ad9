import json

import pytest

from jaxcp.cli import main


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """Run a command line in this process; return its status, output and lines of messages."""

    def call(line):
        status = main(line.split())
        out, err = capsys.readouterr()
        return status, out, err.splitlines()

    return call


@pytest.fixture
def as_json(run):
    """The result of a command line that must succeed, parsed as strict JSON."""

    def call(line):
        status, out, err = run(f"{line} --json")
        assert status == 0, err
        return json.loads(out, parse_constant=pytest.fail)

    return call
