"""Reads PNG, JPEG and BMP files, which can only be decoded whole."""

import io
import struct
from abc import abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from .._errors import UnknownFormatError, damaged, reading
from .._units import format_shape
from ..geometry import Box, Shape
from ..jobs import require_memory
from ..volume import Source
from ._colour_models import from_grey_with_alpha
from ._header import header_details
from ._orientation import ORIENTATION_TAG, UPRIGHT, Orientation, orientation_of
from ._registry import detect_slice, first_bytes
from ._sidecars import sidecar_calibration

# Deflate packs at most 1032 bytes, of 8 pixels each, into one. JPEG packs less.
_MOST_PIXELS_PER_BYTE = 1032 * 8

_GREY: Shape = ()
_RGB = (3,)
_RGBA = (4,)

_PNG_HEADER = struct.Struct(">16xIIBB")  # width, height, bits and colour type
_PNG_CHUNK = struct.Struct(">I4s")  # length and kind
_PNG_SIGNATURE_BYTES = 8
_PNG_CHECKSUM_BYTES = 4
_PNG_MOST_CHUNKS = 1000
_PNG_LARGEST_EXIF_BYTES = 2**20
_PNG_END = b"IEND"
_PNG_TAIL_BYTES = 4096
_PNG_WITH_PALETTE = 3
_CHANNELS_OF_PNG_TYPE = {
    0: _GREY,
    2: _RGB,
    _PNG_WITH_PALETTE: _RGB,
    4: _RGBA,  # from grey with alpha
    6: _RGBA,
}

_JPEG_FILL = 0xFF
_JPEG_START_OF_SCAN = 0xDA
_JPEG_END = b"\xff\xd9"
_JPEG_LARGEST_REDUCTION = 8


class Picture(Source):
    """A source of one slice, whose file is decoded anew for each read."""

    compressed = True
    read_cost = 3.0
    notes: tuple[str, ...] = ()
    """What its header says that is not honoured."""

    def __init__(
        self,
        path: Path,
        rows: int,
        columns: int,
        channel_shape: Shape,
        bits: int = 8,
        orientation: Orientation = UPRIGHT,
    ) -> None:
        dtype = np.uint8 if bits <= 8 else np.uint16
        super().__init__(path, (1, *orientation.size(rows, columns), *channel_shape), dtype)
        self._stored_shape = (1, rows, columns, *channel_shape)
        self._orientation = orientation
        self.chunks = self.shape[:3]
        self._path = path
        length = path.stat().st_size
        if rows * columns > length * _MOST_PIXELS_PER_BYTE:
            raise damaged(
                path, f"claims {format_shape((rows, columns))} pixels, too many for {length} bytes"
            )

    def read(self, box: Box) -> np.ndarray:
        require_memory(self.nbytes, self.name)
        with reading(self.name):
            pixels = self._decode(self._path.read_bytes())
            return self._upright(pixels.reshape(self._stored_shape))[box]

    def _upright(self, pixels: np.ndarray) -> np.ndarray:
        if self._orientation == UPRIGHT:
            return pixels
        return np.ascontiguousarray(self._orientation.turn(pixels))

    @abstractmethod
    def _decode(self, data: bytes) -> np.ndarray:
        """Return all the pixels, given the bytes of the file."""


class Png(Picture):
    """A PNG file."""

    _channels_of_type = _CHANNELS_OF_PNG_TYPE

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            columns, rows, bits, colour_type = _PNG_HEADER.unpack(file.read(_PNG_HEADER.size))
            chunks = _png_chunks(file)
            file.seek(max(0, path.stat().st_size - _PNG_TAIL_BYTES))
            if _PNG_END not in file.read() and _PNG_END not in path.read_bytes():
                raise damaged(path, "is truncated")
        frames = int.from_bytes(chunks.get(b"acTL", b"")[:4])
        if frames > 1:
            raise UnknownFormatError(
                f"{path}: is an animated PNG of {frames} frames. Save them as a TIFF stack."
            )
        channel_shape = self._channels_of_type[colour_type]
        orientation = _exif_orientation(chunks.get(b"eXIf"))
        super().__init__(path, rows, columns, channel_shape, bits, orientation)
        if b"tRNS" in chunks:
            self.notes = ("Some colours are marked as transparent. They are read as opaque.",)

    def _decode(self, data: bytes) -> np.ndarray:
        pixels = np.atleast_3d(imagecodecs.png_decode(data))
        if self.channel_shape == _RGBA:
            is_grey_with_alpha = pixels.shape[2] == 2
            return from_grey_with_alpha(pixels) if is_grey_with_alpha else pixels
        return pixels[..., : self.channels]  # a transparent key colour adds a channel


class LabelPng(Png):
    """A PNG file of labels, whose palette only shows them."""

    _channels_of_type = _CHANNELS_OF_PNG_TYPE | {_PNG_WITH_PALETTE: _GREY}

    def _decode(self, data: bytes) -> np.ndarray:
        from PIL.PngImagePlugin import PngImageFile

        image = PngImageFile(io.BytesIO(data))
        return np.asarray(image) if image.mode == "P" else super()._decode(data)


def _png_chunks(file: BinaryIO) -> dict[bytes, bytes]:
    """Return the chunks before the pixels that change their meaning, by kind."""
    chunks = {}
    position = _PNG_SIGNATURE_BYTES
    for _ in range(_PNG_MOST_CHUNKS):
        file.seek(position)
        start = file.read(_PNG_CHUNK.size)
        if len(start) < _PNG_CHUNK.size or start.endswith(b"IDAT"):
            break
        length, kind = _PNG_CHUNK.unpack(start)
        if kind in (b"acTL", b"eXIf", b"tRNS"):
            chunks[kind] = file.read(min(length, _PNG_LARGEST_EXIF_BYTES))
        position += _PNG_CHUNK.size + length + _PNG_CHECKSUM_BYTES
    return chunks


def _exif_orientation(block: bytes | None) -> Orientation:
    """Find the one tag in an EXIF block. Viewers show a picture upright if that is damaged."""
    block = (block or b"").removeprefix(b"Exif\0\0")
    order = "<" if block.startswith(b"II") else ">"
    with suppress(struct.error):
        (start,) = struct.unpack_from(f"{order}I", block, 4)
        (count,) = struct.unpack_from(f"{order}H", block, start)
        entry = struct.Struct(f"{order}H6xH2x")  # a tag, and its value if that is a short
        for index in range(count):
            tag, value = entry.unpack_from(block, start + 2 + index * entry.size)
            if tag == ORIENTATION_TAG:
                return orientation_of(value)
    return UPRIGHT


class Bmp(Picture):
    """A BMP file."""

    def __init__(self, path: Path) -> None:
        from PIL.BmpImagePlugin import BmpImageFile

        with BmpImageFile(path) as header:
            channel_shape = _GREY if header.mode in ("1", "L") else _RGB
            super().__init__(path, header.height, header.width, channel_shape)

    def _decode(self, data: bytes) -> np.ndarray:
        from PIL.BmpImagePlugin import BmpImageFile

        return np.asarray(BmpImageFile(io.BytesIO(data)).convert("RGB" if self.is_colour else "L"))


class Jpeg(Picture):
    """A JPEG file, which can also be decoded quickly at a reduced size."""

    def __init__(self, path: Path) -> None:
        from PIL.JpegImagePlugin import JpegImageFile

        # Not Image.open, which refuses large images as decompression bombs.
        with JpegImageFile(path) as header:
            channel_shape = _GREY if header.mode == "L" else _RGB
            orientation = _exif_orientation(header.info.get("exif"))
            super().__init__(path, header.height, header.width, channel_shape, 8, orientation)
            self._is_cmyk = header.mode == "CMYK"

    def _decode(self, data: bytes) -> np.ndarray:
        self._require_whole(data)
        if self._is_cmyk:  # Pillow knows which programs store the inks inverted.
            from PIL.JpegImagePlugin import JpegImageFile

            return np.asarray(JpegImageFile(io.BytesIO(data)).convert("RGB"))
        return imagecodecs.jpeg8_decode(data, outcolorspace="RGB" if self.is_colour else None)

    def read_reduced(self, factor: int) -> tuple[np.ndarray, int]:
        """Have the decoder average the picture by up to `factor`. Also return the factor it did."""
        from PIL.JpegImagePlugin import JpegImageFile

        rows, columns = self._stored_shape[1:3]
        with reading(self.name):
            data = self._path.read_bytes()
            self._require_whole(data)
            image = JpegImageFile(io.BytesIO(data))
            image.draft(None, (max(columns // factor, 1), max(rows // factor, 1)))
            pixels = np.array(image.convert("RGB" if self.is_colour else "L"))
        return self._upright(pixels[np.newaxis])[0], min(factor, _JPEG_LARGEST_REDUCTION)

    def _require_whole(self, data: bytes) -> None:
        """Look for the end marker: libjpeg fills a truncated picture with grey, without a word."""
        if data.rfind(_JPEG_END, _start_of_scan(data)) < 0:
            raise damaged(self.name, "is truncated")


def picture_details(path: Path) -> dict[str, Any]:
    """Return the notes on a picture, and the pixel size in a microscope's text file beside it."""
    format = detect_slice(path, first_bytes(path))
    picture = format.read_slice(path) if format and format.read_slice else None
    assert isinstance(picture, Picture)
    calibration = sidecar_calibration(path, *picture.shape[1:3])
    details = header_details(calibration.sizes if calibration else {})
    details["notes"] += picture.notes + (calibration.notes if calibration else ())
    return details


def _start_of_scan(jpeg: bytes) -> int:
    """Skip the header's segments, in which a thumbnail may have an end marker of its own."""
    position = 2  # Each marker has two bytes, and a segment's length follows in two more.
    while (marker := jpeg[position + 1]) != _JPEG_START_OF_SCAN:
        if marker == _JPEG_FILL:
            position += 1
        else:
            position += 2 + int.from_bytes(jpeg[position + 2 : position + 4])
    return position
