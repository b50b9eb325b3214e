"""The sections that are to be aligned."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import EmgradError
from .._units import format_shape, parse_voxel_size
from ..archive import Snapshot, archive_behind
from ..formats import PaddedScans, PathLike, scans_data, slice_details
from ..geometry import Box, extent, overlap, whole, within
from ..volume import (
    COLOUR_SIZES,
    ArraySource,
    FillingSource,
    Source,
    VolumeData,
    as_volume_data,
    pick_channel,
)


@dataclass(frozen=True, eq=False)
class Series:
    """An unaligned volume, and where each section lies in it."""

    data: VolumeData
    regions: np.ndarray
    """``(sections, 2, 2)``: the start and the stop ``(y, x)`` of each section's own pixels.

    They are equal for an empty section.
    """
    all_channels: VolumeData | None = None
    """The volume of which `data` is the one channel that is matched, if it has several."""

    @property
    def whole(self) -> VolumeData:
        """All that the warps are applied to."""
        return self.all_channels or self.data

    @classmethod
    def of(cls, data: VolumeData, channel: str | int | None = None) -> "Series":
        """Find the regions of a volume, without reading any pixels.

        Of several channels, `channel` is matched, or else the first.
        """
        if data.channels or channel is not None:
            return replace(cls.of(pick_channel(data, channel or 0)), all_channels=data)
        if level := archive_behind(data):
            return cls(data, _regions_of_tiles(level.snapshot))
        source = data.source
        regions = np.zeros((source.shape[0], 2, 2), np.int64)
        regions[:, 1] = source.shape[1:3]
        if isinstance(source, PaddedScans | _PaddedArrays):
            regions[:, 1] = source.sizes
        return cls(data, regions)

    @classmethod
    def of_scans(
        cls, where: PathLike | Sequence[PathLike], voxel_size: Sequence[float] | None = None
    ) -> "Series":
        """Open a folder, a pattern or a list of files that may differ in size."""
        data = scans_data(where)
        if voxel_size is None:
            with suppress(EmgradError):  # An unreadable scan has its note already.
                voxel_size = slice_details(next(data.input_paths())).get("voxel_size")
        if voxel_size is not None:
            data = replace(data, voxel_size=parse_voxel_size(voxel_size))
        return cls.of(data)

    @classmethod
    def of_pictures(cls, pictures: Sequence[Any]) -> "Series":
        """Make a series of arrays that each hold one section, and may differ in size."""
        sections = [_as_section(picture, z) for z, picture in enumerate(pictures)]
        # An array may be mapped from a file, which no output must replace.
        inputs = tuple(
            item
            for picture in pictures
            for item in as_volume_data(picture, _axes_of(picture)).inputs
        )
        return cls.of(VolumeData.of(_PaddedArrays(sections), inputs=inputs))


def _regions_of_tiles(snapshot: Snapshot) -> np.ndarray:
    """Return the bounding box of each section's tiles."""
    depth, *sides = snapshot.shape[:3]
    lows, highs = (
        corner - snapshot.origin for corner in snapshot.index.corners(snapshot.live_rows())
    )
    starts = np.full((depth, 2), sides)
    stops = np.zeros((depth, 2), np.int64)
    np.minimum.at(starts, lows[:, 0], lows[:, 1:])
    np.maximum.at(stops, lows[:, 0], highs[:, 1:])
    regions = np.stack([starts, stops], axis=1).clip(0, sides)  # The list may crop the volume.
    regions[(regions[:, 1] <= regions[:, 0]).any(axis=1)] = 0
    return regions


def _axes_of(picture: Any) -> str:
    return "yxc"[: len(picture.shape)]


def _as_section(picture: Any, z: int) -> Source:
    name = f"picture {z} of the list"
    shape = tuple(getattr(picture, "shape", ()))
    is_picture = len(shape) == 2 or (len(shape) == 3 and shape[2] in COLOUR_SIZES)
    if not is_picture or min(shape) < 1:
        raise EmgradError(
            f"{name}: is not a grey, RGB or RGBA picture (shape {format_shape(shape) or 'none'}). "
            "Give one array for each section, ordered y, x."
        )
    return ArraySource(picture, name, _axes_of(picture))


class _PaddedArrays(FillingSource):
    """Sections of different sizes, each at the top left."""

    def __init__(self, sections: Sequence[Source]) -> None:
        first = sections[0]
        for section in sections:
            if (section.dtype, section.channels) != (first.dtype, first.channels):
                raise EmgradError(
                    f"{section.name}: has {section.channels} channel(s) of {section.dtype}, but "
                    f"the first has {first.channels} of {first.dtype}. Convert them to one type."
                )
        self.sizes = np.array([section.shape[1:3] for section in sections])
        shape = (len(sections), *self.sizes.max(axis=0), *first.channel_shape)
        super().__init__("the pictures", shape, first.dtype)
        self.chunks = first.chunks
        self.compressed = first.compressed
        self.read_cost = first.read_cost + 1
        self._sections = sections

    def read_into(self, box: Box, out: np.ndarray) -> None:
        out[...] = 0
        for plane, section in zip(out, self._sections[box[0]], strict=True):
            shared = overlap(box[1:], whole(section.shape)[1:])
            if min(extent(shared)) > 0:
                plane[within(shared, box[1:])] = section.read((slice(0, 1), *shared))[0]
