"""The text files that the SEMs of Hitachi and JEOL save beside each picture."""

import re
from pathlib import Path

from ._calibration import Calibration, pixel_sizes, ratio, rows_below_scan

_LARGEST_BYTES = 2**16
_UTF_16_STARTS = (b"\xff\xfe", b"\xfe\xff")
_JEOL_MARKER = re.compile(r"([\d.]+)\s*(\S+)")


def sidecar_calibration(picture: Path, rows: int, columns: int) -> Calibration | None:
    """Read the text file that has the name of a picture, if a microscope wrote it."""
    path = picture.with_suffix(".txt")
    if not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_BYTES)
    except OSError:
        return None
    text = data.decode("utf-16" if data.startswith(_UTF_16_STARTS) else "latin-1", "replace")
    if "[SemImageFile]" in text:
        sizes = pixel_sizes(None, text_field(text, "PixelSize"), "nm")
        width, _, height = text_field(text, "DataSize").partition("x")
    elif "$CM_FORMAT" in text or "$$SM_MICRON_BAR" in text:
        marker = _JEOL_MARKER.match(text_field(text, "$$SM_MICRON_MARKER"))
        length, unit = marker.groups() if marker else (0, "")
        sizes = pixel_sizes(None, ratio(length, text_field(text, "$$SM_MICRON_BAR")), unit)
        width, _, height = text_field(text, "$CM_FULL_SIZE").partition(" ")
    else:
        return None

    if width and ratio(width, columns) != 1:
        note = f"{path.name} describes a picture of another width, so its pixel size is not used."
        return Calibration({}, notes=(note,))
    # The bar stays, or the size of each slice would depend on a second file being there.
    bar_rows = rows_below_scan(rows, columns, height, width)
    note = f"{path.name} says that the last {bar_rows} rows are a data bar. They are not cut off."
    return Calibration(sizes, notes=(note,) if bar_rows else ())


def text_field(text: str, key: str) -> str:
    """Return the rest of the line after ``key=`` or ``key ``, or "" if there is none."""
    match = re.search(rf"(?<![A-Za-z_]){re.escape(key)}[= ]([^\r\n\0]*)", text)
    return match[1].strip() if match else ""
