"""A cut through a volume along z and x, whose cost does not grow with the volume."""

from dataclasses import dataclass
from math import ceil, floor

import numpy as np

from ..geometry import ceil_div, range_about
from ._data import VolumeData

_ENOUGH_COLUMNS = 512
_MOST_COLUMNS = 4096
_FEWEST_COLUMNS = 16
_MOST_SLICES = 128
_FEWEST_SLICES = 5
_MOST_DECODED_VOXELS = 2**27


@dataclass(frozen=True)
class Cut:
    """A part of one row, in a run of neighbouring slices. Positions are at full resolution."""

    slices: slice
    row: int
    columns: slice
    level: int
    """The level that it is read from."""

    @classmethod
    def through(cls, data: VolumeData, centre: tuple[float, float, float], span: float) -> "Cut":
        """Cut through the voxel `centre`, over `span` pixels or as many of them as is cheap."""
        depth, height, width = data.source.shape[:3]
        z, y, x = centre
        # The span may reach beyond the volume, or miss it altogether.
        left, right = np.clip([x + 0.5 - span / 2, x + 0.5 + span / 2], 0, width)
        level = _coarsest_level_for(data, right - left)
        length = np.clip(
            right - left, _FEWEST_COLUMNS, _MOST_COLUMNS * data.levels[level].factor[2]
        )
        middle = np.clip(x + 0.5, left + length / 2, right - length / 2)
        columns = range_about(middle, length, width)
        affordable = _MOST_DECODED_VOXELS / _voxels_decoded_per_slice(data, level, length)
        slices = range_about(z + 0.5, np.clip(affordable, _FEWEST_SLICES, _MOST_SLICES), depth)
        return cls(slices, int(np.clip(round(y), 0, height - 1)), columns, level)

    def read(self, *volumes: VolumeData) -> list[np.ndarray]:
        """Read the cut as (z, x) from each of some volumes that have the same levels."""
        level = volumes[0].levels[self.level]
        _, height, width = level.source.shape[:3]
        row = min(floor(self.row / level.factor[1]), height - 1)
        left = min(floor(self.columns.start / level.factor[2]), width - 1)
        right = min(ceil(self.columns.stop / level.factor[2]), width)
        sources = [volume.levels[self.level].source for volume in volumes]
        # Slice by slice, so that a corrected volume finds its original still in the cache.
        lines = [
            [
                source.read((slice(z, z + 1), slice(row, row + 1), slice(left, right)))[0, 0].copy()
                for source in sources
            ]
            for z in range(self.slices.start, self.slices.stop)
        ]
        return [np.array(of_one_volume) for of_one_volume in zip(*lines, strict=True)]


def _coarsest_level_for(data: VolumeData, span: float) -> int:
    """Choose among the stored levels. One row of any other would be made from many rows."""
    chosen = 0
    for index, level in enumerate(data.levels[: data.stored_levels]):
        if level.factor[0] == 1 and span / level.factor[2] >= _ENOUGH_COLUMNS:
            chosen = index
    return chosen


def _voxels_decoded_per_slice(data: VolumeData, index: int, span: float) -> float:
    level = data.levels[index]
    _, rows, columns = level.source.chunks
    voxels = rows * columns * ceil_div(ceil(span / level.factor[2]), columns)
    is_archive = bool(data.uncovered)  # Its levels may first have to be made from the tiles.
    return voxels * level.factor[1] * level.factor[2] if is_archive else voxels
