"""Reads TIFF, BigTIFF, OME-TIFF and ImageJ TIFF, and writes one BigTIFF or a folder of slices.

A *series* is tifffile's word for the pages that form one image. The pixels of a single page are
read by ``_tiff_page.py``. What is written is uncompressed, so blocks can be stored in any order.
"""

from collections.abc import Callable
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

from .._errors import EmgradError, damaged, reading
from .._units import format_shape, to_nanometres
from ..volume import ChannelStack, Level, RawArray, Source, VolumeData, find_axes
from ._header import (
    AxisSizes,
    decode_record,
    header_details,
)
from ._planes import PlaneStack, sample_indices
from ._registry import OpenRequest
from ._tiff_page import needs_no_decoding, page_source

_PAGES_CHECKED_ON_OPENING = 3
_SERIES_LISTED = 5
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
# Drawing programs stamp 72 or 300 dpi on everything; no microscope's pixels are that large.
_PRINT_PIXEL_NANOMETRES = 2.54e7 / 600.5


# Reading pixels


def read_tiff(request: OpenRequest) -> VolumeData:
    """Open a TIFF file as a stack. The inner path is the number of one of its images."""
    path = request.path
    with tifffile.TiffFile(path) as tiff:
        images = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series
        if not images:
            raise damaged(path, "holds no picture, it is truncated")
        first = images[0]
        is_one_block_of_pages = first.dataoffset is not None and first.shape != first.keyframe.shape
        if not is_one_block_of_pages:
            _require_all_pages(path, tiff)

        number = _image_number(path, request.inner, len(images))
        if len(images) > 1 and not request.inner:
            levels = [Level(_stack_of_pictures(path, images, request.keep_colour))]
        else:
            levels = _stored_levels(path, images[number], request.keep_colour)
        return VolumeData.of(
            levels, format=_flavour(tiff), inputs=_files_of(first), **_details(tiff, number)
        )


def read_tiff_slice(path: Path) -> Source:
    """Open a TIFF file that must hold a single picture."""
    # The OME header of one slice can describe the whole folder, and tifffile would open it all.
    with open_plain_tiff(path) as tiff:
        if not len(tiff.pages):
            raise damaged(path, "holds no picture, it is truncated")
        pictures = [page for page in tiff.pages if not page.aspage().is_reduced]
        count = max(len(pictures), _imagej_image_count(tiff))
        if count > 1:
            raise EmgradError(
                f"{path}: holds {count} pages, but each file of a folder must be one slice. "
                "Open this file by itself, or move it out of the folder."
            )
        return page_source(tiff.pages.first)


def read_tiff_page(path: Path, number: int) -> Source:
    """Open one page of a TIFF file, whichever image its header counts it to."""
    with reading(path), open_plain_tiff(path) as tiff:
        try:
            page = tiff.pages[number]
        except IndexError:
            raise damaged(path, f"is truncated before page {number}") from None
        return page_source(page, f"{path}, page {number}")


def open_plain_tiff(path: Path) -> tifffile.TiffFile:
    """Open a file without the others that its header names."""
    return tifffile.TiffFile(path, is_ome=False)


def _imagej_image_count(tiff: tifffile.TiffFile) -> int:
    return (tiff.imagej_metadata or {}).get("images", 1)


def _require_all_pages(path: Path, tiff: tifffile.TiffFile) -> None:
    """Refuse a chain of pages that breaks off. tifffile only logs it, and gives a shorter stack."""
    count = len(tiff.pages)
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    last_link = tiff.filehandle.read(tiff.tiff.offsetsize)
    ends_with_zero_link = bool(last_link) and not any(last_link)
    if not ends_with_zero_link or _imagej_image_count(tiff) > count:
        raise damaged(path, f"is truncated after {count} page(s)")


def _image_number(path: Path, inner: str, count: int) -> int:
    if not inner:
        return 0
    if not (inner.isdecimal() and int(inner) < count):
        raise EmgradError(f"{path}: has no image {inner!r}. Choose from 0 to {count - 1}.")
    return int(inner)


def _flavour(tiff: tifffile.TiffFile) -> str:
    if tiff.is_ome:
        return "OME-TIFF"
    return "ImageJ TIFF" if tiff.is_imagej else "TIFF"


def _files_of(series: Any) -> tuple[Path, ...]:
    """Return the files of an image that is spread over several, and otherwise none."""
    if not series.is_multifile:
        return ()
    return tuple({Path(page.parent.filehandle.path) for page in series if page})


def _stack_of_pictures(path: Path, images: list[Any], keep_colour: bool) -> Source:
    """Stack the pages of a file that was appended to, which makes each slice a series."""
    has_a_stack = any(series.size > series.keyframe.size for series in images)
    if images[0].kind != "generic" and has_a_stack:
        shapes = ", ".join(format_shape(series.shape) for series in images[:_SERIES_LISTED])
        raise EmgradError(
            f"{path}: holds {len(images)} separate images ({shapes}). "
            f"Choose one by its number, such as {path / '0'}."
        )
    pages = sorted((page for series in images for page in series), key=lambda page: page.treeindex)
    planes = [page_source(page, f"{path}, page {z}") for z, page in enumerate(pages)]
    depth = len(planes)
    return PlaneStack(
        path, depth, planes.__getitem__, keep_colour=keep_colour, checked=range(depth)
    )


def _stored_levels(path: Path, image: Any, keep_colour: bool) -> list[Level]:
    """Open the levels of an image's pyramid that have the same channels as the finest."""
    sources = [_series_source(path, series, keep_colour) for series in image.levels]
    finest = sources[0]
    return [
        Level(source, tuple(finest.shape[axis] / source.shape[axis] for axis in range(3)))
        for source in sources
        if source.channel_shape == finest.channel_shape
    ]


def _series_source(path: Path, series: Any, keep_colour: bool) -> Source:
    """Open a series, whose pages run over slices and perhaps over colour channels."""
    keyframe = series.keyframe
    letters, sizes = _axes_over_pages(series)
    axes = find_axes(path, (*sizes, keyframe.imagelength, keyframe.imagewidth), letters + "yx")
    depth = sizes[axes["z"]] if "z" in axes else 1
    channel_count = sizes[axes["c"]] if "c" in axes else 1
    if channel_count > 1 and keyframe.samplesperpixel > 1:
        raise EmgradError(f"{path}: holds several colour stacks. Save one of them by itself.")
    open_page = _page_opener(path, series)

    def open_plane(z: int) -> Source:
        if channel_count == 1:
            return open_page(z)
        channels_are_adjacent = axes["c"] > axes.get("z", -1)
        if channels_are_adjacent:
            pages = [z * channel_count + channel for channel in range(channel_count)]
        else:
            pages = [channel * depth + z for channel in range(channel_count)]
        return ChannelStack([open_page(page) for page in pages])

    checked = sample_indices(depth, _PAGES_CHECKED_ON_OPENING)
    return PlaneStack(path, depth, open_plane, keep_colour=keep_colour, checked=checked)


def _axes_over_pages(series: Any) -> tuple[str, list[int]]:
    """Return the letters ("z" or "c") and sizes of the axes that run from page to page."""
    axes = [(name, size) for name, size in zip(series.axes, series.shape, strict=True) if size > 1]
    page_count = series.size // series.keyframe.size
    while prod(size for _, size in axes) > page_count:
        axes.pop()  # The last axes run within a page.
    # A lone axis is z whatever its name: files written from a 3D array often call it "channel".
    letters = "".join("c" if name == "C" and len(axes) > 1 else "z" for name, _ in axes)
    return letters, [size for _, size in axes]


def _page_opener(path: Path, series: Any) -> Callable[[int], Source]:
    """Return a function that opens a page of a series by its index."""
    keyframe = series.keyframe
    start = series.dataoffset
    if start is not None and needs_no_decoding(keyframe):
        # The pixels of all pages follow one another, so the other headers need not be read.
        RawArray(path, start, series.shape, keyframe.dtype).check_length()
        return lambda index: page_source(
            keyframe, f"{path}, page {index}", offset=start + index * keyframe.nbytes
        )
    pages = list(series)
    if len(pages) < series.size // keyframe.size or any(page is None for page in pages):
        raise damaged(path, "lacks pages, or files, that its header lists")
    sources = [page_source(page, f"{path}, page {index}") for index, page in enumerate(pages)]
    return sources.__getitem__


# Reading headers


def tiff_details(path: Path) -> dict[str, Any]:
    """Return what a TIFF file says about its first image, as `header_details` does."""
    with tifffile.TiffFile(path) as tiff:
        return _details(tiff, 0)


def _details(tiff: tifffile.TiffFile, image_number: int) -> dict[str, Any]:
    description = tiff.pages.first.description
    ome_images = _ome_images(description) if tiff.is_ome else []
    if image_number < len(ome_images):
        image = ome_images[image_number]
        return header_details(ome_sizes(image), decode_record(image.findtext("{*}Description")))
    return header_details(_sizes_from_tags(tiff), decode_record(description))


def _ome_images(description: str) -> list[ElementTree.Element]:
    root = ome_root(description)
    return [] if root is None else root.findall("{*}Image")


def ome_root(description: str) -> ElementTree.Element | None:
    """Parse an OME header, or return None if that is not possible."""
    if "<!ENTITY" in description:  # Expanding entities can take any amount of memory.
        return None
    try:
        return ElementTree.fromstring(description)
    except ElementTree.ParseError:
        return None


def ome_sizes(image: ElementTree.Element) -> AxisSizes:
    """Return the voxel size of an ``Image`` element."""
    pixels = image.find("{*}Pixels")
    attributes = {} if pixels is None else pixels.attrib
    sizes = {}
    for axis in "zyx":
        key = f"PhysicalSize{axis.upper()}"
        sizes[axis] = to_nanometres(attributes.get(key), attributes.get(f"{key}Unit", "µm"))
    return sizes


def _sizes_from_tags(tiff: tifffile.TiffFile) -> AxisSizes:
    """Read the voxel size from the resolution tags, and from ImageJ's header if there is one."""
    page = tiff.pages.first
    imagej = tiff.imagej_metadata or {}
    sizes: AxisSizes = {}
    # ImageJ leaves out a spacing of 1, but a single slice has none at all.
    if "spacing" in imagej or _imagej_image_count(tiff) != 1:
        z_unit = imagej.get("zunit", imagej.get("unit"))
        sizes["z"] = to_nanometres(imagej.get("spacing", 1), z_unit)
    unit = imagej.get("unit") or _RESOLUTION_UNITS.get(page.resolutionunit)
    for axis in "yx":
        pixels, length = page.tags.valueof(f"{axis.upper()}Resolution", (0, 0))
        size = to_nanometres(length / pixels if pixels else 0, imagej.get(f"{axis}unit", unit))
        if size and (imagej or size < _PRINT_PIXEL_NANOMETRES):
            sizes[axis] = size
    return sizes
