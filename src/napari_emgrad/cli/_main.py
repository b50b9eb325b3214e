"""The entry point: parses the command line, and turns errors into one message."""

import atexit
import gc
import logging
import re
import signal
import sys
import threading
from collections.abc import Sequence

from .._errors import EmgradError
from ._console import say
from ._parser import build_parser


def _joined(arguments: Sequence[str]) -> list[str]:
    """argparse would take the value in `--direction -1,0,0` for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.fullmatch(r"--[a-z-]+ -[\d.]+,.*", f"{joined[-1]} {argument}"):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(_joined(sys.argv[1:] if arguments is None else arguments))
    # These log what our own error then says better.
    for library in ("tifffile", "imagecodecs"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    if threading.current_thread() is threading.main_thread() and options.command != "view":
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that cleaning up runs
    atexit.register(gc.freeze)  # spares a last, slow collection of numba's objects
    from . import _commands

    try:
        getattr(_commands, options.command)(options)
    except EmgradError as error:
        say(f"emgrad: {error}", sys.stderr)
        return 1
    except KeyboardInterrupt:
        say("emgrad: cancelled.", sys.stderr)
        return 130
    return 0
