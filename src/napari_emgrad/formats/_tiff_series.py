"""Sorts the pages of a TIFF file into slices and channels.

A *series* is tifffile's word for the pages that form one image.
"""

from collections.abc import Callable, Sequence
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from .._errors import UnknownFormatError, damaged
from .._units import format_shape
from ..volume import Level, RawArray, Source, check_channel_count
from ._calibration import without_data_bar
from ._microscopes import data_bar_rows
from ._ome_xml import OmeImage
from ._planes import PlaneStack, sample_indices
from ._tiff_meaning import meaning_of, page_source
from ._tiff_page import Page, is_preview, needs_no_decoding, page_at, stored_samples

_PAGES_CHECKED_ON_OPENING = 3
_TIME_NOTE = "The header calls the pictures time points. They are read as slices."


class Planes(NamedTuple):
    """The pictures of one image at one resolution."""

    depth: int
    channel_count: int
    open: Callable[[int, int], Source]
    """Opens the picture of a channel and a slice."""
    notes: tuple[str, ...] = ()
    are_alike: bool = True
    """Whether one header describes all of them, so that checking a few is enough."""

    def stack(self, path: Path, channel: int, keep_colour: bool) -> Source:
        """Return all slices of one channel."""
        sample = sample_indices(self.depth, _PAGES_CHECKED_ON_OPENING)
        return PlaneStack(
            path,
            self.depth,
            lambda z: self.open(channel, z),
            keep_colour=keep_colour,
            checked=sample if self.are_alike else range(self.depth),
        )


def stored_levels(sources: Sequence[Source]) -> list[Level]:
    """Make levels of those stacks that have the colours and the type of the first and finest."""
    finest = sources[0]
    return [
        Level(source, tuple(finest.shape[axis] / source.shape[axis] for axis in range(3)))
        for source in sources
        if (source.channel_shape, source.dtype) == (finest.channel_shape, finest.dtype)
    ]


def slice_source(page: Page, name: str | None = None) -> Source:
    """Open a page as `page_source` does, without its data bar."""
    assert page.keyframe is not None
    return without_data_bar(page_source(page, name), data_bar_rows(page.keyframe))


def page_planes(path: Path, pages: Sequence[Page]) -> Planes:
    """Take each page for one slice."""
    pictures = [slice_source(page, f"{path}, page {z}") for z, page in enumerate(pages)]
    return Planes(len(pictures), 1, lambda channel, z: pictures[z], are_alike=False)


def series_planes(path: Path, series: Any, means_channels: Callable[[int], bool]) -> Planes:
    """Sort a series by its axes. `means_channels` judges a lone axis of that name by its size."""
    keyframe = series.keyframe
    in_page = meaning_of(keyframe).picture_count
    axes = _axes_over_pages(series)
    # Grey planes in a page are channels, unless they are all that an unlabelled file has.
    are_planes = keyframe.planarconfig == tifffile.PLANARCONFIG.SEPARATE
    is_plain = "C" not in series.axes and series.kind not in ("ome", "imagej")
    if in_page > 1:
        axes.append(("Z" if are_planes and is_plain and not axes else "C", in_page))
    elif len(axes) == 1 and axes[0][0] == "C" and not means_channels(axes[0][1]):
        axes = [("Z", axes[0][1])]

    along_z = [index for index, (name, _) in enumerate(axes) if name != "C"]
    if len(along_z) > 1:
        raise _too_many_axes(path, f"{format_shape(series.shape)} (axes {series.axes})")
    sizes = [size for _, size in axes]
    depth = sizes[along_z[0]] if along_z else 1
    channel_count = prod(sizes) // depth
    check_channel_count(path, channel_count)
    # How many pictures lie between two slices of one channel.
    z_step = prod(sizes[along_z[0] + 1 :]) if along_z else channel_count
    open_picture = _picture_opener(path, series)

    def open_plane(channel: int, z: int) -> Source:
        slow, fast = divmod(channel, z_step)
        return open_picture(*divmod((slow * depth + z) * z_step + fast, in_page))

    return Planes(depth, channel_count, open_plane, _notes_on_axes(series, axes))


def _too_many_axes(path: Path, shape: str) -> UnknownFormatError:
    return UnknownFormatError(
        f"{path}: an image of {shape} is not one stack of slices. "
        "Save one time point or position, ordered z, y, x."
    )


def _axes_over_pages(series: Any) -> list[tuple[str, int]]:
    """Return the letters and sizes of the axes that run from page to page."""
    axes = [(name, size) for name, size in zip(series.axes, series.shape, strict=True) if size > 1]
    page_count = series.size // series.keyframe.size
    while prod(size for _, size in axes) > page_count:
        axes.pop()  # The last axes run within a page.
    return axes


def _notes_on_axes(series: Any, axes: list[tuple[str, int]]) -> tuple[str, ...]:
    names = {name for name, _ in axes}
    if names & {"X", "Y"} or "XY" in series.axes:
        return (f"The header calls the axes {series.axes}, but they are read as z, y and x.",)
    return (_TIME_NOTE,) if "T" in names else ()


def _picture_opener(path: Path, series: Any) -> Callable[[int, int], Source]:
    """Return a function that opens a picture by the index of its page, and its index in that."""
    keyframe = series.keyframe
    count = series.size // keyframe.size
    meaning = meaning_of(keyframe)
    bar_rows = data_bar_rows(keyframe)
    start = series.dataoffset
    has_own_tables = keyframe.colormap is not None and series.kind in ("generic", "uniform")

    if start is not None and needs_no_decoding(keyframe) and not has_own_tables:
        # The pixels of all pages follow one another, so the other headers need not be read.
        RawArray(path, start, series.shape, keyframe.dtype).check_length()

        def open_in_block(page: int, index: int) -> Source:
            offset = start + page * keyframe.nbytes
            samples = stored_samples(keyframe, f"{path}, page {page}", offset)
            return without_data_bar(meaning.picture(samples, index), bar_rows)

        return open_in_block

    pages = list(series)[:count]
    if len(pages) < count or any(page is None for page in pages):
        raise damaged(path, "lacks pages, or files, that its header lists")
    meanings = [meaning_of(page.aspage()) if has_own_tables else meaning for page in pages]
    stored = [stored_samples(page, f"{path}, page {index}") for index, page in enumerate(pages)]

    def open_by_header(page: int, index: int) -> Source:
        return without_data_bar(meanings[page].picture(stored[page], index), bar_rows)

    return open_by_header


def with_appended_pages(path: Path, tiff: tifffile.TiffFile, series: Any, planes: Planes) -> Planes:
    """Add the pages after those that the only series has, or a note if they are no slices of it."""
    extra = [page for page in _pages_after(tiff, series) if not is_preview(page)]
    if not extra:
        return planes
    keyframe = series.keyframe
    are_alike = all((page.shape, page.dtype) == (keyframe.shape, keyframe.dtype) for page in extra)
    if planes.channel_count > 1 or not are_alike or meaning_of(keyframe).picture_count > 1:
        note = f"{len(extra)} further pages, which the header does not describe, are left out."
        return planes._replace(notes=(*planes.notes, note))
    appended = [slice_source(page, f"{path}, page {page.index}") for page in extra]

    def open_plane(channel: int, z: int) -> Source:
        return planes.open(channel, z) if z < planes.depth else appended[z - planes.depth]

    return planes._replace(depth=planes.depth + len(extra), open=open_plane)


def _pages_after(tiff: tifffile.TiffFile, series: Any) -> list[tifffile.TiffPage]:
    start = series.dataoffset
    own: range | set[int]
    if start is not None:
        own = range(start, start + series.nbytes)
    else:
        listed = list(series)[: series.size // series.keyframe.size]
        own = {page.dataoffsets[0] for page in listed}
    pages = []
    for index in range(len(tiff.pages) - 1, 0, -1):
        page = page_at(tiff, index)
        if page.dataoffsets[0] in own:
            break
        pages.append(page)
    return pages[::-1]


def own_ome_planes(path: Path, tiff: tifffile.TiffFile, image: OmeImage) -> Planes:
    """Sort the pages that one file has of an OME image, whose other pages may be elsewhere."""
    own = {place: page for place, (file, page) in image.pages.items() if file == path}
    channels, times, depths = (sorted(set(values)) for values in zip(*own, strict=True))
    if len(times) > 1 and len(depths) > 1:
        raise _too_many_axes(path, f"{len(times)} time points and {len(depths)} slices")
    if len(own) < len(channels) * len(times) * len(depths) or max(own.values()) >= len(tiff.pages):
        raise damaged(path, "lacks pages that its header lists")
    check_channel_count(path, len(channels))
    numbers = np.reshape([own[place] for place in sorted(own)], (len(channels), -1)).tolist()
    pictures = [
        [slice_source(page_at(tiff, number), f"{path}, page {number}") for number in channel]
        for channel in numbers
    ]
    notes = (_TIME_NOTE,) if len(times) > 1 else ()
    return Planes(len(pictures[0]), len(channels), lambda c, z: pictures[c][z], notes)
