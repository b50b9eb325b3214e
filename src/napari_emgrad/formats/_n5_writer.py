"""Writes N5 in the layout of n5-viewer, with the attributes that other viewers look for too."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry import Shape
from ..jobs import Job, record_files
from ..volume import ArraySource, ChannelStack, Reopenable, Source, VolumeData, pyramid_shapes
from ._chunked_array import box_at, check_writable
from ._header import RECORD_KEY, make_record
from ._n5_dataset import Dataset
from ._pyramid_passes import (
    CHUNK_SIDE,
    bytes_of_levels,
    channel_by_channel,
    level_transform,
    write_pyramid,
)
from ._store_folder import DiskFolder
from ._store_kinds import N5_METADATA

_VERSION = "2.5.1"
_INTEGERS = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64")
_TYPES = (*_INTEGERS, "float32", "float64")


def largest_size(data: VolumeData) -> int:
    """Return the bytes of all levels, or raise if the volume cannot be written."""
    check_writable(data, "N5", _TYPES)
    return bytes_of_levels(data)


def write_n5(data: VolumeData, path: Path, job: Job) -> None:
    """Write a volume with all its levels. Each channel or colour is a group of its own."""
    check_writable(data, "N5", _TYPES)
    source = data.source
    groups = [path / f"c{index}" for index in range(source.channels)] if source.is_colour else []

    def writer_for(folders: Sequence[Path], level: int, shard: Shape) -> _Level:
        return _Level([folder / f"s{level}" for folder in folders], _describe_level(data, level))

    for index, (part, part_job) in enumerate(channel_by_channel(data, job)):
        folders = [groups[index]] if data.channels else groups or [path]
        write_pyramid(part, part_job, partial(writer_for, folders))

    for group in groups:
        _write_attributes(group, _describe_group(data))
    root = {"n5": _VERSION, RECORD_KEY: make_record(data)}
    _write_attributes(path, root if groups else root | _describe_group(data))


def _write_attributes(folder: Path, attributes: dict[str, Any]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / N5_METADATA).write_text(json.dumps(attributes, indent=1), encoding="ascii")


def _factors(level: int) -> list[int]:
    return [2**level, 2**level, 1]


def _pixel_resolution(data: VolumeData) -> dict[str, Any]:
    """Return n5-viewer's voxel size, which on every level is that of the finest."""
    if not data.voxel_size:
        return {}
    return {"pixelResolution": {"dimensions": data.voxel_size[::-1], "unit": "nm"}}


def _describe_group(data: VolumeData) -> dict[str, Any]:
    """Return what n5-viewer, Neuroglancer and Paintera read from a group of levels."""
    attributes = {
        "multiScale": True,
        "axes": ["x", "y", "z"],
        "scales": [_factors(level) for level in range(len(pyramid_shapes(data.source.shape)))],
        "offset": data.translation[::-1],
    }
    if data.voxel_size:
        attributes |= {"resolution": data.voxel_size[::-1], "units": ["nm"] * 3}
    return attributes | _pixel_resolution(data)


def _describe_level(data: VolumeData, level: int) -> dict[str, Any]:
    depth, rows, columns = pyramid_shapes(data.source.shape)[level][:3]
    scale, translation = level_transform(data, level)
    units = ["nm" if data.voxel_size else "pixel"] * 3
    return {
        "dimensions": [columns, rows, depth],
        "blockSize": [min(columns, CHUNK_SIDE), min(rows, CHUNK_SIDE), 1],
        "dataType": data.source.dtype.name,
        # gzip is the one codec that every reader has.
        "compression": {"type": "gzip", "level": 1, "useZlib": False},
        "downsamplingFactors": _factors(level),
        **_pixel_resolution(data),
        # COSEM's attribute, which runs z, y, x.
        "transform": {"axes": [*"zyx"], "scale": scale, "translate": translation, "units": units},
    }


@dataclass(frozen=True)
class _Level:
    """The `LevelWriter` of one level, which is a dataset for each colour."""

    folders: Sequence[Path]
    attributes: dict[str, Any]

    def _datasets(self) -> list[Dataset]:
        return [Dataset(DiskFolder(folder), self.attributes) for folder in self.folders]

    def create(self) -> None:
        for folder in self.folders:
            _write_attributes(folder, self.attributes)
            record_files(folder / N5_METADATA)

    def store(self, corner: Shape, voxels: np.ndarray) -> None:
        box = box_at(corner, voxels.shape[:3])
        colours = np.moveaxis(voxels, 3, 0) if voxels.ndim == 4 else [voxels]
        for folder, dataset, colour in zip(self.folders, self._datasets(), colours, strict=True):
            dataset.write(box, colour)
            record_files(folder, dataset.cell_ranges(box)[::-1])

    def open(self) -> Source:
        parts = [ArraySource(dataset, dataset.folder, "zyx") for dataset in self._datasets()]
        return Reopenable(ChannelStack(parts) if len(parts) > 1 else parts[0], self.open)
