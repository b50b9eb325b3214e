"""What the columns of a ``tiles.csv`` mean: turns a batch of cells into checked rows of tiles."""

import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from difflib import get_close_matches
from functools import cache
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._defaults import MAX_SIDE
from .._errors import EmgradError
from ..formats import Numbers, spellings
from ..geometry import Transform
from ._corrections import flat_field_levels, read_distortion
from ._paths import FileLocator
from ._tile_list import (
    SECTION_CLIP,
    LayoutOptions,
    RowFault,
    TileKey,
    TileRows,
    implausible_placements,
)
from ._tile_source import is_url, split_plane
from ._trim import Trim

REQUIRED_COLUMNS = ("path", "section", "y", "x")
FILE_COLUMNS = ("path", "mask", "distortion", "flat_field")
MATRIX_COLUMNS = ("yy", "yx", "y", "xy", "xx", "x")
CROP_COLUMNS = ("crop_y", "crop_x", "crop_height", "crop_width")
TRIM_COLUMNS = tuple(f"trim_{edge}" for edge in Trim._fields)
NUMBER_COLUMNS: dict[str, float | None] = {
    "section": None,
    "yy": 1.0,
    "yx": 0.0,
    "y": None,
    "xy": 0.0,
    "xx": 1.0,
    "x": None,
    "gain": 1.0,
    "offset": 0.0,
    "height": 0.0,
    "width": 0.0,
    "pixel_size": 0.0,
    "thickness": 0.0,
    **dict.fromkeys(CROP_COLUMNS + TRIM_COLUMNS, 0.0),
}
"""Each column of numbers, with what an empty cell stands for, or None if it must be filled."""

_ALL_COLUMNS = (*FILE_COLUMNS, *NUMBER_COLUMNS)
_LENGTH_COLUMNS = ("pixel_size", "thickness")
_COLUMN_OF_LETTERS = {
    name.replace("_", "") + unit: name
    for name in _ALL_COLUMNS
    for unit in ("", "nm")
    if len(name) > 2 and (name in _LENGTH_COLUMNS or not unit)
}
_NEARLY_THE_SAME = 0.85  # as difflib measures it
_ABSOLUTE_PATH = re.compile(r"^ *([A-Za-z]:)?[\\/]", re.MULTILINE)
_UNTIDY_SIGNS = (" ", "\t", "\r", "\\", "./", "//")
_LARGEST_EXACT_INTEGER = 2**53

Correction = TypeVar("Correction")


def known_column(name: str) -> str:
    """Return our name for a column such as "pixelsize" or "thickness_(nm)", or else its own."""
    return _COLUMN_OF_LETTERS.get(re.sub(r"[_.()\[\]]", "", name), name)


def notes_on_columns(names: Sequence[str]) -> list[str]:
    """Point out each ignored column whose name is nearly that of one that the list lacks."""
    lacking = [name for name in _ALL_COLUMNS if name not in names]
    notes = []
    for name in names:
        without_unit = re.sub(r"_?[(\[].*|_[uµμm]m$", "", name)
        meant = get_close_matches(without_unit, lacking, n=1, cutoff=_NEARLY_THE_SAME)
        if meant and name not in _ALL_COLUMNS:
            unit = ", and give it in nanometres" if meant[0] in _LENGTH_COLUMNS else ""
            notes.append(f"The column {name} is ignored. To use it, name it {meant[0]}{unit}.")
    return notes


class Cells(NamedTuple):
    """A batch of rows that have been split into columns."""

    columns: dict[str, Any]
    """By name: the cells as text, or as an array if they are numbers already."""
    lines: Sequence[int]
    """The line on which each row starts."""
    faults: dict[int, str]
    """What is known to be wrong already, by the index of the row."""

    def only(self, kept: Sequence[bool]) -> "Cells":
        """Return the rows that are marked."""
        rows = np.flatnonzero(kept).tolist()
        columns = {
            name: cells[rows] if isinstance(cells, np.ndarray) else [cells[row] for row in rows]
            for name, cells in self.columns.items()
        }
        faults = {new: self.faults[row] for new, row in enumerate(rows) if row in self.faults}
        return Cells(columns, [self.lines[row] for row in rows], faults)


class ParsedBatch(NamedTuple):
    """Rows of tiles, and the first values in them of the columns that describe the whole list."""

    rows: TileRows
    pixel_size: float | None
    thickness: float | None
    crop: tuple[int, ...] | None
    trim: Trim | None
    """That of the first row of the whole list, or None until there is one."""


def parse_batch(
    cells: Cells, numbers: Numbers, paths: "PathCleaner", trim: Trim | None
) -> ParsedBatch:
    """Parse and check a batch. A faulty row is left out, and reported with its first fault.

    `trim` is what the batch before has returned.
    """
    values, faults = _parse_numbers(cells, numbers)
    matrices = _side_by_side(values, MATRIX_COLUMNS).reshape(-1, 2, 3)
    files = paths.clean(cells.columns["path"])
    causes = _implausible_values(values, files)
    causes |= implausible_placements(values["section"], matrices)
    for cause, is_wrong in causes.items():
        for row in np.flatnonzero(is_wrong).tolist():
            faults.setdefault(row, cause)
    trim = _common_trim(_side_by_side(values, TRIM_COLUMNS), trim, faults)

    distortions = paths.read_corrections(cells, "distortion", _distortion_in, faults)
    flat_fields = paths.read_corrections(cells, "flat_field", _checked_flat_field, faults)

    count = len(cells.lines)
    sections = np.nan_to_num(values["section"]).clip(-SECTION_CLIP, SECTION_CLIP).astype(np.int64)
    masks = paths.clean(cells.columns["mask"]) if "mask" in cells.columns else [""] * count
    keys: list[TileKey] = list(zip(files, sections.tolist(), masks, strict=True))
    row_faults = []
    for row in sorted(faults):
        has_valid_section = sections[row] == values["section"][row]
        key = keys[row] if has_valid_section else None
        row_faults.append(RowFault(key, cells.lines[row], faults[row]))

    good = np.ones(count, bool)
    good[list(faults)] = False
    new_rows = (good.cumsum() - 1).tolist()
    rows = TileRows(
        keys=list(compress(keys, good.tolist())),
        matrices=matrices[good],
        sizes=_side_by_side(values, ("height", "width"))[good].astype(np.int64),
        lines=np.array(cells.lines, np.int64)[good],
        faults=row_faults,
        tones=_side_by_side(values, ("gain", "offset"))[good],
        distortions={new_rows[row]: each for row, each in distortions.items() if good[row]},
        flat_fields={new_rows[row]: each for row, each in flat_fields.items() if good[row]},
    )
    return ParsedBatch(
        rows,
        pixel_size=_first_positive(values["pixel_size"][good]),
        thickness=_first_positive(values["thickness"][good]),
        crop=_first_crop(values, good),
        trim=trim,
    )


def _distortion_in(path: Path) -> Transform:
    return read_distortion(path).transform


def _checked_flat_field(path: Path) -> str:
    flat_field_levels(path)
    return str(path)


def _parse_numbers(cells: Cells, numbers: Numbers) -> tuple[dict[str, np.ndarray], dict[int, str]]:
    """Return the values of every column of numbers, present or not, and the faults so far."""
    for name in NUMBER_COLUMNS.keys() & cells.columns.keys():
        numbers.learn(cells.columns[name])
    values = {}
    faults = dict(cells.faults)
    for name, default in NUMBER_COLUMNS.items():
        if name not in cells.columns:
            values[name] = np.full(len(cells.lines), default, float)
            continue
        values[name], causes = numbers.parse(cells.columns[name], default)
        for row, cause in causes.items():
            faults.setdefault(row, f"{name} {cause}")
    return values, faults


def _side_by_side(values: dict[str, np.ndarray], names: Sequence[str]) -> np.ndarray:
    return np.stack([values[name] for name in names], axis=1)


def _first_positive(values: np.ndarray) -> float | None:
    positive = values[values > 0]
    return float(positive[0]) if len(positive) else None


def _first_crop(values: dict[str, np.ndarray], good: np.ndarray) -> tuple[int, ...] | None:
    rows = np.flatnonzero(good & (values["crop_height"] > 0))
    return tuple(int(values[name][rows[0]]) for name in CROP_COLUMNS) if len(rows) else None


def _common_trim(trims: np.ndarray, trim: Trim | None, faults: dict[int, str]) -> Trim | None:
    """Return the first good row's trim, and add a fault for each row that states another."""
    if trim is None:
        first = next((row for row in range(len(trims)) if row not in faults), None)
        if first is None:
            return None
        trim = Trim(*map(int, trims[first]))
    for row in np.flatnonzero(trims.any(axis=1) & (trims != trim).any(axis=1)).tolist():
        faults.setdefault(row, "has another trim than the first row. Give all tiles the same")
    return trim


def _implausible_values(
    values: dict[str, np.ndarray], files: Sequence[str]
) -> dict[str, np.ndarray]:
    """Map each reason to refuse a row to a mask of the rows that it applies to."""
    sizes = _side_by_side(values, ("height", "width"))
    crops = _side_by_side(values, CROP_COLUMNS)
    trims = _side_by_side(values, TRIM_COLUMNS)
    no_path = np.array([not file or "\0" in file for file in files], bool)
    with np.errstate(all="ignore"):
        bad_section = values["section"] % 1 != 0
        bad_size = ((sizes % 1 != 0) | (sizes < 0) | (sizes > MAX_SIDE)).any(axis=1)
        inexact_crop = ((crops % 1 != 0) | (abs(crops) > _LARGEST_EXACT_INTEGER)).any(axis=1)
        empty_crop = crops.any(axis=1) & (crops[:, 2:] <= 0).any(axis=1)
        bad_trim = ((trims % 1 != 0) | (trims < 0) | (trims > MAX_SIDE)).any(axis=1)
        bad_length = np.minimum(values["pixel_size"], values["thickness"]) < 0
    return {
        "has no path. Name the tile's file": no_path,
        "section is not a whole number. Correct it": bad_section,
        f"height and width must be whole numbers up to {MAX_SIDE}, or empty": bad_size,
        "the crop must be four whole numbers with a height and width above 0, or empty": (
            inexact_crop | empty_crop
        ),
        f"a trim must be a whole number from 0 to {MAX_SIDE}, or empty": bad_trim,
        "pixel_size and thickness must be above 0, or empty": bad_length,
    }


class PathCleaner:
    """Turns the cells of a list into usable paths. Relative ones start at `folder`."""

    def __init__(self, list_path: Path, folder: Path, options: LayoutOptions) -> None:
        self._list_path = list_path
        self._folder = folder
        self._locator = FileLocator(options)
        self._is_folder = cache(os.path.isdir)
        self.corrections_read: set[Path] = set()

    def read_corrections(
        self, cells: Cells, column: str, read: Callable[[Path], Correction], faults: dict[int, str]
    ) -> dict[int, Correction]:
        """Read each file that a column names, once. The result, like `faults`, is by row."""
        rows_by_name = defaultdict(list)
        for row, name in enumerate(self.clean(cells.columns.get(column, ()))):
            if name:
                rows_by_name[name].append(row)
        corrections = {}
        for name, rows in rows_by_name.items():
            path = self._list_path.parent / name  # It stays with the list if the tiles move.
            self.corrections_read.add(path)
            try:
                corrections.update(dict.fromkeys(rows, read(path)))
            except (EmgradError, ValueError) as error:
                for row in rows:
                    faults.setdefault(row, f"its {column} cannot be used. {error}".rstrip("."))
        return corrections

    def clean(self, cells: Sequence[str]) -> list[str]:
        """Clean a column. It is first examined as one text, since most need no work at all."""
        text = "\n".join(cells)
        paths = list(cells)
        if not text.isascii() or any(sign in text for sign in _UNTIDY_SIGNS):
            paths = [_tidy(cell if cell.isascii() else self._respell(cell)) for cell in cells]
        if _ABSOLUTE_PATH.search(text):
            paths = list(map(self._relocate, paths))
        return paths

    def _respell(self, cell: str) -> str:
        """Choose the spelling that exists: a file in a legacy code page does not say which one."""
        names = spellings(cell)
        if len(names) == 1:
            return cell
        existing = (name for name in names if os.path.exists(self._folder / _tidy(name)))
        return next(existing, names[0])

    def _relocate(self, path: str) -> str:
        """Search for a full path whose folder is not here. It comes from another computer."""
        folder = path.rpartition("/")[0]
        if self._is_folder(folder) or is_url(path) or not _ABSOLUTE_PATH.match(path):
            return path
        name, plane = split_plane(path)
        found = self._locator.find(name, self._list_path.parent)
        return found if plane is None else f"{found}#{plane}"


def _tidy(cell: str) -> str:
    path = cell.strip().replace("\\", "/")
    if ("./" in path or "//" in path) and not is_url(path):
        return posixpath.normpath(path)
    return path
