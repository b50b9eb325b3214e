"""Pyramid levels: the stored ones, and those built on demand below them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry import Box, Shape, ceil_div, grow_in_plane, overlap, whole
from ._cache import Cached
from ._source import FillingSource, Source

COARSEST_SIDE = 512
_CACHED_VOXELS = 2**18
_HALVED_VOXELS = 2**22
_SMALLEST_BLOCK_SIDE = 16


@dataclass(frozen=True)
class Level:
    """A volume at one resolution."""

    source: Source
    factor: tuple[float, ...] = (1, 1, 1)
    """Full-resolution voxels per voxel of this level, along z, y and x."""


def halved_shape(shape: Shape) -> Shape:
    """The shape of the next coarser level."""
    return reduced_shape(shape, 2)


def reduced_shape(shape: Shape, factor: int) -> Shape:
    """The shape of the level with this factor."""
    return (shape[0], ceil_div(shape[1], factor), ceil_div(shape[2], factor), *shape[3:])


def pyramid_shapes(shape: Shape, coarsest_side: int = COARSEST_SIDE) -> list[Shape]:
    """The shapes of all levels. z is never reduced, so each shows the very section asked for."""
    shapes = [shape]
    while max(shapes[-1][1:3]) > coarsest_side:
        shapes.append(halved_shape(shapes[-1]))
    return shapes


def holds_labels(dtype: np.dtype) -> bool:
    """Whether values must not be averaged. Wide integers are nearly always object ids."""
    return dtype.kind in "iu" and dtype.itemsize >= 4


def halve(block: np.ndarray, labels: bool | None = None) -> np.ndarray:
    """A block at half the resolution along y and x. Unless `labels` is given, its type decides."""
    from ..kernels.halve import average_2x2

    if labels is None:
        labels = holds_labels(block.dtype)
    return block[:, ::2, ::2].copy() if labels else average_2x2(block)


class Halved(Source):
    """The next coarser level of a source, computed on each read."""

    def __init__(self, finer: Source, labels: bool | None = None) -> None:
        super().__init__(finer.name, halved_shape(finer.shape), finer.dtype)
        self._labels = labels
        self._finer = finer

    def read(self, box: Box) -> np.ndarray:
        doubled = (box[0], *(slice(2 * side.start, 2 * side.stop) for side in box[1:]))
        return halve(self._finer.read(overlap(doubled, whole(self._finer.shape))), self._labels)


def complete_pyramid(stored: Sequence[Level], labels: bool | None = None) -> tuple[Level, ...]:
    """Put the stored levels behind the cache, and add the missing ones."""
    levels = [Level(_cached_if_compressed(level.source), level.factor) for level in stored]
    last = levels[-1].source
    # A block covers the same stored voxels at each level, which bounds the work for one block.
    block = grow_in_plane(last.chunks, last.shape, _HALVED_VOXELS)
    for _ in pyramid_shapes(last.shape)[1:]:
        z, y, x = levels[-1].factor
        levels.append(Level(_halved_level(levels[-1].source, block, labels), (z, 2 * y, 2 * x)))
        block = levels[-1].source.chunks
    return tuple(levels)


def _halved_level(finer: Source, finer_block: Shape, labels: bool | None) -> Source:
    sides = (max(side, _SMALLEST_BLOCK_SIDE) for side in halved_shape(finer_block)[1:])
    return Cached(Halved(finer, labels), (finer_block[0], *sides))


def _cached_if_compressed(source: Source) -> Source:
    if not source.compressed:
        return source
    return Cached(source, grow_in_plane(source.chunks, source.shape, _CACHED_VOXELS))


class _EveryNthSlice(FillingSource):
    """Evenly spaced slices of a source."""

    def __init__(self, finer: Source, stride: int) -> None:
        super().__init__(
            finer.name, (ceil_div(finer.shape[0], stride), *finer.shape[1:]), finer.dtype
        )
        self.chunks = (1, *finer.chunks[1:])
        self._finer = finer

    def read_into(self, box: Box, out: np.ndarray) -> None:
        for index, z in enumerate(range(box[0].start, box[0].stop)):
            section = z * self._finer.shape[0] // self.shape[0]
            self._finer.read_into((slice(section, section + 1), *box[1:]), out[index : index + 1])


def overview(coarsest: Source, labels: bool | None = None) -> Source:
    """A level of at most 256 voxels a side, z included, for renderers that load a level whole."""
    block = coarsest.shape[1:3] if coarsest.chunks == (1, 1, 1) else coarsest.chunks[1:]
    halved = _halved_level(coarsest, (coarsest.chunks[0], *block), labels)
    return _EveryNthSlice(halved, ceil_div(halved.shape[0], COARSEST_SIDE // 2))
