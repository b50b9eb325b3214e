"""Remembers an alignment as it was before each change, so that the change can be taken back."""

from collections import deque
from copy import copy
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

from .._errors import reading
from ..formats import write_atomically
from ..layouts import stamp_of
from ._alignment import Alignment
from ._pieces import mask_path

_MOST_STEPS = 100
_NOT_UNDONE = ("paths", "folder", "stamp", "checksums", "notes")
"""The attributes of `Alignment` that describe the disk, or are news for the person."""

State = dict[str, Any]


class Change(NamedTuple):
    """Something that a person did, in words, and the section that it was done to."""

    description: str
    z: int | None = None


@dataclass(frozen=True)
class _Step:
    """A change, and all that is needed to go to its other side."""

    change: Change
    state: State
    masks: dict[Path, bytes]


def state_of(alignment: Alignment) -> State:
    """Copy what changes and tracking can alter. The records never change, so they are shared."""
    names = [field.name for field in fields(alignment) if field.name not in _NOT_UNDONE]
    return {name: copy(getattr(alignment, name)) for name in names}


def restore(alignment: Alignment, state: State) -> None:
    """Put an alignment back into an earlier state."""
    vars(alignment).update({name: copy(value) for name, value in state.items()})


class History:
    """The changes that can be undone, and those that can be redone.

    Undoing a change also undoes whatever tracking made of it.
    """

    def __init__(self, alignment: Alignment) -> None:
        self._alignment = alignment
        self.done: deque[_Step] = deque(maxlen=_MOST_STEPS)
        self.undone: deque[_Step] = deque()
        self._known_masks: dict[Path, tuple[Any, bytes]] = {}
        """With its file's stamp, so that each mask is read once, and steps share it."""

    def record(self, change: Change, before: State) -> None:
        """Note a change that has just been made, before tracking goes on from it."""
        if before != state_of(self._alignment):
            self.done.append(_Step(change, before, self._masks(before)))
            self.undone.clear()

    def undo(self) -> Change | None:
        """Take the last change back, and return it if there was one."""
        return self._move(self.done, self.undone)

    def redo(self) -> Change | None:
        """Make the change that was last undone, and return it if there was one."""
        return self._move(self.undone, self.done)

    def _move(self, source: deque[_Step], target: deque[_Step]) -> Change | None:
        if not source:
            return None
        step = source[-1]
        now = state_of(self._alignment)
        way_back = _Step(step.change, now, self._masks(now))
        for path, mask in step.masks.items():
            if self._read_mask(path) != mask:
                write_atomically(path, mask)
        restore(self._alignment, step.state)
        source.pop()
        target.append(way_back)
        return step.change

    def _masks(self, state: State) -> dict[Path, bytes]:
        """Return the masks of a state's pieces, which tracking writes over."""
        alignment = self._alignment
        paths = [
            mask_path(alignment.folder, scan, piece)
            for scan, section in zip(alignment.paths, state["sections"], strict=True)
            for piece in range(len(section.pieces))
        ]
        return {path: mask for path in paths if (mask := self._read_mask(path)) is not None}

    def _read_mask(self, path: Path) -> bytes | None:
        stamp = stamp_of(path.parent, path.name)
        if stamp is None:
            return None
        if path not in self._known_masks or self._known_masks[path][0] != stamp:
            with reading(path):
                self._known_masks[path] = (stamp, path.read_bytes())
        return self._known_masks[path][1]
