"""Finds a chunk in the shards of a precomputed volume.

A shard starts with an index of its *minishards*, each of which has an index of its chunks.
"""

import gzip
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import damaged, reading
from ..geometry import Shape
from ._store_folder import StoreFolder

_MOST_INDEXES = 256
_ENTRY_BYTES = 16
_LARGEST_PART_BYTES = 2**31
_HASHES = ("identity", "murmurhash3_x86_128")
_ENCODINGS = ("raw", "gzip")
_WORD = 2**32 - 1


class Shards:
    """The shards of one level, whose `grid` counts its chunks along x, y and z."""

    def __init__(self, folder: StoreFolder, sharding: Mapping[str, Any], grid: Shape) -> None:
        self._folder = folder
        self._grid = grid
        self._hash = sharding.get("hash")
        self._index_encoding = sharding.get("minishard_index_encoding", "raw")
        self._data_encoding = sharding.get("data_encoding", "raw")
        bits = [sharding.get(f"{name}_bits", -1) for name in ("preshift", "minishard", "shard")]
        self._preshift_bits, self._minishard_bits, self._shard_bits = bits
        self._indexes: dict[tuple[str, int], np.ndarray] = {}
        if not (
            sharding.get("@type") == "neuroglancer_uint64_sharded_v1"
            and self._hash in _HASHES
            and {self._index_encoding, self._data_encoding} <= set(_ENCODINGS)
            and all(isinstance(count, int) and 0 <= count <= 64 for count in bits)
        ):
            raise damaged(folder, "has a sharding that is not of Neuroglancer's specification")

    def fetch(self, cell: Shape) -> bytes | None:
        """Return the chunk at a place along x, y and z, or None if it is empty."""
        number = _morton_code(cell, self._grid)
        hashed = number >> self._preshift_bits
        if self._hash != "identity":
            hashed = _murmur_hash(hashed)
        minishard = hashed % 2**self._minishard_bits
        shard = (hashed >> self._minishard_bits) % 2**self._shard_bits
        name = f"{shard:0{(self._shard_bits + 3) // 4}x}.shard"
        with reading(self._folder.child(name)):
            numbers, stops, sizes = self._index(name, minishard)
            for row in np.flatnonzero(numbers == np.uint64(number)):
                stop = int(stops[row])
                return self._read_part(name, stop - int(sizes[row]), stop, self._data_encoding)
        return None

    def _index(self, name: str, minishard: int) -> np.ndarray:
        """Return three rows: the numbers of a minishard's chunks, their ends and their sizes."""
        index = self._indexes.get((name, minishard))
        if index is None:
            index = np.frombuffer(self._read_index(name, minishard), "<u8").reshape(3, -1)
            numbers, gaps, sizes = index
            index = np.stack([numbers.cumsum(), (gaps + sizes).cumsum(), sizes])
            if len(self._indexes) >= _MOST_INDEXES:
                self._indexes.clear()
            self._indexes[name, minishard] = index
        return index

    def _read_index(self, name: str, minishard: int) -> bytes:
        entry = self._folder.read(name, minishard * _ENTRY_BYTES, (minishard + 1) * _ENTRY_BYTES)
        if entry is None:
            if self._folder.path and self._folder.has(name.replace(".shard", ".index")):
                raise damaged(self._folder, "has shards in an obsolete form, as .index and .data")
            return b""
        start, stop = map(int, np.frombuffer(entry, "<u8"))
        return b"" if start == stop else self._read_part(name, start, stop, self._index_encoding)

    def _read_part(self, name: str, start: int, stop: int, encoding: str) -> bytes:
        """Read a range, which counts from the end of the shard's own index."""
        skipped = _ENTRY_BYTES * 2**self._minishard_bits
        is_plausible = 0 < stop - start <= _LARGEST_PART_BYTES
        data = self._folder.read(name, skipped + start, skipped + stop) if is_plausible else None
        if data is None or len(data) != stop - start:
            raise damaged(self._folder.child(name), "is damaged or incomplete")
        return gzip.decompress(data) if encoding == "gzip" else data


def _morton_code(cell: Shape, grid: Shape) -> int:
    """Interleave the bits of x, y and z, without those that the size of the grid keeps at 0."""
    code = 0
    length = 0
    for bit in range(max(grid).bit_length()):
        for place, size in zip(cell, grid, strict=True):
            if 2**bit < size:
                code |= (place >> bit & 1) << length
                length += 1
    return code


def _murmur_hash(number: int) -> int:
    """Return the low 64 bits of MurmurHash3_x86_128, with the seed 0, of a number's 8 bytes."""
    low = _rotated((number & _WORD) * 0x239B961B, 15) * 0xAB0E9789
    high = _rotated((number >> 32) * 0xAB0E9789, 16) * 0x38B34AE5
    words = _spread([(word & _WORD) ^ 8 for word in (low, high, 0, 0)])
    words = _spread([_mixed(word) for word in words])
    return words[1] << 32 | words[0]


def _rotated(word: int, bits: int) -> int:
    word &= _WORD
    return (word << bits | word >> (32 - bits)) & _WORD


def _spread(words: list[int]) -> list[int]:
    total = sum(words) & _WORD
    return [total, *((word + total) & _WORD for word in words[1:])]


def _mixed(word: int) -> int:
    word = (word ^ word >> 16) * 0x85EBCA6B & _WORD
    word = (word ^ word >> 13) * 0xC2B2AE35 & _WORD
    return word ^ word >> 16
