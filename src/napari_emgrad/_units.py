"""Sizes, lengths, durations and lists, from and to text."""

import math
import re
from collections.abc import Sequence
from typing import Any

from ._errors import EmgradError, warn

VoxelSize = tuple[float, float, float]

_MOST_LISTED = 20
_LEAST_PLAUSIBLE_BYTES = 20_000
_LEAST_PLAUSIBLE_NANOMETRES = 0.02
_BYTES = re.compile(r"(?P<number>\d{1,18}\.?\d*|\.\d+)\s*(?:(?P<prefix>[kmgt])(?P<binary>i?))?b?")
_ESCAPE = re.compile(r"\\u([0-9a-fA-F]{4})")  # as ImageJ writes the signs for micro and angstrom
_NANOMETRES = {
    unit: size
    for size, units in {
        1e-3: "pm picometer picometre",
        0.1: "a å angstrom ångström angstroem",
        1.0: "nm nanometer nanometre",
        1e3: "um µm μm micron micrometer micrometre",
        1e6: "mm millimeter millimetre",
        1e7: "cm centimeter centimetre",
        2.54e7: "in inch",
        1e9: "m meter metre",
    }.items()
    for unit in units.split()
}


def to_nanometres(length: Any, unit: Any) -> float | None:
    """A length from a file's header, or None unless it is positive and in a known unit."""
    name = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), str(unit))
    name = name.strip().lower()
    is_plural = len(name) > len("mms")  # and not a time, such as "ms"
    factor = _NANOMETRES.get(name.removesuffix("s") if is_plural else name)
    try:
        size = float(length) * (factor or 0)
    except (TypeError, ValueError, OverflowError):
        return None
    # Headers hold float32 or fractions; six digits drop the noise of the conversion.
    return float(f"{size:.6g}") if 0 < size < math.inf else None


def parse_voxel_size(value: Any) -> VoxelSize:
    """Three sizes from a sequence, or from text such as "30,6,6" or "30 x 6 x 6"."""
    parts = re.split(r"[,x×\s]+", value.strip()) if isinstance(value, str) else value
    try:
        z, y, x = map(float, parts)
    except (TypeError, ValueError):
        z = y = x = math.nan
    if not all(0 < size < math.inf for size in (z, y, x)):
        raise EmgradError(
            f"The voxel size {value!r} is not three positive numbers. "
            "Give z, y and x in nanometres, such as 30,6,6."
        )
    if min(z, y, x) < _LEAST_PLAUSIBLE_NANOMETRES:
        warn(
            f"The voxel size {format_shape((z, y, x))} is taken as nanometres, which is far less "
            "than an atom. If it is in micrometres, multiply it by 1000."
        )
    return z, y, x


def parse_bytes(value: int | str, what: str = "The memory limit") -> int:
    """A number of bytes from text such as "2GB" or "512MiB". `what` names it in an error."""
    match = _BYTES.fullmatch(str(value).strip().lower())
    if match is None:
        raise EmgradError(f"{what} {value!r} is not a size. Write it like 2GB or 500MB.")
    if match[0] == match["number"] and 0 < float(match[0]) < _LEAST_PLAUSIBLE_BYTES:
        meant = f"{match[0]}{'GB' if float(match[0]) < 1000 else 'MB'}"
        warn(f"{what} {value} has no unit, so it is taken as bytes. Write it like {meant}.")
    base = 1024 if match["binary"] else 1000
    power = "kmgt".index(match["prefix"]) + 1 if match["prefix"] else 0
    return int(float(match["number"]) * base**power)


def format_bytes(size: float) -> str:
    """Such as "1.25 GB"."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def format_shape(shape: Any) -> str:
    """Such as "50 x 1024 x 1024"."""
    return " x ".join(f"{size:g}" if isinstance(size, float) else str(size) for size in shape)


def format_duration(seconds: float) -> str:
    """Such as "40 s", "12 min" or "2 h 5 min"."""
    if seconds < 90:
        return f"{max(1, round(seconds))} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 90 else f"{minutes // 60} h {minutes % 60} min"


def count_and_list(items: Sequence[object], description: str) -> str:
    """Return a line such as "2 tile(s) are missing: a, b". A long list is cut short."""
    shown = [str(item) for item in items[:_MOST_LISTED]]
    if len(items) > _MOST_LISTED:
        shown.append("...")
    return f"{len(items)} {description}: {', '.join(shown)}"
