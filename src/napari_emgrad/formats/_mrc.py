"""Reads and writes MRC files.

Rows keep the file's order, as in mrcfile. IMOD draws the first row at the bottom and napari at the
top, so they can be turned over on reading and on writing. Our record is kept in the header's
labels, which are ten lines of text.
"""

from functools import partial
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import mrcfile
import numpy as np
from mrcfile import utils

from .._errors import EmgradError, UnknownFormatError
from ..geometry import Box
from ..jobs import Job
from ..volume import RawArray, Source, VolumeData, require_no_channels, run_reading_stage
from ._header import decode_record, encode_record, header_details, make_record
from ._imod import MRC_BOTTOM_FIRST, MRC_TOP_FIRST
from ._mrc_header import ANGSTROMS_PER_NANOMETRE, HEADER_BYTES, ImodFlag, MrcHeader
from ._registry import OpenRequest
from ._views import Converted, HalfBytes, Transposed, UpsideDown, upside_down

_DTYPE_OF_MODE = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2", 16: "u1"}
_BYTE_MODE = 0
_COMPLEX_MODES = (3, 4)
_RGB_MODE = 16
_HALF_BYTE_MODE = 101

_LABEL_COUNT = 10
_LABEL_PREFIX = "emgrad "
_RECORD_CHARACTERS_PER_LABEL = 80 - len(_LABEL_PREFIX)
# This has the first label to itself, because IMOD writes over the last one when all are in use.
_TURNED_LABEL = "emgrad: the rows are turned over for IMOD"
_HEADER_PRECISION = 2e-5  # of a position that is worked out from the header's rounded numbers

_MIRRORED_NOTE = (
    "IMOD shows the first row of this file at the bottom, so here and in a TIFF it is mirrored. To "
    "turn it over, pass --imod-rows (imod_rows=True), and then write MRC with --format mrc-imod."
)


class _Statistics(NamedTuple):
    """What the header says about the values."""

    minimum: float
    maximum: float
    mean: float


# The standard marks statistics as unknown by putting them out of order, or below zero.
_UNKNOWN_STATISTICS = _Statistics(0, -1, -2)
_UNKNOWN_DEVIATION = -1


def read_mrc(request: OpenRequest) -> VolumeData:
    """Open an MRC file in either byte order."""
    header = MrcHeader(request.path)
    source = _stored_voxels(request.path, header)
    if header.axes != "zyx":
        source = Transposed(source, header.axes)
    record = _record_in_labels(header.labels)
    details = _details(header, record)

    is_top_first = header.has_top_row_first
    if not is_top_first and (request.imod_rows or _TURNED_LABEL in header.labels):
        source = UpsideDown(source)
        is_top_first = True
    if header.is_from_imod_or_serialem and not is_top_first and record is None:
        details["notes"] += (_MIRRORED_NOTE,)
    format = MRC_TOP_FIRST if is_top_first else MRC_BOTTOM_FIRST
    return VolumeData.of(source, format=format, **details)


def _stored_voxels(path: Path, header: MrcHeader) -> Source:
    """Open the values, as sections, rows and columns."""

    def raw(shape: list[int], dtype: str) -> Source:
        return RawArray(path, header.data_offset, shape, header.byte_order + dtype).check_length()

    mode = header.mode
    sections, rows, columns = header.shape
    if mode == _HALF_BYTE_MODE:
        return HalfBytes(raw([sections, rows, (columns + 1) // 2], "u1"), columns)
    if header.has_half_bytes:
        return HalfBytes(raw(header.shape, "u1"), 2 * columns)
    if mode == _BYTE_MODE and header.has_flag(ImodFlag.SIGNED_BYTES):
        return Converted(raw(header.shape, "u1"), _add_128)
    if mode == _BYTE_MODE and header.has_unsigned_bytes:
        return raw(header.shape, "u1")
    if mode == _RGB_MODE:
        return raw([*header.shape, 3], "u1")
    if mode in _DTYPE_OF_MODE:
        return raw(header.shape, _DTYPE_OF_MODE[mode])
    if mode in _COMPLEX_MODES:
        raise UnknownFormatError(
            f"{path}: holds complex numbers (MRC mode {mode}), as a Fourier transform does. "
            "Transform it back into a picture."
        )
    raise EmgradError(
        f"{path}: MRC mode {mode} is not supported. Convert it to 8-bit, 16-bit or float."
    )


def _add_128(stored: np.ndarray) -> np.ndarray:
    """IMOD stores 0 to 255 as -128 to 127. Adding 128 to such a byte flips its highest bit."""
    return stored ^ np.uint8(128)


def _details(header: MrcHeader, record: Any) -> dict[str, Any]:
    details = header_details(header.sizes(), record)
    offset = _offset(header, details.get("voxel_size"))
    # Our record is more exact than the header, but other programs edit only the header.
    recorded = details.get("offset", (0, 0, 0))
    precision = 0 if "voxel_size" in details else 0.5
    if not np.allclose(offset, recorded, rtol=_HEADER_PRECISION, atol=precision):
        details["offset"] = offset

    if header.volume_count > 1:
        details["notes"] += (
            f"It holds {header.volume_count} volumes, which follow each other along z.",
        )
    if header.is_skewed:
        details["notes"] += ("Its axes are not at right angles, but are shown as if they were.",)
    return details


def _offset(header: MrcHeader, voxel_size: tuple[float, ...] | None) -> tuple[float, ...]:
    """Return the place of the first voxel, in voxels. The origin wins over the start numbers."""
    origin = header.origin()
    if not origin or not np.isfinite(list(origin.values())).all():
        start = header.start()
        return tuple(float(start[axis]) for axis in "zyx")
    sizes = voxel_size or [1 / ANGSTROMS_PER_NANOMETRE] * 3
    return tuple(origin[axis] / size for axis, size in zip("zyx", sizes, strict=True))


def _record_in_labels(labels: list[str]) -> Any:
    ours = [label for label in labels if label.startswith(_LABEL_PREFIX)]
    return decode_record("".join(label.removeprefix(_LABEL_PREFIX) for label in ours))


def largest_size(data: VolumeData) -> int:
    """Return the bytes of the voxels as MRC stores them, or raise if it cannot."""
    return prod(data.source.shape) * _stored_dtype(data).itemsize


def _stored_dtype(data: VolumeData) -> np.dtype:
    require_no_channels(data, "for an MRC file")
    source = data.source
    if source.is_colour or source.dtype.str[1:] not in _DTYPE_OF_MODE.values():
        kind = "colour" if source.is_colour else source.dtype
        raise EmgradError(f"{source.name}: MRC cannot hold {kind} data. Write OME-Zarr or TIFF.")
    # Readers disagree on the sign of MRC bytes.
    return np.dtype(np.uint16) if source.dtype == np.uint8 else source.dtype


def write_mrc(data: VolumeData, path: Path, job: Job) -> None:
    """Write an MRC2014 file whose rows are in the volume's order."""
    _write(data, path, job, turned=False)


def write_mrc_for_imod(data: VolumeData, path: Path, job: Job) -> None:
    """Write an MRC2014 file whose last row comes first, so that IMOD shows it as napari does."""
    _write(data, path, job, turned=True)


def _write(data: VolumeData, path: Path, job: Job, turned: bool) -> None:
    """Write first the voxels, and then the header with their statistics."""
    source = data.source
    dtype = _stored_dtype(data)
    path.touch()
    target = RawArray(path, HEADER_BYTES, source.shape, dtype)
    plan = source.plan(job, work_bytes=dtype.itemsize)
    write_block = partial(_write_block, target, turned)
    summaries = run_reading_stage(job, "Writing", source, write_block, plan)

    minima, maxima, sums = np.array(summaries, np.float64).T
    statistics = _UNKNOWN_STATISTICS
    if np.isfinite(sums).all():
        mean = sums.sum() / np.prod(source.shape, dtype=float)
        statistics = _Statistics(minima.min(), maxima.max(), mean)
    with path.open("r+b") as file:
        file.write(_make_header(data, dtype, statistics, turned))


def _write_block(
    target: RawArray, turned: bool, box: Box, block: np.ndarray
) -> tuple[float, float, float]:
    """Write a block, and return its minimum, maximum and sum."""
    if turned:
        target.write(upside_down(box, target.shape[1]), block[:, ::-1])
    else:
        target.write(box, block)
    with np.errstate(invalid="ignore"):
        return float(block.min()), float(block.max()), float(block.sum(dtype=np.float64))


def _make_header(data: VolumeData, dtype: np.dtype, statistics: _Statistics, turned: bool) -> bytes:
    header = np.zeros((), mrcfile.dtypes.HEADER_DTYPE)
    header["map"] = b"MAP "
    header["nversion"] = 20141
    header["machst"] = utils.machine_stamp_from_byte_order("=")
    header["mode"] = utils.mode_from_dtype(dtype)
    header["ispg"] = 1  # one volume

    voxel_size = data.voxel_size or (0, 0, 0)
    for axis, count, nanometres in zip("zyx", data.source.shape, voxel_size, strict=True):
        header[f"n{axis}"] = header[f"m{axis}"] = count
        header["cella"][axis] = ANGSTROMS_PER_NANOMETRE * nanometres * count
    header["cellb"] = (90, 90, 90)
    header["mapc"], header["mapr"], header["maps"] = 1, 2, 3  # columns are x, rows y, sections z
    _set_place(header, data)

    header["dmin"], header["dmax"], header["dmean"] = statistics
    header["rms"] = _UNKNOWN_DEVIATION
    labels = [_TURNED_LABEL] if turned else []
    labels += _record_as_labels(make_record(data), _LABEL_COUNT - len(labels))
    header["nlabl"] = len(labels)
    header["label"][: len(labels)] = labels
    return header.tobytes()


def _set_place(header: np.ndarray, data: VolumeData) -> None:
    """Set the origin or the start numbers, but not both: some programs would add them up."""
    limits = np.iinfo(np.int32)
    for axis, place in zip("zyx", data.translation, strict=True):
        if data.voxel_size:
            header["origin"][axis] = ANGSTROMS_PER_NANOMETRE * place
        else:
            header[f"n{axis}start"] = np.clip(round(place), limits.min, limits.max)


def _record_as_labels(record: dict[str, Any], count: int) -> list[str]:
    """Split the record into at most `count` labels, and drop its oldest steps until it fits."""
    length = _RECORD_CHARACTERS_PER_LABEL
    while True:
        text = encode_record(record).replace(" ", "\\u0020")  # a space at an end would be stripped
        if len(text) <= count * length:
            break
        record = record | {"steps": record["steps"][1:]}
    return [_LABEL_PREFIX + text[start : start + length] for start in range(0, len(text), length)]
