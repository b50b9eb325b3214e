"""The private TIFF tags in which makers of microscopes give the pixel size and the data bar.

Each function reads one kind of header, and returns None if a page does not have it.
"""

import re
from collections.abc import Callable
from math import hypot, isclose
from typing import Any
from xml.etree.ElementTree import Element

from tifffile import TiffPage

from .._units import to_nanometres
from ._calibration import Calibration, bar_height, number, pixel_sizes, ratio, rows_below_scan
from ._ome_xml import parse_xml
from ._orientation import ORIENTATION_TAG, UPRIGHT, orientation_of
from ._sidecars import text_field

RESOLUTION_UNITS: dict[Any, str] = {2: "inch", 3: "cm", 4: "mm", 5: "um"}

_OLYMPUS = 33560
_ZEISS_SEM = 34118
_ZEISS_LSM = 34412
_FEI_OLD_TEXT = 34680
_FEI_TEXT = 34682
_FEI_XML = 34683
_TVIPS = 37706
_HITACHI = 40092
_TESCAN = 50431
_FIBICS = 51023
_GATAN_UNITS = {"x": 65003, "y": 65004, "z": 65005}
_GATAN_SCALES = {"x": 65009, "y": 65010, "z": 65011}
_GATAN_VALUE_OFFSET = 65024
_GATAN_VALUE_SCALE = 65025
_TIA_X, _TIA_Y, _TIA_UNIT = 65450, 65451, 65452

_ZEISS_SCREEN_COLUMNS = 1024
_AMT = re.compile(r"XpixCal=([\d.]+?)\W*YpixCal=([\d.]+?)\W*Unit=([^\W\d]+)")


def microscope_calibration(page: TiffPage) -> Calibration | None:
    """Return the first of the makers' headers that has a pixel size, or else the first of any."""
    found = [calibration for read in _READERS if (calibration := read(page))]
    return next((item for item in found if item.sizes), found[0] if found else None)


def data_bar_rows(page: TiffPage) -> int:
    """Return the height of the data bar that a page declares. This is quick if it has none."""
    if not any(code in page.tags for code in (_FEI_TEXT, _FEI_OLD_TEXT, _FEI_XML, _TESCAN)):
        return 0
    if orientation_of(page.tags.valueof(ORIENTATION_TAG)) != UPRIGHT:
        return 0  # It was turned since, so the bar may be on any side.
    calibrations = (read(page) for read in (_fei_text, _fei_xml, _tescan))
    return next((item.bar_rows for item in calibrations if item and item.bar_rows), 0)


def resolution_length(page: TiffPage, code: int) -> float:
    """Return the length of a pixel, from a tag that gives pixels per unit as a fraction."""
    value = page.tags.valueof(code)
    if isinstance(value, tuple) and len(value) == 2:
        return ratio(value[1], value[0])
    return ratio(1, value)


def _fields(value: Any) -> dict[Any, Any]:
    """Return what tifffile made of a tag, which is something else if it could not parse it."""
    return value if isinstance(value, dict) else {}


def _text(page: TiffPage, code: int, encoding: str = "latin-1") -> str:
    value = page.tags.valueof(code)
    if isinstance(value, bytes):
        value = value.decode(encoding, "replace")
    return value if isinstance(value, str) else ""


def _xml(text: str) -> Element | None:
    return parse_xml(text.strip("\0\1 \t\r\n")) if text else None


def _fei_text(page: TiffPage) -> Calibration | None:
    """SEMs and FIBs of FEI and Thermo Fisher."""
    header = _fields(page.tags.valueof(_FEI_TEXT) or page.tags.valueof(_FEI_OLD_TEXT))
    scan, image, camera = (_fields(header.get(name)) for name in ("Scan", "Image", "IRBeam"))
    if not (scan or image):
        return None
    rows = image.get("ResolutionY")
    columns = image.get("ResolutionX", page.imagewidth)
    sizes = pixel_sizes(scan.get("PixelHeight"), scan.get("PixelWidth"), "m")
    # The navigation camera gives only its field of view.
    sizes = sizes or pixel_sizes(None, ratio(camera.get("HFW"), columns), "m")
    return Calibration(sizes, rows_below_scan(page.imagelength, page.imagewidth, rows, columns))


def _fei_xml(page: TiffPage) -> Calibration | None:
    """Velox, MAPS and AutoScript, and the Phenom with names of its own."""
    root = _xml(_text(page, _FEI_XML))
    if root is None:
        return None
    if root.find("pixelWidth") is not None:
        height, width = root.find("pixelHeight"), root.find("pixelWidth")
        bar_rows = bar_height(page.imagelength, root.findtext("databarHeight"))
    else:
        height, width = (root.find(f"{{*}}BinaryResult/{{*}}PixelSize/{{*}}{a}") for a in "YX")
        scanned = (root.findtext(f"{{*}}BinaryResult/{{*}}ImageSize/{{*}}{a}") for a in "YX")
        bar_rows = rows_below_scan(page.imagelength, page.imagewidth, *scanned)
    return Calibration(pixel_sizes(_fei_length(height), _fei_length(width), "nm"), bar_rows)


def _fei_length(element: Element | None) -> float | None:
    return None if element is None else to_nanometres(element.text, element.get("unit", "m"))


def _tia(page: TiffPage) -> Calibration | None:
    """TIA, on the TEMs of FEI. Its tags are like the standard ones for the resolution."""
    if _TIA_X not in page.tags or page.is_ndpi:
        return None
    if 'unit="1/' in _text(page, _FEI_XML):
        return None  # Velox fills them in for diffraction patterns too.
    unit = RESOLUTION_UNITS.get(number(page.tags.valueof(_TIA_UNIT, 3)))
    height, width = resolution_length(page, _TIA_Y), resolution_length(page, _TIA_X)
    return Calibration(pixel_sizes(height, width, unit))


def _zeiss_sem(page: TiffPage) -> Calibration | None:
    """SmartSEM. Its precise figure is for a screen of 1024 columns, whatever was stored."""
    header = _fields(page.tags.valueof(_ZEISS_SEM))
    if not header:
        return None
    unnamed = header.get("", ())
    on_screen = number(unnamed[3]) if len(unnamed) > 3 else 0
    precise = to_nanometres(ratio(on_screen * _ZEISS_SCREEN_COLUMNS, page.imagewidth), "m")
    stated = header.get("ap_image_pixel_size", ())
    rounded = to_nanometres(*stated[1:]) if len(stated) == 3 else None
    agree = precise and rounded and isclose(precise, rounded, rel_tol=0.01)
    return Calibration(pixel_sizes(None, precise if agree else rounded or precise, "nm"))


def _zeiss_lsm(page: TiffPage) -> Calibration | None:
    header = _fields(page.tags.valueof(_ZEISS_LSM))
    if not header:
        return None
    sizes = pixel_sizes(header.get("VoxelSizeY"), header.get("VoxelSizeX"), "m")
    return Calibration(sizes and sizes | {"z": to_nanometres(header.get("VoxelSizeZ"), "m")})


def _fibics(page: TiffPage) -> Calibration | None:
    """Atlas. U and V are the steps from one column and one row to the next, in micrometres."""
    root = _xml(_text(page, _FIBICS))
    if root is None:
        return None
    height, width = (
        hypot(*(number(root.findtext(f"Scan/{step}{axis}")) for axis in "xy")) for step in "VU"
    )
    sizes = pixel_sizes(height, width, "um")
    field = root.find("Scan/FOV_X")
    if not sizes and field is not None:
        width = ratio(field.text, root.findtext("Image/Width") or page.imagewidth)
        sizes = pixel_sizes(None, width, field.get("units", "um"))
    return Calibration(sizes)


def _gatan(page: TiffPage) -> Calibration | None:
    """DigitalMicrograph."""
    tags = page.tags
    if _GATAN_SCALES["x"] not in tags or not _text(page, _GATAN_UNITS["x"]):
        return None
    sizes = {
        axis: to_nanometres(tags.valueof(code), _text(page, _GATAN_UNITS[axis]))
        for axis, code in _GATAN_SCALES.items()
    }
    offset = number(tags.valueof(_GATAN_VALUE_OFFSET))
    scale = number(tags.valueof(_GATAN_VALUE_SCALE)) or 1
    note = "Gatan's calibration of the grey values is not applied. They are read as stored."
    notes = () if (offset, scale) == (0, 1) else (note,)
    return Calibration(sizes if sizes["x"] and sizes["y"] else {}, notes=notes)


def _jeol(page: TiffPage) -> Calibration | None:
    """SightX. The resolution tags describe the camera, on which the picture is magnified."""
    root = _xml(page.description) if "<TemReporter" in page.description else None
    if root is None:
        return None
    is_tem = root.findtext("Eos/EosMode") == "eosTEM"
    if not is_tem or "MAG" not in root.findtext("ImageFormingSystem/ModeString", "").upper():
        return Calibration({})
    magnification = root.findtext("ImageFormingSystem/SelectorValue")
    height, width = (ratio(resolution_length(page, code), magnification) for code in (283, 282))
    return Calibration(pixel_sizes(height, width, RESOLUTION_UNITS.get(page.resolutionunit)))


def _tescan(page: TiffPage) -> Calibration | None:
    """Its tag holds a thumbnail, and then lines of text."""
    text = _text(page, _TESCAN)
    if "PixelSizeX=" not in text:
        return None
    sizes = pixel_sizes(text_field(text, "PixelSizeY"), text_field(text, "PixelSizeX"), "m")
    return Calibration(sizes, bar_height(page.imagelength, text_field(text, "ImageStripSize")))


def _hitachi(page: TiffPage) -> Calibration | None:
    """Newer SEMs repeat a part of their text file in the comment tag of Windows."""
    size = text_field(_text(page, _HITACHI, "utf-16-le"), "PixelSize")
    return Calibration(pixel_sizes(None, size, "nm")) if size else None


def _tvips(page: TiffPage) -> Calibration | None:
    """EM-MENU. In version 1 of its header, only the resolution tags have the size."""
    header = _fields(page.tags.valueof(_TVIPS))
    if "PixelSizeX" not in header:
        return None
    return Calibration(pixel_sizes(header.get("PixelSizeY"), header["PixelSizeX"], "nm"))


def _olympus(page: TiffPage) -> Calibration | None:
    """iTEM, analySIS and RADIUS, from Olympus SIS and EMSIS."""
    header = _fields(page.tags.valueof(_OLYMPUS))
    if "pixelsizex" not in header:
        return None
    return Calibration(pixel_sizes(header.get("pixelsizey"), header["pixelsizex"], "m"))


def _amt(page: TiffPage) -> Calibration | None:
    """AMT's cameras, whose description gives pixels per unit."""
    match = _AMT.search(page.description) if "XpixCal=" in page.description else None
    if match is None:
        return None
    return Calibration(pixel_sizes(ratio(1, match[2]), ratio(1, match[1]), match[3]))


_READERS: tuple[Callable[[TiffPage], Calibration | None], ...] = (
    _fibics,  # It drives the microscopes of others, whose tags then describe another scan.
    _fei_text,
    _fei_xml,
    _tia,
    _zeiss_sem,
    _zeiss_lsm,
    _gatan,
    _jeol,
    _tescan,
    _hitachi,
    _tvips,
    _olympus,
    _amt,
)
