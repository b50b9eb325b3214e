"""SBEMimage stacks, followed line by line as the microscope accepts tiles.

Each start of the acquisition is a *run*, which writes three files to ``meta/logs``: a list of
images, its metadata, and a copy of the configuration. Tiles are taken in one or more *grids*.
"""

import ast
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from math import cos, radians, sin
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import EmgradError, reading
from ..formats import GrowingText
from ._layout import Layout, ReadRequest, TileSpec, as_rows
from ._parse import expecting, parse_number, parse_tile_size, read_lines, read_start
from ._paths import FileLocator
from ._tile_list import LayoutOptions, NeedsOptions, RowFault, TileList, TileRows

_IMAGE_LIST = re.compile(r"imagelist_(?!ov_)(.*)\.txt", re.IGNORECASE)
_LISTED_NUMBER = re.compile(r"-?\d{1,15}(\.\d*)?")
_GRID_FOLDER = re.compile(r"(?:^|[\\/])[gr](\d+)[\\/]")
_ARRAY_SECTION_FOLDER = re.compile(r"(?:^|[\\/])a(\d+)[\\/]r\d+[\\/]")
_LONGEST_LITERAL = 100_000
_TILES_CHECKED = 1000
# Tiles that are farther apart than planned by a factor in this range suggest a wrong pixel size.
_SUSPECT_STEP_RATIOS = (1.05, 1.9)


def _is_image_list(path: Path) -> bool:
    return _IMAGE_LIST.fullmatch(path.name) is not None and path.parent.name.lower() == "logs"


def _follow(request: ReadRequest) -> TileList:
    log_folders = {path.parent for path in request.files}
    if len(log_folders) > 1:
        raise EmgradError(f"{request.path}: holds several SBEMimage stacks. Open one.")
    return _SbemImageList(log_folders.pop(), request.options)


LAYOUT: Layout = Layout(
    name="SBEMimage",
    endings=(".txt",),
    claims=_is_image_list,
    metadata_folder="meta/logs",
    follow=_follow,
)


@dataclass(frozen=True)
class _Grid:
    """The settings of one grid. Its sizes are zero if the run's configuration is lost."""

    pixel_size: float
    rotation: float
    """In radians."""
    tile_size: np.ndarray
    """Height and width in pixels, as is `extent`, which is of the whole grid."""
    extent: np.ndarray
    column_step: float


class _Run:
    """The three files of one run."""

    def __init__(self, image_list: Path) -> None:
        time_and_ending = image_list.name[len("imagelist_") :]
        self.image_list = GrowingText(image_list)
        self.metadata = image_list.with_name(f"metadata_{time_and_ending}")
        self.config = image_list.with_name(f"config_{time_and_ending}")
        self._lines_read = 0
        self._grids: dict[int, _Grid] = {}

    def new_lines(self) -> Iterator[tuple[str, str]]:
        """Yield the place and the text of each line that has been added to the list of images."""
        for line in self.image_list.new_lines():
            self._lines_read += 1
            yield f"{self.image_list.path}, line {self._lines_read}", line

    def session_value(self, key: str) -> Any:
        """Parse one value of the metadata's SESSION line. The rest holds e-mail addresses."""
        lines = read_start(self.metadata).splitlines()
        session = next((line for line in lines if line.startswith("SESSION")), "")
        match = re.search(rf"'{key}':\s*(\[[^\]]*\]|[^,}}]+)", session)
        return _parse_literal(match[1]) if match else None

    def grid(self, index: int, default_pixel_size: float | None) -> _Grid:
        if index not in self._grids:
            with expecting(self.config, "SBEMimage's settings"):
                self._grids[index] = self._read_grid(index, default_pixel_size)
        return self._grids[index]

    def _read_grid(self, index: int, default_pixel_size: float | None) -> _Grid:
        stated_size = self._grid_value("pixel_sizes", "pixel_size", index)
        pixel_size = parse_number(stated_size or default_pixel_size or 0, str(self.metadata))
        if pixel_size <= 0:
            raise NeedsOptions(
                f"{self.metadata}: gives no pixel size for grid {index}. Pass --pixel-size."
            )
        width, height = (self._config_value("tile_size", index) or (0, 0))[:2]
        tile_size = np.array(parse_tile_size(height, width, str(self.config)))
        tile_counts = np.array(self._config_value("size", index) or (0, 0), float)
        overlap = self._config_value("overlap", index) or 0
        row_shift = self._config_value("row_shift", index) or 0
        extent = tile_counts * tile_size - (tile_counts - 1) * overlap + (0, row_shift)
        if not (tile_counts.all() and tile_size.all()):
            extent = np.zeros(2)
        rotation = radians(self._grid_value("rotation_angles", "rotation", index) or 0)
        return _Grid(pixel_size, rotation, tile_size, extent, column_step=tile_size[1] - overlap)

    def _grid_value(self, session_key: str, config_key: str, index: int) -> Any:
        """Return a grid's setting from the metadata, or else from the configuration."""
        values = self.session_value(session_key) or []
        return values[index] if index < len(values) else self._config_value(config_key, index)

    def _config_value(self, key: str, index: int) -> Any:
        if not self.config.is_file():
            return None
        heading = ""
        for _, line in read_lines(self.config):
            if line.startswith("["):
                heading = line
            name, _, text = line.partition("=")
            if heading == "[grids]" and name.strip() == key:
                values = _parse_literal(text)
                return values[index] if isinstance(values, list) and index < len(values) else None
        return None


def _parse_literal(text: str) -> Any:
    """Parse a number or nested lists of numbers as Python prints them. Anything else is None."""
    plain = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", text.strip())  # numpy 2 prints np.float64(1.0)
    if len(plain) < _LONGEST_LITERAL and re.fullmatch(r"[-+.,\deE\s\[\]]+", plain):
        with suppress(ValueError, SyntaxError, RecursionError, MemoryError):
            return ast.literal_eval(plain)
    return None


class _SbemImageList(TileList):
    """The tiles of all runs of a stack, in pixels of the first grid that is met."""

    format = LAYOUT.name

    def __init__(self, logs: Path, options: LayoutOptions) -> None:
        stack_folder = logs.parents[1]
        super().__init__(stack_folder, stack_folder)
        self._logs = logs
        self._options = options
        self._locator = FileLocator(options)
        self._runs: dict[Path, _Run] = {}
        self._where_by_line: list[str] = []
        self._first_grid: _Grid | None = None
        self._notes: list[str] = []

    def new_rows(self) -> Iterator[TileRows]:
        with reading(self._logs):
            tiles, faulty_places = self._read_new_lines()
        if tiles and not self._where_by_line:
            self._check_pixel_size(tiles)
        rows = as_rows(tiles, first_line=len(self._where_by_line))
        self._where_by_line += (tile.where for tile in tiles)
        faults = [
            RowFault(None, line, "is not path;x;y;z;slice. Correct it")
            for line, _ in enumerate(faulty_places, len(self._where_by_line))
        ]
        self._where_by_line += faulty_places
        yield replace(rows, faults=faults)

    def was_rewritten(self) -> bool:
        with reading(self._logs):
            return any(run.image_list.was_rewritten() for run in self._runs.values())

    def anew(self) -> "_SbemImageList":
        return _SbemImageList(self._logs, self._options)

    def with_options(self, options: LayoutOptions) -> "_SbemImageList":
        return _SbemImageList(self._logs, options)

    def where(self, line: int) -> str:
        return self._where_by_line[line]

    def notes(self) -> list[str]:
        unfinished = [
            f"The last line of {path.name} is unfinished, and left out until it has a line break."
            for path, run in self._runs.items()
            if run.image_list.unfinished.strip()
        ]
        return self._notes + unfinished

    def files(self) -> list[Path]:
        return [
            path
            for run in self._runs.values()
            for path in (run.image_list.path, run.metadata, run.config)
        ]

    def _read_new_lines(self) -> tuple[list[TileSpec], list[str]]:
        """Return the new tiles, and the places of the lines that cannot be understood."""
        tiles = []
        faulty_places = []
        for path in sorted(filter(_is_image_list, self._logs.iterdir())):  # names sort by time
            if path not in self._runs:
                self._runs[path] = _Run(path)
            run = self._runs[path]
            for where, line in run.new_lines():
                name, *cells = [cell.strip() for cell in line.split(";")]
                numbers = cells[:4]
                if len(numbers) == 4 and all(map(_LISTED_NUMBER.fullmatch, numbers)):
                    tiles.append(self._tile(run, name, numbers, where))
                elif line.strip():
                    faulty_places.append(where)
        return tiles, faulty_places

    def _tile(self, run: _Run, name: str, numbers: list[str], where: str) -> TileSpec:
        x, y, _, slice_number = map(float, numbers)
        grid_folder = _GRID_FOLDER.search(name)
        grid = run.grid(int(grid_folder[1]) if grid_folder else 0, self._options.pixel_size)
        if self._first_grid is None:
            self._first_grid = grid
            self.pixel_size = grid.pixel_size
            thickness = run.session_value("slice_thickness")
            if isinstance(thickness, int | float) and thickness > 0:
                self.thickness = float(thickness)
        matrix = self._matrix(y, x, grid, self._first_grid)
        array_folder = _ARRAY_SECTION_FOLDER.search(name)
        section = int(array_folder[1] if array_folder else slice_number)
        size = (int(grid.tile_size[0]), int(grid.tile_size[1]))
        return TileSpec(self._locator.find(name, self.folder), section, matrix, where, size)

    def _matrix(self, y: float, x: float, grid: _Grid, first: _Grid) -> np.ndarray:
        """Place a tile whose listed position, in nanometres, is its centre less half of its grid.

        The frame is such that the first grid's tiles, unless it is rotated, have their corners at
        the listed positions.
        """
        scale = grid.pixel_size / first.pixel_size
        listed = np.array([y, x]) / (self._options.pixel_size or first.pixel_size)
        centre = listed + (scale * grid.extent - first.extent + first.tile_size) / 2
        angle = grid.rotation
        linear = scale * np.array([[cos(angle), sin(angle)], [-sin(angle), cos(angle)]])
        return np.column_stack([linear, centre - linear @ grid.tile_size / 2])

    def _check_pixel_size(self, tiles: list[TileSpec]) -> None:
        """Add a note if the tiles lie farther apart than the overlap that was set implies."""
        grid = self._first_grid
        if grid is None or grid.rotation or grid.column_step <= 0 or self._options.pixel_size:
            return
        unscaled = [tile for tile in tiles[:_TILES_CHECKED] if tile.matrix[0, 0] == 1]
        y, x = np.array([tile.matrix[:, 2] for tile in unscaled]).T
        steps_in_first_row = np.diff(np.unique(x[y == y[0]]))
        if not len(steps_in_first_row):
            return
        ratio = steps_in_first_row.min() / grid.column_step
        lowest, highest = _SUSPECT_STEP_RATIOS
        if lowest < ratio < highest:
            self._notes.append(
                f"The pixel size is given as {grid.pixel_size:g} nm, but the tiles' positions fit "
                f"{ratio * grid.pixel_size:.4g} nm. If they show gaps, pass that as --pixel-size."
            )
