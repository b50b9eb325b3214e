"""Makes a volume of the levels of a store, once its format has said what their axes mean."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import isfinite
from typing import Any, NamedTuple

from .._errors import UnknownFormatError, damaged
from .._units import format_shape, to_nanometres
from ..volume import (
    COLOUR_SIZES,
    ArraySource,
    Channel,
    Level,
    VolumeData,
    check_channel_count,
    join_channels,
)
from ._header import choose_array, header_details, recorded_channels

MOST_LEVELS = 64
_TIME_NOTE = "It has time points instead of slices, so those are read as the slices."


class Axis(NamedTuple):
    """One axis of a stored array. The centre of voxel i lies at ``start + i * step``."""

    letter: str
    """One of "z", "y", "x", "c" for channels and "t" for time, or "?"."""
    step: float = 1.0
    start: float = 0.0
    unit: str | None = None


Grid = Sequence[Axis]
"""The axes of an array, in its order."""


class StoredLevel(NamedTuple):
    """An array that can be sliced, with what messages call it and where its voxels lie."""

    array: Any
    name: object
    grid: Grid

    @property
    def letters(self) -> str:
        return "".join(axis.letter for axis in self.grid)

    @property
    def channel_count(self) -> int:
        return self.array.shape[self.letters.index("c")] if "c" in self.letters else 1


def axis_letter(name: Any) -> str:
    """Return the letter for an axis that has a name such as "Z", "channel" or "time"."""
    text = str(name).lower()
    if text in ("band", "bands", "rgb", "rgba"):
        return "c"
    return text[0] if text.startswith(tuple("zyxct")) else "?"


def numbers(values: Any, count: int) -> list[float] | None:
    """Return a list from a header if it is `count` finite numbers."""
    if not isinstance(values, list | tuple) or len(values) != count:
        return None
    try:
        floats = [float(value) for value in values]
    except (TypeError, ValueError, OverflowError):
        return None
    return floats if all(map(isfinite, floats)) else None


def choose_image(store: object, shapes: Mapping[str, tuple[int, ...]]) -> str:
    """Return the path of the one image in a store."""
    if not any(len(shape) >= 2 for shape in shapes.values()):
        raise UnknownFormatError(
            f"{store}: holds no image array that can be found. Add the image's own path to it."
        )
    return choose_array(str(store), shapes)


def was_written_as_rgb(record: Any, channel_count: int) -> bool:
    """Tell whether a store with our record holds colour. The record names any other channels."""
    is_ours = isinstance(record, Mapping) and "software" in record
    return is_ours and channel_count in COLOUR_SIZES and not recorded_channels(record)


def open_levels(
    levels: Sequence[StoredLevel],
    format: str,
    *,
    finest: Grid | None = None,
    is_rgb: bool = False,
    channels: Sequence[Channel] = (),
    labels: bool | None = None,
    record: Any = None,
    notes: Sequence[str] = (),
) -> VolumeData:
    """Open levels, finest first. `finest` is the image's own grid, if they start further down."""
    first = levels[0]
    for level in levels:
        _check_axes(level, first)
    count = first.channel_count
    check_channel_count(first.name, count)
    indices = [None] if is_rgb or count <= 1 else range(count)
    pyramids = [_pyramid(levels, index) for index in indices]

    depth_axis = pyramids[0][0].source.axes.get("z")  # type: ignore[attr-defined]
    depth_letter = "z" if depth_axis is None else first.letters[depth_axis]
    spatial = "zyx" if depth_letter == "z" else "yx"
    axes = {axis.letter: axis for axis in first.grid if axis.letter in spatial}
    sizes, size_notes = _voxel_sizes(axes, finest or first.grid)
    details = header_details(sizes, record)
    details["offset"] = tuple(_in_voxels(axes.get(letter)) for letter in "zyx")
    time_notes = [_TIME_NOTE] if depth_letter == "t" else []
    details["notes"] = (*notes, *time_notes, *size_notes, *details["notes"])
    if labels is not None:
        details["labels"] = labels

    parts = [VolumeData.of(pyramid, format=format, **details) for pyramid in pyramids]
    return join_named(parts, channels or recorded_channels(record))


def join_named(parts: Sequence[VolumeData], channels: Sequence[Channel]) -> VolumeData:
    """`join_channels`, for a header that may name too few or too many of them."""
    return join_channels(parts, [*channels, *[Channel()] * len(parts)][: len(parts)])


def join_as_rgb(parts: Sequence[VolumeData]) -> VolumeData:
    """Make one colour volume of a grey one for each colour."""
    return replace(join_named(parts, ()), channels=())


def _check_axes(level: StoredLevel, first: StoredLevel) -> None:
    shape, letters = level.array.shape, level.letters
    if len(shape) != len(letters):
        raise damaged(level.name, f"has {len(shape)} axes, but its metadata names {letters}")
    if (level.array.dtype, level.channel_count) != (first.array.dtype, first.channel_count):
        raise damaged(level.name, "differs from the finest level in its data type or its channels")
    stacked = [size for size, letter in zip(shape, letters, strict=True) if letter not in "yxc"]
    is_picture = letters.count("y") == letters.count("x") == 1 and letters.count("c") <= 1
    if not is_picture or sum(size > 1 for size in stacked) > 1:
        raise UnknownFormatError(
            f"{level.name}: an array of shape {format_shape(shape) or 'empty'} (axes {letters}) "
            "is not one stack of slices. Save one time point, ordered z, y, x."
        )


def _pyramid(levels: Sequence[StoredLevel], channel: int | None) -> list[Level]:
    sources = [ArraySource(level.array, level.name, level.letters, channel) for level in levels]
    pyramid = []
    for level, source in zip(levels, sources, strict=True):
        factors = []
        for letter, full_size, size in zip("zyx", sources[0].shape, source.shape, strict=False):
            position = sources[0].axes.get(letter)
            stated = 1.0
            if position is not None:
                stated = _step(level.grid[position]) / _step(levels[0].grid[position])
            factors.append(reduction_factor(full_size, size, stated))
        pyramid.append(Level(source, tuple(factors)))
    return pyramid


def reduction_factor(full_size: int, size: int, stated: float) -> float:
    """Take the stated factor if the sizes bear it out. Old or careless files state none."""
    if stated > 1 and abs(full_size / stated - size) < 2:  # Both ends may have been rounded.
        return round(stated, 9)
    return full_size / size if size and full_size else 1.0


def _step(axis: Axis) -> float:
    return abs(axis.step) or 1.0


def _in_voxels(axis: Axis | None) -> float:
    """Return the place of the first voxel, without the noise of the division."""
    place = round(axis.start / _step(axis), 6) if axis else 0.0
    return place + 0.0 if isfinite(place) else 0.0


def _voxel_sizes(
    axes: Mapping[str, Axis], finest: Grid
) -> tuple[dict[str, float | None], list[str]]:
    """Return the nanometres along each axis, and notes on what had to be assumed."""
    sizes = {letter: to_nanometres(_step(axis), axis.unit) for letter, axis in axes.items()}
    notes = []
    without_unit = [letter for letter, size in sizes.items() if size is None]
    # Writers that know no size put 1.
    if any(_step(axis) != 1 for axis in finest if axis.letter in without_unit):
        sizes |= {letter: to_nanometres(_step(axes[letter]), "nm") for letter in without_unit}
        notes.append(
            f"Its scale along {', '.join(without_unit)} has no known unit of length, so it is "
            "taken as nanometres. If that is wrong, give the voxel size."
        )
    if mirrored := [letter for letter, axis in axes.items() if axis.step < 0]:
        notes.append(f"Its scale along {', '.join(mirrored)} is negative, but it is not mirrored.")
    return sizes, notes
