"""Stacks files that are not plain slices of one size.

Each may hold several slices, several channels or a pyramid. Smaller slices lie at the top left, and
the rest of their plane counts as missing data.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import EmgradError
from .._units import count_and_list, format_shape
from ..geometry import Box, Shape, ceil_div
from ..volume import FillingSource, Level, Source, VolumeData, join_channels, split_channels
from ._planes import OnePlane, PlaneStack, sample_indices

_FILES_KEPT_OPEN = 32
_PLANES_CHECKED = 8

OpenFile = Callable[[Path], VolumeData]


class _Summary(NamedTuple):
    """What is kept of a file's header. Those of a thousand slides would fill the memory."""

    shape: Shape
    channel_count: int
    """0 for grey or colour."""
    factors: set[int]
    """By how much each stored level, and each that is made from those, is reduced."""
    stored_levels: int


class _Files:
    """The files of a stack, and which of them holds each slice."""

    def __init__(self, paths: Sequence[Path], open_file: OpenFile) -> None:
        self._paths = paths
        self.open = lru_cache(_FILES_KEPT_OPEN)(open_file)
        self._channel_names = [channel.name for channel in self.open(paths[0]).channels]
        self.renamed: list[str] = []
        """The files whose channels have other names than those of the first."""
        self.summaries = [self._summarise(path) for path in paths]
        self.depths = [summary.shape[0] for summary in self.summaries]
        self.sizes = np.repeat([each.shape[1:3] for each in self.summaries], self.depths, axis=0)
        """The height and width of each slice."""
        self._starts = np.cumsum([0, *self.depths])

    def _summarise(self, path: Path) -> _Summary:
        first = self.open(self._paths[0])
        data = self.open(path)
        if (len(data.channels), data.source.dtype) != (len(first.channels), first.source.dtype):
            raise EmgradError(
                f"{path}: holds {_contents(data)}, but {self._paths[0]} holds {_contents(first)}. "
                "All slices must have one type: convert or remove it."
            )
        names = [[channel.name for channel in each.channels] for each in (data, first)]
        if sorted(names[0]) != sorted(names[1]):
            self.renamed.append(path.name)
        factors = set(_levels_by_factor(data))
        return _Summary(data.source.shape, len(data.channels), factors, data.stored_levels)

    def common_factors(self) -> list[int]:
        """Return the levels that can be stacked. Without stored pyramids, that is the first."""
        if all(summary.stored_levels == 1 for summary in self.summaries):
            return [1]
        return sorted(set.intersection(*(summary.factors for summary in self.summaries)))

    def plane(self, channel: int, factor: int, size: Shape, z: int) -> Source:
        """Open a slice of the stack on one level, padded to a height and width."""
        index = int(np.searchsorted(self._starts, z, side="right")) - 1
        data = self.open(self._paths[index])
        if data.source.shape != self.summaries[index].shape:
            raise EmgradError(
                f"{data.source.name}: has changed since it was opened. Open it again."
            )
        names = [each.name for each in data.channels]
        if sorted(names) == sorted(self._channel_names) and names:  # Their order may differ.
            channel = names.index(self._channel_names[channel])
        stack = _levels_by_factor(split_channels(data)[channel])[factor]
        return OnePlane(stack, z - int(self._starts[index]), size)


def _contents(data: VolumeData) -> str:
    channels = f"{len(data.channels)} channels of " if data.channels else ""
    return f"{channels}{data.source.dtype} values"


def _levels_by_factor(data: VolumeData) -> dict[int, Source]:
    """Return the levels that keep the slices apart, and are reduced by a whole number."""
    sources = {1: data.source}
    for level in data.levels[1:]:
        factor = round(level.factor[2])
        # A program may round the size of a level either way.
        misfit = np.subtract(level.source.shape[1:3], np.divide(data.source.shape[1:3], factor))
        if level.factor[0] == 1 and abs(misfit).max() <= 1:
            sources.setdefault(factor, level.source)
    return sources


def join_files(
    name: object, paths: Sequence[Path], open_file: OpenFile, keep_colour: bool
) -> VolumeData:
    """Read the header of every file, and stack them. The first gives the metadata."""
    files = _Files(paths, open_file)
    first = files.open(paths[0])
    details = {
        field: getattr(first, field) for field in ("voxel_size", "offset", "labels", "steps")
    }
    parts = [
        VolumeData.of(_levels(name, files, channel, keep_colour), **details)
        for channel in range(len(first.channels) or 1)
    ]
    data = join_channels(parts, first.channels)

    notes = list(first.notes)
    if files.renamed:
        description = "file(s) call their channels differently, and are joined by their order"
        notes.append(count_and_list(files.renamed, description))
    if stack_count := sum(depth > 1 for depth in files.depths):
        notes.append(f"{stack_count} file(s) hold several slices, and are joined along z.")
    if np.ptp(files.sizes, axis=0).any():
        notes.append(
            f"The slices differ in size, and are padded to {format_shape(data.source.shape[1:3])} "
            "pixels as missing data. If they are not aligned yet, use align-stack or align."
        )
        padding = (Level(_Padding(files.sizes, level), level.factor) for level in data.levels)
        data = replace(data, uncovered=tuple(padding))
    return replace(data, notes=tuple(notes))


def _levels(name: object, files: _Files, channel: int, keep_colour: bool) -> list[Level]:
    depth = len(files.sizes)
    levels = []
    for factor in files.common_factors():
        size = tuple(ceil_div(int(side), factor) for side in files.sizes.max(axis=0))
        stack = PlaneStack(
            name,
            depth,
            partial(files.plane, channel, factor, size),
            keep_colour=keep_colour,
            checked=sample_indices(depth, _PLANES_CHECKED),
        )
        keep_colour = stack.is_colour  # The finest level decides for the others.
        levels.append(Level(stack, (1, factor, factor)))
    return levels


class _Padding(FillingSource):
    """1 where a level lies outside its slices, whose `sizes` are at full resolution."""

    portable = True

    def __init__(self, sizes: np.ndarray, level: Level) -> None:
        super().__init__(level.source.name, level.source.shape[:3], np.uint8)
        # A pixel that is partly padding is darkened by it, so it counts as padding.
        self._sizes = (sizes // level.factor[1:]).astype(int)
        is_full = sizes == sizes.max(axis=0)
        self._sizes = np.where(is_full, self.shape[1:], self._sizes)

    def read_into(self, box: Box, out: np.ndarray) -> None:
        rows, columns = (np.arange(side.start, side.stop) for side in box[1:])
        for plane, (height, width) in zip(out, self._sizes[box[0]], strict=True):
            plane[...] = (rows >= height)[:, np.newaxis] | (columns >= width)
