"""Notices that a file which we wrote or read has since changed, and keeps a person's edits."""

import hashlib
from itertools import count
from pathlib import Path

from .._errors import reading
from ._durable import write_atomically

_CHECKSUM_DIGITS = 16


def checksum_of(path: Path) -> str:
    """Return a short text that changes with the contents of a file."""
    with reading(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:_CHECKSUM_DIGITS]


def keep_copy(path: Path) -> Path:
    """Copy a file to a free name beside it, such as ``marks-kept-1.csv``, and return that."""
    names = (path.with_stem(f"{path.stem}-kept-{number}") for number in count(1))
    copy = next(name for name in names if not name.exists())
    with reading(path):
        contents = path.read_bytes()
    write_atomically(copy, contents)
    return copy
