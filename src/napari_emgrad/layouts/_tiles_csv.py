"""Reads and writes ``tiles.csv``, our own list of tiles, which a microscope may be appending to.

This module deals in lines and cells. What the cells mean is in ``_tiles_csv_columns.py``.
"""

import csv
import os
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import EmgradError, reading
from .._units import VoxelSize
from ..formats import (
    FORMULA_STARTS,
    GrowingText,
    Numbers,
    column_name,
    escape_cell,
    is_comment,
    spellings,
    split_header,
    unescape_cell,
)
from ..geometry import compose, invert
from ..volume import Source, channel_index
from ._corrections import StoredDistortion, save_distortion
from ._layout import Layout, ReadRequest
from ._replaced_scans import notes_on_replaced_scans
from ._tile_list import LayoutOptions, TileKey, TileList, TileRows
from ._tile_source import is_url
from ._tiles_csv_columns import (
    CROP_COLUMNS,
    FILE_COLUMNS,
    MATRIX_COLUMNS,
    NUMBER_COLUMNS,
    REQUIRED_COLUMNS,
    TRIM_COLUMNS,
    Cells,
    PathCleaner,
    known_column,
    notes_on_columns,
    parse_batch,
)
from ._trim import NO_TRIM, Trim

FILE_NAME = "tiles.csv"
_TABLE_ENDINGS = (".csv", ".tsv")
_MOST_LINES_BEFORE_HEADER = 1000
_ROWS_PER_BATCH = 20_000
# A spreadsheet would run a path that starts so, or the reader would skip or strip it.
_UNSAFE_PATH_STARTS = (*FORMULA_STARTS, " ")


def _locate(path: Path) -> Path | None:
    """Return the list that a file is, or that a folder holds."""
    if path.is_file():
        is_table = path.suffix.lower() in _TABLE_ENDINGS or path.name.lower() == "tiles.txt"
        return path if is_table else None
    if (path / FILE_NAME).is_file():
        return path / FILE_NAME
    names = os.listdir(path) if path.is_dir() else []
    return next((path / name for name in sorted(names) if name.lower() == FILE_NAME), None)


def _follow(request: ReadRequest) -> TileList:
    return TilesCsv(request.files[0], request.options)


LAYOUT: Layout = Layout(name=TileList.format, locate=_locate, follow=_follow)


class TilesCsv(TileList):
    """Reads a ``tiles.csv``, and later the rows that have been appended to it.

    The last row may lack a line break, either because a person typed it or because it is half
    written. If it looks complete it is given provisionally, and should it then go on, `misread`
    is set. `cautious` is for a file that may be in the middle of being saved: a faulty last row
    is then waited for instead of reported.
    """

    def __init__(
        self, path: Path, options: LayoutOptions | None = None, *, cautious: bool = False
    ) -> None:
        options = options or LayoutOptions()
        super().__init__(path, path.parent if options.root is None else options.root_folder)
        self._options = options
        self._cautious = cautious
        self._text = GrowingText(path)
        self._paths = PathCleaner(path, self.folder, options)
        self._lines_read = 0
        self._is_first_reading = True
        self._first_trim: Trim | None = None

        self._column_names: list[str] = []
        self._likeliest_header: list[str] = []
        self._separator = ","
        self._numbers = Numbers(self._separator)

        self._provisional_row = ""
        self._breaks_precede_rows = False
        """Whether the writer starts each row with a line break, instead of ending it with one."""

    def new_rows(self) -> Iterator[TileRows]:
        with reading(self.path):
            lines = self._text.new_lines()
            if self._provisional_row and not self._confirm_provisional_row(lines):
                return
            if self._column_names or self._read_header(lines):
                yield from self._read_batches(lines)
                yield from self._read_unfinished_row()
                self._is_first_reading = False

    def was_rewritten(self) -> bool:
        with reading(self.path):
            return self.misread or self._text.was_rewritten()

    def anew(self) -> "TilesCsv":
        return TilesCsv(self.path, self._options, cautious=True)

    def with_options(self, options: LayoutOptions) -> "TilesCsv":
        return TilesCsv(self.path, options)

    def files(self) -> list[Path]:
        return [self.path, *self._paths.corrections_read]

    def notes(self) -> list[str]:
        notes = notes_on_columns(self._column_names) + notes_on_replaced_scans(self.path.parent)
        if self._text.unfinished.strip() and not self._provisional_row:
            line = self._lines_read + 1
            notes.append(f"Line {line} is unfinished, and left out until it is complete.")
        return notes

    def _read_header(self, lines: Iterator[str]) -> bool:
        """Read up to the header. Return False if the file has barely begun, so it may yet come."""
        for line in islice(lines, _MOST_LINES_BEFORE_HEADER):
            self._lines_read += 1
            separator, names = split_header(line, REQUIRED_COLUMNS)
            names = list(map(known_column, names))
            lacking = _lacking_columns(names)
            if not lacking:
                self._refuse_repeated_columns(names)
                self._column_names = names
                self._separator = separator
                self._numbers = Numbers(separator)
                return True
            if len(lacking) < len(_lacking_columns(self._likeliest_header)):
                self._likeliest_header = names
        if self._lines_read > 1 or len(self._likeliest_header) > 1:
            lacking = _lacking_columns(self._likeliest_header)
            raise EmgradError(
                f"{self.path}: has no column named {' or '.join(lacking)}. A tile list starts "
                f"with a header line such as {','.join(REQUIRED_COLUMNS)}."
            )
        return False

    def _refuse_repeated_columns(self, names: list[str]) -> None:
        for name in (*NUMBER_COLUMNS, *FILE_COLUMNS, "channel"):
            if names.count(name) > 1:
                raise EmgradError(
                    f"{self.path}, line {self._lines_read}: has two columns named {name}. "
                    "Remove or rename one."
                )

    def _read_batches(self, lines: Iterator[str]) -> Iterator[TileRows]:
        while batch := list(islice(lines, _ROWS_PER_BATCH)):
            if columns := self._split_plain_lines(batch):
                first_line = self._lines_read + 1
                self._lines_read += len(batch)
                cells = Cells(columns, range(first_line, first_line + len(batch)), faults={})
            else:
                cells = self._as_cells(self._split_any_lines(batch, lines))
            yield self._parse(cells)

    def _split_plain_lines(self, batch: list[str]) -> dict[str, Any] | None:
        """Split lines the quick way, or return None unless each is a full row of plain numbers."""
        text = "".join(batch)
        if self._numbers.seen_comma or "#" in text or ' "' in text or text.isspace():
            return None
        # NumPy calls unnamed fields f0, f1 and so on.
        fields = [("", float if name in NUMBER_COLUMNS else object) for name in self._column_names]
        try:
            table = np.loadtxt(
                batch, fields, comments=None, delimiter=self._separator, quotechar='"', ndmin=1
            )
        except ValueError:
            return None
        has_open_quote = text.count('"') % 2 == 1
        if len(table) != len(batch) or has_open_quote:
            return None
        columns = {name: table[f"f{index}"] for index, name in enumerate(self._column_names)}
        numeric = NUMBER_COLUMNS.keys() & columns.keys()
        return columns if all(np.isfinite(columns[name]).all() for name in numeric) else None

    def _split_any_lines(
        self, batch: list[str], later_lines: Iterable[str]
    ) -> Iterator[tuple[int, list[str]]]:
        """Yield each row's first line and its cells. A quoted value may go on past the batch."""
        reader = self._csv_reader(chain(batch, later_lines))
        lines_before = self._lines_read
        while reader.line_num < len(batch):
            line = self._lines_read + 1
            try:
                yield line, next(reader)
            except csv.Error as error:
                raise EmgradError(
                    f"{self.path}, line {line}: cannot be split into columns ({error}). "
                    "Look for an unclosed quotation mark."
                ) from error
            self._lines_read = lines_before + reader.line_num

    def _csv_reader(self, lines: Iterable[str]) -> Any:
        return csv.reader(lines, delimiter=self._separator, skipinitialspace=True)

    def _as_cells(self, rows: Iterable[tuple[int, list[str]]]) -> Cells:
        """Arrange rows in columns, without blank rows, comments and repeated headers."""
        width = len(self._column_names)
        section_column = self._column_names.index("section")
        cells: list[str] = []  # one list: many small ones would keep the garbage collector busy
        lines: list[int] = []
        faults = {}
        for line, row in rows:
            looks_like_a_tile = len(row) == width and row[section_column].isdigit()
            if not looks_like_a_tile or is_comment(row[0]):
                value_count = len(row)
                has_surplus = bool("".join(row[width:]).strip())
                row = (row + [""] * width)[:width]
                is_blank = not "".join(row).strip()
                is_header = column_name(row[section_column]) == "section"
                if is_blank or is_header or is_comment(row[0]):
                    continue
                if has_surplus:
                    faults[len(lines)] = (
                        f"has {value_count} values for {width} columns. "
                        f"Put quotation marks round values that hold a {self._separator!r}"
                    )
            cells += row
            lines.append(line)
        columns = {name: cells[index::width] for index, name in enumerate(self._column_names)}
        return Cells(columns, lines, faults)

    def _parse(self, cells: Cells) -> TileRows:
        if "channel" in cells.columns:
            cells = self._of_one_channel(cells)
        batch = parse_batch(cells, self._numbers, self._paths, self._first_trim)
        self._first_trim = batch.trim
        self.trim = batch.trim or NO_TRIM
        self.pixel_size = self.pixel_size or batch.pixel_size
        self.thickness = self.thickness or batch.thickness
        self.crop = self.crop or batch.crop
        return batch.rows

    def _of_one_channel(self, cells: Cells) -> Cells:
        """Keep the rows of the chosen channel, and take note of all that there are."""
        names = [unescape_cell(spellings(cell)[0]) for cell in cells.columns["channel"]]
        self.channels = list(dict.fromkeys([*self.channels, *filter(None, names)]))
        wanted = self._options.channel
        index = channel_index(self.channels, 0 if wanted is None else wanted)
        chosen = "" if index is None else self.channels[index]
        return cells.only([name in (chosen, "") for name in names])

    def _read_unfinished_row(self) -> Iterator[TileRows]:
        """Yield what follows the last line break, if it is likely to be a complete row."""
        text = self._text.unfinished
        may_be_complete = self._is_first_reading or self._breaks_precede_rows or text.endswith("\r")
        if not (text.strip() and may_be_complete):
            return
        row = next(self._csv_reader([text]))
        columns_not_reached = self._column_names[len(row) :]
        if any(name in NUMBER_COLUMNS for name in columns_not_reached):
            return
        rows = self._parse(self._as_cells([(self._lines_read + 1, row)]))
        reports_faults = self._is_first_reading and not self._cautious
        if rows.keys or reports_faults:
            self._provisional_row = text
            yield rows

    def _confirm_provisional_row(self, lines: Iterator[str]) -> bool:
        """Tell whether the provisional row has since ended as it stood. If it grew, note that."""
        line = next(lines, None)
        current = (line or self._text.unfinished).rstrip("\r\n")
        self.misread = current != self._provisional_row.rstrip("\r")
        if line is None or self.misread:
            return False
        self._lines_read += 1
        self._provisional_row = ""
        self._breaks_precede_rows = bool(self._text.unfinished)
        return True


def _lacking_columns(names: Sequence[str]) -> list[str]:
    return [name for name in REQUIRED_COLUMNS if name not in names]


class TiledSource(Source):
    """A source that can say where its tiles lie, and so can be written as a ``tiles.csv``."""

    folder: Path
    """Where the relative paths of its tiles start."""
    crop: Sequence[int] | None

    @abstractmethod
    def placements(self) -> Iterable[Any]:
        """Return the archive's `Placement` of each tile."""


def write_tiles_csv(
    path: Path,
    home: Path,
    placements: Sequence[Any] | Mapping[str, Sequence[Any]],
    folder: Path,
    voxel_size: VoxelSize | None,
    statuses: Mapping[TileKey, str] | None = None,
    crop: Sequence[int] | None = None,
) -> None:
    """Write an archive's placements to `path`, for a list that will end up in the folder `home`.

    The tiles' relative paths start at `folder`, and are written to start at `home`. Their
    distortions are saved there at once. `placements` may be given by the name of their channel.
    """
    by_channel = placements if isinstance(placements, Mapping) else {"": placements}
    tiles = [tile for of_channel in by_channel.values() for tile in of_channel]
    channels = [name for name, of_channel in by_channel.items() for _ in of_channel]
    names = ["path", "section", "y", "x", "yy", "yx", "xy", "xx", "height", "width"]
    same_in_every_row: dict[str, Any] = {}
    if any(channels):
        names.append("channel")
    if any(tile.mask for tile in tiles):
        names.append("mask")
    if any(tile.gain_offset != (1, 0) for tile in tiles):
        names += ["gain", "offset"]
    if any(tile.distortion for tile in tiles):
        names.append("distortion")
    if any(tile.flat_field for tile in tiles):
        names.append("flat_field")
    if voxel_size:
        names += ["pixel_size", "thickness"]
        same_in_every_row |= {"pixel_size": voxel_size[2], "thickness": voxel_size[0]}
    if statuses:
        names.append("status")
    if crop:
        names += CROP_COLUMNS
        same_in_every_row |= dict(zip(CROP_COLUMNS, crop, strict=False))
    if tiles and any(tiles[0].trim):
        names += TRIM_COLUMNS
        same_in_every_row |= dict(zip(TRIM_COLUMNS, tiles[0].trim, strict=True))

    rebaser = _PathRebaser(folder, home)
    files = [rebaser.rebase(tile.path) for tile in tiles]
    masks = [rebaser.rebase(tile.mask) for tile in tiles]
    flat_fields = {name: rebaser.rebase(name) for name in {tile.flat_field for tile in tiles}}
    lenses = {None: ""}
    for distortion in {tile.distortion for tile in tiles} - {None}:
        saved = save_distortion(home, StoredDistortion(distortion.transform, distortion.size))
        lenses[distortion] = saved.relative_to(home).as_posix()
    # With a byte order mark only if a spreadsheet needs one to show the names.
    encoding = (
        "utf-8"
        if all(map(str.isascii, chain(files, masks, channels, flat_fields.values())))
        else "utf-8-sig"
    )
    with path.open("w", newline="", encoding=encoding, errors="surrogateescape") as output:
        table = csv.DictWriter(output, names, extrasaction="ignore", lineterminator="\n")
        table.writeheader()
        for tile, file, mask, channel in zip(tiles, files, masks, channels, strict=True):
            status = statuses.get(tile.key) if statuses else None
            texts = {"path": file, "mask": mask, "status": status, "channel": escape_cell(channel)}
            texts |= {
                "distortion": lenses[tile.distortion],
                "flat_field": flat_fields[tile.flat_field],
            }
            table.writerow(_numbers_of(tile) | texts | same_in_every_row)


def _numbers_of(tile: Any) -> dict[str, Any]:
    listed = tile.matrix
    if tile.distortion is not None:  # The list gives the matrix that follows all of it.
        listed = compose(listed, invert(tile.distortion.fit)).round(9)
    matrix = (listed.ravel() + 0.0).tolist()  # adding zero turns -0.0 into 0.0
    row = dict(zip(MATRIX_COLUMNS, matrix, strict=True))
    row["section"] = tile.key[1]
    row["height"], row["width"] = tile.size
    row["gain"], row["offset"] = tile.gain_offset
    return row


class _PathRebaser:
    """Rewrites paths that start at one folder so that they start at another."""

    def __init__(self, old_start: Path, new_start: Path) -> None:
        self._old_start = old_start
        self._new_start = new_start.resolve()
        self._rebased_folders: dict[str, str] = {}

    def rebase(self, name: str) -> str:
        if not name or is_url(name):
            return name
        folder, file = os.path.split(os.path.join(self._old_start, name))
        if folder not in self._rebased_folders:
            self._rebased_folders[folder] = self._rebase_folder(folder)
        path = Path(self._rebased_folders[folder], file).as_posix()
        return f"./{path}" if path.startswith(_UNSAFE_PATH_STARTS) else path

    def _rebase_folder(self, folder: str) -> str:
        """Return a relative path, or a full one if the folders share nothing below the root."""
        real = Path(folder).resolve()  # ".." must hold for where links lead
        start = self._new_start
        shares_top_folder = real.anchor == start.anchor and real.parts[1:2] == start.parts[1:2]
        return os.path.relpath(real, start) if shares_top_folder else str(real)
