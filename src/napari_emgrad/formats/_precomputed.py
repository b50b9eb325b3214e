"""Reads and writes Neuroglancer's precomputed volumes. Their ``info`` lists axes as x, y, z."""

import gzip
import json
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import damaged, reading
from ..geometry import Shape, ceil_div, extent
from ..jobs import Job, record_files
from ..volume import ArraySource, ChannelStack, Reopenable, Source, VolumeData, pyramid_shapes
from ._chunked_array import Cell, ChunkedArray, box_at, check_writable, whole_numbers
from ._header import RECORD_KEY, make_record
from ._ngff import Metadata
from ._precomputed_shards import Shards
from ._pyramid_passes import CHUNK_SIDE, bytes_of_levels, level_transform, write_pyramid
from ._registry import OpenRequest
from ._store_folder import DiskFolder, StoreFolder
from ._store_kinds import PRECOMPUTED_METADATA, volume_of_level
from ._stored_levels import (
    MOST_LEVELS,
    Axis,
    Grid,
    StoredLevel,
    numbers,
    open_levels,
    was_written_as_rgb,
)

_LABEL = "Neuroglancer precomputed"
_TYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "float32")
_GZIP_START = b"\x1f\x8b\x08"
# CloudVolume compresses the chunks on a disk, and adds an ending. The values name imagecodecs'.
_PACKINGS = {"": "", ".gz": "gzip", ".br": "brotli", ".zstd": "zstd", ".xz": "lzma", ".bz2": "bz2"}
_BLOCK_KEY = "compressed_segmentation_block_size"


class _Scale(ChunkedArray):
    """One level, with the axes c, z, y and x."""

    label = _LABEL

    def __init__(self, volume: StoreFolder, info: Metadata, scale: Metadata) -> None:
        name = volume.child(PRECOMPUTED_METADATA)
        size = whole_numbers(scale.get("size"), name, "size")
        chunk = whole_numbers((scale.get("chunk_sizes") or [None])[0], name, "chunk size")
        self._offset = whole_numbers(scale.get("voxel_offset", [0] * 3), name, "offset", None)
        (channels,) = whole_numbers([info.get("num_channels", 1)], name, "number of channels")
        if not len(size) == len(chunk) == len(self._offset) == 3:
            raise damaged(name, "does not give its sizes along x, y and z")
        self._encoding = str(scale.get("encoding")).lower()
        volume_spec = {"data_type": str(info.get("data_type")).lower(), "num_channels": channels}
        scale_spec = {"key": "s", "size": size, "chunk_size": chunk, "encoding": self._encoding}
        if self._encoding == "compressed_segmentation":
            scale_spec[_BLOCK_KEY] = scale.get(_BLOCK_KEY, [])
        spec = {
            "driver": "neuroglancer_precomputed",
            "multiscale_metadata": {"type": "image", **volume_spec},
            "scale_metadata": {"resolution": [1, 1, 1], **scale_spec},
        }
        folder = volume.child(scale["key"])
        super().__init__(folder, spec, (channels, *size[::-1]), (channels, *chunk[::-1]))
        self._endings = list(_PACKINGS)
        self._shards = None
        if scale.get("sharding"):
            self._shards = Shards(folder, scale["sharding"], tuple(map(ceil_div, size, chunk)))

    def _name(self, cell: Cell, offset: Shape) -> str:
        sides = zip(self.box_of(cell)[:0:-1], offset, strict=True)
        return "_".join(f"{side.start + shift}-{side.stop + shift}" for side, shift in sides)

    def file_name(self, cell: Cell) -> str:
        return self._name(cell, self._offset)

    def key_in_memory(self, cell: Cell) -> str:
        return f"s/{self._name(cell, (0, 0, 0))}"

    def fetch(self, cell: Cell) -> bytes | None:
        if self._shards:
            return self._shards.fetch(cell[:0:-1])
        for ending in self._endings:
            name = self.file_name(cell) + ending
            if (data := self.folder.read(name)) is not None:
                if not self.folder.path:  # Each ending costs a request for each empty chunk.
                    self._endings = list(dict.fromkeys((ending, "", ".gz")))
                with reading(self.folder.child(name)):
                    return self._unpacked(data, ending, cell)
        return None

    def _unpacked(self, data: bytes, ending: str, cell: Cell) -> bytes:
        # A bucket's library hands a chunk over as it is kept, in gzip under its plain name.
        raw_size = prod(extent(self.box_of(cell))) * self.dtype.itemsize
        is_raw = not ending and self._encoding == "raw" and len(data) == raw_size
        if data.startswith(_GZIP_START) and not is_raw:
            return gzip.decompress(data)
        if ending in ("", ".gz"):  # A server may have unpacked the latter.
            return data
        import imagecodecs

        return bytes(getattr(imagecodecs, f"{_PACKINGS[ending]}_decode")(data))


def read_precomputed(request: OpenRequest) -> VolumeData:
    """Open a precomputed volume on disk."""
    return open_precomputed(DiskFolder(request.path))


def open_precomputed(folder: StoreFolder) -> VolumeData:
    """Open a volume with its levels, or the folder of one level."""
    only = None
    if not folder.has(PRECOMPUTED_METADATA) and (found := volume_of_level(folder)):
        folder, only = found
    info = folder.read_json(PRECOMPUTED_METADATA) or {}
    scales = _finest_first(folder, info)
    record = info.get(RECORD_KEY)
    # A resolution is required, so writers that know none put 1.
    unit = None if scales[0]["resolution"] == [1, 1, 1] else "nm"
    finest = _grid(scales[0], unit, None)
    notes: list[str] = []
    if only:
        chosen = [scale for scale in scales if scale["key"] == only]
    else:
        chosen = _usable_scales(folder, scales, notes)
    levels = []
    for scale in chosen:
        array = _Scale(folder, info, scale)
        grid = _grid(scale, unit, record if scale is scales[0] else None)
        levels.append(StoredLevel(array, array.folder, grid))

    count = levels[0].channel_count
    is_colour_jpeg = count == 3 and chosen[0]["encoding"] == "jpeg"
    labels = {"segmentation": True, "image": False}.get(str(info.get("type")).lower())
    if isinstance(record, Mapping) and not labels:  # The type cannot mark all labels.
        labels = None
    return open_levels(
        levels,
        _LABEL,
        finest=finest,
        is_rgb=is_colour_jpeg or was_written_as_rgb(record, count),
        labels=labels,
        record=record,
        notes=notes,
    )


def _finest_first(folder: StoreFolder, info: Metadata) -> list[Metadata]:
    name = folder.child(PRECOMPUTED_METADATA)
    scales = info.get("scales")
    if not isinstance(scales, list) or not 0 < len(scales) <= MOST_LEVELS:
        raise damaged(name, f"does not list 1 to {MOST_LEVELS} levels of a volume")
    for scale in scales:
        resolution = numbers(scale.get("resolution"), 3)
        if not resolution or min(resolution) <= 0 or not isinstance(scale.get("key"), str):
            raise damaged(name, "lists a level without a key or a usable resolution")
    return sorted(scales, key=_voxel_volume)


def _voxel_volume(scale: Metadata) -> float:
    return prod(map(float, scale["resolution"]))


def _usable_scales(folder: StoreFolder, scales: list[Metadata], notes: list[str]) -> list[Metadata]:
    """Leave out second copies of a level, and levels that were listed but never made."""
    present = [scale for scale in scales if _is_present(folder.child(scale["key"]))]
    if not present:
        notes.append("It has no folder of chunks for any of its levels, so it reads as zeros.")
    elif absent := [scale["key"] for scale in scales if scale not in present]:
        notes.append(f"These levels have no folder, and are left out: {', '.join(absent)}.")
    by_size: dict[float, Metadata] = {}
    for scale in present or scales:
        by_size.setdefault(_voxel_volume(scale), scale)
    return list(by_size.values())


def _is_present(level: StoreFolder) -> bool:
    return level.path is None or level.path.is_dir()


def _grid(scale: Metadata, unit: str | None, record: Any) -> Grid:
    steps = [float(step) for step in scale["resolution"][::-1]]
    places = (numbers(scale.get("voxel_offset"), 3) or [0.0] * 3)[::-1]
    exact = numbers(record.get("offset"), 3) if isinstance(record, Mapping) else None
    if exact and list(map(round, exact)) == places:  # The format holds only whole voxels.
        places = exact
    sides = zip("zyx", steps, places, strict=True)
    return [Axis("c"), *(Axis(letter, step, at * step, unit) for letter, step, at in sides)]


def largest_size(data: VolumeData) -> int:
    """Return the bytes of all levels, or raise if the volume cannot be written."""
    check_writable(data, _LABEL, _TYPES)
    return bytes_of_levels(data)


def write_precomputed(data: VolumeData, path: Path, job: Job) -> None:
    """Write a volume with all its levels, without shards."""
    check_writable(data, _LABEL, _TYPES)
    source = data.source
    is_segmentation = data.holds_labels and source.channels == 1 and source.dtype.kind != "f"
    shapes = pyramid_shapes(source.shape)
    info: dict[str, Any] = {
        "@type": "neuroglancer_multiscale_volume",
        "type": "segmentation" if is_segmentation else "image",
        "data_type": source.dtype.name,
        "num_channels": source.channels,
        "scales": [_describe_scale(data, level, shape) for level, shape in enumerate(shapes)],
    }
    folder = DiskFolder(path)
    write_pyramid(data, job, lambda level, _: _Level(_Scale(folder, info, info["scales"][level])))
    # Last, so that no reader takes an unfinished store for a volume.
    text = json.dumps({RECORD_KEY: make_record(data)} | info, indent=1)
    (path / PRECOMPUTED_METADATA).write_text(text, encoding="ascii")


def _describe_scale(data: VolumeData, level: int, shape: Shape) -> dict[str, Any]:
    depth, rows, columns = shape[:3]
    z, y, x = data.position
    scale = {
        "key": f"s{level}",
        "size": [columns, rows, depth],
        "resolution": level_transform(data, level)[0][::-1],
        "voxel_offset": [round(x / 2**level), round(y / 2**level), round(z)],
        "chunk_sizes": [[min(columns, CHUNK_SIDE), min(rows, CHUNK_SIDE), 1]],
        "encoding": "raw",
    }
    if data.holds_labels and data.source.dtype.name in ("uint32", "uint64"):
        scale |= {"encoding": "compressed_segmentation", _BLOCK_KEY: [8, 8, 1]}
    return scale


@dataclass(frozen=True)
class _Level:
    """The `LevelWriter` of one level."""

    array: _Scale

    def create(self) -> None:
        """Nothing describes a level but the volume's ``info``."""

    def store(self, corner: Shape, voxels: np.ndarray) -> None:
        planes = np.moveaxis(voxels, 3, 0) if voxels.ndim == 4 else voxels[np.newaxis]
        for file in self.array.write(box_at((0, *corner), planes.shape), planes):
            record_files(file)

    def open(self) -> Source:
        array = self.array
        parts = [ArraySource(array, array.folder, "czyx", index) for index in range(array.shape[0])]
        return Reopenable(ChannelStack(parts) if len(parts) > 1 else parts[0], self.open)
