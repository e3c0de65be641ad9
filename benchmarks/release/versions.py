"""Run Python under the released code or under this checkout's."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
CHECKOUT = HERE.parents[1]


@dataclass(frozen=True)
class Version:
    """`source` holds the package, and `scratch` this version's files."""

    source: Path
    scratch: Path

    def new_cache(self) -> dict[str, str]:
        """The environment of a user whose cache is empty."""
        cache = tempfile.mkdtemp(dir=self.scratch)
        return os.environ | {"PYTHONPATH": str(self.source), "JAXCP_CACHE_DIR": cache}

    def run(self, *arguments: object, environment: dict[str, str] | None = None) -> float:
        """The seconds that a new Python process takes."""
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, *map(str, arguments)],
            env=environment or self.new_cache(),
            cwd=self.scratch,
            stdout=subprocess.DEVNULL,
            check=True,
        )
        return time.perf_counter() - start

    @contextmanager
    def session(self, environment: dict[str, str] | None = None) -> Iterator[Callable[[str], Any]]:
        """A function that times an expression of `calls.py`, always in the same process."""
        command, pipe = [sys.executable, HERE / "calls.py"], subprocess.PIPE
        options = {"env": environment or self.new_cache(), "cwd": self.scratch, "text": True}
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, **options) as process:

            def seconds(expression: str) -> Any:
                print(expression, file=process.stdin, flush=True)
                return json.loads(process.stdout.readline())

            yield seconds


@contextmanager
def both_versions(commit: str) -> Iterator[tuple[Version, Version]]:
    """The code at `commit`, and the present code."""
    with tempfile.TemporaryDirectory() as folder:
        source, before, after = (Path(folder, name) for name in ("source", "before", "after"))
        for path in (source, before, after):
            path.mkdir()
        archive = subprocess.check_output(["git", "archive", commit, "jaxcp"], cwd=CHECKOUT)
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        versions = Version(source, before), Version(CHECKOUT, after)
        for version in versions:  # as an installer does
            version.run("-m", "compileall", "-q", version.source / "jaxcp")
        yield versions
