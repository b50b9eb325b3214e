"""Boxes of an uncompressed array in a file.

Plain reads and writes, not a memory map: a map counts against the memory limit, and a full disk
or a shortened file would kill the process instead of raising an error.
"""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import damaged, reading
from .._units import format_bytes, format_shape
from ..geometry import Box, extent
from ..jobs import Layout, record_box, take_turn_to_write
from ._source import FillingSource

Opener = Callable[[str], AbstractContextManager[Any]]

_HAS_PREAD = sys.platform == "linux" and sys.maxsize > 2**32
_MANY_ROWS = 64
_MOST_SKIPPED_BYTES = 2**13  # To copy so many takes about as long as one more system call.
_MOST_SKIPPED_PER_KEPT = 7  # A slow disk or a network would mind more.
_BAND_BYTES = 2**19  # within a core's own cache


class RawArray(FillingSource):
    """A C-ordered array that starts `offset` bytes into a file. `opener` replaces `open`."""

    def __init__(
        self,
        path: Path,
        offset: int,
        shape: Sequence[int],
        dtype: Any,
        opener: Opener | None = None,
    ) -> None:
        super().__init__(path, shape, dtype)
        self._offset = offset
        self._stored_dtype = np.dtype(dtype)
        self._has_name = opener is None
        self._open: Opener = opener or partial(open, path, buffering=0)

    def check_length(self) -> "RawArray":
        """Return this array, or refuse a file that is too short to hold it."""
        length = os.path.getsize(self.name)
        if self._offset + self.nbytes > length:
            raise damaged(
                self.name,
                f"is truncated or has a wrong header: {format_shape(self.shape)} {self.dtype} "
                f"needs {format_bytes(self._offset + self.nbytes)}, "
                f"and the file has {format_bytes(length)}",
            )
        return self

    def read_into(self, box: Box, out: np.ndarray) -> None:
        target = out if out.flags.c_contiguous else self.empty(box)
        with reading(self.name), self._open("rb") as file:
            if self._skips_little(box):
                self._read_bands(file, box, target)
            elif not self._read_rows(file, box, target):
                self._read_runs(file, box, target)
        if not self._stored_dtype.isnative:
            target.byteswap(inplace=True)
        if target is not out:
            out[...] = target

    def _read_runs(self, file: Any, box: Box, out: np.ndarray) -> None:
        for position, run in self._runs(box, out):
            file.seek(position)
            self._read_fully(file, run)

    def _read_fully(self, file: Any, memory: memoryview) -> None:
        while memory:
            count = file.readinto(memory)
            if not count:
                raise damaged(self.name, "is truncated")
            memory = memory[count:]

    def _skips_little(self, box: Box) -> bool:
        """Tell whether a box has several rows, and leaves out only a little of each."""
        _, rows, columns = extent(box)
        skipped = self.shape[2] - columns
        is_short = skipped * self.voxel_bytes <= _MOST_SKIPPED_BYTES
        return rows > 1 and is_short and 0 < skipped <= _MOST_SKIPPED_PER_KEPT * columns

    def _read_bands(self, file: Any, box: Box, out: np.ndarray) -> None:
        """Read whole rows, a band at a time, and keep the box's columns."""
        stride = self.shape[2] * self.voxel_bytes
        height = max(min(_BAND_BYTES // stride, out.shape[1]), 1)
        band = np.empty((height, *self.shape[2:]), self.dtype)
        memory, wanted = band.reshape(-1).view(np.uint8).data, band[:, box[2]]
        for z, plane in enumerate(out, box[0].start):
            file.seek(self._offset + (z * self.shape[1] + box[1].start) * stride)
            for top in range(0, len(plane), height):
                count = min(height, len(plane) - top)
                self._read_fully(file, memory[: count * stride])
                plane[top : top + count] = wanted[:count]

    def _read_rows(self, file: Any, box: Box, out: np.ndarray) -> bool:
        """Try the quick way for a narrow box. If it fails, `_read_runs` finds out why."""
        _, height, width = self.shape[:3]
        depth, rows, columns = extent(box)
        if not _HAS_PREAD or columns == width or rows < _MANY_ROWS:
            return False
        from ._pread import read_rows  # numba is slow to import

        stride = width * self.voxel_bytes
        planes = out.reshape(depth, rows, -1).view(np.uint8)
        corner = self._offset + box[1].start * stride + box[2].start * self.voxel_bytes
        return all(
            read_rows(file.fileno(), int(corner + z * height * stride), stride, plane)
            for z, plane in enumerate(planes, box[0].start)
        )

    def write(self, box: Box, data: np.ndarray) -> None:
        stored = np.ascontiguousarray(data, self._stored_dtype)
        with self._open("r+b") as file:
            if self._has_name:
                take_turn_to_write(file, self.name)
            for position, run in self._runs(box, stored):
                file.seek(position)
                while run:
                    count = file.write(run)
                    run = run[count:]
        if self._has_name:
            self._record(box, stored)

    def _record(self, box: Box, stored: np.ndarray) -> None:
        _, height, width = self.shape[:3]
        layout = Layout(int(self._offset), height, width * self.voxel_bytes)
        ranges = [
            (int(side.start) * size, int(side.stop) * size)
            for side, size in zip(box, (1, 1, self.voxel_bytes), strict=False)
        ]
        record_box(self.name, layout, ranges, stored.reshape(-1).view(np.uint8).data)

    def _runs(self, box: Box, data: np.ndarray) -> Iterator[tuple[int, memoryview]]:
        """Each stretch of the file that the box covers, with its bytes in `data`."""
        _, height, width = self.shape[:3]
        depth, rows, columns = extent(box)
        rows_per_run = rows if columns == width else 1
        voxel_bytes = self.voxel_bytes
        length = rows_per_run * columns * voxel_bytes
        memory = data.reshape(-1).view(np.uint8).data
        start = 0
        for z in range(box[0].start, box[0].start + depth):
            for y in range(box[1].start, box[1].stop, rows_per_run):
                voxel = (z * height + y) * width + box[2].start
                yield self._offset + voxel * voxel_bytes, memory[start : start + length]
                start += length
