"""The folder beside an output, which keeps each finished step so that it is not done again.

::

    NAME-assembly/
        choices.json   what was chosen, to repeat the run
        steps.json     what each step was given, and what it found
        part.csv       the tiles of a trial
        tiles.csv      the registered tiles, with any lens and flat field
        alignment/     the warps of the sections
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from .._errors import EmgradError, warn, writing
from ..formats import (
    FORMATS,
    PARTIAL_SUFFIX,
    Resume,
    checksum_of,
    is_clutter,
    keep_copy,
    protect_inputs,
    write_atomically,
)
from ..jobs import acquire_lock
from ..volume import VolumeData
from ._choices import Decision

_VERSION = 1
_STEPS_NAME = "steps.json"
_LOCK_NAME = "lock"
_OUTPUT_ENDINGS = {ending for format in FORMATS for ending in format.endings if ending}


@dataclass
class Done:
    """The record of a finished step."""

    decisions: list[Decision]
    summary: str = ""
    figures: dict[str, list[Any]] = field(default_factory=dict)
    """Columns of the report's table, with a value for each section."""
    given: str = ""
    """The `identity_of` its input. It is empty for an input in no file."""
    asked: dict[str, Any] = field(default_factory=dict)
    written_at: int = 0
    """The time of the output, for the step that writes it."""

    def serves(self, given: str, asked: Mapping[str, Any]) -> bool:
        """Tell whether it may stand. To ask for what it chose by itself is no change."""
        chosen = {decision.choice: decision.value for decision in self.decisions}
        is_alike = all(
            value == self.asked.get(name) or (name in chosen and value == chosen[name])
            for name, value in asked.items()
        )
        return bool(given) and given == self.given and is_alike


def identity_of(data: VolumeData, *, is_in_files: bool) -> str:
    """Return a hash that changes with the voxels. Nothing vouches for those of an array."""
    if not is_in_files:
        return ""
    options = data.opening.options if data.opening else {}
    return Resume([data], options, warn).identity()


class WorkFolder:
    """The files that `assemble` keeps beside one output. Use it inside `locked`."""

    def __init__(self, output: Path) -> None:
        name = output.name
        if output.suffix.lower() in _OUTPUT_ENDINGS:
            name = output.stem.removesuffix(".ome")
        self.path = output.with_name(f"{name}-assembly")
        self.report = output.with_name(f"{name}-report.html")
        self.table = output.with_name(f"{name}-report.csv")
        self.choices = self.path / "choices.json"
        self.part = self.path / "part.csv"
        self.tiles = self.path / "tiles.csv"
        self.alignment = self.path / "alignment"
        self._steps: dict[str, Done] = {}
        self._checksums: dict[str, str] = {}

    @contextmanager
    def locked(self, data: VolumeData) -> Iterator[None]:
        """Keep other runs out, and read what earlier ones have left."""
        inputs = list(data.input_paths())
        with writing(self.path):
            for path in (self.path, self.report, self.table):
                protect_inputs(path, inputs)
            self._refuse_anything_else()
            self.path.mkdir(parents=True, exist_ok=True)
            lock = acquire_lock(self.path / _LOCK_NAME, self.path)
        try:
            self._load()
            self._save()  # This marks the folder as ours.
            yield
        finally:
            lock.release()
            if not (self._steps or any(map(self._is_work, self.path.iterdir()))):
                self._remove()

    def _refuse_anything_else(self) -> None:
        if not self.path.exists() or (self.path / _STEPS_NAME).exists():
            return
        if not self.path.is_dir() or any(map(self._is_work, self.path.iterdir())):
            raise EmgradError(f"{self.path}: holds something else. Choose another output name.")

    @staticmethod
    def _is_work(path: Path) -> bool:
        is_temporary = path.name.endswith(PARTIAL_SUFFIX) and path.is_file()
        return not (
            path.name.startswith((_LOCK_NAME, _STEPS_NAME)) or is_temporary or is_clutter(path)
        )

    def _remove(self) -> None:
        with suppress(OSError):
            for path in self.path.iterdir():
                path.unlink()
            self.path.rmdir()

    def _load(self) -> None:
        path = self.path / _STEPS_NAME
        try:
            stored = json.loads(path.read_bytes())
            if stored["version"] > _VERSION:
                raise EmgradError(f"{path}: was written by a later napari-emgrad. Upgrade it.")
            self._checksums = dict(stored["checksums"])
            for name, step in stored["steps"].items():
                decisions = [Decision(*decision) for decision in step.pop("decisions")]
                self._steps[name] = Done(decisions, **step)
        except FileNotFoundError:
            pass
        except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
            warn(f"{path}: is damaged, so all steps are done again.")
            self._steps = {}

    def _save(self) -> None:
        steps = {name: asdict(done) for name, done in self._steps.items()}
        stored = {"version": _VERSION, "checksums": self._checksums, "steps": steps}
        write_atomically(self.path / _STEPS_NAME, json.dumps(stored).encode())

    def earlier(self, step: str, given: str, asked: Mapping[str, Any]) -> Done | None:
        """Return the record of a step, if it was done for the same input and choices."""
        done = self._steps.get(step)
        return done if done and done.serves(given, asked) else None

    def finish(self, step: str, done: Done, *written: Path) -> None:
        """Record a step, and the state of the files that it has `written`."""
        self._steps[step] = done
        self._checksums |= {path.name: checksum_of(path) for path in written}
        self._save()

    def is_edited(self, path: Path) -> bool:
        """Tell whether a file is there, and is not as we left it."""
        return path.is_file() and checksum_of(path) != self._checksums.get(path.name)

    def write(self, path: Path, content: bytes) -> None:
        """Write a small file, unless it has that content. An edited one is copied first."""
        if path.is_file() and path.read_bytes() == content:
            return
        if self.is_edited(path):
            warn(f"{path}: is written anew. What it held is kept as {keep_copy(path).name}.")
        write_atomically(path, content)
        self._checksums[path.name] = checksum_of(path)
        self._save()
