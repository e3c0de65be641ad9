"""Keep compiled programs between runs."""

import os
import sys
import tempfile
from pathlib import Path


def cache_directory() -> Path | None:
    """`JAXCP_CACHE_DIR`, else a folder in the user's cache; None if it is "off" or unwritable."""
    chosen = os.environ.get("JAXCP_CACHE_DIR")
    if chosen == "off":
        return None
    try:
        directory = Path(chosen).expanduser() if chosen else _user_cache() / "jaxcp"
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except (OSError, RuntimeError):  # the latter where the user has no home
        return None
    return directory


def enable_cache() -> None:
    """Cache every program: a run compiles many small ones, which JAX would pass over."""
    import jax

    directory = cache_directory()
    if directory is not None:
        jax.config.update("jax_compilation_cache_dir", str(directory))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)


def _user_cache() -> Path:
    if base := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        return Path(base)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
