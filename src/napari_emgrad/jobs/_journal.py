"""The file in which a resumable job notes what it has done, and how much of that still holds.

Each line is a JSON list: the fields of an `Entry`, and a checksum of the journal up to there.
"""

import json
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ._receipts import Receipt

RETIRED = "retired files"
"""The step whose keys name the files that were removed on purpose."""
FORGOTTEN = "forgotten"
"""The key that takes back all earlier entries of its step."""


class Entry(NamedTuple):
    """One note, with the receipts for what was written before it was made."""

    step: str
    key: str
    value: Any
    receipts: Sequence[Receipt] = ()

    @property
    def is_task(self) -> bool:
        return self.key.isdigit()


class Journal:
    """Reads and writes the lines. It is for one thread at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.is_damaged = False
        """Whether `read` met a whole line that is wrong. A kill may leave half of the last."""
        self._checksum = 0

    def read(self) -> list[Entry]:
        """Return the entries that stand, in order, up to the first line that is damaged."""
        entries: dict[tuple[str, str], Entry] = {}
        checksum = 0
        for line in self.path.read_bytes().splitlines(True) if self.path.exists() else []:
            fields, _, ending = line.rpartition(b",")
            checksum = zlib.crc32(fields, checksum)
            if ending != b"%d]\n" % checksum:
                self.is_damaged = line.endswith(b"\n")
                break
            step, key, value, receipts, _ = json.loads(line)
            entries.pop((step, key), None)
            entries[step, key] = Entry(step, key, value, [Receipt(*item) for item in receipts])
            if key == FORGOTTEN:
                entries = {name: entry for name, entry in entries.items() if entry.step != step}
        return list(entries.values())

    def replace_with(self, entries: Sequence[Entry]) -> None:
        temporary = self.path.with_suffix(".new")
        self._checksum = 0
        with temporary.open("wb") as file:
            for entry in entries:
                line, self._checksum = self._encode(entry)
                file.write(line)
        temporary.replace(self.path)

    def append(self, entry: Entry) -> None:
        """Write all of a line or none, since other threads may go on after a briefly full disk."""
        line, checksum = self._encode(entry)
        with self.path.open("ab", buffering=0) as file:
            end = file.tell()
            try:
                while line:
                    line = line[file.write(line) :]
            except BaseException:
                file.truncate(end)
                raise
        self._checksum = checksum

    def _encode(self, entry: Entry) -> tuple[bytes, int]:
        fields = json.dumps(entry).encode().removesuffix(b"]")
        checksum = zlib.crc32(fields, self._checksum)
        return b"%s,%d]\n" % (fields, checksum), checksum


def still_valid(entries: Sequence[Entry], lost: Sequence[set[str]]) -> list[Entry]:
    """Return the entries to go on from, given the files that each has `lost` or finds damaged.

    The job goes back to the first loss. It may then need files that it has retired since, which
    takes it further back. The intact tasks of the stage that it comes to are kept.
    """
    end = len(entries)
    while True:
        retired = {entry.key for entry in entries[:end] if entry.step == RETIRED}
        first_loss = next((index for index in range(end) if lost[index] - retired), end)
        if first_loss == end:
            break
        end = first_loss
    valid = list(entries[:end])
    if end < len(entries) and entries[end].is_task:
        later = zip(entries[end:], lost[end:], strict=True)
        valid += [entry for entry, files in later if entry.step == entries[end].step and not files]
    return valid
