"""Takes a person's changes while tracking runs, so that none waits long and none is lost."""

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from math import dist, inf
from pathlib import Path

from .._errors import EmgradError
from ..jobs import Job, Progress
from ._alignment import Alignment
from ._hole import Fill
from ._outputs import write_outputs
from ._store import save
from ._tracker import track


class _EditIsWaiting(Exception):
    """Interrupts tracking, so that a change can be made."""


@dataclass(frozen=True)
class Round:
    """The outcome of one call of `Editor.work`."""

    problems: list[str] = field(default_factory=list)
    """Why some changes could not be made, and the alignment's notes."""
    tiles: Path | None = None
    """The ``tiles.csv`` of the aligned volume, if there is one yet."""


class Editor:
    """Queues changes to an alignment. They are asked for on any thread, and made by `work`."""

    def __init__(self, alignment: Alignment) -> None:
        self.alignment = alignment
        self.edits: deque[Callable[[], object]] = deque()
        """The changes that have yet to be made."""
        self.wants_tracking = False
        self.last_fill: tuple[int, Fill] | None = None
        """The section of the last click, and the hole that was measured there."""
        self._working = threading.Lock()

    def change(self, edit: Callable[[], object]) -> None:
        """Queue a function that changes the alignment. Tracking goes on after it."""

        def run() -> None:
            edit()
            if self.alignment.piece_count:  # not while the first holes are still being clicked
                self.wants_tracking = True

        self.edits.append(run)

    def click(self, z: int, y: float, x: float, name: str | None, snapping: bool) -> None:
        """Queue a click. Without a `name`, the place tells which hole is meant."""

        def edit() -> None:
            chosen = name or self._name_for(z, y, x)
            fill = self.alignment.click(z, chosen, y, x, snapping=snapping)
            self.last_fill = (z, fill)

        self.change(edit)

    def _name_for(self, z: int, y: float, x: float) -> str:
        """Guess which hole a click means. In the seed section it is a new one, unless marked."""
        seeds = self.alignment.seeds
        marks = self.alignment.sections[z].marks
        distances = {name: dist(mark.place, (y, x)) for name, mark in marks.items() if mark.place}
        for name, distance in distances.items():
            if distance < marks[name].radius:
                return name
        if self.alignment.seed in (None, z):
            return next(name for name in map(str, count(1)) if name not in seeds)
        for name in seeds:
            if name not in distances:
                return name
        return min(seeds, key=lambda name: distances.get(name, inf))

    def work(self, progress: Progress) -> Round:
        """Make the changes and track, until neither is wanted. Then write the outputs."""
        problems = []
        with self._working:  # a cancelled round may still be finishing its section
            while self.edits or self.wants_tracking:
                problems += self._make_edits()
                if self.wants_tracking:
                    self._track_until_edited(progress)
            is_saved = bool(self.alignment.stamp)
            tiles = write_outputs(self.alignment) if is_saved else None
            notes = self.alignment.notes
            self.alignment.notes = []
            return Round(notes + problems, tiles)

    def _make_edits(self) -> list[str]:
        """Make and save each queued change. Return why some could not be made."""
        problems = []
        while self.edits:
            edit = self.edits.popleft()
            try:
                edit()
            except EmgradError as error:
                problems.append(str(error))
            else:
                save(self.alignment)
        return problems

    def _track_until_edited(self, progress: Progress) -> None:
        def report(stage: str, done: int, total: int) -> None:
            progress(stage, done, total)
            if self.edits:
                raise _EditIsWaiting

        self.wants_tracking = False
        try:
            track(self.alignment, Job(progress=report))
        except _EditIsWaiting:
            self.wants_tracking = True
