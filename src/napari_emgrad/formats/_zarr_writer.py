"""Writes multiscale OME-Zarr: version 0.5, which is sharded, or 0.4, which has no shards.

The pyramid is written in *passes*. Each cuts its source into blocks that fill whole shards on each
of three levels, so that no two tasks write the same file. The next pass starts from the coarsest
of those levels.
"""

import errno
import os
from functools import partial
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from ..geometry import Box, Shape, blocks, ceil_div, within
from ..jobs import Job, record_files, remember_for_resume
from ..volume import (
    ArraySource,
    Reopenable,
    Source,
    VolumeData,
    halve,
    holds_labels,
    pyramid_shapes,
    run_reading_stage,
)
from ._header import RECORD_KEY, make_record
from ._zarr import with_fast_codecs

_CHUNK_SIDE = 512
_LEVELS_PER_PASS = 3
_SHARD_SIDE = _CHUNK_SIDE * 2 ** (_LEVELS_PER_PASS - 1)
_SHARD_BYTES = 2**23
_MOST_SHARD_SLICES = 64
_LARGE_SLICE_PIXELS = 4 * _SHARD_SIDE**2
_SHARDS_OF_WORKING_MEMORY = 5
_CHANNEL_COLOURS = {"red": "FF0000", "green": "00FF00", "blue": "0000FF", "alpha": "FFFFFF"}


def largest_size(data: VolumeData) -> int:
    """Return the uncompressed bytes of all levels, since the noise of EM barely compresses."""
    return sum(map(prod, pyramid_shapes(data.source.shape))) * data.source.dtype.itemsize


def write_ome_zarr(data: VolumeData, path: Path, job: Job, *, version: str = "0.5") -> None:
    """Write a volume with all its levels, as OME-Zarr of the `version` "0.5" or "0.4"."""
    shapes = pyramid_shapes(data.source.shape)
    source = data.source
    source_level = 0
    next_level = 0
    while next_level < len(shapes):
        levels = range(next_level, min(source_level + _LEVELS_PER_PASS, len(shapes)))
        shard = _shard_shape(source)
        targets = {}
        for level in levels:
            halvings = level - source_level
            targets[halvings] = path / str(level)
            level_shard = (shard[0], shard[1] >> halvings, shard[2] >> halvings)
            create = partial(
                _create_array, targets[halvings], shapes[level], source.dtype, level_shard, version
            )
            remember_for_resume(job, f"array {level}", create)

        shard_bytes = prod(map(min, shard, source.shape)) * source.voxel_bytes
        plan = source.plan(job, align=shard, extra_bytes=_SHARDS_OF_WORKING_MEMORY * shard_bytes)
        stage = "Writing" if next_level == 0 else f"Writing level {next_level} and up"
        run_reading_stage(job, stage, source, _Pass(targets, shard), plan)

        source_level = levels[-1]
        next_level = source_level + 1
        source = _open_written_level(path / str(source_level))
    # Last, so that no reader takes an unfinished store for an image.
    _create_group(data, path, version)


def write_ome_zarr_0_4(data: VolumeData, path: Path, job: Job) -> None:
    """Write a volume as OME-Zarr 0.4, for programs that cannot read 0.5."""
    write_ome_zarr(data, path, job, version="0.4")


def _shard_shape(source: Source) -> Shape:
    """Choose a shard of about `_SHARD_BYTES`, at the resolution of a pass's source."""
    depth, rows, columns = source.shape[:3]
    slice_bytes = min(rows, _SHARD_SIDE) * min(columns, _SHARD_SIDE) * source.dtype.itemsize
    slices_that_fit = _SHARD_BYTES // slice_bytes
    if rows * columns >= _LARGE_SLICE_PIXELS:
        # Wide instead of deep: a source that decodes whole slices should not hold several.
        side = 2 * _SHARD_SIDE if slices_that_fit > 1 else _SHARD_SIDE
        return (1, side, side)
    slices = max(1, min(slices_that_fit, _MOST_SHARD_SLICES))
    power_of_two = 2 ** (slices.bit_length() - 1)
    return (min(power_of_two, depth), _SHARD_SIDE, _SHARD_SIDE)


def _create_array(path: Path, shape: Shape, dtype: np.dtype, shard: Shape, version: str) -> None:
    """Create the empty array of one level. OME-Zarr puts the channels, if any, before z."""
    depth, rows, columns, *channel_shape = shape
    chunk_rows = min(rows, _CHUNK_SIDE)
    chunk_columns = min(columns, _CHUNK_SIDE)
    options: dict[str, Any]
    if version == "0.4":
        options = {
            "zarr_format": 2,
            "chunk_key_encoding": {"name": "v2", "separator": "/"},
            # Blosc is the one codec that every reader of 0.4 has.
            "compressors": {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1},
        }
    else:
        shard_rows = min(shard[1], ceil_div(rows, chunk_rows) * chunk_rows)
        shard_columns = min(shard[2], ceil_div(columns, chunk_columns) * chunk_columns)
        options = {
            "shards": (*channel_shape, shard[0], shard_rows, shard_columns),
            "dimension_names": list(_axis_letters(len(shape))),
            "compressors": ZstdCodec(level=1),
        }
    one_channel = [1] if channel_shape else []
    zarr.create_array(
        path,
        shape=(*channel_shape, depth, rows, columns),
        chunks=(*one_channel, 1, chunk_rows, chunk_columns),
        dtype=dtype,
        fill_value=0,
        overwrite=True,
        **options,
    )
    for metadata in filter(Path.is_file, path.iterdir()):
        record_files(metadata)


def _axis_letters(axis_count: int) -> str:
    return "czyx" if axis_count == 4 else "zyx"


def _open_written_level(path: Path) -> Source:
    array = with_fast_codecs(zarr.open_array(path, mode="r"))
    source = ArraySource(array, path, _axis_letters(array.ndim))
    return Reopenable(source, partial(_open_written_level, path))


class _Pass:
    """The task of one pass: writes a block of its source to each of the pass's levels.

    `targets` gives the path of each level, by the number of times that the source is halved for it.
    """

    def __init__(self, targets: dict[int, Path], shard: Shape) -> None:
        self._targets = targets
        self._shard = shard
        self._arrays = {
            halvings: with_fast_codecs(zarr.open_array(path, mode="r+"))
            for halvings, path in targets.items()
        }

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return _Pass, (self._targets, self._shard)  # A worker opens the arrays for itself.

    def __call__(self, box: Box, block: np.ndarray) -> None:
        for shard in blocks(box, self._shard):
            z, y, x = (side.start for side in shard)
            voxels = np.ascontiguousarray(block[within(shard, box)])
            for halvings in range(max(self._targets) + 1):
                if halvings > 0:
                    voxels = halve(voxels)
                if halvings in self._targets:
                    corner = (z, y >> halvings, x >> halvings)
                    _store(self._arrays[halvings], self._targets[halvings], corner, voxels)


def _store(array: zarr.Array, path: Path, corner: Shape, voxels: np.ndarray) -> None:
    """Write voxels, whose first lies at `corner`, to the array that is stored at `path`."""
    sides = zip(corner, voxels.shape, strict=False)
    box = tuple(slice(start, start + size) for start, size in sides)
    if voxels.ndim == 4:
        box = (slice(0, voxels.shape[3]), *box)
        voxels = np.ascontiguousarray(np.moveaxis(voxels, 3, 0))
    folder, ranges = _files_of(array, path, box)
    # What an earlier try wrote may be torn, and at the edges zarr would read it.
    for index in product(*(range(*side) for side in ranges)):
        folder.joinpath(*map(str, index)).unlink(missing_ok=True)
    try:
        array[box] = voxels
    except RuntimeError as error:
        raise OSError(_error_number(str(error)), str(error)) from error
    record_files(folder, ranges)


def _files_of(array: zarr.Array, path: Path, box: Box) -> tuple[Path, list[tuple[int, int]]]:
    """Return the folder of an array's numbered files, and the numbers of those that hold a box."""
    file_shape = array.shards or array.chunks
    ranges = [
        (side.start // size, ceil_div(side.stop, size))
        for side, size in zip(box, file_shape, strict=True)
    ]
    return (path / "c" if array.metadata.zarr_format == 3 else path), ranges


def _error_number(message: str) -> int:
    """Recognise a full disk, since zarrs reports the system's errors only as text."""
    for number in (errno.ENOSPC, errno.EDQUOT):
        if f"os error {number})" in message or os.strerror(number) in message:
            return number
    return errno.EIO


def _create_group(data: VolumeData, path: Path, version: str) -> None:
    """Write the metadata that makes the arrays an image."""
    for torn_metadata in filter(Path.is_file, list(path.iterdir())):  # of an earlier try
        torn_metadata.unlink()
    multiscale = _multiscale(data)
    image: dict[str, Any] = {"multiscales": [multiscale]}
    if data.source.is_colour:
        image["omero"] = {"channels": _channel_displays(data.source)}
    record = {RECORD_KEY: make_record(data)}
    if version == "0.4":
        multiscale["version"] = version
        zarr.create_group(path, zarr_format=2, attributes=image | record)
    else:
        attributes = {"ome": {"version": version, **image}} | record
        zarr.create_group(path, zarr_format=3, attributes=attributes)


def _multiscale(data: VolumeData) -> dict[str, Any]:
    source = data.source
    unit = {"unit": "nanometer"} if data.voxel_size else {}
    axes = [{"name": axis, "type": "space", **unit} for axis in "zyx"]
    if source.is_colour:
        axes.insert(0, {"name": "c", "type": "channel"})
    level_count = len(pyramid_shapes(source.shape))
    return {
        "name": data.name,
        "axes": axes,
        "datasets": [_dataset(data, level) for level in range(level_count)],
        "type": "nearest" if holds_labels(source.dtype) else "mean",
    }


def _dataset(data: VolumeData, level: int) -> dict[str, Any]:
    z, y, x = data.voxel_size or (1.0, 1.0, 1.0)
    factor = 2**level
    # An average lies at the centre of its pixels. Labels are sampled at the first instead.
    shift = 0 if holds_labels(data.source.dtype) else (factor - 1) / 2
    scale = [z, y * factor, x * factor]
    translation = [0.0, y * shift, x * shift]
    if data.source.is_colour:
        scale.insert(0, 1.0)
        translation.insert(0, 0.0)
    transforms = [
        {"type": "scale", "scale": scale},
        {"type": "translation", "translation": translation},
    ]
    return {"path": str(level), "coordinateTransformations": transforms}


def _channel_displays(source: Source) -> list[dict[str, Any]]:
    """Tell viewers to show the channels as red, green and blue."""
    white = 1 if source.dtype.kind == "f" else int(np.iinfo(source.dtype).max)
    window = {"min": 0, "max": white, "start": 0, "end": white}
    return [
        {"label": label, "color": colour, "window": window, "active": label != "alpha"}
        for label, colour in list(_CHANNEL_COLOURS.items())[: source.channels]
    ]
