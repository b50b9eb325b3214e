"""Messages and progress on the terminal."""

import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import TextIO

from .._errors import EmgradWarning
from .._units import format_duration
from ..jobs import StageClock, StageOfWholeJob

_ShowProgress = Callable[[str, int, int], None]

_SECONDS_BETWEEN_LINES = 10
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(text: str, stream: TextIO | None = None) -> None:
    """Prints safely: a file's name may hold escape codes, or letters that the terminal lacks."""
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    harmless = _CONTROL_CHARACTER.sub(lambda match: ascii(match[0])[1:-1], text)
    printable = harmless.encode(encoding, "backslashreplace").decode(encoding)
    print(printable, file=stream, flush=True)


def note(message: str) -> None:
    say(f"emgrad: note: {message}", sys.stderr)


def time_since(start: float) -> str:
    """How long ago `time.monotonic` gave `start`, in words."""
    return format_duration(time.monotonic() - start)


@contextmanager
def warnings_as_notes() -> Iterator[None]:
    note_once = cache(note)
    with warnings.catch_warnings():
        warnings.simplefilter("always", EmgradWarning)
        warnings.showwarning = lambda message, *_, **__: note_once(str(message))
        yield


def show_progress() -> AbstractContextManager[_ShowProgress]:
    """Gives a progress callback. It draws a bar on a terminal, and writes lines to a log."""
    if sys.stderr.isatty():
        return _progress_bar()
    return nullcontext(_ProgressLog())


@contextmanager
def _progress_bar() -> Iterator[_ShowProgress]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    clock = StageClock()
    columns = (BarColumn(), TaskProgressColumn(), TextColumn("{task.description}", markup=False))
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=None)

        def update(stage: str, done: int, total: int) -> None:
            description = clock.describe(stage, done, total)
            bar.update(task, description=description, completed=done, total=total)

        yield update


class _ProgressLog:
    """Writes a line when a stage begins, and then one every ten seconds."""

    def __init__(self) -> None:
        self._clock = StageClock()
        self._last_stage = ""
        self._next_line_at = 0.0

    def __call__(self, stage: str, done: int, total: int) -> None:
        description = self._clock.describe(stage, done, total)
        if isinstance(stage, StageOfWholeJob):
            stage = stage.partition(":")[0]  # Its step. A line for each stage would be too many.
        if stage == self._last_stage and time.monotonic() <= self._next_line_at:
            return
        self._last_stage = stage
        self._next_line_at = time.monotonic() + _SECONDS_BETWEEN_LINES
        say(f"{done / max(total, 1):4.0%} {description}", sys.stderr)
