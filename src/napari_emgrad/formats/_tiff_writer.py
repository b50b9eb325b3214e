"""Writes one TIFF, or a folder of slices. They are uncompressed, so blocks go in any order."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..geometry import Box, Shape
from ..jobs import Job, record_span, remember_for_resume, run_stage
from ..volume import RawArray, VolumeData, run_reading_stage
from ._header import (
    RECORD_KEY,
    encode_record,
    make_record,
)

_OME_DTYPES = ("i1", "i2", "i4", "u1", "u2", "u4", "f4", "f8")
_LARGEST_CLASSIC_TIFF_BYTES = 2**32 - 2**25
_LARGEST_RESOLUTION = 2**32
_NANOMETRES_PER_CENTIMETRE = 1e7
_FEWEST_DIGITS = 4


def write_tiff(data: VolumeData, path: Path, job: Job) -> None:
    """Write a volume as one TIFF file."""
    write_bigtiff(data, path, job)


def write_bigtiff(data: VolumeData, path: Path, job: Job) -> None:
    """Write a volume as one BigTIFF file."""
    source = data.source
    create = partial(_create_file, data, path, depth=source.shape[0], bigtiff=True)
    offset = remember_for_resume(job, "file", create)
    target = RawArray(path, offset, source.shape, source.dtype)
    plan = source.plan(job, work_bytes=source.voxel_bytes)
    run_reading_stage(job, "Writing", source, target.write, plan)


def write_tiff_folder(data: VolumeData, folder: Path, job: Job) -> None:
    """Write a volume as a folder with one TIFF file for each slice."""
    source = data.source
    plan = source.plan(job, work_bytes=source.voxel_bytes)
    offsets = remember_for_resume(job, "files", partial(_create_slice_files, data, folder, job))
    write = partial(_write_to_slice_files, folder, source.shape, offsets)
    run_reading_stage(job, "Writing", source, write, plan)


def _slice_path(folder: Path, z: int, depth: int) -> Path:
    digits = max(_FEWEST_DIGITS, len(str(depth - 1)))
    return folder / f"z{z:0{digits}}.tif"


def _create_slice_files(data: VolumeData, folder: Path, job: Job) -> list[int]:
    """Create the file of each slice, and return the offsets of their pixels."""
    folder.mkdir(exist_ok=True)
    depth = data.source.shape[0]
    bigtiff = data.source.nbytes // depth > _LARGEST_CLASSIC_TIFF_BYTES
    create = partial(_create_file, data, depth=1, bigtiff=bigtiff)
    paths = (_slice_path(folder, z, depth) for z in range(depth))
    return run_stage(job.local(), "Creating files", create, paths, depth, workers=1)


def _write_to_slice_files(
    folder: Path, shape: Shape, offsets: list[int], box: Box, block: np.ndarray
) -> None:
    window = (slice(0, 1), *box[1:])
    for z, plane in enumerate(block, box[0].start):
        path = _slice_path(folder, z, shape[0])
        RawArray(path, offsets[z], (1, *shape[1:]), block.dtype).write(window, plane)


def _create_file(data: VolumeData, path: Path, *, depth: int, bigtiff: bool) -> int:
    """Create a file with all its headers, and return the offset at which to fill in its pixels."""
    source = data.source
    is_ome = source.dtype.str[1:] in _OME_DTYPES
    with tifffile.TiffWriter(path, bigtiff=bigtiff, ome=is_ome) as writer:
        offset_and_length = writer.write(
            shape=(depth, *source.shape[1:]),
            dtype=source.dtype,
            photometric="rgb" if source.is_colour else "minisblack",
            planarconfig="contig" if source.is_colour else None,
            metadata=_metadata(data, is_ome),
            returnoffset=True,
            **_resolution_tags(data),
        )
    assert offset_and_length is not None
    offset = int(offset_and_length[0])
    length = depth * (source.nbytes // source.shape[0])
    record_span(path, 0, offset)
    record_span(path, offset + length, path.stat().st_size)
    return offset


def _metadata(data: VolumeData, is_ome: bool) -> dict[str, Any]:
    """Return what tifffile should put in the description, as OME-XML or else as JSON."""
    metadata: dict[str, Any] = {"axes": "ZYXS" if data.source.is_colour else "ZYX"}
    record = make_record(data)
    if not is_ome:
        return metadata | {RECORD_KEY: record}
    metadata["Description"] = encode_record(record)
    if data.voxel_size:
        for axis, size in zip("ZYX", data.voxel_size, strict=True):
            metadata[f"PhysicalSize{axis}"] = size
            metadata[f"PhysicalSize{axis}Unit"] = "nm"
    return metadata


def _resolution_tags(data: VolumeData) -> dict[str, Any]:
    if not data.voxel_size:
        return {}
    _, y, x = data.voxel_size
    pixels_per_centimetre = (_NANOMETRES_PER_CENTIMETRE / x, _NANOMETRES_PER_CENTIMETRE / y)
    if max(pixels_per_centimetre) >= _LARGEST_RESOLUTION:
        return {}
    return {"resolution": pixels_per_centimetre, "resolutionunit": "CENTIMETER"}
