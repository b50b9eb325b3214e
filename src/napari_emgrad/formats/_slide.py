"""Reads SVS and NDPI files, alone or as the sections of a folder. They are kinds of TIFF."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import tifffile

from ..volume import Source, VolumeData
from ._registry import OpenRequest
from ._slide_pages import details_of_slide, in_focus, slide_levels
from ._tiff import read_tiff
from ._tiff_meaning import page_source

_SLIDES_KEPT_OPEN = 4


def read_slide(request: OpenRequest) -> VolumeData:
    """Open a slide. An inner path from 1 on picks one of the small pictures beside it."""
    return read_tiff(request)


def read_slide_slice(path: Path) -> Source:
    """Open the finest level of a slide as one section."""
    status = path.stat()
    return _cached_slice(path, (status.st_ino, status.st_size, status.st_mtime_ns))


@lru_cache(_SLIDES_KEPT_OPEN)
def _cached_slice(path: Path, version: tuple[int, ...]) -> Source:
    """A folder opens its slices for each read, and a slide's header can list a million tiles."""
    with tifffile.TiffFile(path) as tiff:
        return page_source(in_focus(slide_levels(path, tiff)[0]))


def slide_details(path: Path) -> dict[str, Any]:
    """Return what a slide says about a stack of such sections, as `header_details` does."""
    with tifffile.TiffFile(path) as tiff:
        return details_of_slide(tiff, slide_levels(path, tiff)[0], is_one_section=True)
