"""A part of a source, chosen by numpy's basic indexing, that has not been read yet."""

import pickle
from functools import cached_property, lru_cache
from math import prod
from numbers import Integral
from typing import Any

import numpy as np

from ..geometry import Box, blocks, count_blocks, extent, grow_in_plane, within
from ..jobs import Job, require_memory
from ._data import VolumeData
from ._pyramid import Level
from ._source import Source

CHUNK_VOXELS = 2**18
_PARALLEL_VOXELS = 2**22


class LazySlice:
    """A range or an index on each axis of one level of a volume.

    Indexing it reads voxels, and `narrow` only chooses fewer.
    """

    def __init__(self, source: Source, axes: tuple[range | int, ...], data: VolumeData) -> None:
        self.source = source
        self.axes = axes
        self.volume_data = data
        self.shape = tuple(len(axis) for axis in axes if isinstance(axis, range))
        self.dtype = source.dtype
        self.ndim = len(self.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        """dask's workers get the source alone."""
        return _unpack, (self._packed_source, self.axes)

    @cached_property
    def _packed_source(self) -> bytes:
        from ..jobs import pack

        return pack(self.source)

    @property
    def is_whole_volume(self) -> bool:
        """Whether this is all of the full-resolution level."""
        shape = self.volume_data.source.shape
        return self.source.shape == shape and self.axes == tuple(map(range, shape))

    def narrow(self, key: Any) -> "LazySlice | None":
        """The part that `key` picks, or None unless it is integers, slices and one ellipsis."""
        parts = list(key) if isinstance(key, tuple) else [key]
        if not all(map(_is_basic, parts)):
            return None
        ellipses = parts.count(...)
        axes_not_given = self.ndim - (len(parts) - ellipses)
        if axes_not_given < 0 or ellipses > 1:
            return None
        position = parts.index(...) if ellipses else len(parts)
        parts[position : position + 1] = [slice(None)] * axes_not_given
        remaining = iter(parts)
        axes = tuple(
            axis[next(remaining)] if isinstance(axis, range) else axis for axis in self.axes
        )
        return LazySlice(self.source, axes, self.volume_data)

    def __getitem__(self, key: Any) -> np.ndarray:
        narrowed = self.narrow(key)
        return self.read()[key] if narrowed is None else narrowed.read()

    def read(self) -> np.ndarray:
        if 0 in self.shape:
            return np.empty(self.shape, self.dtype)
        require_memory(prod(self.shape) * self.dtype.itemsize, self.source.name)
        ranges = [axis if isinstance(axis, range) else range(axis, axis + 1) for axis in self.axes]
        rising = [axis if axis.step > 0 else axis[::-1] for axis in ranges[:3]]
        box = _box_around(rising)
        is_strided = extent(box) != tuple(map(len, rising))
        voxels = self._read_strided(rising) if is_strided else self._read_box(box)
        voxels = voxels[tuple(slice(None, None, 1 if axis.step > 0 else -1) for axis in ranges[:3])]
        if self.source.is_colour and ranges[3] != range(self.source.channels):
            voxels = voxels[..., list(ranges[3])]
        return voxels.reshape(self.shape)

    def _read_box(self, box: Box) -> np.ndarray:
        source = self.source
        out = source.empty(box)
        if source.schedules_reads or prod(extent(box)) <= _PARALLEL_VOXELS:
            source.read_into(box, out)
            return out

        def read_part(part: Box) -> None:
            source.read_into(part, out[within(part, box)])

        block = grow_in_plane(source.chunks, source.shape, _PARALLEL_VOXELS)
        Job().run("Reading", read_part, blocks(box, block), count_blocks(box, block))
        return out

    def _read_strided(self, ranges: list[range]) -> np.ndarray:
        """Read a block at a time, so that the voxels in between are never all in memory."""
        source = self.source
        out = np.empty((*map(len, ranges), *source.channel_shape), self.dtype)
        block = grow_in_plane(source.chunks, source.shape, CHUNK_VOXELS)
        picked = [max(1, side // axis.step) for side, axis in zip(block, ranges, strict=True)]
        for part in blocks(tuple(slice(0, len(axis)) for axis in ranges), picked):
            wanted = [axis[side] for axis, side in zip(ranges, part, strict=True)]
            voxels = source.read(_box_around(wanted))
            out[part] = voxels[tuple(slice(None, None, axis.step) for axis in wanted)]
        return out


def _box_around(rising: list[range]) -> Box:
    return tuple(slice(axis[0], axis[-1] + 1) for axis in rising)


def _is_basic(part: Any) -> bool:
    return part is ... or (isinstance(part, slice | Integral) and not isinstance(part, bool))


_unpack_source = lru_cache(4)(pickle.loads)  # Each task of a graph brings the same source.


def _unpack(packed_source: bytes, axes: tuple[range | int, ...]) -> LazySlice:
    source = _unpack_source(packed_source)
    return LazySlice(source, axes, VolumeData(source, (Level(source),)))
