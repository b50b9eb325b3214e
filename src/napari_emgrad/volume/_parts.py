"""What an index such as ``volume[3]`` or ``volume[::2, ..., 0]`` leaves of a volume's metadata."""

from dataclasses import replace

import numpy as np

from ._array import ArraySource
from ._channels import join_channels, split_channels
from ._data import VolumeData, cropped
from ._lazy_slice import LazySlice
from ._pyramid import Level


def data_of_part(window: LazySlice) -> VolumeData | None:
    """Return a part as a volume. It is None for one that is empty, or no stack of slices."""
    data = window.volume_data
    level = next((each for each in data.levels if each.source.shape == window.source.shape), None)
    keeps_the_plane = all(isinstance(axis, range) for axis in window.axes[1:3])
    if level is None or 0 in window.shape or not keeps_the_plane:
        return None
    ranges = [axis if isinstance(axis, range) else range(axis, axis + 1) for axis in window.axes]
    number = data.levels.index(level)
    if data.channels:
        parts = split_channels(data)
        chosen = [_within_space(parts[index], number, ranges[:3]) for index in ranges[3]]
        return join_channels(chosen, [data.channels[index] for index in ranges[3]])
    if data.is_rgb and ranges[3] != range(data.source.channels):
        return None
    return _within_space(data, number, ranges[:3])


def _within_space(data: VolumeData, level_number: int, ranges: list[range]) -> VolumeData:
    if level_number == 0 and all(axis.step == 1 for axis in ranges):
        part = cropped(data, tuple(slice(axis.start, axis.stop) for axis in ranges))
    else:
        part = _sampled(data, data.levels[level_number], ranges)
    # Labels on other voxels have a place of their own, and so can stay whole.
    label_images = tuple(
        _within_space(labels, 0, ranges) if level_number == 0 and labels.lies_like(data) else labels
        for labels in data.label_images
    )
    return replace(part, label_images=label_images, chosen_channel=data.chosen_channel)


def _sampled(data: VolumeData, level: Level, ranges: list[range]) -> VolumeData:
    """Return voxels that lie further apart than the volume's, or in reverse order."""
    source = level.source
    window = LazySlice(source, (*ranges, *map(range, source.channel_shape)), data)
    factor = np.array(level.factor)
    spacing = factor * [abs(axis.step) for axis in ranges]
    # An average lies at the centre of its voxels. Labels are sampled at the first instead.
    lowest = factor * [min(axis[0], axis[-1]) for axis in ranges]
    lowest = lowest + (0 if data.holds_labels else (factor - 1) / 2)
    return VolumeData.of(
        ArraySource(window, source.name, "zyxc"[: window.ndim]),
        name=data.name,
        voxel_size=data.voxel_size and tuple((spacing * data.voxel_size).tolist()),
        inputs=data.inputs,
        offset=tuple(((data.position + lowest) / spacing).tolist()),
        labels=data.labels,
    )
