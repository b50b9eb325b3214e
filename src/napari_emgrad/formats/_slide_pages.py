"""Finds the pyramid in a whole-slide scan, from Aperio (SVS) or Hamamatsu (NDPI).

Their pages are the levels of each focal plane, and small photographs of the slide and its label.
tifffile presents the stretches between the restart markers of an NDPI's one JPEG as tiles.
"""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .._errors import damaged
from .._units import to_nanometres
from ..volume import VolumeData
from ._calibration import number, pixel_sizes
from ._header import header_details
from ._registry import OpenRequest
from ._tiff_header import resolution_sizes
from ._tiff_page import page_at, require_all_pages
from ._tiff_series import page_planes, stored_levels

_NDPI_MAGNIFICATION = 65421  # It is negative for the photographs.
_NDPI_FOCUS_NANOMETRES = 65424
_APERIO_PIXEL_SIZE = re.compile(r"\|\s*MPP\s*=\s*([\d.,]+)")
_APERIO_PHOTOGRAPH = re.compile(r"^(label|macro)\b", re.MULTILINE)

FocalPlanes = list[tifffile.TiffPage]
"""The pages of one level."""


def is_slide(tiff: tifffile.TiffFile) -> bool:
    """Tell whether a TIFF file is a slide, whatever its name."""
    first = tiff.pages.first
    return first.is_ndpi or (first.is_svs and first.is_tiled)


def slide_data(request: OpenRequest, tiff: tifffile.TiffFile) -> VolumeData:
    """Open a slide with its pyramid. In a folder it is one section, and alone all its planes."""
    path = request.path
    levels = slide_levels(path, tiff)
    details = details_of_slide(tiff, levels[0], is_one_section=request.by_itself)
    if request.by_itself:
        levels = [[in_focus(planes)] for planes in levels]
    # Bare glass has no colour, so a look at the middle of a slide would take it for grey.
    sources = [page_planes(path, planes).stack(path, 0, keep_colour=True) for planes in levels]
    flavour = "NDPI slide" if tiff.pages.first.is_ndpi else "SVS slide"
    return VolumeData.of(stored_levels(sources), format=flavour, **details)


def slide_levels(path: Path, tiff: tifffile.TiffFile) -> list[FocalPlanes]:
    """Return the levels that have every focal plane, the finest first."""
    require_all_pages(path, tiff, expected=1)
    by_size = defaultdict(list)
    for index in range(len(tiff.pages)):
        page = page_at(tiff, index)
        if _is_scan(page):
            by_size[page.imagewidth, page.imagelength].append(page)
    if not by_size:
        raise damaged(path, "holds no scan, only photographs of the slide")
    levels = [sorted(by_size[size], key=_focus) for size in sorted(by_size, reverse=True)]
    return [planes for planes in levels if len(planes) == len(levels[0])]


def _is_scan(page: tifffile.TiffPage) -> bool:
    if page.parent.pages.first.is_ndpi:
        return number(page.tags.valueof(_NDPI_MAGNIFICATION, 1)) > 0
    # Aperio stores its thumbnail in strips.
    return page.index == 0 or (page.is_tiled and not _APERIO_PHOTOGRAPH.search(page.description))


def _focus(page: tifffile.TiffPage) -> float:
    return number(page.tags.valueof(_NDPI_FOCUS_NANOMETRES))


def in_focus(planes: FocalPlanes) -> tifffile.TiffPage:
    """Return the plane that the scanner focused on, or the first if it does not say."""
    return min(planes, key=lambda page: abs(_focus(page)))


def details_of_slide(
    tiff: tifffile.TiffFile, planes: FocalPlanes, is_one_section: bool
) -> dict[str, Any]:
    sizes = resolution_sizes(planes[0])
    if stated := _APERIO_PIXEL_SIZE.search(tiff.pages.first.description):
        sizes = pixel_sizes(None, stated[1].replace(",", "."), "um")
    if len(planes) > 1 and not is_one_section:
        sizes["z"] = to_nanometres(np.median(np.diff([_focus(page) for page in planes])), "nm")
    details = header_details(sizes)
    if len(planes) > 1 and is_one_section:
        details["notes"] += (
            f"Only one of the {len(planes)} focal planes of each slide is read. "
            "Open a slide by itself to see them all.",
        )
    return details
