"""What the user asks of each step, what the step decides, and the file that repeats a run."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

from .._defaults import ASSEMBLY_CHOICES, AUTOMATIC, SKIP
from .._errors import EmgradError, reading
from ..flicker import DeflickerOptions
from ..formats import absolute, decode

_VERSION = 1
_LARGEST_FILE_BYTES = 100_000
_RANGE = re.compile(r"\s*(\d{1,9})\s*:\s*(\d{1,9})\s*")

Range = list[int]
"""A start, and a stop that is not included."""


@dataclass(frozen=True)
class Choices:
    """The keywords of `assemble` that decide the voxels, as values that JSON can hold."""

    register: str = AUTOMATIC
    lens: bool | str = True
    flat_field: bool | str = True
    match_brightness: bool = True
    align: str = AUTOMATIC
    deflicker: str | float = AUTOMATIC
    channel: str | None = None
    sections: Range | None = None
    box: list[Range] | None = None

    @classmethod
    def checked(cls, given: Mapping[str, Any], file: Any = None) -> "Choices":
        """Check a user's values. One that is None comes from the `file`, or is the default."""
        values = _read_choices(absolute(file)[0]) if file is not None else {}
        values |= {name: value for name, value in given.items() if value is not None}
        return cls(**{name: _checked(name, value) for name, value in values.items()})

    def of(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def encode(self) -> bytes:
        return json.dumps({"version": _VERSION, **asdict(self)}, indent=1).encode()


class Decision(NamedTuple):
    """What a step has settled on for one of the `Choices`."""

    choice: str
    value: Any
    reason: str

    def __str__(self) -> str:
        words = {True: "yes", False: "no"}
        value = words[self.value] if isinstance(self.value, bool) else self.value
        return f"{self.choice.replace('_', ' ')}: {value}. {self.reason}"


def _checked(name: str, value: Any) -> Any:
    if value is None:
        return None
    if name in ASSEMBLY_CHOICES:
        allowed = ASSEMBLY_CHOICES[name]
        if not (isinstance(value, str) and value.lower() in allowed):
            raise EmgradError(f"{name} must be one of {', '.join(allowed)}; not {value!r}.")
        return value.lower()
    if name == "deflicker":
        return SKIP if str(value).lower() == SKIP else DeflickerOptions.checked(value).alpha
    if name == "sections":
        return _checked_range("sections", value, "10:20")
    if name == "box":
        sides = value.split(",") if isinstance(value, str) else value
        if not (isinstance(sides, list | tuple) and len(sides) == 2):
            raise EmgradError(f"box must be rows and columns, like 0:900,500:1400; not {value!r}.")
        return [_checked_range("Each side of box", side, "0:900") for side in sides]
    if name == "channel":
        return str(value)
    if name != "match_brightness" and isinstance(value, str | os.PathLike):
        return str(absolute(value)[0])
    if not isinstance(value, bool):
        raise EmgradError(f"{name} must be True or False, not {value!r}.")
    return value


def _checked_range(name: str, value: Any, example: str) -> Range:
    ends = value
    if isinstance(value, str) and (match := _RANGE.fullmatch(value)):
        ends = [int(match[1]), int(match[2])]
    elif isinstance(value, range | slice) and value.step in (1, None):
        ends = [value.start or 0, value.stop]
    is_pair = isinstance(ends, list | tuple) and len(ends) == 2
    if not (is_pair and all(isinstance(end, Integral) for end in ends) and ends[0] < ends[1]):
        raise EmgradError(
            f"{name} must be a start and a higher stop, like {example}; not {value!r}."
        )
    return [int(end) for end in ends]


def _read_choices(path: Path) -> dict[str, Any]:
    if not path.is_file() or path.stat().st_size > _LARGEST_FILE_BYTES:
        raise EmgradError(f"{path}: is no choices.json of an earlier run. Check the path.")
    with reading(path, "Correct it, or take that of another run"):
        values = dict(json.loads(decode(path.read_bytes())))
        if values.pop("version", _VERSION) > _VERSION:
            raise EmgradError(f"{path}: was written by a later napari-emgrad. Upgrade to use it.")
    known = [field.name for field in fields(Choices)]
    for name, value in values.items():
        if name not in known:
            raise EmgradError(f"{path}: has no use for {name!r}. Choose from {', '.join(known)}.")
        try:
            _checked(name, value)
        except EmgradError as error:
            raise EmgradError(f"{path}: {error}") from None
    return {name: value for name, value in values.items() if value is not None}
