"""Reads windows of one TIFF page, and decodes only the strips or tiles that they touch.

A page's ``keyframe`` is tifffile's word for the page whose tags describe it, which may be itself.
"""

from math import prod
from pathlib import Path

import numpy as np
import tifffile

from .._errors import EmgradError, damaged, reading
from .._units import format_shape
from ..geometry import Box, Shape, blocks, ceil_div, overlap, whole, within
from ..volume import COLOUR_SIZES, ChannelStack, FillingSource, RawArray, Source

Page = tifffile.TiffPage | tifffile.TiffFrame

_GREY_WITH_ALPHA = 2
# A segment that decodes to more than this, at a higher ratio than that, is taken for damage.
_PLAUSIBLE_SEGMENT_BYTES = 2**30
_HIGHEST_COMPRESSION = 100_000


def page_source(page: Page, name: str | None = None, offset: int | None = None) -> Source:
    """Open a page as a source of one slice, which messages call `name` or else by its file.

    With `offset`, open a page that is laid out like `page` but has its pixels there.
    """
    keyframe = page.keyframe
    assert keyframe is not None
    path = Path(page.parent.filehandle.path)
    name = name or str(path)
    # Channels are stored either as separate planes, or as the samples of each pixel.
    plane_count, depth, rows, columns, samples = keyframe.shaped
    channel_count = plane_count * samples
    is_picture = depth == 1 and channel_count in (1, _GREY_WITH_ALPHA, *COLOUR_SIZES)
    if keyframe.dtype is None or not is_picture:
        raise EmgradError(
            f"{path}: a page of {format_shape(keyframe.shape)} {keyframe.dtype} values is not a "
            "grey or colour picture. Save one grey, RGB or RGBA picture per page."
        )

    shape = (1, rows, columns, samples) if samples > 1 else (1, rows, columns)
    planes: list[Source]
    if needs_no_decoding(keyframe) and (offset or page.is_contiguous):
        start = offset or page.dataoffsets[0]
        dtype = keyframe.dtype.newbyteorder(page.parent.byteorder)
        starts = [start + index * keyframe.nbytes // plane_count for index in range(plane_count)]
        planes = [_RawPlane(name, path, start, shape, dtype) for start in starts]
    else:
        planes = [_SegmentedPlane(name, path, page, shape, index) for index in range(plane_count)]
    source = planes[0] if plane_count == 1 else ChannelStack(planes)
    return _GreyWithAlpha(source) if source.channels == _GREY_WITH_ALPHA else source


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

    def _check_header(self, segments_needed: int) -> None:
        rows, columns = self.shape[1:3]
        lengths = self._page.databytecounts
        ends = [sum(segment) for segment in zip(self._page.dataoffsets, lengths, strict=False)]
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
                pixels, _, _ = self._decode(
                    file.read(self._page.databytecounts[index]) or None,
                    index,
                    jpegtables=self._page.jpegtables,
                    jpegheader=self._keyframe.jpegheader,
                )
                shared = overlap(segment, box)
                target = out[within(shared, box)]
                if pixels is None:  # writers may leave out empty tiles
                    target[...] = 0
                else:
                    target[...] = pixels[within(shared, segment)].reshape(target.shape)


class _GreyWithAlpha(Source):
    """Shows a source with the two channels grey and alpha as RGBA."""

    def __init__(self, source: Source) -> None:
        super().__init__(source.name, (*source.shape[:3], 4), source.dtype)
        self.chunks = source.chunks
        self.compressed = source.compressed
        self.read_cost = source.read_cost + 1
        self._source = source

    def read(self, box: Box) -> np.ndarray:
        return self._source.read(box)[..., [0, 0, 0, 1]]
