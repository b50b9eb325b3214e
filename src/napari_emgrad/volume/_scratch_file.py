"""The file of a working array that workers and later runs can find."""

import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import reading
from ..geometry import Box
from ..jobs import Receipt, record_span
from ._raw import RawArray

_BYTES_CLEARED_AT_ONCE = 2**22


class ScratchFile(RawArray):
    """An array of zeros at first. If it `starts_empty`, its file has no length until it is written.

    A sparse file would do the same, but Windows and some other disks give one all its room at once.
    """

    def __init__(self, path: Path, shape: Sequence[int], dtype: Any, starts_empty: bool) -> None:
        super().__init__(path, 0, shape, dtype)
        self.path = path
        self._starts_empty = starts_empty

    def create(self) -> None:
        length = 0 if self._starts_empty else self.nbytes
        with self.path.open("wb") as file:
            file.truncate(length)
        record_span(self.path, length, length)

    def read_into(self, box: Box, out: np.ndarray) -> None:
        with reading(self.name):
            is_empty = self._starts_empty and not self._length()
        if is_empty:
            out[...] = 0
        else:
            super().read_into(box, out)

    def write(self, box: Box, data: np.ndarray) -> None:
        if self._starts_empty and self._length() < self.nbytes:
            os.truncate(self.path, self.nbytes)
        super().write(box, data)

    def _length(self) -> int:
        """Open the file to ask, because NFS may otherwise answer from its cache."""
        with self.path.open("rb", buffering=0) as file:
            return os.fstat(file.fileno()).st_size

    def clear_all_but(self, intact: Sequence[Receipt]) -> None:
        """Bring back the zeros wherever no receipt vouches for the bytes."""
        if not self._length():
            return
        os.truncate(self.path, self.nbytes)
        boxes_in_plane = defaultdict(list)
        for receipt in intact:
            planes, rows, columns = receipt.ranges
            for z in range(*planes):
                boxes_in_plane[z].append((*rows, *columns))

        depth, height, width = self.shape[:3]
        row_bytes = width * self.voxel_bytes
        as_bytes = RawArray(self.path, 0, (depth, height, row_bytes), np.uint8)
        step = max(_BYTES_CLEARED_AT_ONCE // row_bytes, 1)
        for z in range(depth):
            for top in range(0, height, step):
                bottom = min(top + step, height)
                unknown = np.ones((1, bottom - top, row_bytes), bool)
                for first, last, left, right in boxes_in_plane[z]:
                    unknown[0, max(first - top, 0) : max(last - top, 0), left:right] = False
                _clear(
                    as_bytes, (slice(z, z + 1), slice(top, bottom), slice(0, row_bytes)), unknown
                )


def _clear(array: RawArray, box: Box, where: np.ndarray) -> None:
    if not where.any():
        return
    values = array.read(box)
    if values.any(where=where):
        values[where] = 0
        array.write(box, values)
