"""Stacks of files that hold one slice each: which files belong, their order, and opening them.

A *series* is a set of files whose names differ only in their numbers.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from math import gcd
from pathlib import Path
from typing import Any

from .._errors import EmgradError, damaged, reading
from ..volume import Source, VolumeData
from ._planes import PlaneStack, sample_indices
from ._registry import ANY_SLICE_FORMAT, SLICE_FORMATS, detect_slice, first_bytes, is_slice

_HEADERS_CHECKED_ON_OPENING = 32
_SERIES_LISTED = 5
_ITEMS_LISTED = 10
_NUMBER = re.compile(r"(\d+)")


def naturally(name: object) -> list[str | int]:
    """Return a sorting key that puts 2 before 10, and ignores letter case."""
    parts = _NUMBER.split(str(name).casefold())  # text and numbers alternate
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def natural_key(path: Path) -> tuple[list[str | int], str]:
    """Return the sorting key of a slice, in which its ending only settles ties."""
    return naturally(path.with_suffix("")), str(path)


def find_series(folder: Path) -> tuple[list[Path], list[str]]:
    """Return the slices of a folder, and a note if other pictures there are left out."""
    by_pattern: dict[str, list[Path]] = defaultdict(list)
    for path in folder.iterdir():
        if is_slice(path) and not path.is_dir():
            by_pattern[_starred(path).casefold() + _usual_ending(path)].append(path)
    if not by_pattern:
        raise EmgradError(
            f"{folder}: holds no {ANY_SLICE_FORMAT} slices, known tile layout or Zarr store. "
            "Choose the folder that holds the slices, or a single file."
        )
    largest, *other_series = sorted(by_pattern.values(), key=len, reverse=True)
    others = [path for series in other_series for path in series]
    if len(largest) == 1 and len(set(map(_usual_ending, largest + others))) == 1:
        return largest + others, []  # no series stands out: a.png, b.png, c.png

    renamed = _renamed_members(largest, others)
    rivals = [series for series in other_series if series[0] not in renamed]
    if any(len(rival) > 1 or len(largest) == 1 for rival in rivals):
        listed = sorted(by_pattern.items())[:_SERIES_LISTED]
        examples = ", ".join(f"{pattern} ({len(paths)})" for pattern, paths in listed)
        suggestion = folder / (_starred(largest[0]) + largest[0].suffix)
        raise EmgradError(
            f"{folder}: holds several series of pictures: {examples}. "
            f'Choose one with a pattern, such as "{suggestion}".'
        )
    notes = []
    if left_out := sorted(path.name for path in others if path not in renamed):
        names = ", ".join(left_out[:_ITEMS_LISTED])
        notes.append(f"Left out, as not named like the slices: {names}.")
    return largest + list(renamed), notes


def _starred(path: Path) -> str:
    return _NUMBER.sub("*", path.stem)


def _usual_ending(path: Path) -> str:
    return SLICE_FORMATS[path.suffix.lower()].endings[0]


def _renamed_members(series: Sequence[Path], others: Iterable[Path]) -> set[Path]:
    """Return files like ``s12_retake.tif`` or ``s12.png``, if the series ``s*.tif`` has no 12."""
    taken = set(map(_prefix_and_number, series))
    prefix = _prefix_and_number(series[0])[0]
    candidates = defaultdict(list)
    for path in others:
        key = _prefix_and_number(path)
        has_number = len(key) == 2
        if has_number and key[0] == prefix and key not in taken:
            candidates[key].append(path)
    return {paths[0] for paths in candidates.values() if len(paths) == 1}


def _prefix_and_number(path: Path) -> tuple[str | int, ...]:
    return tuple(naturally(path.stem)[:2])


def numbering_notes(paths: Sequence[Path]) -> list[str]:
    """Return a note if the numbers in the names of sorted slices do not count up evenly."""
    counter = _first_varying_number(paths)
    if not counter:
        return []
    steps = [following - number for number, following in pairwise(counter)]
    if min(steps) <= 0:
        index = steps.index(min(steps))
        return [
            f"{paths[index].name} and {paths[index + 1].name} do not count up. "
            "Check that the files are the slices of one stack."
        ]

    step = gcd(*steps)
    gaps = []
    for number, following in pairwise(counter):
        first_missing = number + step
        last_missing = following - step
        if first_missing == last_missing:
            gaps.append(str(first_missing))
        elif first_missing < last_missing:
            gaps.append(f"{first_missing} to {last_missing}")
    if not gaps:
        return []
    listed = ", ".join(gaps[:_ITEMS_LISTED])
    if len(gaps) > _ITEMS_LISTED:
        listed += f" and {len(gaps) - _ITEMS_LISTED} more"
    return [f"The numbering has a gap at {listed}. The slices are stacked without it."]


def _first_varying_number(paths: Sequence[Path]) -> tuple[int, ...]:
    """Return, for each name, the number that sets the order. Later ones may be time stamps."""
    numbers_by_name = [[int(digits) for digits in _NUMBER.findall(path.stem)] for path in paths]
    numbers_by_position = zip(*numbers_by_name, strict=False)
    return next((numbers for numbers in numbers_by_position if len(set(numbers)) > 1), ())


def open_slice(path: Path) -> Source:
    """Open one picture. Its content decides its format, since endings are often wrong."""
    with reading(path):
        start = first_bytes(path)
        if not start:
            raise damaged(path, "is empty")
        format = detect_slice(path, start)
        if format and format.read_slice:
            return format.read_slice(path)
        raise damaged(path, f"is not a {ANY_SLICE_FORMAT} picture")


def open_slices(
    name: object, files: Iterable[Path], keep_colour: bool, notes: Sequence[str] = ()
) -> VolumeData:
    """Open pictures, in their natural order, as one stack that messages call `name`."""
    paths = sorted(files, key=natural_key)
    source = PlaneStack(
        name,
        len(paths),
        lambda z: open_slice(paths[z]),
        keep_colour=keep_colour,
        checked=sample_indices(len(paths), _HEADERS_CHECKED_ON_OPENING),
    )
    # The files of a list may have any ending, and are then most likely to be TIFF.
    label = SLICE_FORMATS.get(paths[0].suffix.lower(), SLICE_FORMATS[".tif"]).label
    details = slice_details(paths[0])
    data = VolumeData.of(source, format=f"{label} slices", inputs=tuple(paths), **details)
    return replace(data, notes=(*notes, *numbering_notes(paths), *data.notes))


def slice_details(path: Path) -> dict[str, Any]:
    """Return what the header of a slice says about its stack, as `header_details` does."""
    with reading(path):
        format = detect_slice(path, first_bytes(path))
        return format.read_slice_details(path) if format and format.read_slice_details else {}
