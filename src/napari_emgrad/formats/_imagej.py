"""ImageJ's header: lines of ``key=value`` in a TIFF's description, and a tag with further lists.

A `Header` is both together, as tifffile parses them.
"""

import re
from collections.abc import Mapping
from math import isfinite
from typing import Any

import numpy as np
import tifffile

from ..volume import Channel, VolumeData
from ._header import RECORD_KEY, decode_record, encode_record, make_record

Header = Mapping[str, Any]

NANOMETRES_PER_UNIT = 1000
"""We write micrometres, which programs assume when they pass over the unit."""

_VERSION = "1.11a"  # What other programs than ImageJ itself customarily write.
_STRAIGHT_LINE = 0
_RECORD_LINE = re.compile(rf"^{RECORD_KEY}=(.*)$", re.MULTILINE)
_NUMBERED_LABEL = re.compile(r"[czt]:\d")  # such as "c:1/3 z:1/40", from Bio-Formats
_WHITE = "FFFFFF"


# Reading


def has_value_function(header: Header) -> bool:
    """Tell whether ImageJ would measure other values than the stored ones."""
    return "cf" in header and _line(header) != (0, 1)


def holds_shifted_int16(header: Header, dtype: Any) -> bool:
    """Tell whether signed values were stored plus 32768, as ImageJ keeps them in memory."""
    return dtype == np.uint16 and _line(header) == (-(2**15), 1)


def _line(header: Header) -> tuple[Any, Any] | None:
    return (header.get("c0"), header.get("c1")) if header.get("cf") == _STRAIGHT_LINE else None


def imagej_offset(header: Header) -> tuple[float, ...] | None:
    """Return where the first voxel lies, in voxels. ImageJ gives the voxel that lies at zero."""
    if not any(f"{axis}origin" in header for axis in "zyx"):
        return None
    origin = [header.get(f"{axis}origin", 0) for axis in "zyx"]
    if not all(isinstance(place, int | float) and isfinite(place) for place in origin):
        return None
    return tuple(0.0 - place for place in origin)


def imagej_record(description: str) -> Any:
    """Return our record, which ImageJ drops when it saves the file again."""
    line = _RECORD_LINE.search(description)
    return decode_record(line[1]) if line else None


def vouches_for_channels(header: Header) -> bool:
    """Tell whether "channels" was meant. tifffile also calls the first of three axes that."""
    is_coloured = header.get("mode") in ("composite", "color")
    return str(header.get("ImageJ")) != _VERSION or is_coloured or "LUTs" in header


def imagej_channels(header: Header, count: int) -> list[Channel]:
    """Return channels with the labels of their planes, and the colours of their tables."""
    labels = [str(label).partition("\n")[0] for label in _listed(header.get("Labels"))]
    names = labels[:count]
    # A label names a channel only if the next slice has it too.
    is_repeated = labels[count : 2 * count] in (names, [])
    if len(names) < count or not is_repeated or any(map(_NUMBERED_LABEL.match, names)):
        names = [""] * count
    tables = _listed(header.get("LUTs"))
    colours: list[str | None] = [None] * count
    if len(tables) == count:
        colours = [bytes(table[:, -1]).hex().upper() for table in tables]
    return list(map(Channel, names, colours))


def _listed(value: Any) -> list[Any]:
    """Undo tifffile's unpacking of a list of one."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


# Writing


def imagej_description(data: VolumeData, depth: int) -> str:
    """Return the description of a file that holds `depth` slices of a volume."""
    channel_count = len(data.channels) or 1
    lines: dict[str, Any] = {"ImageJ": _VERSION, "images": depth * channel_count}
    if data.channels:
        lines |= {"channels": channel_count, "hyperstack": "true", "mode": "composite"}
    lines["slices"] = depth
    if data.voxel_size:
        lines |= {"unit": "micron", "spacing": data.voxel_size[0] / NANOMETRES_PER_UNIT}
    if any(data.position):
        places = zip("zyx", data.position, strict=True)
        lines |= {f"{axis}origin": 0.0 - float(place) for axis, place in places}
    lines[RECORD_KEY] = encode_record(make_record(data))
    return "".join(f"{key}={value}\n" for key, value in lines.items())


def imagej_tags(data: VolumeData, depth: int, byte_order: Any) -> Any:
    """Return the tags that give ImageJ the names and colours of the channels."""
    if not data.channels:
        return ()
    lists: dict[str, Any] = {"Labels": [channel.name for channel in data.channels] * depth}
    if any(channel.colour for channel in data.channels):
        lists["LUTs"] = [_table(channel.colour or _WHITE) for channel in data.channels]
    return tifffile.imagej_metadata_tag(lists, byte_order)


def _table(colour: str) -> np.ndarray:
    """Return the red, green and blue of a ramp from black to a colour."""
    brightest = np.frombuffer(bytes.fromhex(colour), np.uint8)
    return np.outer(brightest, np.linspace(0, 1, 256)).round().astype(np.uint8)
