"""Text files as people and spreadsheets save them, read as they grow."""

import codecs
import io
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .._errors import EmgradError
from .._units import format_bytes

_BLOCK_BYTES = 2**16
_BLOCKS_CHECKED_AT_ONCE = 16
_LONGEST_LINE = 2**20
_LARGEST_FILE = 2 * 10**9
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp932", "gbk", "cp949")


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2].count(0), start[1:200:2].count(0)
    if max(even, odd) > len(start[:200]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def decode(data: bytes) -> str:
    """Bytes that are not UTF-8 are kept, for `spellings`."""
    encoding = _encoding(data)
    return data.decode(encoding, "surrogateescape" if encoding == "utf-8-sig" else "replace")


def spellings(text: str, most: int | None = None) -> list[str]:
    """What text that was not UTF-8 may say, the likeliest first."""
    raw = text.encode("utf-8", "surrogateescape")
    if raw.decode("utf-8", "replace") == text:
        return [text]
    return [*(raw.decode(page, "replace") for page in _CODE_PAGES[:most]), text]


class GrowingText:
    """Gives each complete line once, and tells appending from other changes in bounded time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.unfinished = ""
        """What follows the last line break."""
        self._decoder: codecs.IncrementalDecoder | None = None
        self._length = 0
        self._checksums: list[int] = []
        self._state: os.stat_result | None = None
        self._unchecked = self._next_check = 0

    def new_lines(self) -> Iterator[str]:
        with self.path.open("rb") as file:
            self._state = os.fstat(file.fileno())
            if self._state.st_size > _LARGEST_FILE:
                raise EmgradError(
                    f"{self.path}: is past the limit of {format_bytes(_LARGEST_FILE)}. Split it."
                )
            file.seek(self._length)
            while data := file.read(_BLOCK_BYTES - self._length % _BLOCK_BYTES):
                text = self.unfinished + self._decode(data)
                # A final carriage return may be half of a Windows line break.
                end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1
                self.unfinished = text[end:]
                if len(self.unfinished) > _LONGEST_LINE:
                    raise EmgradError(
                        f"{self.path}: has a line of over {_LONGEST_LINE} characters, so it is "
                        "not a table. Check the path."
                    )
                yield from io.StringIO(text[:end], newline="")

    def _decode(self, data: bytes) -> str:
        if self._decoder is None:
            encoding = _encoding(data)
            errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
            self._decoder = codecs.getincrementaldecoder(encoding)(errors)
        earlier = self._checksums.pop() if self._length % _BLOCK_BYTES else 0
        self._checksums.append(zlib.crc32(data, earlier))
        self._length += len(data)
        return self._decoder.decode(data)

    def was_rewritten(self) -> bool:
        """An edit that moves no byte of a long file can take several calls to find."""
        if self._state is None or not self._length:
            return False
        with self.path.open("rb") as file:
            state, before = os.fstat(file.fileno()), self._state
            if state.st_ino != before.st_ino or state.st_size < self._length:
                return True
            count = len(self._checksums)
            if (state.st_mtime_ns, state.st_size) != (before.st_mtime_ns, before.st_size):
                if state.st_size == self._length == before.st_size:
                    return True
                self._unchecked = count
            turn = min(self._unchecked, _BLOCKS_CHECKED_AT_ONCE)
            blocks = {count - 1, *((self._next_check + i) % count for i in range(turn))}
            self._unchecked -= turn
            self._next_check += turn
            return not all(self._is_unchanged(file, block) for block in blocks)

    def _is_unchanged(self, file: BinaryIO, block: int) -> bool:
        file.seek(block * _BLOCK_BYTES)
        data = file.read(min(_BLOCK_BYTES, self._length - block * _BLOCK_BYTES))
        return zlib.crc32(data) == self._checksums[block]
