"""Writes all levels of a volume into a store of chunks, for OME-Zarr, N5 and precomputed alike.

The pyramid is written in *passes*. Each cuts its source into blocks that fill whole *shards* on
each of three levels, so that no two tasks write the same file. A shard is one file in OME-Zarr 0.5,
and otherwise a box of whole chunks. The next pass starts from the coarsest of those levels.
"""

from collections.abc import Callable, Iterator, Sequence
from math import prod
from typing import Protocol

import numpy as np

from ..geometry import Box, Shape, blocks, within
from ..jobs import Job, remember_for_resume
from ..volume import Source, VolumeData, halve, pyramid_shapes, run_reading_stage, split_channels

CHUNK_SIDE = 512
_LEVELS_PER_PASS = 3
_SHARD_SIDE = CHUNK_SIDE * 2 ** (_LEVELS_PER_PASS - 1)
_SHARD_BYTES = 2**23
_MOST_SHARD_SLICES = 64
_LARGE_SLICE_PIXELS = 4 * _SHARD_SIDE**2
_SHARDS_OF_WORKING_MEMORY = 5


class LevelWriter(Protocol):
    """One level of an output. It is pickled for a cluster, and takes receipts for its files."""

    def create(self) -> None:
        """Make the empty level."""

    def store(self, corner: Shape, voxels: np.ndarray) -> None:
        """Write one shard, whose first voxel lies at `corner`, over whatever is there."""

    def open(self) -> Source:
        """Return the finished level, as a source that a cluster's workers can read."""


def bytes_of_levels(data: VolumeData, shapes: Sequence[Shape] | None = None) -> int:
    """Return the uncompressed bytes of all levels, since the noise of EM barely compresses."""
    return sum(map(prod, shapes or pyramid_shapes(data.source.shape))) * data.source.dtype.itemsize


def level_transform(data: VolumeData, level: int) -> tuple[list[float], list[float]]:
    """Return the voxel size of a level, and the centre of its first voxel, along z, y and x."""
    sizes = data.voxel_size or (1.0, 1.0, 1.0)
    factors = (1, 2**level, 2**level)
    scale, translation = [], []
    for size, factor, start in zip(sizes, factors, data.translation, strict=True):
        # An average lies at the centre of its pixels. Labels are sampled at the first instead.
        shift = 0 if data.holds_labels else (factor - 1) / 2
        scale.append(size * factor)
        translation.append(start + size * shift)
    return scale, translation


def channel_by_channel(data: VolumeData, job: Job) -> Iterator[tuple[VolumeData, Job]]:
    """Yield each channel with a job to write it, so that memory does not grow with their number."""
    for part in split_channels(data):
        name = part.chosen_channel.name if part.chosen_channel else ""
        yield part, job.phase(f"Channel {name}") if data.channels else job


def write_pyramid(
    data: VolumeData,
    job: Job,
    writer_for: Callable[[int, Shape], LevelWriter],
    level_count: int | None = None,
) -> None:
    """Write all levels. `writer_for` is given the number of a level and the shape of its shards."""
    level_count = level_count or len(pyramid_shapes(data.source.shape))
    source = data.source
    source_level = 0
    next_level = 0
    while next_level < level_count:
        levels = range(next_level, min(source_level + _LEVELS_PER_PASS, level_count))
        shard = _shard_shape(source)
        writers = {}
        for level in levels:
            halvings = level - source_level
            level_shard = (shard[0], shard[1] >> halvings, shard[2] >> halvings)
            writers[halvings] = writer_for(level, level_shard)
            remember_for_resume(job, f"array {level}", writers[halvings].create)

        shard_bytes = prod(map(min, shard, source.shape)) * source.voxel_bytes
        plan = source.plan(job, align=shard, extra_bytes=_SHARDS_OF_WORKING_MEMORY * shard_bytes)
        stage = "Writing" if next_level == 0 else f"Writing level {next_level} and up"
        run_reading_stage(job, stage, source, _Pass(writers, shard, data.holds_labels), plan)

        source_level = levels[-1]
        next_level = source_level + 1
        source = writers[max(writers)].open()


def _shard_shape(source: Source) -> Shape:
    """Choose a shard of about `_SHARD_BYTES`, at the resolution of a pass's source."""
    depth, rows, columns = source.shape[:3]
    slice_bytes = min(rows, _SHARD_SIDE) * min(columns, _SHARD_SIDE) * source.dtype.itemsize
    slices_that_fit = _SHARD_BYTES // slice_bytes
    if rows * columns >= _LARGE_SLICE_PIXELS:
        # Wide instead of deep: a source that decodes whole slices should not hold several.
        side = 2 * _SHARD_SIDE if slices_that_fit > 1 else _SHARD_SIDE
        return (1, side, side)
    slices = max(1, min(slices_that_fit, _MOST_SHARD_SLICES))
    power_of_two = 2 ** (slices.bit_length() - 1)
    return (min(power_of_two, depth), _SHARD_SIDE, _SHARD_SIDE)


class _Pass:
    """The task of one pass: writes a block of its source to each of the pass's levels.

    `writers` holds the levels by the number of times that the source is halved for each.
    """

    def __init__(self, writers: dict[int, LevelWriter], shard: Shape, labels: bool) -> None:
        self._writers = writers
        self._shard = shard
        self._labels = labels

    def __call__(self, box: Box, block: np.ndarray) -> None:
        for shard in blocks(box, self._shard):
            z, y, x = (side.start for side in shard)
            voxels = np.ascontiguousarray(block[within(shard, box)])
            for halvings in range(max(self._writers) + 1):
                if halvings > 0:
                    voxels = halve(voxels, self._labels)
                if halvings in self._writers:
                    self._writers[halvings].store((z, y >> halvings, x >> halvings), voxels)
