"""Constant margins and blank slices, recognised while the stack streams past.

A margin is what can be reached from a slice's border, along a row or a column, without leaving the
fill value. So dark pixels inside the tissue never count.
"""

import threading
from collections import Counter
from math import prod

import numpy as np

from ..kernels._inputs import as_input
from ..kernels._missing import NOWHERE, content_extents, corner_values, outside_extents
from ..volume._boxes import Box, extent
from ..volume._job import Job
from ..volume._scratch import Scratch
from ..volume._source import Source

_SHORTEST_RUN = 16
_SHORTEST_RUN_SHARE = 1 / 8
_LARGEST_FLOAT_FILL = 2**16  # larger ones would swamp the sums that they are later taken out of


class Margins:
    def __init__(self, source: Source, job: Job) -> None:
        self.fills: dict[int, float] = {}
        """The fill value of each slice that has a margin or is blank."""
        self._source, self._job, self._lock = source, job, threading.Lock()
        self._blank: set[int] = set()
        self._unfinished: dict[int, tuple[np.ndarray, int]] = {}
        self.scratch: list[Scratch] = []

    def collect(self, box: Box, data: np.ndarray) -> None:
        _, height, width = self._source.shape[:3]
        if extent(box)[1:] == (height, width):
            edges = data[:, [0, -1]]
        else:
            rows = (slice(0, 1), slice(height - 1, height))
            edges = np.hstack([self._source.read((box[0], row, slice(0, width))) for row in rows])
        fills = corner_values(_comparable(edges))
        for z, plane, fill in zip(range(box[0].start, box[0].stop), data, fills, strict=True):
            extents = np.zeros((2, height + width), np.int32)
            extents[0] = NOWHERE
            corner = (box[1].start, box[2].start)
            content_extents(
                _comparable(plane[None])[0], fill, *corner, extents[:, :height], extents[:, height:]
            )
            if self._merged(z, extents, prod(plane.shape[:2])):
                self._judge(z, float(fill), extents)

    def _merged(self, z: int, extents: np.ndarray, pixels: int) -> bool:
        """Add the slice's other strips to `extents`. True once all have come."""
        with self._lock:
            if z in self._unfinished:
                earlier, seen = self._unfinished.pop(z)
                np.minimum(extents[0], earlier[0], out=extents[0])
                np.maximum(extents[1], earlier[1], out=extents[1])
                pixels += seen
            if pixels < prod(self._source.shape[1:3]):
                self._unfinished[z] = (extents, pixels)
            return z not in self._unfinished

    def _judge(self, z: int, fill: float, extents: np.ndarray) -> None:
        depth, height, width = self._source.shape[:3]
        blank = height * width >= _SHORTEST_RUN and not extents[1].any()
        sides = ((0, width), (height - 1, width), (height, height), (-1, height))
        runs_along_a_side = any(
            min(size, max(extents[0, line], size - extents[1, line]))
            >= max(_SHORTEST_RUN, _SHORTEST_RUN_SHARE * size)
            for line, size in sides
        )
        swamping = self._source.dtype.kind == "f" and abs(fill) > _LARGEST_FLOAT_FILL
        if swamping or not (blank or runs_along_a_side):
            return
        with self._lock:
            if not self.scratch:
                shape = (depth, *extents.shape)
                self.scratch.append(Scratch(self._source.name, shape, np.int32, self._job))
            self.fills[z] = fill
            self._blank |= {z} if blank else set()
        self.scratch[0].write(self._box(z), extents[None])

    def _box(self, z: int) -> Box:
        return (slice(z, z + 1), slice(0, 2), slice(0, self.scratch[0].shape[2]))

    def conclude(self) -> None:
        """A flat area that flickers with the slices is background. Padding keeps its value."""
        dtype = self._source.dtype
        usual = {0, 255, *((np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind != "f" else ())}
        counts = Counter(fill for z, fill in self.fills.items() if z not in self._blank)
        usual |= {fill for fill, count in counts.items() if count > max(1, counts.total() / 2)}
        nothing_else = len(self._blank) == self._source.shape[0]
        self.fills = {
            z: fill
            for z, fill in self.fills.items()
            if not nothing_else and (z in self._blank or fill in usual)
        }

    def find(self, z: int, ys: np.ndarray, xs: np.ndarray) -> np.ndarray | None:
        if z not in self.fills:
            return None
        extents = self.scratch[0].read(self._box(z))[0]
        return outside_extents(
            extents, self._source.shape[1], ys.astype(np.int32), xs.astype(np.int32)
        )


def _comparable(block: np.ndarray) -> np.ndarray:
    """One number per pixel. Only grey can be a fill, so colours become NaN, equal to nothing."""
    if block.ndim == 4:
        grey = (block[..., 0] == block[..., 1]) & (block[..., 0] == block[..., 2])
        block = np.where(grey, block[..., 0], np.float32(np.nan))
    return as_input(block)
