"""Writes one TIFF, or a folder of slices. They are uncompressed, so blocks go in any order.

A file has ImageJ's header if plain ImageJ can open it, and otherwise OME's. Each channel of a slice
is a page of its own.
"""

import json
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np
import tifffile

from ..geometry import Box, Shape
from ..jobs import Job, Plan, record_span, remember_for_resume, run_stage
from ..volume import Channel, RawArray, VolumeData, run_reading_stage
from ._header import RECORD_KEY, encode_record, make_record
from ._imagej import NANOMETRES_PER_UNIT, imagej_description, imagej_tags
from ._registry import PARTIAL_SUFFIX

_OME_DTYPES = ("i1", "i2", "i4", "u1", "u2", "u4", "f4", "f8")
_IMAGEJ_GREY_DTYPES = ("i2", "i4", "u1", "u2", "u4", "f4")
_OME_ENDINGS = (".ome.tif", ".ome.tiff")
_BIGTIFF_ENDINGS = (".btf", ".tf8")
_LARGEST_CLASSIC_TIFF_BYTES = 2**32 - 2**25
_MOST_HEADER_BYTES_PER_PAGE = 512
_LARGEST_JAVA_INTEGER = 2**31 - 1
_LARGEST_RESOLUTION = 2**32
_NANOMETRES_PER_CENTIMETRE = 1e7
_FEWEST_DIGITS = 4


class _Kind(NamedTuple):
    """Which of the kinds of TIFF a file is."""

    bigtiff: bool
    for_imagej: bool = False


def write_tiff(data: VolumeData, path: Path, job: Job) -> None:
    """Write a volume as one TIFF file, of the kind that its name and size call for."""
    name = _final_name(path).lower()
    kind = _plainest_kind(data, data.source.shape[0])
    if name.endswith(_OME_ENDINGS):
        kind = _Kind(kind.bigtiff)
    elif name.endswith(_BIGTIFF_ENDINGS) or not kind.for_imagej:
        kind = _Kind(bigtiff=True)
    _write_file(data, path, job, kind)


def write_bigtiff(data: VolumeData, path: Path, job: Job) -> None:
    """Write a volume as one BigTIFF file with OME-XML."""
    _write_file(data, path, job, _Kind(bigtiff=True))


def write_tiff_folder(data: VolumeData, folder: Path, job: Job) -> None:
    """Write a volume as a folder with one TIFF file for each slice."""
    source = data.source
    plan = _plan(data, job)
    offsets = remember_for_resume(job, "files", partial(_create_slice_files, data, folder, job))
    write = partial(_write_to_slice_files, folder, _pages_shape(data, 1), offsets)
    run_reading_stage(job, "Writing", source, write, plan)


def _final_name(path: Path) -> str:
    """Return the name that a staged file will have. See ``_staging.py``."""
    staging = path.parent.parent.name
    return staging.removesuffix(PARTIAL_SUFFIX) if staging.endswith(PARTIAL_SUFFIX) else path.name


def _plainest_kind(data: VolumeData, depth: int) -> _Kind:
    """Return the kind that most programs can open, for a file of `depth` slices."""
    source = data.source
    pages_per_slice = len(data.channels) or 1
    page_bytes = source.nbytes // source.shape[0] // pages_per_slice
    file_bytes = depth * pages_per_slice * (page_bytes + _MOST_HEADER_BYTES_PER_PAGE)
    if file_bytes > _LARGEST_CLASSIC_TIFF_BYTES:
        return _Kind(bigtiff=True)
    is_known = source.dtype.str[1:] in (("u1",) if data.is_rgb else _IMAGEJ_GREY_DTYPES)
    return _Kind(bigtiff=False, for_imagej=is_known and page_bytes <= _LARGEST_JAVA_INTEGER)


# Pixels


def _plan(data: VolumeData, job: Job) -> Plan:
    return data.source.plan(job, work_bytes=data.source.voxel_bytes)


def _pages_shape(data: VolumeData, depth: int) -> Shape:
    """Return the shape of all the pages that `depth` slices take."""
    if data.channels:
        return (depth * len(data.channels), *data.source.shape[1:3])
    return (depth, *data.source.shape[1:])


def _write_file(data: VolumeData, path: Path, job: Job, kind: _Kind) -> None:
    source = data.source
    depth = source.shape[0]
    offset = remember_for_resume(job, "file", partial(_create_file, data, depth, kind, path))
    target = RawArray(path, offset, _pages_shape(data, depth), source.dtype)
    run_reading_stage(job, "Writing", source, partial(_write_pages, target), _plan(data, job))


def _write_pages(target: RawArray, box: Box, block: np.ndarray) -> None:
    has_channels = block.ndim > len(target.shape)
    if has_channels:
        count = block.shape[3]
        box = (slice(box[0].start * count, box[0].stop * count), *box[1:])
        block = np.moveaxis(block, 3, 1).reshape(-1, *block.shape[1:3])
    target.write(box, block)


def _slice_path(folder: Path, z: int, depth: int) -> Path:
    digits = max(_FEWEST_DIGITS, len(str(depth - 1)))
    return folder / f"z{z:0{digits}}.tif"


def _create_slice_files(data: VolumeData, folder: Path, job: Job) -> list[int]:
    """Create the file of each slice, and return the offsets of their pixels."""
    folder.mkdir(exist_ok=True)
    depth = data.source.shape[0]
    create = partial(_create_file, data, 1, _plainest_kind(data, 1))
    paths = (_slice_path(folder, z, depth) for z in range(depth))
    return run_stage(job.local(), "Creating files", create, paths, depth, workers=1)


def _write_to_slice_files(
    folder: Path, shape: Shape, offsets: list[int], box: Box, block: np.ndarray
) -> None:
    window = (slice(0, 1), *box[1:])
    for z, plane in enumerate(block, box[0].start):
        target = RawArray(_slice_path(folder, z, len(offsets)), offsets[z], shape, block.dtype)
        _write_pages(target, window, plane[np.newaxis])


# Headers


def _create_file(data: VolumeData, depth: int, kind: _Kind, path: Path) -> int:
    """Create a file with all its headers, and return the offset at which to fill in its pixels."""
    source = data.source
    with tifffile.TiffWriter(path, bigtiff=kind.bigtiff, ome=False) as writer:
        if kind.for_imagej:
            header = _imagej_header(data, depth, writer.tiff.byteorder)
        else:
            header = _ome_header(data, depth)
        offset_and_length = writer.write(
            shape=_axes_and_shape(data, depth)[1],
            dtype=source.dtype,
            photometric="rgb" if data.is_rgb else "minisblack",
            planarconfig="contig" if data.is_rgb else None,
            metadata=None,
            returnoffset=True,
            **header,
        )
    assert offset_and_length is not None
    offset = int(offset_and_length[0])
    length = depth * (source.nbytes // source.shape[0])
    record_span(path, 0, offset)
    record_span(path, offset + length, path.stat().st_size)
    return offset


def _axes_and_shape(data: VolumeData, depth: int) -> tuple[str, Shape]:
    if data.channels:
        return "ZCYX", (depth, len(data.channels), *data.source.shape[1:3])
    return "ZYXS" if data.is_rgb else "ZYX", (depth, *data.source.shape[1:])


def _imagej_header(data: VolumeData, depth: int, byte_order: str) -> dict[str, Any]:
    """Return the arguments that make tifffile write our own header for ImageJ."""
    header = {
        "description": imagej_description(data, depth),
        "extratags": imagej_tags(data, depth, byte_order),
    }
    if data.voxel_size:
        _, y, x = data.voxel_size
        header |= {"resolution": (_pixels_per_unit(x), _pixels_per_unit(y)), "resolutionunit": 1}
    return header


def _pixels_per_unit(size: float) -> tuple[int, int]:
    """Return a fraction whose two parts ImageJ can read."""
    exact = NANOMETRES_PER_UNIT / Fraction(size)
    smaller = min(exact, 1 / exact).limit_denominator(_LARGEST_JAVA_INTEGER)
    parts = (smaller.numerator or 1, smaller.denominator)
    return parts if exact <= 1 else parts[::-1]


def _ome_header(data: VolumeData, depth: int) -> dict[str, Any]:
    """Return the arguments that make tifffile write OME-XML, or JSON if OME lacks the type."""
    if data.source.dtype.str[1:] in _OME_DTYPES:
        description = _ome_xml(data, depth)
    else:
        axes, shape = _axes_and_shape(data, depth)
        description = json.dumps({"shape": shape, "axes": axes, RECORD_KEY: make_record(data)})
    return {"description": description.encode()} | _resolution_tags(data)


def _ome_xml(data: VolumeData, depth: int) -> str:
    fields: dict[str, Any] = {"Description": encode_record(make_record(data))}
    if data.voxel_size:
        for axis, size in zip("ZYX", data.voxel_size, strict=True):
            fields |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": "nm"}
    axes, shape = _axes_and_shape(data, depth)
    pages, rows, columns, *samples = _pages_shape(data, depth)
    stored_shape = (pages, 1, 1, rows, columns, samples[0] if samples else 1)
    ome = tifffile.OmeXml()
    ome.addimage(data.source.dtype, shape, stored_shape, axes=axes, **fields)
    text = ome.tostring(declaration=True)
    for index, channel in enumerate(data.channels):
        # Older versions of tifffile would not escape a quotation mark in a name.
        start = f'<Channel ID="Channel:0:{index}"'
        text = text.replace(start, f"{start} {_ome_channel(channel)}")
    if not (data.voxel_size and any(data.position)):
        return text
    # tifffile would list every plane, though the first one is enough to place the stack.
    places = zip("ZYX", data.translation, strict=True)
    position = " ".join(f'Position{axis}="{at}" Position{axis}Unit="nm"' for axis, at in places)
    return text.replace("</Pixels>", f'<Plane TheC="0" TheT="0" TheZ="0" {position}/></Pixels>')


def _ome_channel(channel: Channel) -> str:
    """Return the attributes that give a channel its name and colour."""
    name = f"Name={quoteattr(channel.name)}"
    if not channel.colour:
        return name
    rgba = int.from_bytes(bytes.fromhex(channel.colour + "FF"), signed=True)
    return f'{name} Color="{rgba}"'


def _resolution_tags(data: VolumeData) -> dict[str, Any]:
    if not data.voxel_size:
        return {}
    _, y, x = data.voxel_size
    pixels_per_centimetre = (_NANOMETRES_PER_CENTIMETRE / x, _NANOMETRES_PER_CENTIMETRE / y)
    if max(pixels_per_centimetre) >= _LARGEST_RESOLUTION:
        return {}
    return {"resolution": pixels_per_centimetre, "resolutionunit": "CENTIMETER"}
