"""Reads one image of an HDF5 file: a dataset, or the levels of BigDataViewer or Imaris."""

import re
from pathlib import Path
from typing import Any

import h5py

from .._errors import EmgradError, UnknownFormatError
from .._units import format_shape
from ..volume import Channel, VolumeData, check_channel_count, find_axes, join_channels
from ._bigdataviewer import is_bigdataviewer, read_bigdataviewer
from ._hdf5_attributes import VELOX_IMAGE, axis_letters, channel_names, dataset_details
from ._hdf5_dataset import open_dataset
from ._header import choose_array
from ._imaris import is_imaris, read_imaris
from ._registry import OpenRequest

# A window of each slice, as render names its tiles: ``raw/x200_y50_w100_h80``.
_WINDOW = re.compile(r"(?P<dataset>.+)/x(?P<x>\d+)_y(?P<y>\d+)(_w(?P<w>\d+))?(_h(?P<h>\d+))?")


def read_hdf5(request: OpenRequest) -> VolumeData:
    """Open the image that the inner path names, or the only one below it."""
    path, inner = request.path, request.inner
    file = _open_without_lock(path)
    window = _WINDOW.fullmatch(inner)
    if window and isinstance(file.get(window["dataset"]), h5py.Dataset):
        return _read_window(path, file[window["dataset"]], window)
    if is_bigdataviewer(file, inner):
        return read_bigdataviewer(path, file, inner)
    if is_imaris(file, inner):
        return read_imaris(path, file, inner)
    return _read_dataset(path, _find_dataset(path / inner, file.get(inner or "/")))


def _open_without_lock(path: Path) -> h5py.File:
    """Open a file so that viewing it does not keep other programs from it."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:  # This process has it open already, with other locking flags.
        return h5py.File(path, "r")


def _find_dataset(path: Path, node: Any) -> h5py.Dataset:
    """Return `node` if it is a dataset, or else the only image in it. It is None if absent."""
    if isinstance(node, h5py.Dataset):
        return node
    shapes: dict[str, tuple[int, ...]] = {}
    is_velox = node is not None and all(name in node for name in ("Data", "Info", "Version"))

    def collect_shape(name: str, item: Any) -> None:
        is_numeric = isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf"
        if is_numeric and (not is_velox or VELOX_IMAGE.fullmatch(item.name)):
            shapes[name] = item.shape or ()

    if node is not None:
        node.visititems(collect_shape)
    name = choose_array(path, shapes)
    return node[name]


def _read_dataset(path: Path, dataset: h5py.Dataset) -> VolumeData:
    axes = axis_letters(dataset)
    sizes = dict(zip(axes or "", dataset.shape or (), strict=False))
    if sizes.get("t", 1) > 1 and sizes.get("z", 1) > 1:
        raise UnknownFormatError(
            f"{path}{dataset.name}: has both time and z. Save one time point by itself."
        )
    details = dataset_details(dataset, axes)

    def read(channel: int | None) -> VolumeData:
        source = open_dataset(path, dataset, axes, channel=channel)
        return VolumeData.of(source, format="HDF5", **details)

    names = channel_names(dataset, axes)
    if names is None:
        return read(None)
    count = sizes["c"]
    check_channel_count(path, count)
    channels = [Channel(name) for name in names or [""] * count]
    return join_channels([read(index) for index in range(count)], channels)


def _read_window(path: Path, dataset: h5py.Dataset, window: re.Match[str]) -> VolumeData:
    """Open a window for a tile. Without a width or a height, it reaches to the edge."""
    name = f"{path}{dataset.name}"
    axes = axis_letters(dataset)
    positions = find_axes(name, dataset.shape, axes)
    part = {}
    for axis, length in (("y", window["h"]), ("x", window["w"])):
        size = dataset.shape[positions[axis]]
        start = int(window[axis])
        stop = start + int(length) if length else size
        if not start < stop <= size:
            raise EmgradError(
                f"{name}: has the shape {format_shape(dataset.shape)}, so it has no window from "
                f"{axis} = {start} to {stop}. Correct the tile's address."
            )
        part[positions[axis]] = slice(start, stop)
    return VolumeData.of(open_dataset(path, dataset, axes, part=part), format="HDF5")
