"""What a TIFF file says about an image besides its pixels: size, place, channels and our record."""

from math import isclose
from pathlib import Path
from typing import Any

import tifffile

from .._units import to_nanometres
from ..volume import Channel, holds_labels
from ._header import AxisSizes, decode_record, header_details, recorded_channels
from ._imagej import imagej_channels, imagej_offset, imagej_record, vouches_for_channels
from ._microscopes import RESOLUTION_UNITS, data_bar_rows, microscope_calibration, resolution_length
from ._ome_xml import ome_channels, ome_root, ome_runs_downwards, ome_sizes, ome_translation
from ._sidecars import sidecar_calibration
from ._tiff_meaning import meaning_of

_RESOLUTION_TAGS = {"y": 283, "x": 282}
_INCH_NANOMETRES = 2.54e7
# Drawing programs stamp 72 or 300 dpi on everything; no microscope's pixels are that large.
_PRINT_PIXEL_NANOMETRES = _INCH_NANOMETRES / 600.5
_USUAL_DPI = (72, 96, 120, 144, 150, 300, 600)
_MOST_UNNAMED_CHANNELS = 4


class TiffHeader:
    """The metadata of the image with some `number`, whose first `page` may be in another file."""

    def __init__(self, tiff: tifffile.TiffFile, page: tifffile.TiffPage, number: int = 0) -> None:
        self._page = page
        first = tiff.pages.first
        self._imagej = tiff.imagej_metadata or {}
        self.ome_root = ome_root(first.description)
        images = [] if self.ome_root is None else self.ome_root.findall("{*}Image")
        self._ome = images[number] if number < len(images) else None
        if self._ome is not None:
            self._record = decode_record(self._ome.findtext("{*}Description"))
        else:
            self._record = decode_record(first.description) or imagej_record(first.description)

    @property
    def flavour(self) -> str:
        if self.ome_root is not None:
            return "OME-TIFF"
        return "ImageJ TIFF" if self._imagej else "TIFF"

    def means_channels(self, count: int) -> bool:
        """Tell whether the only axis besides y and x holds channels, when it is called so.

        tifffile gives that name to the slices of any plain array that it saves for OME or ImageJ.
        """
        if self._ome is not None and self.ome_root is not None:
            is_named = any(map(any, ome_channels(self._ome)))
            is_meant = is_named or "tifffile" not in self.ome_root.get("Creator", "")
            has_thickness = bool(ome_sizes(self._ome)["z"])
        else:
            is_meant = not self._imagej or vouches_for_channels(self._imagej)
            has_thickness = "spacing" in self._imagej
        return is_meant or (count <= _MOST_UNNAMED_CHANNELS and not has_thickness)

    def channels(self, count: int) -> list[Channel]:
        """Return `count` channels, with what is known of their names and colours."""
        recorded = recorded_channels(self._record)
        if self._ome is not None:
            channels = ome_channels(self._ome)
        else:  # A record does not outlive any editing in ImageJ, so it is still right.
            channels = recorded or imagej_channels(self._imagej, count)
        return channels if len(channels) == count else [Channel()] * count

    def details(self) -> dict[str, Any]:
        """Return the fields of a `VolumeData`, as `header_details` does."""
        page = self._page
        meaning = meaning_of(page)
        path = Path(page.parent.filehandle.path)
        microscope = microscope_calibration(page)
        microscope = microscope or sidecar_calibration(path, page.imagelength, page.imagewidth)

        # What a person has set in OME or ImageJ overrides what the microscope said.
        sizes = self._edited_sizes()
        if not sizes.get("x"):
            sizes |= microscope.sizes if microscope else {}
        if not sizes.get("x") and not self._imagej.get("unit"):
            sizes |= resolution_sizes(page)
        sizes["y"], sizes["x"] = meaning.orientation.size(sizes.get("y"), sizes.get("x"))

        # Without a voxel size, nanometres cannot be turned into voxels.
        translation = ome_translation(self._ome) if self._ome is not None and sizes["x"] else None
        details = header_details(sizes, self._record, translation)
        if translation and self._ome is not None and ome_runs_downwards(self._ome):
            details["notes"] += ("The stage's z falls from slice to slice, but here z rises.",)
        if offset := imagej_offset(self._imagej):
            details["offset"] = offset
        if microscope and page.dtype is not None and holds_labels(page.dtype):
            details.setdefault("labels", False)  # A detector counts, however wide its integers.
        details["notes"] += meaning.notes + (microscope.notes if microscope else ())
        if bar_rows := data_bar_rows(page):
            details["notes"] += (f"The data bar in the last {bar_rows} rows is left out.",)
        return details

    def _edited_sizes(self) -> AxisSizes:
        sizes = self._imagej_sizes() if self._ome is None else ome_sizes(self._ome)
        # Both take over the resolution of a screen from the files that they import.
        width = sizes.get("x")
        if width and any(
            isclose(width * dpi, _INCH_NANOMETRES, rel_tol=2e-4) for dpi in _USUAL_DPI
        ):
            return {}
        return sizes

    def _imagej_sizes(self) -> AxisSizes:
        header = self._imagej
        unit = header.get("unit")
        sizes: AxisSizes = {
            axis: to_nanometres(
                resolution_length(self._page, code), header.get(f"{axis}unit", unit)
            )
            for axis, code in _RESOLUTION_TAGS.items()
        }
        unit_length = to_nanometres(1, unit) or 0
        if unit_length == _INCH_NANOMETRES and (sizes["x"] or 0) > _PRINT_PIXEL_NANOMETRES:
            return {}
        # ImageJ leaves out a spacing of 1. But a single slice has none, and none is an inch thick.
        is_paper_unit = unit_length >= 1e7
        if "spacing" in header or (header.get("images", 1) != 1 and not is_paper_unit):
            sizes["z"] = to_nanometres(header.get("spacing", 1), header.get("zunit", unit))
        return sizes


def resolution_sizes(page: tifffile.TiffPage) -> AxisSizes:
    """Read the pixel size from the standard tags, unless it is that of a screen or a printer."""
    unit = RESOLUTION_UNITS.get(page.resolutionunit)
    sizes: AxisSizes = {}
    for axis, code in _RESOLUTION_TAGS.items():
        size = to_nanometres(resolution_length(page, code), unit)
        if size and size < _PRINT_PIXEL_NANOMETRES:
            sizes[axis] = size
    return sizes
