"""All that is known about a volume, for use inside the package."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._units import VoxelSize
from ..geometry import Box, extent
from ..jobs import ReadEvent, ReadLog
from ._pyramid import Level, complete_pyramid, holds_labels
from ._source import Source, check_volume

Step = dict[str, Any]
"""An operation and its parameters, as written into an output's record."""
Input = Path | Callable[[], Iterable[Path]]
"""A path, or a way to list more paths than are worth keeping."""


def _no_unreadable_tiles(box: Box | None = None) -> list[str]:
    return []


class Opening(NamedTuple):
    """How a volume was opened."""

    paths: tuple[str, ...]
    """Absolute paths, or one URL."""
    options: dict[str, Any]
    """Keywords of `open_volume`."""


class Channel(NamedTuple):
    """One of several pictures of the same place, such as one stain."""

    name: str = ""
    colour: str | None = None
    """What the file wants it shown in, as six hexadecimal digits."""


@dataclass(frozen=True)
class VolumeData:
    """A stack or an archive, with its levels and metadata. `Volume` is its public face."""

    source: Source
    """Full resolution and uncached, for passes over everything."""
    levels: tuple[Level, ...]
    """All levels, cached, for viewing and slicing."""
    name: str = "array"
    format: str = "array"
    stored_levels: int = 1
    voxel_size: VoxelSize | None = None
    inputs: tuple[Input, ...] = ()
    """The files and folders that the voxels come from, which no output may replace."""
    steps: tuple[Step, ...] = ()
    """The operations that have been applied so far."""
    notes: tuple[str, ...] = ()
    """What the user should be told on opening it."""
    origin: tuple[int, int, int] = (0, 0, 0)
    uncovered: tuple[Level, ...] = ()
    """For each level, a mask that is 1 where no tile or slice lies, if there are such gaps."""
    unreadable_tiles: Callable[..., list[str]] = _no_unreadable_tiles
    """Describes the tiles that passes over `source` have left out: all, or those in a box."""
    opened_from: str | None = None
    """The one path that gives these very voxels, if there is one."""
    opening: Opening | None = None
    """All that it takes to open these very voxels again, if they are in files."""
    offset: tuple[float, float, float] = (0, 0, 0)
    """Where its file puts the centre of the first voxel, in voxels. It adds to the `origin`."""
    channels: tuple[Channel, ...] = ()
    """What the fourth axis holds, if that is not colour. See ``_channels.py``."""
    chosen_channel: Channel | None = None
    """Which it is, if this is one channel of several."""
    labels: bool | None = None
    """Whether the values are the ids of objects, if the file or the user has said."""
    label_images: "tuple[VolumeData, ...]" = ()
    """The segmentations that are stored with it, each of which has its own size and place."""

    @property
    def holds_labels(self) -> bool:
        """Whether its values must never be mixed."""
        return holds_labels(self.source.dtype) if self.labels is None else self.labels

    @property
    def is_rgb(self) -> bool:
        """Whether its fourth axis holds red, green, blue and perhaps alpha."""
        return self.source.is_colour and not self.channels

    @property
    def position(self) -> tuple[float, float, float]:
        """Where the centre of the first voxel lies, in voxels."""
        z, y, x = (start + shift for start, shift in zip(self.origin, self.offset, strict=True))
        return z, y, x

    @property
    def translation(self) -> tuple[float, float, float]:
        """The `position` in nanometres, or in voxels if their size is unknown."""
        sizes = self.voxel_size or (1, 1, 1)
        z, y, x = (float(at * size) for at, size in zip(self.position, sizes, strict=True))
        return z, y, x

    def lies_like(self, other: "VolumeData") -> bool:
        """Tell whether two volumes have their voxels in the same places."""
        alike = (self.source.shape[:3], self.voxel_size) == (
            other.source.shape[:3],
            other.voxel_size,
        )
        return alike and self.position == other.position

    def input_paths(self) -> Iterator[Path]:
        for item in self.inputs:
            if callable(item):
                yield from item()
            else:
                yield item

    @classmethod
    def of(cls, stored: Source | Sequence[Level], **details: Any) -> "VolumeData":
        """Check a source, or the levels of a file, and add the levels that are missing."""
        levels = [Level(stored)] if isinstance(stored, Source) else stored
        for level in levels:
            check_volume(level.source)
        pyramid = complete_pyramid(levels, details.get("labels"))
        return cls(levels[0].source, pyramid, stored_levels=len(levels), **details)


def reduced_for_a_pass(data: VolumeData, factor: int) -> VolumeData | None:
    """The level with this factor as a volume with its gaps, if a pass reads that more quickly.

    `factor` is a power of two. Stitched tiles, aligned or not, have such levels.
    """
    source = None if data.holds_labels else data.source.reduced(factor)
    gaps = [Level(mask.source) for mask in data.uncovered if mask.factor == (1, factor, factor)]
    if source is None or (data.uncovered and not gaps):
        return None
    return VolumeData(source, (Level(source),), name=data.name, uncovered=tuple(gaps))


def cropped(data: VolumeData, box: Box) -> VolumeData:
    """A box of a volume, which still knows where it lies and where data is missing."""
    z, y, x = (start + side.start for start, side in zip(data.origin, box, strict=True))

    def unreadable_tiles(part: Box | None = None) -> list[str]:
        return data.unreadable_tiles(_in_whole_volume(part, box) if part else box)

    return VolumeData.of(
        _Cropped(data.source, box),
        name=data.name,
        voxel_size=data.voxel_size,
        inputs=data.inputs,
        steps=(*data.steps, {"operation": "crop", "origin": [z, y, x]}),
        origin=(z, y, x),
        offset=data.offset,
        channels=data.channels,
        labels=data.labels,
        uncovered=tuple(Level(_Cropped(mask.source, box)) for mask in data.uncovered[:1]),
        unreadable_tiles=unreadable_tiles,
    )


class _Cropped(Source):
    """A box of another source."""

    def __init__(self, source: Source, crop: Box) -> None:
        super().__init__(source.name, extent(crop) + source.channel_shape, source.dtype)
        self.chunks = tuple(map(min, source.chunks, self.shape))
        self.compressed = source.compressed
        self.read_cost = source.read_cost
        self.overhead_bytes = source.overhead_bytes
        self.resident_bytes = source.resident_bytes
        self._source = source
        self.portable = source.portable
        self._crop = crop

    def read_logged(self, box: Box, log: ReadLog) -> np.ndarray:
        return self._source.read_logged(_in_whole_volume(box, self._crop), log)

    def merge_events(self, events: Sequence[ReadEvent]) -> None:
        self._source.merge_events(events)

    def name_section(self, z: int) -> str:
        return self._source.name_section(self._crop[0].start + z)

    def one_channel(self, index: int) -> Source:
        return _Cropped(self._source.one_channel(index), self._crop)

    def read(self, box: Box) -> np.ndarray:
        return self._source.read(_in_whole_volume(box, self._crop))


def _in_whole_volume(box: Box, crop: Box) -> Box:
    return tuple(
        slice(side.start + outer.start, side.stop + outer.start)
        for side, outer in zip(box, crop, strict=True)
    )
