"""Reads Imaris's ``.ims`` files, which are HDF5 with a dataset for each level, time and channel."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._errors import EmgradError, UnknownFormatError
from .._units import to_nanometres
from ..volume import Channel, Level, Source, VolumeData, check_channel_count, join_channels
from ._hdf5_dataset import numbered, open_dataset, text_of
from ._header import header_details

_FINEST_LEVEL = "DataSet/ResolutionLevel 0"


def is_imaris(file: h5py.File, inner: str) -> bool:
    """Tell whether a file is laid out so, and the inner path is at most a time point's number."""
    return bool(re.fullmatch(r"\d{0,9}", inner)) and _FINEST_LEVEL in file


def read_imaris(path: Path, file: h5py.File, inner: str) -> VolumeData:
    """Open one time point, with its channels and levels."""
    times = numbered(file[_FINEST_LEVEL], "TimePoint ")
    if not inner and len(times) > 1:
        raise UnknownFormatError(
            f"{path}: holds {len(times)} time points. Add one to the path, such as {path}/0."
        )
    time = int(inner or 0)
    if time not in times:
        raise EmgradError(f"{path}: has {len(times)} time points, so none with the number {time}.")
    numbers = list(numbered(times[time], "Channel "))
    check_channel_count(path, len(numbers))
    stored_levels = numbered(file["DataSet"], "ResolutionLevel ").values()

    def read_channel(number: int) -> VolumeData:
        groups = (level[f"TimePoint {time}/Channel {number}"] for level in stored_levels)
        sources = [_without_padding(path, group) for group in groups]
        shape = sources[0].shape
        levels = [Level(source, _factor(shape, source.shape)) for source in sources]
        details = _details(_info(file, "Image"), shape)
        return VolumeData.of(levels, format="Imaris", labels=False, **details)

    channels = [_channel(_info(file, f"Channel {number}")) for number in numbers]
    return join_channels([read_channel(number) for number in numbers], channels)


def _without_padding(path: Path, group: h5py.Group) -> Source:
    """A dataset is padded to whole chunks."""
    sizes = (int(text_of(group.attrs[f"ImageSize{axis}"])) for axis in "ZYX")
    return open_dataset(path, group["Data"], "zyx", part=dict(enumerate(map(slice, sizes))))


def _factor(finest: tuple[int, ...], shape: tuple[int, ...]) -> tuple[float, ...]:
    """Each level halves some axes, and drops an odd voxel at their ends."""
    return tuple((2 ** np.floor(np.log2(np.divide(finest, shape)) + 0.25)).tolist())


def _info(file: h5py.File, name: str) -> dict[str, str]:
    group = file.get(f"DataSetInfo/{name}")
    return {} if group is None else {key: text_of(value) for key, value in group.attrs.items()}


def _details(info: dict[str, str], shape: tuple[int, ...]) -> dict[str, Any]:
    """The extents are the outer edges of the volume, numbered in the order x, y, z."""
    unit = to_nanometres(1, info.get("Unit") or "um")
    sizes = {}
    translation = {}
    for number, (axis, count) in enumerate(zip("xyz", reversed(shape), strict=True)):
        if unit and f"ExtMin{number}" in info and f"ExtMax{number}" in info:
            low, high = (float(info[f"Ext{end}{number}"]) * unit for end in ("Min", "Max"))
            sizes[axis] = to_nanometres((high - low) / count, "nm")
            translation[axis] = low + (high - low) / count / 2
    return header_details(sizes, translation=translation if all(sizes.values()) else None)


def _channel(info: dict[str, str]) -> Channel:
    """The colour is three numbers from 0 to 1."""
    name = info.get("Name", "").replace("(name not specified)", "")
    try:
        red, green, blue = (round(255 * float(share)) for share in info.get("Color", "").split())
        return Channel(name, bytes([red, green, blue]).hex().upper())
    except (ValueError, OverflowError):
        return Channel(name)
