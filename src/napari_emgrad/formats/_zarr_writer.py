"""Writes multiscale OME-Zarr: version 0.5, which is sharded, or 0.4, which has no shards."""

import errno
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from ..geometry import Shape, ceil_div
from ..jobs import Job, record_files
from ..volume import ArraySource, Reopenable, Source, VolumeData, pyramid_shapes
from ._header import RECORD_KEY, make_record
from ._ngff import RGB_CHANNELS
from ._pyramid_passes import (
    CHUNK_SIDE,
    bytes_of_levels,
    channel_by_channel,
    level_transform,
    write_pyramid,
)
from ._zarr_node import with_fast_codecs
from ._zarr_shard import ZSTD_LEVEL, write_shard

_LONGEST_NAME = 60


def largest_size(data: VolumeData) -> int:
    """Return the most bytes that a volume and its label images can take."""
    count = len(pyramid_shapes(data.source.shape))
    images = (data, *data.label_images)
    return sum(bytes_of_levels(image, _level_shapes(image, count)) for image in images)


def write_ome_zarr(data: VolumeData, path: Path, job: Job, *, version: str = "0.5") -> None:
    """Write a volume with all its levels, as OME-Zarr of the `version` "0.5" or "0.4"."""
    level_count = len(pyramid_shapes(data.source.shape))  # NGFF wants as many for its labels.
    _write_levels(data, path, job, version, level_count)
    names = _folder_names(data.label_images)
    for name, image in zip(names, data.label_images, strict=True):
        labels = replace(image, labels=True)
        folder = path / "labels" / name
        labels_job = job.phase(f"Labels {name}")
        labels.source.prepare(labels_job)
        _write_levels(labels, folder, labels_job, version, level_count)
        _describe_image(labels, folder, version, level_count, {"source": {"image": "../../"}})
    if names:
        _create_group(path / "labels", version, {"labels": names}, {})
    # Last, so that no reader takes an unfinished store for an image.
    _describe_image(data, path, version, level_count, {})


def write_ome_zarr_0_4(data: VolumeData, path: Path, job: Job) -> None:
    """Write a volume as OME-Zarr 0.4, for programs that cannot read 0.5."""
    write_ome_zarr(data, path, job, version="0.4")


def _folder_names(images: Sequence[VolumeData]) -> list[str]:
    """Return the images' names, changed as far as any file system needs to tell them apart."""
    names: list[str] = []
    for image in images:
        name = re.sub(r"[^\w .+-]", "_", image.name)[:_LONGEST_NAME].strip(". ") or "labels"
        while name.casefold() in ("zarr.json", *map(str.casefold, names)):
            name += "_"
        names.append(name)
    return names


def _level_shapes(data: VolumeData, count: int) -> list[Shape]:
    depth, rows, columns, *channel_shape = data.source.shape
    return [
        (depth, ceil_div(rows, 2**level), ceil_div(columns, 2**level), *channel_shape)
        for level in range(count)
    ]


def _write_levels(data: VolumeData, path: Path, job: Job, version: str, count: int) -> None:
    shapes = _level_shapes(data, count)

    def writer_for(channel: int | None, level: int, shard: Shape) -> _Level:
        return _Level(path / str(level), shapes[level], data.source.dtype, shard, version, channel)

    for index, (part, part_job) in enumerate(channel_by_channel(data, job)):
        write_pyramid(part, part_job, partial(writer_for, index if data.channels else None), count)


@dataclass(frozen=True)
class _Level:
    """The `LevelWriter` of one array, or of one `channel` of it. Channels come before z there."""

    path: Path
    shape: Shape
    dtype: np.dtype
    shard: Shape
    version: str
    channel: int | None

    def __getstate__(self) -> dict[str, Any]:  # A worker opens the array for itself.
        return {name: value for name, value in vars(self).items() if name != "_array"}

    @cached_property
    def _array(self) -> zarr.Array:
        return with_fast_codecs(zarr.open_array(self.path, mode="r+"))

    def create(self) -> None:
        if self.channel:  # The first channel has made it.
            return
        depth, rows, columns, *channel_shape = self.shape
        one_channel = [1] if channel_shape else []
        chunk_rows = min(rows, CHUNK_SIDE)
        chunk_columns = min(columns, CHUNK_SIDE)
        options: dict[str, Any]
        if self.version == "0.4":
            options = {
                "zarr_format": 2,
                "chunk_key_encoding": {"name": "v2", "separator": "/"},
                # Blosc is the one codec that every reader of 0.4 has.
                "compressors": {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1},
            }
        else:
            shard_rows = min(self.shard[1], ceil_div(rows, chunk_rows) * chunk_rows)
            shard_columns = min(self.shard[2], ceil_div(columns, chunk_columns) * chunk_columns)
            shard_channels = channel_shape if self.channel is None else one_channel
            options = {
                "shards": (*shard_channels, self.shard[0], shard_rows, shard_columns),
                "dimension_names": list(_axis_letters(len(self.shape))),
                "compressors": ZstdCodec(level=ZSTD_LEVEL),
            }
        # Only the metadata is made anew, since other steps have receipts for the chunks.
        _remove_metadata(self.path)
        zarr.create_array(
            self.path,
            shape=(*channel_shape, depth, rows, columns),
            chunks=(*one_channel, 1, chunk_rows, chunk_columns),
            dtype=self.dtype,
            fill_value=0,
            **options,
        )
        for metadata in filter(Path.is_file, self.path.iterdir()):
            record_files(metadata)

    def store(self, corner: Shape, voxels: np.ndarray) -> None:
        if self.channel is not None:
            corner, voxels = (self.channel, *corner), voxels[np.newaxis]
        elif voxels.ndim == 4:
            corner, voxels = (0, *corner), np.ascontiguousarray(np.moveaxis(voxels, 3, 0))
        _store(self._array, self.path, corner, voxels)

    def open(self) -> Source:
        array = with_fast_codecs(zarr.open_array(self.path, mode="r"))
        source = ArraySource(array, self.path, _axis_letters(array.ndim), self.channel)
        return Reopenable(source, self.open)


def _axis_letters(axis_count: int) -> str:
    return "czyx" if axis_count == 4 else "zyx"


def _store(array: zarr.Array, path: Path, corner: Shape, voxels: np.ndarray) -> None:
    """Write voxels, whose first lies at `corner`, to the array that is stored at `path`."""
    if shard := array.shards:
        numbers = (str(start // size) for start, size in zip(corner, shard, strict=True))
        write_shard(path.joinpath("c", *numbers), voxels, shard, array.chunks)
    else:
        _store_chunks(array, path, corner, voxels)


def _store_chunks(array: zarr.Array, path: Path, corner: Shape, voxels: np.ndarray) -> None:
    """Do as `_store` does, for an array of Zarr 2, which has a file for each chunk."""
    sides = zip(corner, voxels.shape, strict=True)
    box = tuple(slice(start, start + size) for start, size in sides)
    ranges = [
        (side.start // size, ceil_div(side.stop, size))
        for side, size in zip(box, array.chunks, strict=True)
    ]
    # What an earlier try wrote may be torn, and at the edges zarr would read it.
    for index in product(*(range(*side) for side in ranges)):
        path.joinpath(*map(str, index)).unlink(missing_ok=True)
    try:
        array[box] = voxels
    except RuntimeError as error:
        raise OSError(_error_number(str(error)), str(error)) from error
    record_files(path, ranges)


def _error_number(message: str) -> int:
    """Recognise a full disk, since zarrs reports the system's errors only as text."""
    for number in (errno.ENOSPC, errno.EDQUOT):
        if f"os error {number})" in message or os.strerror(number) in message:
            return number
    return errno.EIO


def _describe_image(
    data: VolumeData, path: Path, version: str, level_count: int, about_labels: dict[str, Any]
) -> None:
    """Write the metadata that makes the arrays an image."""
    own_version = {"version": version} if version == "0.4" else {}
    image: dict[str, Any] = {"multiscales": [_multiscale(data, level_count) | own_version]}
    if data.source.is_colour:
        image["omero"] = {"channels": _channel_displays(data)}
    if data.holds_labels:
        image["image-label"] = about_labels | own_version
    _create_group(path, version, image, {RECORD_KEY: make_record(data)})


def _create_group(path: Path, version: str, ome: dict[str, Any], others: dict[str, Any]) -> None:
    _remove_metadata(path)
    if version == "0.4":
        zarr.create_group(path, zarr_format=2, attributes=ome | others)
    else:
        attributes = {"ome": {"version": version, **ome}} | others
        zarr.create_group(path, zarr_format=3, attributes=attributes)


def _remove_metadata(path: Path) -> None:
    """Remove that of an earlier try, which may be torn."""
    for file in filter(Path.is_file, list(path.glob("*"))):
        file.unlink()


def _multiscale(data: VolumeData, level_count: int) -> dict[str, Any]:
    unit = {"unit": "nanometer"} if data.voxel_size else {}
    axes = [{"name": axis, "type": "space", **unit} for axis in "zyx"]
    if data.source.is_colour:
        axes.insert(0, {"name": "c", "type": "channel"})
    return {
        "name": data.name,
        "axes": axes,
        "datasets": [_dataset(data, level) for level in range(level_count)],
        "type": "nearest" if data.holds_labels else "mean",
    }


def _dataset(data: VolumeData, level: int) -> dict[str, Any]:
    scale, translation = level_transform(data, level)
    if data.source.is_colour:
        scale.insert(0, 1.0)
        translation.insert(0, 0.0)
    transforms = [
        {"type": "scale", "scale": scale},
        {"type": "translation", "translation": translation},
    ]
    return {"path": str(level), "coordinateTransformations": transforms}


def _channel_displays(data: VolumeData) -> list[dict[str, Any]]:
    """Tell viewers the names and colours of the channels."""
    source = data.source
    white = 1 if source.dtype.kind == "f" else int(np.iinfo(source.dtype).max)
    window = {"min": 0, "max": white, "start": 0, "end": white}
    return [
        {
            "label": name,
            "color": colour or "FFFFFF",
            "window": window,
            "active": not (data.is_rgb and name == "alpha"),
        }
        for name, colour in data.channels or RGB_CHANNELS[: source.channels]
    ]
