"""Compiled programs on disk. The cache is disposable: any trouble with it only costs a compile.

Loading a program runs what it holds, so only a folder that nobody else can write to is used.
"""

import hashlib
import os
import platform
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path

_MOST_BYTES = 256 * 2**20


def _sources(folder: Traversable) -> Iterator[bytes]:
    """The code in a package, which may be in a zip archive, or shipped as bytecode alone."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith((".py", ".pyc")):
            yield entry.read_bytes()
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _sources(entry)


# Read now, in case the files are edited while this process runs the code that it imported.
_CODE = hashlib.sha256(b"".join(_sources(files("jaxcp"))))


def cache_directory() -> Path | None:
    """A private folder in `JAXCP_CACHE_DIR` or the user's cache; None if "off" or not to be had."""
    chosen = os.environ.get("JAXCP_CACHE_DIR")
    if chosen == "off" or _CODE.digest() == hashlib.sha256().digest():  # no code to be read
        return None
    try:
        parent = Path(chosen).expanduser() if chosen else _user_cache() / "jaxcp"
        for folder in (parent, parent / "programs"):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):  # the latter where the user has no home
        return None


def load(description: str) -> bytes | None:
    """What was stored under `description` by this code on this machine, if it is intact."""
    if (path := _path(description)) is None:
        return None
    try:
        with path.open("rb") as file:
            trusted = _is_private(os.fstat(file.fileno()))
            checksum, content = file.read(32), file.read()
    except OSError:
        return None
    with suppress(OSError):  # a read-only cache still serves
        os.utime(path)
    return content if trusted and checksum == _checksum(path, content) else None


def store(description: str, content: bytes) -> None:
    """Keep `content`, and drop what was used longest ago. Readers see all of it or none."""
    if (path := _path(description)) is None:
        return
    with suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".program", delete=False) as file:
            file.write(_checksum(path, content) + content)
        os.replace(file.name, path)
    entries, room = [], _MOST_BYTES
    for entry in path.parent.glob("*.program"):
        with suppress(OSError):  # another process may be clearing up too
            entries.append((entry.stat(), entry))
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        room -= status.st_size
        if room < 0:
            with suppress(OSError):
                entry.unlink()


def _path(description: str) -> Path | None:
    folder, key = cache_directory(), f"{_maker()} {description}".encode()
    return folder and folder / f"{hashlib.sha256(key).hexdigest()}.program"


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


@cache
def _maker() -> str:
    """All that shapes a program besides its description: the code, its libraries and the chip."""
    chip = platform.processor() if sys.platform != "linux" else ""
    with suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read().partition("\n\n")[0]
        chip = str(re.findall(r"(?m)^(?:model|flags|Features|CPU part|cpu\t).*", first))
    libraries = [version(name) for name in ("jax", "jaxlib", "numpy", "numpyro")]
    host = platform.node() if sys.platform == "darwin" else ""  # which hardly names its chip
    software = _CODE.hexdigest(), sys.version, libraries, os.environ.get("XLA_FLAGS")
    return str((software, platform.machine(), chip, host))


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & 0o077


def _user_cache() -> Path:
    if base := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        return Path(base)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
