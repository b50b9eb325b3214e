"""Writes one shard of Zarr 3: its chunks as frames of zstd, and then their index.

Zarr's own writers copy a shard several times, and compress all of it. But zstd saves only a few
percent of noisy EM, and takes longer than the stitching does. So such chunks are stored in frames
that hold their bytes as they are, which every reader of zstd understands.
"""

import struct
from collections.abc import Iterator
from functools import cache
from itertools import chain
from pathlib import Path

import numpy as np
from imagecodecs import zstd_encode

from ..geometry import Shape
from ..jobs import record_files, write_with_receipt
from ._durable import start_flush

ZSTD_LEVEL = 1
_LEAST_SAVING = 0.05
_PROBED_BANDS = 4
_PROBED_BAND_ROWS = 4
_LEAST_PROBED_BYTES = 2**16
_ABSENT = 2**64 - 1  # in the index, for a chunk of zeros

# From RFC 8878: the magic number, and then the flags for one segment whose size follows in 4 bytes.
_FRAME_START = b"\x28\xb5\x2f\xfd\xa0"
_LONGEST_BLOCK = 2**17
_CASTAGNOLI = 0x82F63B78


def write_shard(path: Path, voxels: np.ndarray, shard: Shape, chunk: Shape) -> None:
    """Write voxels that begin at a shard's corner. A chunk must be one slice of one channel.

    The shard may reach beyond the voxels. If they are all zero, it gets no file.
    """
    path.unlink(missing_ok=True)
    index = np.full((*np.floor_divide(shard, chunk), 2), _ABSENT, "<u8")
    frames = _frames(voxels, chunk[-2:], index)
    first = next(frames, None)
    if first is None:
        record_files(path)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    write_with_receipt(path, chain([first], frames, _ending(index)))
    start_flush(path)


def _frames(voxels: np.ndarray, sides: Shape, index: np.ndarray) -> Iterator[bytes]:
    """Yield the frame of each chunk that is not all zero, and enter it in the `index`."""
    height, width = sides
    chunk = np.empty(sides, voxels.dtype.newbyteorder("<"))
    as_bytes = chunk.view(np.uint8)
    offset = 0
    last_has_shrunk = False  # Then the next is likely to, and is spared the probe.
    for place in np.ndindex(index.shape[:-1]):
        *plane, row, column = place
        if any(at >= size for at, size in zip(plane, voxels.shape, strict=False)):
            continue
        part = voxels[tuple(plane)][row * height :, column * width :][:height, :width]
        if part.shape != chunk.shape:
            chunk[...] = 0
        chunk[: part.shape[0], : part.shape[1]] = part
        if not (as_bytes[0, 0] or as_bytes.max()):
            continue
        if last_has_shrunk or _may_shrink(as_bytes):
            frame = _compressed(as_bytes)
        else:
            frame = _plain_frame(as_bytes.reshape(-1).data)
        last_has_shrunk = len(frame) < (1 - _LEAST_SAVING) * chunk.nbytes
        index[place] = offset, len(frame)
        offset += len(frame)
        yield frame


def _compressed(rows: np.ndarray) -> bytes:
    return bytes(zstd_encode(rows, ZSTD_LEVEL))  # type: ignore[arg-type]


def _may_shrink(rows: np.ndarray) -> bool:
    """Try zstd on a few bands of rows, from the first to the last. A small chunk is not probed."""
    if rows.nbytes < _LEAST_PROBED_BYTES:
        return True
    last_top = max(len(rows) - _PROBED_BAND_ROWS, 0)
    tops = [band * last_top // (_PROBED_BANDS - 1) for band in range(_PROBED_BANDS)]
    sample = np.concatenate([rows[top : top + _PROBED_BAND_ROWS] for top in tops])
    return len(_compressed(sample)) < (1 - _LEAST_SAVING) * sample.nbytes


def _plain_frame(data: memoryview) -> bytes:
    """Wrap bytes in a frame of raw blocks. Each begins with its length, and whether it is last."""
    pieces: list[bytes | memoryview] = [_FRAME_START, struct.pack("<I", len(data))]
    for start in range(0, len(data), _LONGEST_BLOCK):
        block = data[start : start + _LONGEST_BLOCK]
        is_last = start + len(block) == len(data)
        pieces += [(len(block) << 3 | is_last).to_bytes(3, "little"), block]
    return b"".join(pieces)


def _ending(index: np.ndarray) -> Iterator[bytes]:
    """Yield the index with its checksum. Being lazy, this sees it once all frames are entered."""
    data = index.tobytes()
    yield data + struct.pack("<I", _crc32c(data))


def _crc32c(data: bytes) -> int:
    """An index is short, so Python is quick enough."""
    table = _crc32c_table()
    remainder = 0xFFFFFFFF
    for byte in data:
        remainder = table[(remainder ^ byte) & 0xFF] ^ (remainder >> 8)
    return remainder ^ 0xFFFFFFFF


@cache
def _crc32c_table() -> list[int]:
    table = list(range(256))
    for _ in range(8):
        table = [(entry >> 1) ^ (_CASTAGNOLI if entry & 1 else 0) for entry in table]
    return table
