"""Parses the tree of tags that a DigitalMicrograph file is, in versions 3 and 4.

A tag is a group of further tags, or a value. The tree's own numbers are big-endian, and take four
bytes in version 3 and eight in version 4. The values are in the byte order that the header names.
"""

import os
import struct
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from .._errors import EmgradError, damaged

Group = dict[str | int, Any]
"""Tags by name. One that has no name, as in a list, is under its number from 0."""

_DEEPEST_NESTING = 64
_MOST_TAGS = 2_000_000
_LONGEST_TYPE = 1000
_LONGEST_TEXT = 256

_GROUP_TAG = 20
_VALUE_TAG = 21
_VALUE_MARK = b"%%%%"

# A value's type is a list of numbers, of which the first is one of these.
_NUMBERS = dict(zip(range(2, 13), "hiHIfd?bbqQ", strict=True))
_STRUCT = 15
_STRING = 18
_ARRAY = 20


class Span(NamedTuple):
    """Where a value that is not a single number lies. It is not read until it is needed."""

    offset: int
    length: int


class TagReader:
    """Reads the tags of an open file, from its start."""

    def __init__(self, file: BinaryIO, path: Path) -> None:
        self._file = file
        self._path = path
        self._file_bytes = os.fstat(file.fileno()).st_size
        self._tag_count = 0
        (self._version,) = self._unpack(">I")
        if self._version not in (3, 4):
            raise damaged(path, "does not start as a DM3 or DM4 file does")
        self._count_code = "I" if self._version == 3 else "Q"
        _, is_little_endian = self._unpack(f">{self._count_code}I")
        self.byte_order = "<" if is_little_endian else ">"

    def read_group(self, depth: int = 0) -> Group:
        """Read the group that starts here, which at first is the whole tree."""
        (count,) = self._unpack(f">2x{self._count_code}")
        self._tag_count += count
        if depth > _DEEPEST_NESTING or self._tag_count > _MOST_TAGS:
            raise EmgradError(
                f"{self._path}: is past the limit of {_MOST_TAGS:,} tags in {_DEEPEST_NESTING} "
                "levels. Check that it is not damaged."
            )
        group: Group = {}
        for number in range(count):
            kind, name_length = self._unpack(">BH")
            name = self._take(name_length).decode("latin-1")
            if self._version == 4:
                self._take(8)  # the tag's length
            if kind not in (_GROUP_TAG, _VALUE_TAG):
                raise self._bad_tag()
            is_group = kind == _GROUP_TAG
            group[name or number] = self.read_group(depth + 1) if is_group else self._read_value()
        return group

    def text(self, value: Any) -> str:
        """Return the start of a value as text, or "" if it is a number, a group or absent."""
        if not isinstance(value, Span):
            return ""
        self._file.seek(value.offset)
        encoding = "utf-16-le" if self.byte_order == "<" else "utf-16-be"
        return self._take(min(value.length, _LONGEST_TEXT)).decode(encoding, "replace").strip()

    def _read_value(self) -> float | Span:
        mark, type_length = self._unpack(f">4s{self._count_code}")
        if mark != _VALUE_MARK or not 0 < type_length <= _LONGEST_TYPE:
            raise self._bad_tag()
        value_type = self._unpack(f">{type_length}{self._count_code}")
        if value_type[0] in _NUMBERS:
            return self._unpack(self.byte_order + _NUMBERS[value_type[0]])[0]
        span = Span(self._file.tell(), self._length_of(value_type))
        if span.offset + span.length > self._file_bytes:
            raise damaged(self._path, "is truncated")
        self._file.seek(span.length, os.SEEK_CUR)
        return span

    def _length_of(self, value_type: tuple[int, ...]) -> int:
        match value_type:
            case (number,) if number in _NUMBERS:
                return struct.calcsize("<" + _NUMBERS[number])
            case (kind, length) if kind == _STRING:
                return length
            case (kind, _, _, *fields) if kind == _STRUCT:
                # Each field has the length of its name, which is 0, and then its type.
                return sum(self._length_of((field,)) for field in fields[1::2])
            case (kind, *element, count) if kind == _ARRAY:
                return count * self._length_of(tuple(element))
        raise self._bad_tag()

    def _unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self._take(struct.calcsize(layout)))

    def _take(self, count: int) -> bytes:
        data = self._file.read(count)
        if len(data) < count:
            raise damaged(self._path, "is truncated")
        return data

    def _bad_tag(self) -> EmgradError:
        return damaged(self._path, f"has a damaged tag near byte {self._file.tell()}")


def look_up(group: Any, *names: str | int) -> Any:
    """Return the tag at the end of a path of names, or None."""
    for name in names:
        group = group.get(name) if isinstance(group, dict) else None
    return group


def members(group: Any, *names: str | int) -> list[Any]:
    """Return the tags in the group at the end of a path of names, which may be absent."""
    found = look_up(group, *names)
    return list(found.values()) if isinstance(found, dict) else []
