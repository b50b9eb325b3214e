"""Finds the files of a folder that make up one stack, and puts them in order.

A *series* is a set of files whose names differ only in their numbers.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from math import gcd
from pathlib import Path

from .._errors import EmgradError, UnknownFormatError
from ._registry import (
    ANY_SERIES_FORMAT,
    SERIES_FORMATS,
    is_series_file,
    is_slice,
)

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
    for path in pictures_first(folder.iterdir()):
        by_pattern[_starred(path).casefold() + _usual_ending(path)].append(path)
    if not by_pattern:
        raise UnknownFormatError(
            f"{folder}: holds no {ANY_SERIES_FORMAT} slices, known tile layout or Zarr store. "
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


def pictures_first(entries: Iterable[Path]) -> list[Path]:
    """Return the files that may be slices. MRC and the like count only if pictures do not."""
    files = [path for path in entries if is_series_file(path) and not path.is_dir()]
    pictures = list(filter(is_slice, files))
    is_beside_a_series = len(pictures) == 1 and len(files) > 2
    return pictures if pictures and not is_beside_a_series else files


def is_one_series(paths: Iterable[Path]) -> bool:
    """Tell whether all names begin alike, and go on with a number."""
    starts = set(map(_prefix_and_number, paths))
    return len({start[0] for start in starts}) == 1 and all(len(start) == 2 for start in starts)


def _starred(path: Path) -> str:
    return _NUMBER.sub("*", path.stem)


def _usual_ending(path: Path) -> str:
    """Return one ending for all spellings of it. Those of MRC stand for different things."""
    ending = path.suffix.lower()
    return SERIES_FORMATS[ending].endings[0] if is_slice(path) else ending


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
