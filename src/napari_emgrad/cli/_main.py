"""The entry point: parses the command line, and turns an error into one message."""

import atexit
import gc
import logging
import re
import signal
import sys
import threading
from collections.abc import Sequence
from contextlib import nullcontext

from .._errors import EmgradError
from ._console import say, warnings_as_notes
from ._parser import COMMANDS, build_parser

_FLAG = re.compile(r"--[a-z-]+")
_NEGATIVE_VECTOR = re.compile(r"-[\d.]+,.*")


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs one command, and returns its exit status."""
    if arguments is None:
        arguments = sys.argv[1:]
    options = build_parser().parse_args(_attach_negative_vectors(arguments))
    _prepare_process(options.command)
    try:
        # In the viewer, napari shows the warnings.
        with nullcontext() if options.command == "view" else warnings_as_notes():
            COMMANDS[options.command].run(options)
    except EmgradError as error:
        say(f"emgrad: {error}", sys.stderr)
        return 1
    except KeyboardInterrupt:
        say("emgrad: cancelled.", sys.stderr)
        return 130
    return 0


def _attach_negative_vectors(arguments: Sequence[str]) -> list[str]:
    """Turns `--direction -1,0,0` into `--direction=-1,0,0`, or argparse would see two flags."""
    words: list[str] = []
    for argument in arguments:
        if words and _FLAG.fullmatch(words[-1]) and _NEGATIVE_VECTOR.fullmatch(argument):
            words[-1] += f"={argument}"
        else:
            words.append(argument)
    return words


def _prepare_process(command: str) -> None:
    # These libraries log what our own error then says better.
    for library in ("tifffile", "imagecodecs"):
        logging.getLogger(library).setLevel(logging.CRITICAL)

    # A request to terminate is treated as Ctrl-C, so that the job cleans up after itself.
    if threading.current_thread() is threading.main_thread() and command != "view":
        signal.signal(signal.SIGTERM, signal.default_int_handler)

    # This spares a last, slow collection of numba's objects.
    atexit.register(gc.freeze)
