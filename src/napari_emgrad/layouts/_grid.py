"""Tiles without metadata, whose names give their row and column or their number in the scan.

The names either follow a common convention, or a pattern that the user gives.
"""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import EmgradError
from ..formats import is_slice, naturally, open_slice, sample_indices, slice_details
from ._layout import Layout, Listing, ParsedLayout, ReadRequest, TileSpec, matrix_at, ranks
from ._overlap import estimate_steps
from ._stacks import channels_of_image, first_sections, ome_images, planes_of_files
from ._tile_list import LayoutOptions, NeedsOptions
from ._tile_source import open_tile_at, split_plane
from ._trim import NO_TRIM, Trim

# These match Tile_001-002-, then r1-c2 or row_1_column_2, and then col2_row1.
_CONVENTIONS = [
    re.compile(expression, re.IGNORECASE)
    for expression in (
        r"^Tile_(?P<row>\d{3})-(?P<column>\d{3})-",
        r"(?<![a-z])r(?:ow)?_?(?P<row>\d{1,6})[-_ ]?c(?:ol(?:umn)?)?_?(?P<column>\d{1,6})",
        r"(?<![a-z])col(?:umn)?_?(?P<column>\d{1,6})[-_ ]?row_?(?P<row>\d{1,6})",
    )
]
# This matches a folder S_001_.../, or _sec001 or .s001_e01 in a name.
_SECTION_NUMBER = re.compile(r"(?:^|/)S_(\d{1,9})_[^/]*/|_sec(\d{1,9})|\.s(\d{1,9})_e\d+", re.I)
_PLACEHOLDER = re.compile(r"(\{[^{}]*\}|\*+|\?)")
_FIELD_OF_PLACEHOLDER = {
    "row": "row",
    "column": "column",
    "col": "column",
    "index": "index",
    "section": "section",
    "z": "section",
}
_MOST_STARS = 4
_MOST_TRIED_FOR_SIZE = 100
_PROBED_FOR_PLANES = 3

Cell = tuple[int, int]
"""Row and column."""


@dataclass(frozen=True)
class GridTile:
    """A tile whose place in the grid is known, but not yet its position in pixels."""

    path: Path
    section: int
    cell: Cell


class _TileName(NamedTuple):
    """A conventional name, split into its row and column and all the rest."""

    cell: Cell
    rest: str


def _split_name(name: str) -> _TileName | None:
    for convention in _CONVENTIONS:
        if match := convention.search(name):
            cell = (int(match["row"]), int(match["column"]))
            return _TileName(cell, convention.sub("", name, 1))
    return None


def has_tile_name(path: Path) -> bool:
    """Tell whether a file is a picture whose name gives a row and a column."""
    return is_slice(path) and any(convention.search(path.name) for convention in _CONVENTIONS)


def select_mosaic(listing: Listing) -> list[Path]:
    """Return the pictures with a row and column. If all have the same, they are a stack instead."""
    pictures = list(filter(has_tile_name, listing.files))
    cells = set()
    for path in pictures:
        if name := _split_name(path.name):
            cells.add(name.cell)
        if len(cells) > 1:
            return pictures
    return []


def _read(request: ReadRequest) -> ParsedLayout:
    if request.options.pattern is not None:
        return _read_by_pattern(request)
    return place_stacks_on_grid(tiles_by_convention(request.files), request)


LAYOUT: Layout = Layout(name="tiles named by row and column", select=select_mosaic, read=_read)


def tiles_by_convention(files: Sequence[Path]) -> list[GridTile]:
    """Take each tile's cell and section from its path.

    A folder is one section, unless it holds a cell twice: then the rest of the names decide.
    """
    by_folder: dict[Path, list[tuple[Path, _TileName]]] = defaultdict(list)
    for path in files:
        if name := _split_name(path.name):
            by_folder[path.parent].append((path, name))

    labelled = []
    for folder, members in by_folder.items():
        is_one_section = len({name.cell for _, name in members}) == len(members)
        first_rest = min(name.rest for _, name in members)
        for path, name in members:
            rest = first_rest if is_one_section else name.rest
            labelled.append((path, f"{folder.as_posix()}/{rest}", name.cell))
    sections = _number_sections({label for _, label, _ in labelled})
    return [GridTile(path, sections[label], cell) for path, label, cell in labelled]


def _number_sections(labels: set[str]) -> dict[str, int]:
    """Use the numbers in the sections' labels if each has a different one, or else their order."""
    numbers = {}
    for label in labels:
        if match := _SECTION_NUMBER.search(label):
            numbers[label] = int(match[match.lastindex or 0])  # the one group that matched
    return numbers if len(set(numbers.values())) == len(labels) else ranks(labels, naturally)


def _read_by_pattern(request: ReadRequest) -> ParsedLayout:
    top = request.path
    pattern = str(request.options.pattern).replace("\\", "/")
    expression = _compile_pattern(pattern)

    folders = [top]
    for _ in range(pattern.count("/")):
        folders = [inner for outer in folders for inner in outer.iterdir() if inner.is_dir()]
    paths = [
        path for folder in folders for path in folder.iterdir() if not path.name.startswith(".")
    ]
    fields = {}
    for path in sorted(paths, key=naturally):
        if match := expression.fullmatch(path.relative_to(top).as_posix()):
            fields[path] = {name: int(digits) for name, digits in match.groupdict().items()}
    if not fields:
        raise NeedsOptions(f"{top}: holds no file named like {pattern}. Check the pattern.")

    parsed = place_stacks_on_grid(_tiles_by_fields(fields, request.options), request)
    return replace(parsed, watched=[*parsed.watched, top, *folders])


def _compile_pattern(pattern: str) -> re.Pattern[str]:
    """Turn a pattern such as ``t_{row}_{column}*.tif`` into an expression with named groups."""
    expression = ""
    fields: set[str] = set()
    for index, part in enumerate(_PLACEHOLDER.split(pattern)):
        if index % 2 == 0:  # the text between two placeholders
            expression += re.escape(part)
        elif part == "?":
            expression += "[^/]"
        elif part.startswith("*"):
            expression += "[^/]*?"
        else:
            field, digits = _parse_field(part)
            expression += digits if field in fields else f"(?P<{field}>{digits})"
            fields.add(field)
    if not ({"row", "column"} <= fields or "index" in fields):
        raise NeedsOptions(f"The pattern {pattern} needs {{row}} and {{column}}, or {{index}}.")
    if expression.count("*?") > _MOST_STARS:
        raise NeedsOptions(f"The pattern {pattern} has more than {_MOST_STARS} stars.")
    return re.compile(expression, re.IGNORECASE)


def _parse_field(placeholder: str) -> tuple[str, str]:
    """Return the field that ``{row:02d}`` stands for, and an expression for its digits."""
    name = placeholder.strip("{}").partition(":")[0].lower()
    if name not in _FIELD_OF_PLACEHOLDER:
        raise NeedsOptions(
            f"{placeholder} is unknown. Use {{row}}, {{column}}, {{index}} and {{section}}."
        )
    padding = re.search(r":0(\d)", placeholder)
    fewest_digits = padding[1] if padding else 1
    return _FIELD_OF_PLACEHOLDER[name], rf"\d{{{fewest_digits},9}}"


def _tiles_by_fields(
    fields_by_path: dict[Path, dict[str, int]], options: LayoutOptions
) -> list[GridTile]:
    """Work out each tile's cell and section from the numbers that the pattern found in its name."""
    folder_order = ranks((path.parent for path in fields_by_path), naturally)
    first_index = min(fields.get("index", 0) for fields in fields_by_path.values())
    first_row = min(fields.get("row", 0) for fields in fields_by_path.values())
    columns = [fields.get("column", 0) for fields in fields_by_path.values()]
    first_plus_last_column = min(columns) + max(columns)

    tiles: dict[tuple[int, Cell], GridTile] = {}
    for path, fields in fields_by_path.items():
        if "row" in fields and "column" in fields:
            row = fields["row"] - first_row
            column = fields["column"]
            mirrored_column = first_plus_last_column - column
        elif options.columns:
            row, column = divmod(fields["index"] - first_index, options.columns)
            mirrored_column = options.columns - 1 - column
        else:
            raise NeedsOptions(
                "A pattern with {index} needs the number of columns. Pass --columns."
            )
        if options.snake and row % 2 == 1:
            column = mirrored_column
        section = fields.get("section", folder_order[path.parent])
        cell = (row, column)
        if (section, cell) in tiles:
            raise NeedsOptions(
                f"{path}: has the same place as {tiles[section, cell].path.name}. "
                "Add {section} to the pattern, or spell out what tells them apart."
            )
        tiles[section, cell] = GridTile(path, section, cell)
    return list(tiles.values())


def place_stacks_on_grid(
    tiles: Sequence[GridTile], request: ReadRequest, notes: Sequence[str] = ()
) -> ParsedLayout:
    """Do as `place_on_grid` does, but make a section of each plane if the files hold several."""
    notes = list(notes)
    probed = (tiles[index].path for index in sample_indices(len(tiles), _PROBED_FOR_PLANES))
    unopened = [path for path in probed if not _is_one_picture(path)]
    channel = request.options.channel
    names = (name for file in planes_of_files(unopened, channel).values() for name in file.values())
    if not any(split_plane(name)[1] is not None for name in names):
        parsed = place_on_grid(tiles, request)
        return replace(parsed, notes=[*notes, *parsed.notes])

    planes = planes_of_files([tile.path for tile in tiles], channel)
    starts = first_sections((tile.section, planes[tile.path]) for tile in tiles)
    flat_tiles = [
        GridTile(Path(name), starts[tile.section] + depth, tile.cell)
        for tile in tiles
        for depth, name in planes[tile.path].items()
    ]
    parsed = place_on_grid(flat_tiles, request)
    pixel_size, thickness = _pixel_size_and_thickness(unopened[0])
    # The files too, since a stack grows plane by plane.
    watched = [*{path.parent for path in planes}, *planes]
    notes += parsed.notes
    channels = next(map(channels_of_image, ome_images(unopened[:1])), [])
    return replace(
        parsed,
        pixel_size=pixel_size,
        thickness=thickness,
        notes=notes,
        watched=watched,
        channels=channels,
    )


def _is_one_picture(path: Path) -> bool:
    try:
        if is_slice(path):
            open_slice(path)
        else:
            open_tile_at(path)
    except EmgradError:
        return False
    return True


def _pixel_size_and_thickness(path: Path) -> tuple[float | None, float | None]:
    with suppress(EmgradError):
        details = slice_details(path)
        if voxel_size := details.get("voxel_size"):
            thickness, _, width = voxel_size
            return width, None if details["notes"] else thickness  # a note if it is a guess
    return None, None


def place_on_grid(
    tiles: Sequence[GridTile], request: ReadRequest, overlap: tuple[float, float] | None = None
) -> ParsedLayout:
    """Give tiles their positions in pixels.

    `overlap` is the vendor's, as shares along y and x. The user's overrides it, and without
    either it is estimated from the images.
    """
    options = request.options
    if options.swap_axes:
        tiles = [GridTile(tile.path, tile.section, tile.cell[::-1]) for tile in tiles]
    if options.overlap is not None:
        overlap = (options.overlap, options.overlap)
    trim = options.trim or NO_TRIM
    size = _size_of_first_readable(tiles, trim)

    notes = []
    if overlap is not None:
        steps = np.diag(size * (1 - np.array(overlap)))
    else:
        by_position = {(tile.section, *tile.cell): tile.path for tile in tiles}
        steps = estimate_steps(by_position, size, trim, request.grid_steps)
        notes.append(_describe_estimate(steps, size))
    if options.flip:
        steps = steps * np.sign(steps.diagonal()) * options.directions

    folders = list({tile.path.parent for tile in tiles})
    return ParsedLayout(_spaced(tiles, steps), notes=notes, watched=folders, on_grid=True)


def _describe_estimate(steps: np.ndarray, size: tuple[int, ...]) -> str:
    along_y, along_x = 1 - abs(steps.diagonal()) / size
    note = (
        "The overlap along y and x is estimated from the images as "
        f"{along_y:.1%} and {along_x:.1%}."
    )
    if steps[0, 1]:
        note += f" Each row is offset by {steps[0, 1]:.0f} pixels along x."
    if steps[1, 0]:
        note += f" Each column is offset by {steps[1, 0]:.0f} pixels along y."
    return note


def _spaced(tiles: Sequence[GridTile], steps: np.ndarray) -> list[TileSpec]:
    first_row = min(tile.cell[0] for tile in tiles)
    first_column = min(tile.cell[1] for tile in tiles)
    cells = np.array([tile.cell for tile in tiles]) - (first_row, first_column)
    specs = []
    for tile, (y, x) in zip(tiles, (cells @ steps).round(6).tolist(), strict=True):
        path = os.fspath(tile.path)
        specs.append(TileSpec(path, tile.section, matrix_at(y, x), where=path))
    return specs


def _size_of_first_readable(tiles: Sequence[GridTile], trim: Trim) -> tuple[int, ...]:
    """Return the height and width of a whole picture, of which the trim leaves something."""
    errors = []
    for tile in tiles[:_MOST_TRIED_FOR_SIZE]:
        try:
            picture = open_tile_at(tile.path)
            trim.apply(picture)
            return picture.shape[1:3]
        except EmgradError as error:
            errors.append(error)
    raise errors[0]
