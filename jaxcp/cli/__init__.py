"""The ``jaxcp`` command. JAX and pandas load only once the arguments have been read."""

import gc
import os
import sys
import warnings
from collections.abc import Callable, Sequence

from jaxcp.cli import messages
from jaxcp.cli.parser import UsageError, make_parser
from jaxcp.warnings import DataNote

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, 1 for an error, 2 for bad usage."""
    try:
        options = vars(make_parser().parse_args(argv))
        with warnings.catch_warnings():
            warnings.showwarning = messages.show_warning
            warnings.simplefilter("always", DataNote)
            _load_runner(alone=argv is None)(options)
    except SystemExit as stop:  # --help and --version
        return int(stop.code or 0)
    except KeyboardInterrupt:
        messages.say("error", "interrupted")
        if argv is None:  # as a command, do not wait for a compile that cannot be stopped
            os._exit(130)
        return 130
    except BrokenPipeError:  # the reader has all it wants; keep Python's last flush quiet
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except UsageError as error:
        messages.say("error", str(error))
        return 2
    except (ValueError, TypeError, OSError) as error:
        messages.say("error", messages.with_flags(str(error)))
        return 1
    except Exception as error:
        messages.say("error", f"{type(error).__name__}: {error}")
        return 1
    return 0


def _load_runner(alone: bool) -> Callable[..., None]:
    """Imports are most of a quick run. `alone` in its process, spare them the garbage collector."""
    if alone:
        gc.disable()
    from jaxcp.cli import run

    if alone:
        gc.freeze()
        gc.enable()
    return run.run
