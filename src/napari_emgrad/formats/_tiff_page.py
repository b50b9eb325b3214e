"""Reads windows of one TIFF page, and decodes only the strips or tiles that they touch.

A page's ``keyframe`` is tifffile's word for the page whose tags describe it, which may be itself.
"""

from math import prod
from operator import add
from pathlib import Path

import numpy as np
import tifffile

from .._errors import UnknownFormatError, damaged, reading
from .._units import format_shape
from ..geometry import Box, Shape, blocks, ceil_div, overlap, whole, within
from ..volume import ChannelStack, FillingSource, RawArray, Source, check_channel_count
from ._colour_models import from_ycbcr

Page = tifffile.TiffPage | tifffile.TiffFrame

_JPEG = (6, 7, 33007, 34892)
_APERIO_YCBCR = 33003
_JPEG_2000 = (_APERIO_YCBCR, 33004, 33005, 34712)
_JPEG_XR = (22610, 34934)
_CODESTREAM_START = b"\xff\x4f\xff\x51"
_CHROMA_STEP_POSITION = 46  # in a JPEG 2000 codestream: XRsiz of the second component
# A segment that decodes to more than this, at a higher ratio than that, is taken for damage.
_PLAUSIBLE_SEGMENT_BYTES = 2**30
_HIGHEST_COMPRESSION = 100_000


def stored_samples(page: Page, name: str | None = None, offset: int | None = None) -> Source:
    """Open the samples of a page as one slice, which messages call `name` or else by its file.

    With `offset`, open a page that is laid out like `page` but has its pixels there.
    """
    keyframe = page.keyframe
    assert keyframe is not None
    path = Path(page.parent.filehandle.path)
    name = name or str(path)
    # Channels are stored either as separate planes, or as the samples of each pixel.
    plane_count, depth, rows, columns, samples = keyframe.shaped
    if keyframe.dtype is None or depth != 1:
        raise UnknownFormatError(
            f"{path}: a page of {format_shape(keyframe.shape)} {keyframe.dtype} values is not a "
            "grey or colour picture. Save one grey, RGB or RGBA picture per page."
        )
    check_channel_count(name, plane_count * samples)

    shape = (1, rows, columns, samples) if samples > 1 else (1, rows, columns)
    planes: list[Source]
    if needs_no_decoding(keyframe) and (offset or page.is_contiguous):
        start = offset or page.dataoffsets[0]
        dtype = keyframe.dtype.newbyteorder(page.parent.byteorder)
        starts = [start + index * keyframe.nbytes // plane_count for index in range(plane_count)]
        planes = [_RawPlane(name, path, start, shape, dtype) for start in starts]
    else:
        planes = [_SegmentedPlane(name, path, page, shape, index) for index in range(plane_count)]
    return planes[0] if plane_count == 1 else ChannelStack(planes)


def decodes_to_rgb(keyframe: tifffile.TiffPage) -> bool:
    """Tell whether the `stored_samples` of a page of luma and chroma are RGB already."""
    if keyframe.planarconfig != tifffile.PLANARCONFIG.CONTIG:
        return False
    if keyframe.compression in _JPEG:
        return not keyframe.extrasamples
    return keyframe.compression in _JPEG_2000 + _JPEG_XR


def require_all_pages(path: Path, tiff: tifffile.TiffFile, expected: int = 0) -> None:
    """Refuse a chain of pages that breaks off. tifffile only logs it, and gives a shorter stack."""
    count = len(tiff.pages)
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    last_link = tiff.filehandle.read(tiff.tiff.offsetsize)
    ends_with_zero_link = bool(last_link) and not any(last_link)
    if not ends_with_zero_link or expected > count:
        raise damaged(path, f"is truncated after {count} page(s)")


def page_at(tiff: tifffile.TiffFile, index: int) -> tifffile.TiffPage:
    """Return a page with all its own tags, which tifffile otherwise skips in a series."""
    return tiff.pages.get(index).aspage()


def is_preview(page: tifffile.TiffPage) -> bool:
    """Tell whether a page only accompanies the picture, as a thumbnail or a mask does."""
    if page.is_reduced or page.is_mask:
        return True
    # Olympus puts a copy for viewing, with its scale bar, before the calibrated picture.
    pages = page.parent.pages
    if page.index != 0 or page.is_sis or not pages.is_multipage:
        return False
    return len(pages) == 2 and page_at(page.parent, 1).is_sis


def needs_no_decoding(keyframe: tifffile.TiffPage) -> bool:
    """Tell whether a page's bytes are its pixels as they are. Booleans are packed into bits."""
    return keyframe.is_final and keyframe.dtype != bool


class _RawPlane(RawArray):
    """An uncompressed plane of a page, which is named after the page instead of the file."""

    def __init__(self, name: str, path: Path, offset: int, shape: Shape, dtype: np.dtype) -> None:
        super().__init__(path, offset, shape, dtype)
        self.check_length()
        self.name = name


class _SegmentedPlane(FillingSource):
    """A plane of a page that is stored in segments (strips or tiles), each decoded by itself."""

    compressed = True
    read_cost = 3.0

    def __init__(self, name: str, path: Path, page: Page, shape: Shape, plane: int) -> None:
        keyframe = page.keyframe
        assert keyframe is not None
        super().__init__(name, shape, np.uint8 if keyframe.dtype == bool else keyframe.dtype)
        self._path = path
        self._page = page
        self._keyframe = keyframe

        rows, columns = shape[1:3]
        if keyframe.is_tiled:
            self._segment = (1, keyframe.tilelength, keyframe.tilewidth)
        else:
            self._segment = (1, min(keyframe.rowsperstrip or rows, rows), columns)
        self.chunks = tuple(map(min, self._segment, shape))
        self._segments_across = ceil_div(columns, self._segment[2])
        segment_count = ceil_div(rows, self._segment[1]) * self._segments_across
        self._first_segment = plane * segment_count
        self._check_header(segments_needed=self._first_segment + segment_count)
        self._decode = keyframe.decode
        # Aperio's own code for the compression means luma and chroma, whatever the other tags say.
        self._is_jpeg_2000_ycbcr = keyframe.compression == _APERIO_YCBCR or (
            keyframe.compression in _JPEG_2000
            and keyframe.photometric == tifffile.PHOTOMETRIC.YCBCR
        )

    def _check_header(self, segments_needed: int) -> None:
        rows, columns = self.shape[1:3]
        lengths = self._page.databytecounts
        ends = list(map(add, self._page.dataoffsets, lengths))
        if len(ends) < segments_needed or max(ends) > self._path.stat().st_size:
            raise damaged(
                self._path,
                f"is truncated or has a wrong header: the pixels of a {rows} x {columns} page "
                "are not all in the file",
            )
        decoded_bytes = prod(self._segment) * self.voxel_bytes
        if decoded_bytes > max(_PLAUSIBLE_SEGMENT_BYTES, _HIGHEST_COMPRESSION * max(lengths)):
            raise damaged(self._path, f"claims {rows} x {columns} pixels, too many for its length")

    def read_into(self, box: Box, out: np.ndarray) -> None:
        with reading(self.name), self._path.open("rb") as file:
            for segment in blocks(box, self._segment, limit=whole(self.shape)):
                row = segment[1].start // self._segment[1]
                column = segment[2].start // self._segment[2]
                index = self._first_segment + row * self._segments_across + column
                file.seek(self._page.dataoffsets[index])
                pixels = self._decoded(file.read(self._page.databytecounts[index]), index)
                shared = overlap(segment, box)
                target = out[within(shared, box)]
                if pixels is None:  # writers may leave out empty tiles
                    target[...] = 0
                else:
                    target[...] = pixels[within(shared, segment)].reshape(target.shape)

    def _decoded(self, data: bytes, index: int) -> np.ndarray | None:
        pixels, _, _ = self._decode(
            data or None,
            index,
            jpegtables=self._page.jpegtables,
            jpegheader=self._keyframe.jpegheader,
        )
        if pixels is None or not self._is_jpeg_2000_ycbcr or self.channels != 3:
            return pixels
        # The decoder converts the colours by itself only if the chroma is subsampled.
        is_unconverted = data.startswith(_CODESTREAM_START) and data[_CHROMA_STEP_POSITION] == 1
        return from_ycbcr(pixels) if is_unconverted else pixels
