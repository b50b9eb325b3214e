"""Opens files as the slices of one stack. ``_folder.py`` finds them, and puts them in order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import (
    EmgradError,
    SeveralPicturesError,
    SizesDifferError,
    damaged,
    reading,
)
from .._units import format_shape
from ..volume import Source, VolumeData
from ._folder import is_one_series, numbering_notes
from ._joined_files import OpenFile, join_files
from ._planes import PlaneStack, sample_indices
from ._registry import (
    ANY_SLICE_FORMAT,
    SERIES_FORMATS,
    OpenRequest,
    detect_slice,
    detect_volume_file,
    first_bytes,
)

_HEADERS_CHECKED_ON_OPENING = 256
_HEADERS_COMPARED = 5
_SAME_PIXEL_SIZE = 0.01


@dataclass(frozen=True)
class FileOptions:
    """The keywords of `open_volume` that say how files are read."""

    keep_colour: bool = False
    keep_order: bool = False
    check_all: bool = False
    imod_rows: bool = False
    labels: bool | None = None

    def request(self, path: Path, inner: str = "", *, by_itself: bool = False) -> OpenRequest:
        return OpenRequest(path, inner, self.keep_colour, by_itself, self.imod_rows)


def open_slice(path: Path, labels: bool | None = None) -> Source:
    """Open one picture. Its content decides its format, since endings are often wrong.

    With `labels`, a picture with a palette gives its indices instead of their colours.
    """
    with reading(path):
        start = first_bytes(path)
        if not start:
            raise damaged(path, "is empty")
        format = detect_slice(path, start)
        if labels and format and format.read_label_slice:
            return format.read_label_slice(path)
        if format and format.read_slice:
            return format.read_slice(path)
        raise damaged(path, f"is not a {ANY_SLICE_FORMAT} picture")


def slice_details(path: Path) -> dict[str, Any]:
    """Return what the header of a slice says about its stack, as `header_details` does."""
    with reading(path):
        format = detect_slice(path, first_bytes(path))
        return format.read_slice_details(path) if format and format.read_slice_details else {}


def open_by_itself(options: FileOptions, path: Path) -> VolumeData:
    """Open all that one file of a folder holds."""
    with reading(path):
        format = detect_volume_file(path, first_bytes(path))
        if format and format.read:
            return format.read(options.request(path, by_itself=True))
        return VolumeData.of(open_slice(path, options.labels), **slice_details(path))


def open_slices(
    name: object, paths: Sequence[Path], options: FileOptions, *, were_listed: bool = False
) -> VolumeData:
    """Open files, in this order, as one stack that messages call `name`."""
    open_file = partial(open_by_itself, replace(options, keep_colour=True))
    # The files of a list may have any ending, and are then most likely to be TIFF.
    format = SERIES_FORMATS.get(paths[0].suffix.lower(), SERIES_FORMATS[".tif"])
    if format.is_always_colour:
        options = replace(options, keep_colour=True)
    if format.read_slice and not options.check_all:
        data = _open_by_sample(name, paths, options, open_file)
    else:
        data = join_files(name, paths, open_file, options.keep_colour)
    if data.source.shape[0] > len(paths) and not (were_listed or is_one_series(paths)):
        raise EmgradError(
            f"{name}: holds several stacks that are not numbered as one series, such as "
            f"{paths[0].name} and {paths[-1].name}. Open one of them by itself."
        )
    notes = [] if options.keep_order and were_listed else numbering_notes(paths)
    notes += _notes_on_headers(paths, data, open_file)
    # An MRC file's own format also says which way up its rows are.
    label = format.label if format.read_slice else open_file(paths[0]).format
    return replace(data, format=f"{label} slices", inputs=tuple(paths), notes=(*notes, *data.notes))


def _open_by_sample(
    name: object, paths: Sequence[Path], options: FileOptions, open_file: OpenFile
) -> VolumeData:
    """Read all headers only if a sample shows that the files are not plain slices."""
    join = partial(join_files, name, paths, open_file, options.keep_colour)
    try:
        data = _open_plain_slices(name, paths, options)
    except SeveralPicturesError:
        return join()
    except SizesDifferError:
        try:
            return join()
        except EmgradError as error:  # They may still be viewed and aligned, as scans.
            raise SizesDifferError(str(error)) from error
    has_pyramids = len(paths) > 1 and open_file(paths[0]).stored_levels > 1
    return join() if has_pyramids else data


def _open_plain_slices(name: object, paths: Sequence[Path], options: FileOptions) -> VolumeData:
    """Take every file for one picture of one size, if all in a sample are."""

    def open_plane(z: int) -> Source:
        try:
            return open_slice(paths[z], options.labels)
        except SeveralPicturesError as error:
            raise SeveralPicturesError(
                f"{paths[z]}: holds several pictures, unlike the files that were checked on "
                "opening. Open the stack with --check-all (check_all=True)."
            ) from error

    checked = sample_indices(len(paths), _HEADERS_CHECKED_ON_OPENING)
    source = PlaneStack(
        name, len(paths), open_plane, keep_colour=options.keep_colour, checked=checked
    )
    return VolumeData.of(source, **slice_details(paths[0]))


def _notes_on_headers(paths: Sequence[Path], data: VolumeData, open_file: OpenFile) -> list[str]:
    """Return a note if one of a few files has another pixel size or place than the first."""
    first = paths[0].name
    for index in sample_indices(len(paths), _HEADERS_COMPARED)[1:]:
        name = paths[index].name
        other = open_file(paths[index])
        sizes = [each.voxel_size[1:] for each in (other, data) if each.voxel_size]
        if len(sizes) == 2 and not np.allclose(sizes[0], sizes[1], rtol=_SAME_PIXEL_SIZE):
            return [
                f"{name} has pixels of {format_shape(sizes[0])} nm, but they are taken to be "
                f"those of {first}: {format_shape(sizes[1])} nm."
            ]
        depth = other.source.shape[0]
        z, *in_plane = np.rint(np.subtract(other.offset, data.offset))
        # Many programs give every file the z of the first, and a slice has no thickness to go by.
        is_last_stack = depth > 1 and index == len(paths) - 1
        if any(in_plane) or (is_last_stack and z not in (0, data.source.shape[0] - depth)):
            return [f"The header of {name} puts it elsewhere, but it is simply stacked on {first}."]
    return []
