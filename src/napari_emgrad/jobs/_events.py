"""What a read of a volume can meet, besides voxels.

A task may run in another process, or may have run before an interruption. So it does not tell its
source directly. It returns the events of its reads, and the job hands them to the source.
An event's `channel` tells a source of several channels which of them it belongs to.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


@dataclass(frozen=True)
class TileLeftOut:
    """A tile of an archive could not be drawn, and has left a hole."""

    path: str
    section: int
    mask: str
    message: str
    channel: int = 0


@dataclass(frozen=True)
class ValuesClipped:
    """Of `seen` corrected values, `clipped` fell outside the range of their type."""

    seen: int
    clipped: int
    channel: int = 0


ReadEvent = TileLeftOut | ValuesClipped
ReadLog = list[ReadEvent]
MergeEvents = Callable[[Sequence[ReadEvent]], object]

_KINDS: dict[str, Callable[..., ReadEvent]] = {
    kind.__name__: kind for kind in (TileLeftOut, ValuesClipped)
}


@dataclass(frozen=True)
class Logged(Generic[Value]):
    """A task's result, with the events of its reads."""

    value: Value
    events: Sequence[ReadEvent] = ()

    def to_json(self) -> list[Any]:
        return [self.value, [[type(event).__name__, vars(event)] for event in self.events]]

    @staticmethod
    def from_json(stored: list[Any]) -> "Logged[Any]":
        value, events = stored
        return Logged(value, [_KINDS[kind](**fields) for kind, fields in events])
