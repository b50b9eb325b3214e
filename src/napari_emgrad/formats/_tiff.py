"""Reads TIFF, BigTIFF, OME-TIFF and ImageJ TIFF: finds the image in a file, and puts it together.

``_tiff_series.py`` sorts its pages, ``_tiff_page.py`` decodes one, ``_tiff_meaning.py`` makes a
picture of that, and ``_tiff_header.py`` reads the rest.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tifffile

from .._errors import EmgradError, SeveralPicturesError, damaged, reading
from .._units import format_shape
from ..volume import Channel, Source, VolumeData, join_channels
from ._microscopes import data_bar_rows
from ._ome_xml import images_of, open_plain_tiff
from ._registry import OpenRequest
from ._slide_pages import is_slide, slide_data
from ._tiff_header import TiffHeader
from ._tiff_meaning import meaning_of, page_source
from ._tiff_page import is_preview, page_at, require_all_pages
from ._tiff_series import (
    Planes,
    own_ome_planes,
    page_planes,
    series_planes,
    slice_source,
    stored_levels,
    with_appended_pages,
)

_SERIES_LISTED = 5
_CHANNEL_FILES_NOTE = (
    "The OME header says that the files hold different channels, but they are stacked as slices. "
    "Open one of the files, which brings in the others as channels."
)


def read_tiff(request: OpenRequest) -> VolumeData:
    """Open a TIFF file as a stack. The inner path is the number of one of its images."""
    path = request.path
    if request.by_itself:
        with open_plain_tiff(path) as tiff:
            if _may_name_other_files(path, tiff):
                return _read_by_itself(request, tiff)
    with tifffile.TiffFile(path) as tiff:
        _require_a_page(path, tiff)
        if is_slide(tiff) and request.inner in ("", "0"):
            return slide_data(request, tiff)
        return _read_series(request, tiff)


def read_tiff_slice(path: Path) -> Source:
    """Open a TIFF file that must hold a single picture. Its data bar is left out."""
    # The OME header of one slice can describe the whole folder, and tifffile would open it all.
    with open_plain_tiff(path) as tiff:
        _require_a_page(path, tiff)
        page = _first_picture(tiff)
        later = (page_at(tiff, index) for index in range(page.index + 1, len(tiff.pages)))
        if _imagej_image_count(tiff) > 1 or not all(map(is_preview, later)):
            count = max(len(tiff.pages), _imagej_image_count(tiff))
            raise SeveralPicturesError(
                f"{path}: holds {count} pages, where one picture is needed. "
                "Open this file by itself, or move it out of the folder."
            )
        return slice_source(page)


def read_tiff_page(path: Path, number: int) -> Source:
    """Open one page as a tile, whichever image its header counts it to. It keeps a data bar."""
    with reading(path), open_plain_tiff(path) as tiff:
        try:
            page = tiff.pages[number]
        except IndexError:
            raise damaged(path, f"is truncated before page {number}") from None
        return page_source(page, f"{path}, page {number}")


def tiff_details(path: Path) -> dict[str, Any]:
    """Return what a TIFF file says about its first image, as `header_details` does."""
    with open_plain_tiff(path) as tiff:
        _require_a_page(path, tiff)
        header = TiffHeader(tiff, _first_picture(tiff))
        details = header.details()
        if _may_name_other_files(path, tiff) and _has_channels_elsewhere(path, header):
            details["notes"] += (_CHANNEL_FILES_NOTE,)
        return details


def _has_channels_elsewhere(path: Path, header: TiffHeader) -> bool:
    images = [] if header.ome_root is None else images_of(header.ome_root, path)
    return any(0 < len(image.channels_in(path)) < len(image.channels) for image in images)


def _require_a_page(path: Path, tiff: tifffile.TiffFile) -> None:
    if not tiff.pages:
        raise damaged(path, "holds no picture, it is truncated")


def _first_picture(tiff: tifffile.TiffFile) -> tifffile.TiffPage:
    if not is_preview(tiff.pages.first):
        return tiff.pages.first
    later = (page_at(tiff, index) for index in range(1, len(tiff.pages)))
    return next((page for page in later if not is_preview(page)), tiff.pages.first)


def _imagej_image_count(tiff: tifffile.TiffFile) -> int:
    return (tiff.imagej_metadata or {}).get("images", 1)


def _may_name_other_files(path: Path, tiff: tifffile.TiffFile) -> bool:
    _require_a_page(path, tiff)
    first = tiff.pages.first
    is_one_of_a_set = "FileName=" in first.description or "BinaryOnly" in first.description
    return first.is_micromanager or (first.is_ome and is_one_of_a_set)


def _read_by_itself(request: OpenRequest, tiff: tifffile.TiffFile) -> VolumeData:
    """Open the part that one file has of an image which its header spreads over several."""
    path = request.path
    root = TiffHeader(tiff, tiff.pages.first).ome_root
    images = [] if root is None else images_of(root, path)
    numbers = [number for number, image in enumerate(images) if path in image.files]
    if len(numbers) != 1:
        return _read_series(request, tiff)
    image = images[numbers[0]]
    header = TiffHeader(tiff, tiff.pages.first, numbers[0])
    planes = own_ome_planes(path, tiff, image)
    channels = header.channels(len(image.channels))
    return _volume(
        request, header, [planes], [channels[index] for index in image.channels_in(path)]
    )


def _read_series(request: OpenRequest, tiff: tifffile.TiffFile) -> VolumeData:
    path = request.path
    images = [series for series in tiff.series if not is_preview(series.keyframe)] or tiff.series
    if not images:
        raise damaged(path, "holds no picture, it is truncated")
    first = images[0]
    is_one_block_of_pages = first.dataoffset is not None and first.shape != first.keyframe.shape
    if not is_one_block_of_pages:
        require_all_pages(path, tiff, _imagej_image_count(tiff))

    number = _image_number(path, request.inner, len(images))
    image = images[number]
    header = TiffHeader(tiff, image.keyframe, number)
    if len(images) > 1 and not request.inner:
        levels = [_planes_of_all(path, images)]
    else:
        levels = [series_planes(path, series, header.means_channels) for series in _levels(image)]
    # Only these kinds of header count the pages, so that others can be appended unseen.
    if len(tiff.series) == 1 and image.kind in ("imagej", "ome") and not image.is_multifile:
        levels[0] = with_appended_pages(path, tiff, image, levels[0])
    channels = header.channels(levels[0].channel_count)
    return _volume(request, header, levels, channels, _files_of(image))


def _image_number(path: Path, inner: str, count: int) -> int:
    if not inner:
        return 0
    if not (inner.isdecimal() and int(inner) < count):
        raise EmgradError(f"{path}: has no image {inner!r}. Choose from 0 to {count - 1}.")
    return int(inner)


def _levels(image: Any) -> list[Any]:
    """Return the series of an image's pyramid that show the same as its finest."""
    if len(image.levels) == 1 or data_bar_rows(image.keyframe):
        return [image]
    orientation = meaning_of(image.keyframe).orientation
    return [
        level for level in image.levels if meaning_of(level.keyframe).orientation == orientation
    ]


def _files_of(series: Any) -> tuple[Path, ...]:
    """Return the files of an image that is spread over several, and otherwise none."""
    if not series.is_multifile:
        return ()
    return tuple({Path(page.parent.filehandle.path) for page in series if page})


def _planes_of_all(path: Path, images: list[Any]) -> Planes:
    """Stack the pages of a file that was appended to, which makes each slice a series."""
    has_a_stack = any(series.size > series.keyframe.size for series in images)
    if images[0].kind != "generic" and has_a_stack:
        shapes = ", ".join(format_shape(series.shape) for series in images[:_SERIES_LISTED])
        raise EmgradError(
            f"{path}: holds {len(images)} separate images ({shapes}). "
            f"Choose one by its number, such as {path / '0'}."
        )
    pages = sorted((page for series in images for page in series), key=lambda page: page.treeindex)
    notes = dict.fromkeys(note for series in images for note in meaning_of(series.keyframe).notes)
    return page_planes(path, pages)._replace(notes=tuple(notes))


def _volume(
    request: OpenRequest,
    header: TiffHeader,
    levels: Sequence[Planes],
    channels: Sequence[Channel],
    inputs: tuple[Path, ...] = (),
) -> VolumeData:
    """Join the levels that have the channels of the finest."""
    finest = levels[0]
    details = header.details()
    details["notes"] = tuple(dict.fromkeys(details["notes"] + finest.notes))
    alike = [level for level in levels if level.channel_count == finest.channel_count]
    parts = []
    for channel in range(finest.channel_count):
        sources = [level.stack(request.path, channel, request.keep_colour) for level in alike]
        stored = stored_levels(sources)
        parts.append(VolumeData.of(stored, format=header.flavour, inputs=inputs, **details))
    return join_channels(parts, channels)
