"""Writing one BigTIFF, or a folder of TIFF slices. Both are uncompressed."""

from pathlib import Path
from typing import Any

import tifffile

from ..volume._boxes import Box
from ..volume._job import Job
from ..volume._raw import RawArray
from ..volume._stack import Stack
from ._header import RECORD_KEY, encode_record, make_record

_OME_DTYPES = ("i1", "i2", "i4", "u1", "u2", "u4", "f4", "f8")
_CLASSIC_TIFF_BYTES = 2**32 - 2**25


def write_bigtiff(stack: Stack, path: Path, job: Job) -> None:
    source = stack.source
    target = _create(stack, path, source.shape[0], bigtiff=True)
    plan = source.plan(job, work_bytes=source.voxel_bytes)
    job.run_blocks("Writing", lambda box: target.write(box, source.read(box)), plan)


def write_tiff_folder(stack: Stack, path: Path, job: Job) -> None:
    source = stack.source
    depth = source.shape[0]
    path.mkdir()
    slices: dict[int, RawArray] = {}

    def create(z: int) -> None:
        name = f"z{z:0{max(4, len(str(depth - 1)))}}.tif"
        big = source.nbytes // depth > _CLASSIC_TIFF_BYTES
        slices[z] = _create(stack, path / name, 1, bigtiff=big)

    def copy(box: Box) -> None:
        for z, plane in enumerate(source.read(box), box[0].start):
            slices[z].write((slice(0, 1), *box[1:]), plane)

    plan = source.plan(job, work_bytes=source.voxel_bytes)
    job.run("Creating files", create, range(depth), depth, workers=1)
    job.run_blocks("Writing", copy, plan)


def _create(stack: Stack, path: Path, depth: int, *, bigtiff: bool) -> RawArray:
    """A file with all its headers, whose pixels can be filled in any order."""
    source = stack.source
    shape = (depth, *source.shape[1:])
    ome = source.dtype.str[1:] in _OME_DTYPES
    record = make_record(stack)
    metadata: dict[str, Any] = {"axes": "ZYXS"[: len(shape)]}
    metadata |= {"Description": encode_record(record)} if ome else {RECORD_KEY: record}
    options: dict[str, Any] = {}
    if stack.voxel_size:
        pixels_per_centimetre = tuple(1e7 / size for size in stack.voxel_size[:0:-1])
        if max(pixels_per_centimetre) < 2**32:
            options = {"resolution": pixels_per_centimetre, "resolutionunit": "CENTIMETER"}
        for axis, size in zip("ZYX" * ome, stack.voxel_size, strict=False):
            metadata |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": "nm"}
    with tifffile.TiffWriter(path, bigtiff=bigtiff, ome=ome) as writer:
        position = writer.write(
            shape=shape,
            dtype=source.dtype,
            photometric="rgb" if shape[3:] else "minisblack",
            planarconfig="contig" if shape[3:] else None,
            metadata=metadata,
            returnoffset=True,
            **options,
        )
    assert position is not None
    return RawArray(path, position[0], shape, source.dtype)
