"""What formats share about headers: voxel sizes, our record, and choosing among several arrays.

The *record* is a small JSON object in each output, which says how that output was made.
"""

import json
import re
from collections.abc import Mapping
from math import isfinite
from numbers import Real
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

from .. import __version__
from .._errors import EmgradError, UnknownFormatError
from .._units import format_shape, to_nanometres
from ..volume import Channel, VolumeData

RECORD_KEY = "emgrad"
THICKNESS_NOTE = "The slice thickness is not recorded, so the pixel size stands in for it."
_RECORD_VERSION = 1
_ARRAYS_LISTED = 10
_HEX_COLOUR = re.compile(r"#?([0-9a-fA-F]{6})")

AxisSizes = dict[str, float | None]
"""The nanometres of a voxel along "z", "y" and "x", as far as they are known."""


def make_record(data: VolumeData) -> dict[str, Any]:
    """Return the record to store with a volume."""
    record: dict[str, Any] = {
        "version": _RECORD_VERSION,
        "software": f"napari-emgrad {__version__}",
        "voxel_size": data.voxel_size,
        "steps": data.steps,
    }
    # Readers of every version pass over the keys that they do not know.
    if any(data.position):
        record["offset"] = [float(place) for place in data.position]
    if data.channels:
        record["channels"] = [list(channel) for channel in data.channels]
    if data.labels is not None:
        record["labels"] = data.labels
    return record


def encode_record(record: Mapping[str, Any]) -> str:
    """Return a record as compact text, for a header's free-text field."""
    return json.dumps({RECORD_KEY: record}, separators=(",", ":"))


def decode_record(text: str | None) -> Any:
    """Return the record in a free-text field, or None: other programs put anything there."""
    try:
        return json.loads(text or "")[RECORD_KEY]
    except (ValueError, TypeError, KeyError, RecursionError):
        return None


def header_details(
    sizes: AxisSizes, record: Any = None, translation: Mapping[str, float] | None = None
) -> dict[str, Any]:
    """Return the `steps` and `notes` of a `VolumeData`, and what else is known of its fields.

    `translation` is the centre of the first voxel along "z", "y" and "x". It is in nanometres, or
    in voxels if their size is unknown. The header's values win over our record's, because other
    programs edit only the header.
    """
    if not isinstance(record, Mapping):
        record = {}
    details: dict[str, Any] = {"steps": _recorded_steps(record), "notes": ()}
    recorded_sizes = _sizes_from_list(record.get("voxel_size"), "nm")
    z, y, x = (sizes.get(axis) or recorded_sizes.get(axis) for axis in "zyx")
    if y and x:
        details["voxel_size"] = (z or x, y, x)
        if not z:
            details["notes"] = (THICKNESS_NOTE,)
    offset = record.get("offset")
    if translation:
        voxel_size = details.get("voxel_size", (1, 1, 1))
        places = zip("zyx", voxel_size, strict=True)
        offset = [translation.get(axis, 0) / size for axis, size in places]
    if _is_point(offset):
        details["offset"] = tuple(map(float, offset))
    if isinstance(record.get("labels"), bool):
        details["labels"] = record["labels"]
    return details


def _is_point(value: Any) -> TypeGuard[list[float]]:
    if not isinstance(value, list) or len(value) != 3:
        return False
    return all(isinstance(number, Real) and isfinite(number) for number in value)


def recorded_channels(record: Any) -> list[Channel]:
    """Return the channels that our record names, which are none for a grey or colour volume."""
    try:
        channels = [Channel(str(name), colour) for name, colour in record["channels"]]
    except (TypeError, KeyError, ValueError):
        return []
    return [Channel(channel.name, hex_colour(channel.colour)) for channel in channels]


def hex_colour(text: Any) -> str | None:
    """Return a header's colour as `Channel` holds it, or None if it is not like "#FF8000"."""
    match = _HEX_COLOUR.fullmatch(text) if isinstance(text, str) else None
    return match[1].upper() if match else None


def _recorded_steps(record: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
    steps = record.get("steps")
    if not isinstance(steps, list):
        return ()
    return tuple(step for step in steps if isinstance(step, dict))


def sizes_from_attributes(attributes: Mapping[str, Any]) -> AxisSizes:
    """Read voxel sizes as Fiji, ilastik, CREMI and funlib store them in HDF5 and Zarr."""
    unit = attributes.get("units", attributes.get("unit", "nm"))
    return (
        _sizes_from_list(attributes.get("element_size_um"), "um")
        or _sizes_from_list(attributes.get("voxel_size"), unit)
        or _sizes_from_list(attributes.get("resolution"), unit)
    )


def _sizes_from_list(lengths: Any, unit: Any) -> AxisSizes:
    """Convert three lengths, which have one unit or one each. Anything else gives nothing."""
    if not _is_list(lengths) or np.shape(lengths)[:1] != (3,):
        return {}
    units = unit if _is_list(unit) else [unit] * 3
    return {
        axis: to_nanometres(length, name.decode() if isinstance(name, bytes) else name)
        for axis, length, name in zip("zyx", lengths, units, strict=False)
    }


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def choose_array(container: Path | str, shapes: Mapping[str, tuple[int, ...]]) -> str:
    """Return the name of the only volume in a file or store, or failing that the only picture."""
    volumes = sorted(name for name, shape in shapes.items() if len(shape) >= 3)
    candidates = volumes or sorted(name for name, shape in shapes.items() if len(shape) == 2)
    if not candidates:
        raise UnknownFormatError(
            f"{container}: holds no image array. Check the path inside the file."
        )
    if len(candidates) > 1:
        listed = ", ".join(
            f"{name} ({format_shape(shapes[name])})" for name in candidates[:_ARRAYS_LISTED]
        )
        raise EmgradError(
            f"{container}: holds {len(candidates)} images: {listed}. "
            f"Add one to the path, such as {container}/{candidates[0]}."
        )
    return candidates[0]
