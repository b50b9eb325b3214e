"""Takes a person's changes while tracking runs, so that none waits long and none is lost."""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from math import dist, inf
from pathlib import Path

from .._errors import EmgradError
from ..jobs import Job, Progress
from ._alignment import Alignment
from ._history import Change, History, restore, state_of
from ._hole import Fill
from ._outputs import write_outputs
from ._records import Mark
from ._store import save
from ._tracker import track

_FAR = 2.5  # radii. A hole further off is clear of the expected one, and outside its ring.
_WHERE_IT_WAS = {"found": "was found", "rejected": "should be"}


class _EditIsWaiting(Exception):
    """Interrupts tracking or bending, so that a change can be made."""


@dataclass(frozen=True)
class Round:
    """The outcome of one call of `Editor.work`."""

    problems: list[str] = field(default_factory=list)
    """Why some changes could not be made, and the alignment's notes."""
    tiles: Path | None = None
    """The ``tiles.csv`` of the aligned volume, if there is one yet."""


@dataclass(frozen=True)
class Question:
    """A click that may be a mistake. It counts only once the person has confirmed it."""

    z: int
    name: str
    place: tuple[float, float]
    """Where the mark would be."""
    text: str
    make: Callable[[], object]


class Editor:
    """Queues changes to an alignment. They are asked for on any thread, and made by `work`."""

    def __init__(self, alignment: Alignment) -> None:
        self.alignment = alignment
        self.edits: deque[Callable[[], object]] = deque()
        """The changes that have yet to be made."""
        self.wants_tracking = False
        self.last_fill: tuple[int, Fill] | None = None
        """The section of the last click, and the hole that was measured there."""
        self.questions: tuple[Question, ...] = ()
        """The clicks that wait for an answer, the latest last."""
        self.news: deque[Change] = deque()
        """What was undone or redone, for the person to be told."""
        self._history = History(alignment)
        self._marks_before_click: dict[int, dict[str, Mark]] = {}
        self._working = threading.Lock()

    @property
    def can_undo(self) -> bool:
        """Whether there is a change or a questioned click to take back."""
        return bool(self._history.done or self.questions)

    @property
    def can_redo(self) -> bool:
        """Whether a change was undone, and none has been made since."""
        return bool(self._history.undone)

    def change(
        self, edit: Callable[[], object], description: str = "a change", z: int | None = None
    ) -> None:
        """Queue a function that changes the alignment. Tracking goes on after it.

        The `description` and the section `z` are told to the person who undoes it.
        """
        self.edits.append(lambda: self._make(edit, Change(description, z)))

    def click(self, z: int, y: float, x: float, name: str | None, snapping: bool) -> None:
        """Queue a click. Without a `name`, the place tells which hole is meant.

        A click that may be a mistake changes nothing, and joins the `questions`.
        """
        self.edits.append(lambda: self._click(z, y, x, name, snapping))

    def answer(self, question: Question, is_meant: bool) -> None:
        """Queue the answer to a question, which makes its click or drops it."""

        def run() -> None:
            if question in self.questions:
                self._drop_question(question.z, question.name)
                if is_meant:
                    question.make()

        self.edits.append(run)

    def undo(self) -> None:
        """Queue taking back the latest questioned click, or else the last change."""

        def run() -> None:
            if self.questions:
                self.questions = self.questions[:-1]
            else:
                self._travel(self._history.undo(), "Undid")

        self.edits.append(run)

    def redo(self) -> None:
        """Queue making the change that was last undone."""
        self.edits.append(lambda: self._travel(self._history.redo(), "Redid"))

    def _travel(self, change: Change | None, verb: str) -> None:
        """Follow up a step through the history."""
        if change is None:
            return
        self.news.append(Change(f"{verb} {change.description}.", change.z))
        self.last_fill = None
        self._marks_before_click.clear()
        self.wants_tracking = bool(self.alignment.piece_count)

    def _make(self, edit: Callable[[], object], change: Change) -> None:
        before = state_of(self.alignment)
        edit()
        self._history.record(change, before)
        if self.alignment.piece_count:  # not while the first holes are still being clicked
            self.wants_tracking = True
        else:
            self._marks_before_click.clear()

    def _click(self, z: int, y: float, x: float, name: str | None, snapping: bool) -> None:
        alignment = self.alignment
        marks = self._known_marks(z)
        hole = name or self._name_for(z, y, x, marks)

        # Only a trial tells where the click snaps to.
        trial = replace(alignment, **state_of(alignment))
        doubt = ""
        try:
            fill = trial.click(z, hole, y, x, snapping=snapping)
        except EmgradError:
            # What kept tracking from measuring a hole may also keep a click from snapping to it.
            if not _is_at_missing_hole((y, x), marks.get(hole)):
                raise
            snapping = False
            fill = trial.click(z, hole, y, x, snapping=False)
            doubt = (
                f"No hole can be measured at this click in section {z}. "
                f"If you keep it, hole {hole} is exactly where you clicked."
            )
        place = trial.sections[z].marks[hole].place
        assert place is not None

        def click_again() -> None:  # The alignment may have changed by the time of the answer.
            self._marks_before_click[z] = self._known_marks(z)
            self.last_fill = (z, alignment.click(z, hole, y, x, snapping=snapping))

        def adopt_trial() -> None:
            self._marks_before_click[z] = marks
            self.last_fill = (z, fill)
            restore(alignment, state_of(trial))

        change = Change(f"the click on hole {hole} in section {z}", z)
        self._drop_question(z, hole)
        if doubt := doubt or self._doubt_about(z, hole, place, marks.get(hole)):
            make = partial(self._make, click_again, change)
            self.questions += (Question(z, hole, place, doubt, make),)
        else:
            self._make(adopt_trial, change)

    def _known_marks(self, z: int) -> dict[str, Mark]:
        """Return a section's marks, with those that a click has cleared until it is tracked."""
        section = self.alignment.sections[z]
        cleared = {} if section.pieces else self._marks_before_click.get(z, {})
        return cleared | section.marks

    def _doubt_about(
        self, z: int, name: str, place: tuple[float, float], earlier: Mark | None
    ) -> str:
        """Say why a mark at this place may be a mistake, or return an empty string."""
        if not self.alignment.piece_count:
            return ""
        consequence = " Tracking would start over." if z == self.alignment.seed else ""
        if name not in self.alignment.seeds:
            return f"This click in section {z} adds a new pin, hole {name}.{consequence}"
        if earlier is None or earlier.place is None:
            return ""
        distance = dist(earlier.place, place)
        if distance <= _FAR * earlier.radius:
            return ""
        where = _WHERE_IT_WAS.get(earlier.status, "was clicked")
        return (
            f"This click in section {z} is {distance:.0f} px from where hole {name} {where}."
            f"{consequence}"
        )

    def _drop_question(self, z: int, name: str) -> None:
        self.questions = tuple(each for each in self.questions if (each.z, each.name) != (z, name))

    def _name_for(self, z: int, y: float, x: float, marks: dict[str, Mark]) -> str:
        """Guess which hole a click means. In the seed section it is a new one, unless marked."""
        seeds = self.alignment.seeds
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
            while True:
                problems += self._make_edits()
                with suppress(_EditIsWaiting):
                    tiles = self._track_and_write(progress)
                    break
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

    def _track_and_write(self, progress: Progress) -> Path | None:
        """Both may take long, so a new change interrupts them."""

        def give_way() -> None:
            if self.edits:
                raise _EditIsWaiting

        def report(stage: str, done: int, total: int) -> None:
            progress(stage, done, total)
            give_way()

        while self.wants_tracking:
            self.wants_tracking = False
            try:
                track(self.alignment, Job(progress=report))
            except _EditIsWaiting:
                self.wants_tracking = True
                raise
        give_way()
        is_saved = bool(self.alignment.stamp)
        return write_outputs(self.alignment, Job(progress=report)) if is_saved else None


def _is_at_missing_hole(place: tuple[float, float], mark: Mark | None) -> bool:
    if mark is None or mark.holds or mark.place is None:
        return False
    return dist(mark.place, place) <= _FAR * mark.radius
