"""Opens sections that are to be aligned."""

import os
from contextlib import suppress
from typing import Any

from .._errors import EmgradError, SizesDifferError, WarningSink
from ..formats import (
    is_slice,
)
from ..jobs import Job
from ..volume import Opening, Volume, VolumeData, as_volume_data
from ..warping import (
    Series,
)
from ._anything import open_data


def open_series(
    image: Any, sink: WarningSink | None = None, channel: str | int | None = None
) -> Series:
    """Open sections that are to be aligned.

    `image` is anything that `open_volume` opens, scans or a list of arrays of differing sizes, a
    `Volume`, its `VolumeData`, or any array. If it has several channels, `channel` is the one to
    match.
    """
    is_list = isinstance(image, list | tuple)
    if is_list and not image:
        raise EmgradError("The list of sections is empty. Give pictures, or their files.")
    items = image if is_list else [image]
    if all(isinstance(item, str | os.PathLike) for item in items):
        try:
            return _series_of(open_data(image, sink), channel)
        except SizesDifferError:
            return Series.of_scans(image)
    if is_list:
        return Series.of_pictures(image)
    if isinstance(image, VolumeData):
        return _series_of(image, channel)
    if not isinstance(image, Volume) and not hasattr(image, "shape"):
        raise EmgradError(
            f"A {type(image).__name__} cannot be aligned. Give a path, a volume, an array, or a "
            "list of pictures."
        )
    return _series_of(as_volume_data(image), channel)


def _series_of(data: VolumeData, channel: str | int | None) -> Series:
    if data.opening and _may_be_scans(data, data.opening):
        with suppress(SizesDifferError):
            data.source.prepare(Job())  # Opening may have compared the sizes of only some slices.
            if not data.uncovered:
                return Series.of(data, channel)
        return Series.of_scans(data.opening.paths, data.voxel_size)
    return Series.of(data, channel)


def _may_be_scans(data: VolumeData, opening: Opening) -> bool:
    """Tell whether a volume consists of plain pictures, one for each slice and sorted by name."""
    if not data.format.endswith(" slices") or data.channels or data.stored_levels > 1:
        return False
    pictures = sum(map(is_slice, data.input_paths()))
    return pictures == data.source.shape[0] and opening.options.keys() <= {"keep_colour"}
