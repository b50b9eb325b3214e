"""Zeiss MultiSEM: a folder for each section, holding a folder for each field (hexagon of beams)."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .._errors import EmgradError
from ..formats import naturally
from ._layout import (
    Layout,
    Listing,
    ParsedLayout,
    ReadRequest,
    TileSpec,
    matrix_at,
    ranks,
    start_sections_at_zero,
)
from ._parse import parse_number, read_lines, read_start, split_cells
from ._paths import FileLocator

_SECTION_LISTS = ("full_image_coordinates_corrected.txt", "full_image_coordinates.txt")
_FIELD_LIST = "image_coordinates.txt"
_FIELD_METADATA = "metadata.txt"
_SECTION_AND_REGION = re.compile(r"S(\d+)R(\d+)", re.IGNORECASE)
_PIXEL_SIZE = re.compile(r"Pixelsize:\s*(\d+(?:[.,]\d+)?)", re.IGNORECASE)
_NAME_PARTS_BEFORE_TIME = 3


class _Exposure(NamedTuple):
    """One picture by one beam in one field. A retake has the same `beam` and a later `time`."""

    beam: str
    time: str
    tile: TileSpec


def _select(listing: Listing) -> list[Path]:
    list_names = (*_SECTION_LISTS, _FIELD_LIST)
    lists = [path for path in listing.metadata if path.name.lower() in list_names]
    if not lists:
        return []
    # A section that is still being imaged has only its fields' lists, which lie a level deeper.
    for folder in listing.folders:
        if _SECTION_AND_REGION.search(folder.name):
            lists += (path for path in _coordinate_lists(folder) if path.name == _FIELD_LIST)
    return lists


def _read(request: ReadRequest) -> ParsedLayout:
    folders = set(map(_section_folder, request.files))
    locator = FileLocator(request.options)
    tiles: list[TileSpec] = []
    watched = list(folders)
    for folder, section in _number_sections(folders).items():
        lists = _coordinate_lists(folder)
        watched += lists
        tiles += _latest_tiles(lists, section, locator)
    pixel_size = _pixel_size_beside(tiles[0]) if tiles else None
    return ParsedLayout(start_sections_at_zero(tiles), pixel_size, watched=watched)


LAYOUT: Layout = Layout(name="MultiSEM", endings=(".txt",), select=_select, read=_read)


def _section_folder(coordinate_list: Path) -> Path:
    is_in_a_field = coordinate_list.name.lower() == _FIELD_LIST
    return coordinate_list.parent.parent if is_in_a_field else coordinate_list.parent


def _number_sections(folders: set[Path]) -> dict[Path, int]:
    """Map the folders to read to the section in their names, or to their order if one has none."""
    latest: dict[tuple[int, int] | Path, Path] = {}
    stated = {}
    for folder in sorted(folders, key=naturally):
        if match := _SECTION_AND_REGION.search(folder.name):
            section, region = map(int, match.groups())
            latest[section, region] = folder  # a later run of a region replaces the earlier
            stated[folder] = section
        else:
            latest[folder] = folder
    sections = stated if len(stated) == len(folders) else ranks(latest.values(), naturally)
    return {folder: sections[folder] for folder in latest.values()}


def _coordinate_lists(folder: Path) -> list[Path]:
    """Return the list of a whole section, or else the lists of its finished fields."""
    entries = {path.name.lower(): path for path in folder.iterdir()}
    for name in _SECTION_LISTS:
        if name in entries:
            return [entries[name]]
    fields = (path for path in sorted(entries.values()) if (path / _FIELD_METADATA).is_file())
    return [field / _FIELD_LIST for field in fields if (field / _FIELD_LIST).is_file()]


def _latest_tiles(lists: Sequence[Path], section: int, locator: FileLocator) -> list[TileSpec]:
    latest: dict[str, _Exposure] = {}
    for path in lists:
        for exposure in _read_exposures(path, section, locator):
            earlier = latest.get(exposure.beam)
            if earlier is None or exposure.time > earlier.time:
                latest[exposure.beam] = exposure
    return [exposure.tile for exposure in latest.values()]


def _read_exposures(path: Path, section: int, locator: FileLocator) -> Iterator[_Exposure]:
    for where, line in read_lines(path):
        name, *values = split_cells(line, keep_gaps=True) or [""]
        *folders, file = re.split(r"[\\/]", name)
        names_a_tile = folders[0].isdigit() if folders else file[:1].isdigit()
        if not names_a_tile:
            continue
        if len(values) < 2:
            raise EmgradError(f"{where}: is not a path, x and y. Correct it.")
        x = parse_number(values[0], where)
        y = parse_number(values[1], where)
        tile = TileSpec(locator.find(name, path.parent), section, matrix_at(y, x), where)
        *beam, time = file.split("_", _NAME_PARTS_BEFORE_TIME)
        if len(beam) == _NAME_PARTS_BEFORE_TIME:
            yield _Exposure("_".join(beam), time, tile)
        else:
            yield _Exposure(name, "", tile)


def _pixel_size_beside(tile: TileSpec) -> float | None:
    metadata = Path(tile.path).with_name(_FIELD_METADATA)
    match = _PIXEL_SIZE.search(read_start(metadata))
    if match is None:
        return None
    return parse_number(match[1], str(metadata)) or None
