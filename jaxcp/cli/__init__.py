"""The ``jaxcp`` command. JAX and pandas load only once the arguments have been read."""

import os
import sys
import warnings
from collections.abc import Sequence

from jaxcp.cli import messages
from jaxcp.cli.parser import UsageError, make_parser

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, 1 for an error, 2 for bad usage."""
    try:
        options = vars(make_parser().parse_args(argv))
        with warnings.catch_warnings():
            warnings.showwarning = messages.show_warning
            from jaxcp.cli.run import run

            run(options)
    except SystemExit as stop:  # --help and --version
        return int(stop.code or 0)
    except KeyboardInterrupt:
        messages.say("error", "interrupted")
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
