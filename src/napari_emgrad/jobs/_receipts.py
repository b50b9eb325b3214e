"""Receipts: checksums of what a step has written, by which a later run tells whether it is intact.

Code that writes into a workspace calls a ``record_`` function. That does nothing, and costs
nothing, unless a step is `collecting_receipts`.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

_BYTES_PER_READ = 2**22

Ranges = Sequence[Sequence[int]]
"""A start and a stop for each axis."""


class Layout(NamedTuple):
    """How planes of rows of bytes lie in a file."""

    offset: int
    rows: int
    row_bytes: int


class Receipt(NamedTuple):
    """The checksum of a box of bytes in one file or, without a `layout`, of whole files.

    Whole files are numbered by `ranges`, as ``path/2/0/1``. With no ranges, `path` is the one file.
    """

    path: str
    layout: Sequence[int] | None
    ranges: Ranges
    checksum: int

    def is_intact(self, folder: Path) -> bool:
        """Read the bytes again. `folder` is where a relative path starts."""
        path = folder / self.path
        try:
            if self.layout is None:
                return _checksum_of_files(path, self.ranges) == self.checksum
            return _checksum_of_box(path, Layout(*self.layout), self.ranges) == self.checksum
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, EOFError):
            return False


_collected: ContextVar[list[Receipt] | None] = ContextVar("receipts", default=None)


@contextmanager
def collecting_receipts() -> Iterator[list[Receipt]]:
    """Yield a list of what this thread, and the jobs that it runs, write inside the context."""
    receipts: list[Receipt] = []
    token = _collected.set(receipts)
    try:
        yield receipts
    finally:
        _collected.reset(token)


def record_box(path: Path | str, layout: Layout, ranges: Ranges, data: Any) -> None:
    """Record that the bytes `data` were written to a box of planes, rows and bytes."""
    if (receipts := _collected.get()) is not None:
        receipts.append(Receipt(str(path), layout, ranges, _checksum(data)))


def record_span(path: Path, start: int, stop: int) -> None:
    """Record a stretch of a file as it is now. An empty one says that the file is that long."""
    if (receipts := _collected.get()) is not None:
        layout = Layout(0, 1, stop)
        ranges = ((0, 1), (0, 1), (start, stop))
        receipts.append(Receipt(str(path), layout, ranges, _checksum_of_box(path, layout, ranges)))


def record_files(path: Path, ranges: Ranges = ()) -> None:
    """Record a whole file as it is now, or the numbered files of a folder."""
    if (receipts := _collected.get()) is not None:
        receipts.append(Receipt(str(path), None, ranges, _checksum_of_files(path, ranges)))


def write_with_receipt(path: Path, pieces: Iterable[bytes]) -> None:
    """Write a file, and record it as `record_files` would, without reading it again."""
    receipts = _collected.get()
    checksum = 0
    with path.open("wb") as file:
        for piece in pieces:
            file.write(piece)
            if receipts is not None:
                checksum = _checksum(piece, checksum)
    if receipts is not None:
        receipts.append(Receipt(str(path), None, (), checksum))


def _checksum(data: Any, so_far: int = 0) -> int:
    from imagecodecs import deflate_crc32  # It is over three times as fast as zlib's.

    return int(deflate_crc32(data, so_far)) if len(data) else so_far


def _checksum_of_files(path: Path, ranges: Ranges) -> int:
    checksum = 0
    for index in product(*(range(*side) for side in ranges)):
        try:
            with path.joinpath(*map(str, index)).open("rb", buffering=0) as file:
                checksum = _continued(checksum, file, os.fstat(file.fileno()).st_size)
        except FileNotFoundError:  # Zarr stores no file for a chunk of zeros.
            checksum = _checksum(b"absent", checksum)
    return checksum


def _checksum_of_box(path: Path, layout: Layout, ranges: Ranges) -> int:
    planes, rows, columns = (range(*side) for side in ranges)
    rows_per_run = max(len(rows), 1) if len(columns) == layout.row_bytes else 1
    checksum = 0
    with path.open("rb", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        for z, y in product(planes, rows[::rows_per_run]):
            position = layout.offset + (z * layout.rows + y) * layout.row_bytes + columns.start
            if position > size:
                raise EOFError
            file.seek(position)
            checksum = _continued(checksum, file, rows_per_run * len(columns))
    return checksum


def _continued(checksum: int, file: Any, length: int) -> int:
    """Add the next `length` bytes of a file to a checksum."""
    while length:
        data = file.read(min(length, _BYTES_PER_READ))
        if not data:
            raise EOFError
        checksum = _checksum(data, checksum)
        length -= len(data)
    return checksum
