"""One version of one tile's file, read at any level of its mipmap."""

import hashlib
import io
import os
import threading
import time
from collections.abc import Callable
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from .._errors import EmgradError
from ..formats import Jpeg, sample_checksum
from ..geometry import Box, even_parts, extent, overlap, whole, within
from ..layouts import Stamp, Trim, file_of, open_tile, stamp_of
from ..volume import Source, cached_block, halve
from ._disk_cache import CacheSettings
from ._mipmap import DamagedMipmap, Mipmap, mipmap_shapes

_DECODED_EACH_TIME_PIXELS = 2**16  # a tile as small as this is quick to decode
_HALVED_AT_ONCE = 2**21  # pixels
_CLOCK_TICK_SECONDS = 0.02
_COARSE_CLOCK_TICK_SECONDS = 2  # for a file system that keeps whole seconds
_NANOSECONDS = 10**9
_URL_STAMP = Stamp(0, 0, 0)

ReadSupplied = Callable[["Tile", int, Box], np.ndarray | None]
"""Reads a box of a tile's level from files that came with the tile, if it can."""


class _NamedMipmap(NamedTuple):
    mipmap: Mipmap
    name: str
    """Its name in the cache, which differs for each version of the tile."""


class Tile:
    """An open tile or mask. Its mipmap is built in the disk cache when a read first needs it."""

    def __init__(
        self,
        folder: Path,
        name: str,
        stamp: Stamp | None,
        *,
        is_mask: bool,
        channel: str | None,
        trim: Trim,
        cache_settings: CacheSettings,
        warn: Callable[[str], None],
        read_supplied: ReadSupplied | None = None,
    ) -> None:
        source = open_tile(folder, name, stamp, channel)
        self.path = folder / name
        if source.dtype.kind not in "iuf" or min(source.shape) < 1:
            raise EmgradError(f"{self.path}: holds no grey or colour picture. Replace it.")
        self.stamp = stamp
        self.trim = trim
        self.source = _BinaryMask(source) if is_mask else trim.apply(source)
        self.size = self.source.shape[1:3]
        self.shapes = mipmap_shapes(self.source.shape)
        """The shape of each level."""
        self.decoding_bytes = int(prod(source.chunks) * source.voxel_bytes * source.read_cost)

        # Level 0 goes into the mipmap too, unless a box of it is cheap to read from the file.
        self._is_read_in_place = (
            not source.compressed
            or source.chunks[2] < source.shape[2]
            or prod(source.shape[1:3]) <= _DECODED_EACH_TIME_PIXELS
        )
        self._folder = folder
        self._name = name
        self._channel = channel
        self._is_mask = is_mask
        self._warn = warn
        self._read_supplied = read_supplied
        self._cache = cache_settings.disk_cache()
        self._jpeg_quality = None if is_mask else cache_settings.jpeg_quality
        self._mipmaps: dict[bool, _NamedMipmap] = {}  # by whether it must be lossless
        self._has_clock_ticked = False
        self._building = threading.Lock()

    def read(self, level: int, box: Box, *, lossless: bool) -> np.ndarray:
        """Read a box of one level. With `lossless`, JPEG and supplied mipmaps are not used."""
        self._let_the_clock_tick()
        if level == 0 and self._is_read_in_place:
            return self.source.read(box)
        if level > 0 and not lossless and self._read_supplied:
            pixels = self._read_supplied(self, level, box)
            if pixels is not None:
                return pixels
        mipmap, name = self._mipmap(lossless=lossless and level > 0)  # level 0 always is
        try:
            with self._open_mipmap(mipmap, name) as file:
                return mipmap.read(file, level, box)
        except DamagedMipmap:
            self._cache.discard(name)
            with self._mipmap_in_memory(mipmap, name) as file:
                return mipmap.read(file, level, box)

    def read_halved(self, level: int, box: Box) -> np.ndarray:
        """Give what a lossless mipmap holds, without building one. That suits a single pass."""
        if level == 0:
            return self.read(0, box, lossless=True)
        out = self.source.empty(box)
        factor = 2**level
        band_rows = max(_HALVED_AT_ONCE // (extent(box)[2] * factor**2), 1)
        for band in even_parts(box, (1, band_rows, box[2].stop)):
            in_plane = (slice(side.start * factor, side.stop * factor) for side in band[1:])
            full_size = overlap((band[0], *in_plane), whole(self.source.shape))
            pixels = self.read(0, full_size, lossless=True)
            for _ in range(level):
                pixels = halve(pixels)
            out[within(band, box)] = pixels
        return out

    def build_mipmap(self) -> int:
        """Make sure that the mipmap is in the cache, and return the bytes that it takes there."""
        if self._is_read_in_place and len(self.shapes) == 1:
            return 0
        with self._open_mipmap(*self._mipmap(lossless=False)) as file:
            return file.seek(0, os.SEEK_END)

    def _mipmap(self, lossless: bool) -> _NamedMipmap:
        if lossless not in self._mipmaps:
            first_level = 1 if self._is_read_in_place else 0
            mipmap = Mipmap(self.source, first_level, None if lossless else self._jpeg_quality)
            identity = (*self._version(), self._is_mask, mipmap.jpeg_quality)
            text = ascii((*identity, *self.trim) if any(self.trim) else identity)
            name = hashlib.sha256(text.encode()).hexdigest()[:32]
            self._mipmaps[lossless] = _NamedMipmap(mipmap, name)
        return self._mipmaps[lossless]

    def _version(self) -> tuple[object, ...]:
        """Return what tells this tile from any other, and stays when only permissions change."""
        size, modified, _ = self.stamp or _URL_STAMP
        sample = sample_checksum(file_of(self._folder, self._name))
        return os.path.realpath(self.path), size, modified, sample, self._channel

    def _open_mipmap(self, mipmap: Mipmap, name: str) -> IO[bytes]:
        if file := self._cache.open(name):
            return file
        with self._building:
            if file := self._cache.open(name):  # another thread has built it meanwhile
                return file
            try:
                self._cache.store(name, mipmap.largest_size, partial(self._write_mipmap, mipmap))
            except OSError as error:
                self._warn(
                    f"{self._cache.folder}: cannot keep mipmaps ({error.strerror or error}), so "
                    "they stay in memory. Check EMGRAD_CACHE and EMGRAD_CACHE_LIMIT."
                )
            return self._cache.open(name) or self._mipmap_in_memory(mipmap, name)

    def _mipmap_in_memory(self, mipmap: Mipmap, name: str) -> IO[bytes]:
        def build() -> np.ndarray:
            file = io.BytesIO()
            self._write_mipmap(mipmap, file)
            return np.frombuffer(file.getvalue(), np.uint8)

        # The block cache holds arrays. This one's base is the bytes, which BytesIO does not copy.
        return io.BytesIO(cached_block(name, build).base)  # type: ignore[arg-type]

    def _write_mipmap(self, mipmap: Mipmap, file: IO[bytes]) -> None:
        self._let_the_clock_tick()
        mipmap.write(file)
        stamp = stamp_of(self._folder, self._name)
        if self.stamp and self.stamp != _URL_STAMP and not self.stamp.has_contents_of(stamp):
            raise EmgradError(f"{self.path}: is still being written. Wait for it.")

    def _let_the_clock_tick(self) -> None:
        """Wait until any further write to the file would change its stamp.

        A write within the same tick of the file system's clock would not.
        """
        if self._has_clock_ticked:
            return
        written_at = max(self.stamp.modified, self.stamp.changed) if self.stamp else 0
        tick = _CLOCK_TICK_SECONDS if written_at % _NANOSECONDS else _COARSE_CLOCK_TICK_SECONDS
        age = time.time() - written_at / _NANOSECONDS
        if 0 <= age < tick:
            time.sleep(tick - age)
        self._has_clock_ticked = True


class _BinaryMask(Source):
    """A mask as 255 where it is not black and 0 elsewhere.

    On a coarser level, a pixel is then 128 or more if most of its area is valid.
    """

    def __init__(self, mask: Source) -> None:
        super().__init__(mask.name, mask.shape[:3], np.uint8)
        self.chunks = mask.chunks
        self._mask = mask

    def read(self, box: Box) -> np.ndarray:
        pixels = self._mask.read(box)
        # In a JPEG, black is not quite 0 beside an edge.
        valid = pixels >= 128 if isinstance(self._mask, Jpeg) else pixels != 0
        if self._mask.is_colour:
            has_colour = valid[..., :3].any(axis=3)
            is_opaque = valid[..., 3:].all(axis=3)
            valid = has_colour & is_opaque
        return valid.view(np.uint8) * np.uint8(255)
