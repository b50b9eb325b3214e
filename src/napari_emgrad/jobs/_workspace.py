"""A folder for what a job's stages hand on, with a journal of what is done.

A job that is run again skips what the journal lists, once it has checked the receipts. So a step
must never change its own input, and is noted only once its output is written.
"""

import re
import shutil
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

from .._errors import writing
from ._journal import FORGOTTEN, RETIRED, Entry, Journal, still_valid
from ._receipts import Receipt, collecting_receipts
from ._temporary import TemporaryFolder

_JOURNAL = "journal.jsonl"


class _Runner(Protocol):
    """As much of a `Job` as it takes to check receipts."""

    def run(self, stage: str, work: Any, items: Any, total: int) -> None: ...


class Workspace:
    """One job's folder. Without a journal, its notes last only as long as this object.

    Scratch files must leave `reserved_bytes` free on its disk, for the output.
    """

    def __init__(self, folder: Path, *, journalled: bool, reserved_bytes: int = 0) -> None:
        self.folder = folder
        self.reserved_bytes = reserved_bytes
        self.resumed = False
        """Whether `open` found earlier work to go on from."""
        self.found_damage = False
        """Whether `open` found that some of the earlier work has to be done again."""
        self._journal = Journal(folder / _JOURNAL) if journalled else None
        self._notes: dict[str, dict[str, Any]] = defaultdict(dict)
        self._earlier_boxes: dict[str, list[Receipt]] = defaultdict(list)
        self._claimed: set[str] = set()
        self._lock = threading.Lock()
        self._start = time.monotonic()
        self._temporary: TemporaryFolder | None = None

    @classmethod
    def temporary(cls, parent: Path) -> "Workspace":
        """A new folder, which is removed once nothing that is stored in it is in use."""
        folder = TemporaryFolder(parent)
        workspace = cls(folder.path, journalled=False)
        workspace._temporary = folder
        return workspace

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return object, ()  # A worker needs only the files.

    @property
    def is_journalled(self) -> bool:
        return self._journal is not None

    def open(self, job: _Runner) -> None:
        """Take up as much of the earlier work as is intact, or else empty the folder."""
        assert self._journal is not None
        entries = self._journal.read()
        valid = still_valid(entries, self._lost_files(entries, job))
        self.found_damage = self._journal.is_damaged or len(valid) < len(entries)
        self.resumed = any(_is_work(entry.key) for entry in valid)
        if not self.resumed:
            valid = []
            self.abandon()
            if self.folder.exists():
                shutil.rmtree(self.folder)
            self.folder.mkdir()
        self._journal.replace_with(valid)
        for entry in valid:
            self._notes[entry.step][entry.key] = entry.value
            for receipt in entry.receipts:
                if receipt.layout:
                    self._earlier_boxes[receipt.path].append(receipt)

    def _lost_files(self, entries: Sequence[Entry], job: _Runner) -> list[set[str]]:
        """Return, for each entry, the files that are no longer as it left them."""
        lost: list[set[str]] = [set() for _ in entries]

        def check(index: int) -> None:
            receipts = entries[index].receipts
            lost[index] = {item.path for item in receipts if not item.is_intact(self.folder)}

        if indices := [index for index, entry in enumerate(entries) if entry.receipts]:
            job.run("Checking the unfinished work", check, indices, len(indices))
        return lost

    def intact_boxes(self, path: Path) -> list[Receipt]:
        """Return what earlier runs wrote into an array's file, as far as that still counts."""
        return self._earlier_boxes[self._relative(path)]

    def abandon(self) -> None:
        """Remove the journal, so that nothing in the folder is resumed."""
        if self._journal is not None:
            self._journal.path.unlink(missing_ok=True)

    @property
    def has_work(self) -> bool:
        """Whether any task of a stage, or any cycle of the solver, has ended."""
        return any(_is_work(key) for notes in self._notes.values() for key in notes)

    @property
    def has_journal_file(self) -> bool:
        """Whether the folder holds work that some run, of any version, may go on from."""
        return self._journal is not None and self._journal.path.exists()

    @property
    def seconds(self) -> float:
        """How long this run has taken so far."""
        return time.monotonic() - self._start

    def claim(self, names: Sequence[str]) -> str:
        """Join the names of a step and of the parts around it into one that is fit for a file."""
        words = [re.sub(r"[^a-z0-9]+", "_", name.lower()) for name in names if name]
        step = "-".join(words)
        with self._lock:
            # The second step would otherwise take the first one's results for its own.
            if not step or step in self._claimed:
                raise RuntimeError(f"The step {step!r} needs a name of its own. Use Job.part.")
            self._claimed.add(step)
        return step

    def notes(self, step: str) -> dict[str, Any]:
        """What this run and earlier ones have noted for a step."""
        return self._notes[step]

    def note(self, step: str, key: str, value: Any, receipts: Sequence[Receipt] = ()) -> None:
        """Add to the journal, from any thread. The note holds as long as its `receipts` do."""
        with self._lock:
            if self._journal is not None:
                # Where a task wrote a box twice, the second counts.
                latest = {(item.path, str(item.ranges)): item for item in receipts}
                inside = [
                    receipt._replace(path=self._relative(receipt.path))
                    for receipt in latest.values()
                    if Path(receipt.path).is_relative_to(self.folder)
                ]
                with writing(self.folder):
                    self._journal.append(Entry(step, key, value, inside))
            self._notes[step][key] = value

    @contextmanager
    def noting(self, step: str, key: str, value: Any) -> Iterator[None]:
        """Make a note once the block has ended, with the receipts for what it wrote."""
        with collecting_receipts() as receipts:
            yield
        self.note(step, key, value, receipts)

    def forget(self, step: str) -> None:
        """Take back a step's notes, because its work is about to be written over."""
        self.note(step, FORGOTTEN, True)
        self._notes[step].clear()

    def retire(self, path: Path) -> None:
        """Remove a file that no later step needs, so that a later run does not miss it."""
        if not self.is_retired(path):
            self.note(RETIRED, self._relative(path), True)
        path.unlink(missing_ok=True)

    def is_retired(self, path: Path) -> bool:
        return self._relative(path) in self._notes[RETIRED]

    def _relative(self, path: Path | str) -> str:
        return Path(path).relative_to(self.folder).as_posix()


def _is_work(key: str) -> bool:
    return key.isdigit() or key in ("cycle", "outcome")
